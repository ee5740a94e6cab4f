//! What replies wait for, and how the in-sync set changes.

use kiloslot_testkit::{Cluster, Load, Shape, wait_until};

use crate::{epoch, group_of, has_no_reply_yet};

fn replica_is_in_sync(cluster: &Cluster) -> bool {
    cluster.group_status(1)["servers"][1]["in_sync"] == true
}

#[test]
fn a_write_and_the_reads_and_messages_that_reflect_it_wait_for_the_replica() {
    let mut cluster = Shape { server_args: &["--in-sync-timeout", "600000"], ..group_of(2) }.start();
    let [mut writer, mut reader, mut subscriber, mut observer] = [(); 4].map(|()| cluster.primary(1).client());
    subscriber.expect(&[("SUBSCRIBE news", r#"["subscribe", "news", 1]"#)]);
    cluster.replica(1).freeze();
    reader.expect(&[("GET a", "nil")]);
    writer.send("SET a 1").send("PUBLISH news written");
    wait_until("the write to run", || observer.info("commandstats").contains_key("cmdstat_publish"));
    reader.send("GET a");
    wait_until("the read to run", || observer.info("commandstats")["cmdstat_get"].starts_with("calls=2"));
    observer.call("PING");
    assert!([&writer, &reader, &subscriber].into_iter().all(has_no_reply_yet));

    cluster.replica(1).thaw();
    writer.expect_next("OK").expect_next("1");
    reader.expect_next(r#""1""#);
    subscriber.expect_next(r#"["message", "news", "written"]"#);

    cluster.replica(1).freeze();
    writer.expect(&[("CONFIG SET durability async", "OK"), ("SET a 2", "OK")]);
}

#[test]
fn a_frozen_or_dead_replica_is_dropped_and_comes_back() {
    let mut cluster = group_of(2).start();
    let load = Load::counters(cluster.addr(), "counter", false);
    cluster.replica(1).freeze();
    load.wait_for_a_round();
    cluster.wait_for_event("is no longer in sync in group 1: it does not answer");
    cluster.replica(1).thaw();
    wait_until("the replica to be in sync", || replica_is_in_sync(&cluster));
    cluster.replica(1).kill();
    load.wait_for_a_round();
    cluster.replica(1).restart();
    cluster.wait_until_ready();
    load.finish();
    cluster.replica(1).client().expect_contents(&cluster.primary(1).client().contents());
    assert_eq!(epoch(&cluster, 1), 1);
}

#[test]
fn a_dead_replica_is_not_given_up_without_the_coordinator() {
    let mut cluster = Shape { etcd_members: 1, proxy_config: "request-timeout-ms = 500", ..group_of(2) }.start();
    cluster.etcd.as_mut().unwrap().kill();
    cluster.replica(1).kill();
    let mut client = cluster.client();
    assert!(client.call("SET a 1").is_error());
    cluster.primary(1).wait_for_log("refusing requests");
    assert!(client.call("SET b 1").is_error());
    cluster.etcd.as_mut().unwrap().restart();
    client.expect_eventually("GET b", "nil");
}

#[test]
fn writes_are_refused_below_the_smallest_in_sync_size() {
    let mut cluster = Shape { server_args: &["--min-in-sync", "2"], ..group_of(2) }.start();
    let (mut client, mut direct) = (cluster.client(), cluster.primary(1).client());
    client.expect_eventually("SET a 1", "OK");
    cluster.replica(1).freeze();
    // It is accepted while the set is whole, and must not be acknowledged by a smaller one.
    assert!(!direct.try_call("SET b 1").is_ok_and(|reply| !reply.is_error()));
    client.expect(&[("SET a 2", "-NOREPLICAS...min-in-sync..."), ("GET a", r#""1""#)]);
    cluster.replica(1).thaw();
    client.expect_eventually("SET a 3", "OK");
}

#[test]
fn servers_are_added_and_removed() {
    let mut cluster = group_of(1).start();
    let load = Load::counters(cluster.addr(), "counter", false);
    assert!(cluster.try_admin("server add --group 1").unwrap_err().contains("kiloslot server --coordinator"));
    assert!(cluster.try_admin("server add --group 7").unwrap_err().contains("there is no group 7"));
    cluster.add_server(1, &[]);
    let (primary, replica) = (cluster.name(1, 0), cluster.name(1, 1));
    assert!(cluster.admin(&format!("server add --group 1 {replica}")).contains("is in sync"));
    cluster.client().expect(&[("SET a 1", "OK"), ("WAIT 1 0", "1")]);

    assert!(cluster.try_admin(&format!("server remove {primary}")).unwrap_err().contains("promote another first"));
    assert!(cluster.try_admin("server remove nowhere:1").unwrap_err().contains("has no server"));
    cluster.admin(&format!("server remove {replica}"));
    cluster.groups[&1][1].wait_for_log("no longer part of group 1");
    load.finish();
    assert_eq!(cluster.group_status(1)["servers"].as_array().unwrap().len(), 1);
}

#[test]
fn roles_come_from_the_topology_alone_but_a_stock_redis_may_follow() {
    let mut cluster = group_of(2).start();
    cluster.replica(1).client().expect(&[
        ("REPLICAOF NO ONE", "-ERR REPLICAOF not allowed in a group..."),
        ("PSYNC ? 1 FAILOVER", "-ERR ..."),
        ("SET a 1", "-READONLY..."),
    ]);
    cluster.primary(1).client().expect(&[
        ("FAILOVER", "-ERR FAILOVER not allowed in a group..."),
        ("KS.FOLLOW 1 wrong 1 0 0 0 ? -1", "-NOPERM..."),
    ]);
    let port = cluster.primary(1).port().to_string();
    let redis = kiloslot_testkit::Redis::start(&["--replicaof", "127.0.0.1", &port]);
    cluster.client().expect(&[("SET a 1", "OK")]);
    redis.client().expect_eventually("GET a", r#""1""#);
    cluster.admin("promote 1");
    cluster.client().expect(&[("SET a 2", "OK")]);
    redis.client().expect_eventually("GET a", r#""2""#);
}
