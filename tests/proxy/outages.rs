//! Servers that are down or frozen.

use kiloslot_testkit::{Cluster, Shape};

use crate::{cluster_with, wait_for_info};

#[test]
fn a_dead_server_costs_only_its_own_keys_and_is_reconnected() {
    let mut cluster = Cluster::start();
    let mut client = cluster.client();
    client.expect(&[("SET foo 1", "OK"), ("SET a 2", "OK")]);
    cluster.primary(1).kill();
    client.expect(&[("GET foo", "-ERR unavailable: group 1 at ... is down (...); the command did not run")]);
    let replies = client.pipeline(["INCR foo", "GET a", "MGET a foo", "DBSIZE", "BLPOP foo 0", "PING"]);
    let failed: Vec<_> = replies.iter().map(|reply| reply.matches("-ERR unavailable: group 1...")).collect();
    assert_eq!(failed, [true, false, true, true, true, false], "{replies:?}");
    assert_eq!(client.info("persistence")["loading"], "0");
    cluster.groups.get_mut(&1).unwrap()[0].restart();
    client.expect_eventually("SET foo 3", "OK");
}

#[test]
fn a_write_in_flight_when_its_server_dies_is_not_sent_again() {
    let mut cluster = Cluster::start();
    let mut client = cluster.client();
    client.expect(&[("SET foo 1", "OK")]);
    let server = &mut cluster.groups.get_mut(&1).unwrap()[0];
    server.freeze();
    client.send_raw("INCR foo\r\nSET a sent\r\n");
    cluster.proxies[0].client().expect_eventually("GET a", r#""sent""#);
    server.restart();
    client
        .expect_next("-ERR outcome unknown: the link to group 1 ...")
        .expect_next("OK")
        .expect_eventually("GET foo", "nil");
}

#[test]
fn a_late_reply_goes_to_nobody() {
    let cluster = cluster_with("request-timeout-ms = 1500");
    // With two threads, the first and the third share their links.
    let (mut first, mut second, mut third) = (cluster.client(), cluster.client(), cluster.client());
    first.expect(&[("SET {foo}1 one", "OK"), ("SET {foo}3 three", "OK")]);
    cluster.groups[&1][0].freeze();
    first.send("GET {foo}1");
    third.expect(&[("INCR a", "1")]);
    first.expect_next("-ERR outcome unknown: timed out waiting for group 1 ...");
    third.expect(&[("GET {foo}3", "-ERR unavailable: ...stopped answering...")]);
    cluster.groups[&1][0].thaw();
    let reply = kiloslot_testkit::wait_for("an answer", || Some(third.call("GET {foo}3")).filter(|it| !it.is_error()));
    assert_eq!(reply.text(), "three");
    wait_for_info(&mut second, "proxy_timeouts", 1);
}

#[test]
fn reads_subscribers_and_blocked_clients_carry_on_through_a_failover() {
    let mut cluster = Shape { replicas: 1, ..Shape::default() }.start();
    let (mut client, mut subscriber, mut blocked) = (cluster.client(), cluster.client(), cluster.client());
    client.expect(&[("SET foo 1", "OK"), ("WAIT 1 0", "1")]);
    subscriber.expect(&[("SUBSCRIBE foo", r#"["subscribe", "foo", 1]"#)]);
    blocked.send("BLPOP {foo}jobs 0");
    wait_for_info(&mut cluster.primary(1).client(), "blocked_clients", 1);
    cluster.primary(1).freeze();
    client.expect(&[("GET foo", r#""1""#), ("PUBLISH foo hi", "1"), ("RPUSH {foo}jobs x", "1")]);
    subscriber.expect_next(r#"["message", "foo", "hi"]"#);
    blocked.expect_next(r#"["{foo}jobs", "x"]"#);
}

#[test]
fn reads_go_to_the_chosen_replica_and_skip_a_dead_one() {
    let mut cluster = Shape { groups: 1, ..Shape::default() }.start();
    cluster.add_server(1, &["--zone", "west"]);
    cluster.wait_until_ready();
    cluster.client().expect(&[("SET a 1", "OK")]);
    let mut hits = 0;
    for (config, uses_replica) in [
        ("read-from = 'nearest'\nzone = 'east'", false),
        ("read-from = 'nearest'\nzone = 'west'", true),
        ("read-from = 'replica'", true),
    ] {
        cluster.add_proxy(config).client().expect(&[("GET a", r#""1""#)]);
        hits += i64::from(uses_replica);
        assert_eq!(cluster.replica(1).client().info_number("keyspace_hits"), hits, "{config}");
    }
    let mut client = cluster.proxies[3].client();
    let replies = client.pipeline(["GET a", "INCR a", "GET a"]);
    assert_eq!(Vec::from_iter(replies.iter().map(ToString::to_string)), [r#""1""#, "2", r#""2""#]);
    cluster.replica(1).kill();
    client.expect(&[("GET a", r#""2""#)]);
}
