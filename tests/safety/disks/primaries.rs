//! The disk that fails is a primary's.

use kiloslot_testkit::Load;

use super::Fault;
use crate::*;

#[test]
fn alone_it_serves_reads_refuses_writes_is_named_and_resumes() {
    let mut cluster = Shape { server_args: ALWAYS, ..Shape::default() }.start();
    let (mut client, [a, b]) = (cluster.client(), [1, 2].map(|group| cluster.key_in(group, "key")));
    for fault in [Fault::Write, Fault::Sync] {
        // Not MSET: its home logs once more after the reply, and that write could be the one to fail.
        client.expect(&[(&format!("SET {a} 1"), "OK"), (&format!("SET {b} 1"), "OK")]);
        let failure = fault.strike(&mut cluster, 1, 0);
        client.expect(&[
            (&format!("INCR {a}"), "-MISCONF ...the command ran, but may be lost"),
            (&format!("INCR {a}"), &format!("-MISCONF ...{}...", fault.cause())),
            (&format!("MSET {b} 9 {a} 9"), "-MISCONF ..."),
            (&format!("MGET {a} {b}"), r#"["2", "1"]"#),
            (&format!("LCS {a} {b} LEN"), "0"),
            (&format!("EVAL \"return redis.call('get', KEYS[2]) + redis.call('get', KEYS[1])\" 2 {a} {b}"), "3"),
            (&format!("INCR {b}"), "2"),
        ]);
        let dir = cluster.server(1, 0).dir().display().to_string();
        wait_for_problem(&cluster, &format!("{} (group 1) cannot write to disk: the AOF in {dir}", cluster.name(1, 0)));
        wait_for_problem(&cluster, fault.cause());

        failure.mend(&mut cluster);
        client.expect_eventually(&format!("INCR {a}"), "3");
        wait_until_healthy(&mut cluster);
        cluster.server(1, 0).restart();
        client.expect_eventually(&format!("GET {a}"), r#""3""#);
    }
}

#[test]
fn it_hands_over_with_no_error_and_follows_once_it_has_room() {
    let mut cluster = group_of(2, AOF);
    let load = Load::counters(cluster.addr(), "counter", false);
    let failure = Fault::Write.strike(&mut cluster, 1, 0);
    cluster.wait_until_it_leads(1, 1);
    cluster.wait_for_event("since at its predecessor the AOF in");
    wait_for_problem(&cluster, &format!("{} (group 1) cannot write to disk", cluster.name(1, 0)));
    load.wait_for_a_round();

    failure.mend(&mut cluster);
    wait_until_healthy(&mut cluster);
    let rounds = load.finish();
    look_into(cluster.server(1, 0).dir()).client().expect(&[("GET counter0", &format!("\"{rounds}\""))]);
}

#[test]
fn after_a_failed_sync_it_hands_over_with_no_error() {
    // A file coordinator would fail with it, since the tracer spares no file.
    let shape = Shape { groups: 1, replicas: 1, etcd_members: 1, server_args: ALWAYS, ..Shape::default() };
    let mut cluster = shape.start();
    let load = Load::counters(cluster.addr(), "counter", false);
    let failure = Fault::Sync.strike(&mut cluster, 1, 0);
    cluster.wait_until_it_leads(1, 1);
    load.wait_for_a_round();
    failure.mend(&mut cluster);
    wait_until_healthy(&mut cluster);
    load.finish();
}

#[test]
fn one_that_cannot_write_to_the_coordinator_either_is_replaced_by_the_dashboard() {
    let mut cluster = group_of(2, AOF);
    let load = Load::start(cluster.addr(), |client, _| drop(client.call("INCR n")));
    cluster.server(1, 0).limit_file_size(Some(1));
    cluster.wait_until_it_leads(1, 1);
    cluster.wait_for_event("cannot write to disk");
    load.finish();
    cluster.client().expect(&[("SET k second GET", r#""first""#)]);
}

#[test]
fn with_all_disks_full_it_stays_and_then_makes_way_for_the_first_that_has_room() {
    let mut cluster = group_of(2, AOF);
    let mut client = cluster.client();
    pad(&cluster, 1);
    cluster.server(1, 1).limit_file_size(Some(FULL_AT_BYTES));
    client.expect(&[("SET k second", "OK")]);
    cluster.server(1, 0).limit_file_size(Some(FULL_AT_BYTES));
    client.expect(&[("SET other 1", "-MISCONF ..."), ("GET k", r#""second""#)]);

    cluster.server(1, 1).limit_file_size(None);
    cluster.wait_until_it_leads(1, 1);
    client.expect(&[("SET k third GET", r#""second""#)]);
}

#[test]
fn it_starts_on_a_full_disk_and_a_new_replica_relieves_it() {
    let mut cluster = group_of(1, AOF);
    fill_disk(&mut cluster, 1, 0);
    cluster.server(1, 0).restart();
    expect_k(&cluster, "first");
    cluster.client().expect(&[("SET k second", "-MISCONF ...")]);
    cluster.add_server(1, &[]);
    cluster.wait_until_it_leads(1, 1);
    cluster.client().expect(&[("SET k third GET", r#""first""#)]);
}

#[test]
fn a_disk_that_fills_during_a_rewrite_loses_nothing_acknowledged() {
    let mut cluster = group_of(1, &[ALWAYS, &["--rdb-key-save-delay", "60000000"]].concat());
    let (mut client, mut direct) = (cluster.client(), cluster.server(1, 0).client());
    pad(&cluster, 1);
    direct.expect(&[("BGREWRITEAOF", "Background append only file rewriting...")]);
    wait_until("the rewrite", || direct.info_number("aof_rewrite_in_progress") == 1);
    client.expect(&[("SET k second", "OK")]);
    // The new log has room, but a restart would not load it.
    cluster.server(1, 0).limit_file_size(Some(FULL_AT_BYTES));
    client.expect(&[("SET other 1", "-MISCONF ..."), ("SET k third", "-MISCONF ...")]);

    cluster.server(1, 0).limit_file_size(None);
    cluster.server(1, 0).restart();
    expect_k(&cluster, "second");
}

#[test]
fn one_whose_snapshots_fail_hands_over_and_stays_in_sync() {
    let mut cluster = group_of(2, SNAPSHOTS);
    let load = Load::counters(cluster.addr(), "counter", false);
    fill_disk(&mut cluster, 1, 0);
    cluster.server(1, 0).client().call("BGSAVE");
    cluster.wait_until_it_leads(1, 1);
    wait_for_problem(&cluster, "no snapshot can be saved in");
    cluster.wait_until_ready();
    load.finish();

    cluster.server(1, 0).limit_file_size(None);
    wait_until_healthy(&mut cluster);
}

#[test]
fn turning_the_aof_on_stops_nothing_while_its_base_is_written() {
    let mut cluster = Shape { replicas: 1, ..Shape::default() }.start();
    let (mut client, [a, b]) = (cluster.client(), [1, 2].map(|group| cluster.key_in(group, "key")));
    let write = format!("MSET {a} 1 {b} 1");
    client.expect(&[(&write, "OK"), ("CONFIG SET rdb-key-save-delay 60000000 appendonly yes", "OK")]);
    for server in cluster.groups.values().flatten() {
        wait_until("the first rewrite", || server.client().info_number("aof_rewrite_in_progress") == 1);
    }
    client.expect(&[(&write, "OK")]);
    cluster.admin("promote 1");
    client.expect(&[(&write, "OK")]);
    wait_until_healthy(&mut cluster);
    assert_eq!(cluster.server(2, 0).client().info_number("aof_rewrite_in_progress"), 1);
}
