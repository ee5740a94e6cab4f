//! Primaries are lost, and nobody steps in.

use kiloslot_testkit::{Cluster, Load, Shape, wait_until};

use crate::{epoch, group_of};

#[test]
fn a_killed_primary_is_replaced_and_the_others_resume_where_they_were() {
    let mut cluster = group_of(2).start();
    cluster.add_server(1, &["--replica-priority", "1"]);
    cluster.wait_until_ready();
    cluster.client().expect(&[("SET a 1", "OK")]);
    cluster.primary(1).kill();
    cluster.client().expect(&[("GET a", r#""1""#), ("INCR a", "2")]);
    cluster.wait_until_it_leads(1, 2);
    cluster.wait_until_ready();
    let mut successor = cluster.primary(1).client();
    assert_eq!((successor.info_number("sync_full"), successor.info_number("sync_partial_ok")), (0, 1));
    cluster.groups[&1][1].client().expect(&[("GET a", r#""2""#)]);
}

#[test]
fn no_acknowledged_write_is_lost_as_one_primary_after_another_is_killed() {
    let mut cluster = group_of(3).start();
    let load = Load::counters(cluster.addr(), "counter", true);
    for _ in 0..2 {
        cluster.primary(1).kill();
        load.wait_for_a_round();
        cluster.wait_until_ready();
    }
    load.finish();
}

#[test]
fn subscribers_and_blocked_clients_carry_on() {
    let mut cluster = group_of(2).start();
    let (mut subscriber, mut consumer) = (cluster.client(), cluster.client());
    subscriber.expect(&[("SUBSCRIBE news", r#"["subscribe", "news", 1]"#)]);
    consumer.send("BLPOP jobs 0");
    wait_until("the client to block", || cluster.groups[&1][0].client().info_number("blocked_clients") == 1);
    cluster.primary(1).kill();
    cluster.wait_until_it_leads(1, 1);
    cluster.client().expect(&[("PUBLISH news hello", "1"), ("RPUSH jobs one", "1")]);
    subscriber.expect_next(r#"["message", "news", "hello"]"#);
    consumer.expect_next(r#"["jobs", "one"]"#);
}

#[test]
fn a_frozen_primary_that_wakes_answers_nothing_stale_and_loses_its_tail() {
    let mut cluster = group_of(2).start();
    let (mut reader, mut writer) = (cluster.primary(1).client(), cluster.primary(1).client());
    writer.expect(&[("SET a old", "OK")]);
    reader.expect(&[("GET a", r#""old""#)]);
    cluster.primary(1).freeze();
    cluster.wait_until_it_leads(1, 1);
    cluster.client().expect(&[("SET a new", "OK")]);
    reader.send("GETEX a");
    writer.send("SET tail 1");
    cluster.groups[&1][0].thaw();
    for mut client in [reader, writer] {
        let reply = client.try_read();
        assert!(reply.as_ref().is_ok_and(|reply| reply.matches("-READONLY...")) || reply.is_err(), "{reply:?}");
    }
    cluster.wait_until_ready();
    cluster.groups[&1][0].client().expect(&[("MGET a tail", r#"["new", nil]"#)]);
}

#[test]
fn a_primary_that_restarts_empty_before_anyone_noticed_does_not_wipe_its_replicas() {
    let mut cluster = Shape { dashboard_config: "down-after-ms = 600000", ..group_of(3) }.start();
    cluster.client().expect(&[("SET a 1", "OK")]);
    cluster.primary(1).restart();
    cluster.wait_until_ready();
    assert_ne!(cluster.primary(1).addr(), cluster.groups[&1][0].addr());
    cluster.client().expect(&[("GET a", r#""1""#)]);
    for server in &cluster.groups[&1] {
        server.client().expect(&[("GET a", r#""1""#)]);
    }
}

#[test]
fn a_stale_former_primary_is_promoted_only_by_force() {
    let mut cluster = Shape { server_args: &["--appendonly", "yes"], ..group_of(2) }.start();
    cluster.client().expect(&[("SET early 1", "OK")]);
    cluster.primary(1).kill();
    cluster.wait_until_it_leads(1, 1);
    cluster.client().expect(&[("SET late 1", "OK")]);
    wait_until("its report", || cluster.group_status(1)["servers"][0]["keys"] == 2);
    cluster.primary(1).kill();
    cluster.groups.get_mut(&1).unwrap()[0].restart();
    cluster.wait_for_event("group 1 cannot fail over");
    assert_eq!((epoch(&cluster, 1), &cluster.status()["ready"]), (2, &false.into()));

    let promote = format!("promote {}", cluster.name(1, 0));
    let refusal = cluster.try_admin(&promote).unwrap_err();
    assert!(
        refusal.contains("last reported 2 keys") && refusal.contains("is lost") && refusal.contains("--force"),
        "{refusal}"
    );
    assert!(cluster.admin(&format!("{promote} --force")).contains("is lost"));
    cluster.client().expect(&[("MGET early late", r#"["1", nil]"#)]);
}

#[test]
fn a_primary_and_a_proxy_that_are_cut_off_together_acknowledge_nothing() {
    let shape = Shape { relayed: true, etcd_members: 1, ..group_of(2) };
    let mut cluster = shape.start();
    cluster.add_proxy("request-timeout-ms = 500");
    let (mut inside, mut outside) = (cluster.proxies[1].client(), cluster.client());
    inside.expect_eventually("SET a old", "OK");
    let old = &cluster.groups[&1][0];
    cluster.network.isolate(&[old.id(), cluster.proxies[1].id()], &[old.addr()]);
    cluster.wait_until_it_leads(1, 1);
    outside.expect(&[("SET a new", "OK")]);
    inside.expect(&[("GET a", "-ERR ..."), ("SET a lost", "-ERR ..."), ("GET a", "-ERR ...")]);
    old.wait_for_log("refusing requests");
    cluster.network.heal();
    inside.expect_eventually("GET a", r#""new""#);
    cluster.wait_until_ready();
    cluster.groups[&1][0].client().expect(&[("GET a", r#""new""#)]);
}

#[test]
fn a_primary_that_only_the_dashboard_cannot_see_stays() {
    let mut cluster = Shape { relayed: true, ..group_of(2) }.start();
    let load = Load::counters(cluster.addr(), "counter", false);
    cluster.network.blind(&[cluster.dashboards[0].id()], &[cluster.groups[&1][0].addr()]);
    // The dashboard gives up on its connection long after it would have failed over.
    wait_until("the dashboard to give up", || cluster.group_status(1)["servers"][0]["error"].is_string());
    cluster.network.heal();
    cluster.wait_until_ready();
    load.finish();
    assert_eq!(epoch(&cluster, 1), 1);
}

#[test]
fn a_script_that_runs_for_ten_seconds_is_no_outage() {
    let mut cluster = group_of(2).start();
    let script = "local stop = redis.call('time')[1] + 10 \
                  while redis.call('time')[1] + 0 <= stop do for _ = 1, 100000 do end end \
                  return redis.call('incr', 'done')";
    cluster.primary(1).client().expect(&[(&format!("EVAL \"{script}\" 0"), "1")]);
    cluster.wait_until_ready();
    assert_eq!(epoch(&cluster, 1), 1);
    assert!(!cluster.admin("events").contains("no longer in sync"));
}

#[test]
fn the_whole_cluster_comes_back_from_a_kill_with_its_data() {
    let shape = Shape { replicas: 1, etcd_members: 1, server_args: &["--appendonly", "yes"], ..Shape::default() };
    let mut cluster = shape.start();
    cluster.admin("promote 2");
    let keys = Vec::from_iter((0..100).map(|number| format!("INCR key{number}")));
    cluster.client().pipeline(&keys);
    for server in cluster.groups.values().flatten() {
        wait_until("its AOF to be whole", || server.client().info_number("aof_rewrite_in_progress") == 0);
    }
    cluster.etcd.as_mut().unwrap().kill();
    cluster.groups.values_mut().flatten().for_each(|server| server.kill());
    cluster.dashboards.iter_mut().chain(&mut cluster.proxies).for_each(|service| service.kill());
    // Group 1's primary has lost its disk as well, so only the comparison of positions saves that group's data.
    std::fs::remove_dir_all(cluster.groups[&1][0].dir().join("appendonlydir")).unwrap();

    cluster.etcd.as_mut().unwrap().restart();
    cluster.dashboards[0].restart();
    cluster.groups.values_mut().flatten().for_each(|server| server.restart());
    cluster.proxies[0].restart();
    cluster.wait_until_ready();
    assert!(cluster.client().pipeline(&keys).iter().all(|reply| reply.matches("2")));
    assert_eq!(cluster.primary(2).client().info_number("sync_full"), 0);
}

#[test]
fn a_move_survives_a_failover_of_its_source_and_of_its_target() {
    let mut cluster = Shape { replicas: 1, dashboard_config: "move-batch-bytes = 8000", ..Shape::default() }.start();
    kiloslot_testkit::fill(&mut cluster.client(), 2000);
    let load = Load::counters(cluster.addr(), "counter", true);
    cluster.admin("migrate 0-511 --to 2 --rate 10kb");
    for group in [1, 2] {
        let slots_done = |cluster: &Cluster| cluster.status()["moves"][0]["slots_done"].as_u64().expect("it is moving");
        let before = slots_done(&cluster);
        wait_until("a batch to be moved", || slots_done(&cluster) > before);
        cluster.primary(group).kill();
        cluster.wait_until_it_leads(group, 1);
    }
    cluster.admin("limit 0");
    cluster.admin("moves --wait");
    load.finish();
    assert_eq!(cluster.group_status(2)["slot_count"], 1024);
    kiloslot_testkit::expect_filled(&mut cluster.client(), 2000);
    cluster.client().expect(&[("DBSIZE", "2064")]);
}

#[test]
fn a_zone_is_lost_and_the_other_takes_over() {
    let mut cluster = Shape { server_args: &["--zone", "east"], replicas: 1, ..Shape::default() }.start();
    let is_flagged = |cluster: &Cluster| cluster.status()["problems"].to_string().contains("one_zone");
    cluster.add_server(1, &["--zone", "west"]);
    wait_until("group 2 to be flagged", || is_flagged(&cluster));
    cluster.add_server(2, &["--zone", "west"]);
    cluster.wait_until_ready();
    assert!(!is_flagged(&cluster));

    let load = Load::counters(cluster.addr(), "counter", true);
    cluster.groups.values().flat_map(|servers| &servers[..2]).for_each(|server| server.freeze());
    [1, 2].into_iter().for_each(|group| cluster.wait_until_it_leads(group, 2));
    load.finish();
}
