//! A server's own folder, whose data files are missing, old or another's; and the files that are set aside.

use std::fs;

use kiloslot_testkit::{Redis, copy_into, names_in};

use super::{force, is_set_aside};
use crate::*;

/// Kills the server, and gives it this AOF, or none.
fn replace_aof(server: &mut Server, with: Option<&Path>) {
    server.kill();
    let aof = server.dir().join("appendonlydir");
    fs::remove_dir_all(&aof).unwrap();
    with.into_iter().for_each(|folder| copy_into(&folder.join("appendonlydir"), &aof));
}

/// The folder records a little later than the files that they exist.
fn wait_for_floor(server: &Server) {
    let identity = || serde_json::from_slice::<Json>(&fs::read(server.dir().join("identity.json")).unwrap()).unwrap();
    wait_until("the folder to record its files", || identity()["floor"]["epoch"] != 0);
}

/// However often it is started.
#[track_caller]
fn expect_doubt(cluster: &mut Cluster, cause: &str) {
    for _ in 0..2 {
        cluster.server(1, 0).restart();
        wait_for_text(cause, || status_of(cluster, 1, 0)["doubt"].to_string());
        wait_until_stuck(cluster, 1, cause);
        assert!(cluster.server(1, 0).terminate().success());
    }
}

#[test]
fn a_server_whose_aof_is_gone_waits_until_it_is_put_back() {
    let mut cluster = group_of(1, AOF);
    wait_for_floor(cluster.server(1, 0));
    let backup = copy_of(cluster.server(1, 0).dir());
    replace_aof(cluster.server(1, 0), None);
    expect_doubt(&mut cluster, "where they once reached");
    replace_aof(cluster.server(1, 0), Some(backup.path()));
    cluster.server(1, 0).restart();
    expect_k(&cluster, "first");
}

#[test]
fn an_older_aof_of_the_same_epoch_is_noticed_after_a_crash() {
    let mut cluster = group_of(1, AOF);
    let backup = copy_of(cluster.server(1, 0).dir());
    cluster.client().expect(&[("SET k second", "OK")]);
    let offset = cluster.server(1, 0).client().info_number("master_repl_offset");
    let identity = cluster.server(1, 0).dir().join("identity.json");
    wait_for_text(&format!("\"offset\": {offset}\n"), || fs::read_to_string(&identity).unwrap());
    replace_aof(cluster.server(1, 0), Some(backup.path()));
    expect_doubt(&mut cluster, &format!("where they once reached offset {offset}"));
}

#[test]
fn a_server_that_is_started_without_its_aof_setting_waits() {
    let mut cluster = group_of(1, AOF);
    wait_for_floor(cluster.server(1, 0));
    cluster.client().expect(&[("CONFIG SET maxmemory-samples 7", "OK")]);
    cluster.server(1, 0).add_args(&["--appendonly", "no"]);
    expect_doubt(&mut cluster, "where they once reached");
    cluster.server(1, 0).add_args(AOF).restart();
    expect_k(&cluster, "first");
}

#[test]
fn an_older_snapshot_leads_only_by_force() {
    let mut cluster = group_of(1, SNAPSHOTS);
    cluster.client().expect(&[("SAVE", "OK")]);
    let file = cluster.server(1, 0).dir().join("dump.rdb");
    let older = fs::read(&file).unwrap();
    cluster.client().expect(&[("SET k second", "OK")]);
    assert!(cluster.server(1, 0).terminate().success());
    fs::write(&file, older).unwrap();
    expect_doubt(&mut cluster, "where they once reached");

    cluster.server(1, 0).restart();
    wait_until("its report", || status_of(&cluster, 1, 0)["doubt"].is_string());
    force(&cluster, 0);
    assert!(cluster.server(1, 0).terminate().success());
    cluster.server(1, 0).restart();
    expect_k(&cluster, "first");
}

#[test]
fn a_snapshot_that_is_put_back_under_a_waiting_server_survives_its_stop() {
    let mut cluster = group_of(1, SNAPSHOTS);
    let file = cluster.server(1, 0).dir().join("dump.rdb");
    assert!(cluster.server(1, 0).terminate().success());
    let snapshot = fs::read(&file).unwrap();
    fs::remove_file(&file).unwrap();
    cluster.server(1, 0).restart();
    wait_until_stuck(&cluster, 1, "where they once reached");

    fs::write(&file, snapshot).unwrap();
    assert!(cluster.server(1, 0).terminate().success());
    cluster.server(1, 0).restart();
    expect_k(&cluster, "first");
}

#[test]
fn another_groups_files_are_set_aside_and_the_server_copies_from_its_own() {
    let mut cluster = Shape { replicas: 1, server_args: AOF, ..Shape::default() }.start();
    let [a, b] = [1, 2].map(|group| cluster.key_in(group, "key"));
    // Group 2 has the longer log.
    cluster.client().expect(&[(&format!("MSET {a} 1 {b} 2"), "OK")]);
    pad(&cluster, 2);
    let foreign = copy_of(cluster.server(2, 0).dir());
    cluster.server(1, 1).kill();
    replace_aof(cluster.server(1, 0), Some(foreign.path()));
    (0..2).for_each(|index| cluster.server(1, index).restart());
    wait_until_healthy(&mut cluster);
    cluster.client().expect(&[(&format!("MGET {a} {b}"), r#"["1", "2"]"#)]);
    look_into(&cluster.server(1, 0).dir().join("set-aside")).client().expect(&[(&format!("GET {b}"), r#""2""#)]);
}

#[test]
fn the_files_of_a_redis_are_set_aside_before_they_are_overwritten() {
    let mut cluster = group_of(1, AOF);
    let redis = Redis::start(AOF);
    redis.client().expect(&[("SET precious 1", "OK")]);
    cluster.try_add_server(1, copy_of(redis.dir()), &[]).unwrap();
    cluster.wait_until_ready();
    cluster.wait_for_event("their 1 keys are not from the group's log");
    let aside = cluster.server(1, 1).dir().join("set-aside");
    look_into(&aside).client().expect(&[("MGET precious k", r#"["1", nil]"#)]);
}

#[test]
fn a_folder_without_its_identity_leads_only_by_force_and_keeps_its_data() {
    let mut cluster = group_of(1, AOF);
    let server = cluster.server(1, 0);
    server.kill();
    fs::remove_file(server.dir().join("identity.json")).unwrap();
    server.restart();
    wait_until_stuck(&cluster, 1, "another folder, whose files end at offset");
    force(&cluster, 0);
    expect_k(&cluster, "first");
    wait_until_healthy(&mut cluster);
}

#[test]
fn an_unacknowledged_tail_is_not_set_aside() {
    let mut cluster = Shape { groups: 1, replicas: 1, relayed: true, server_args: AOF, ..Shape::default() }.start();
    cluster.client().expect(&[("SET k first", "OK")]);
    let (primary, replica) = (&cluster.groups[&1][0], &cluster.groups[&1][1]);
    cluster.network.blind(&[replica.id()], &[primary.addr()]);
    let (mut writer, log) = (primary.client(), kiloslot_testkit::log_file(primary.dir()));
    writer.send("SET k unacknowledged");
    wait_for_text("unacknowledged", || String::from_utf8_lossy(&fs::read(&log).unwrap()).into());
    cluster.server(1, 0).kill();
    cluster.network.sever();
    cluster.wait_until_it_leads(1, 1);

    cluster.server(1, 0).restart();
    cluster.wait_until_ready();
    cluster.server(1, 0).wait_for_log("loaded the primary's snapshot");
    expect_k(&cluster, "first");
    assert!(!is_set_aside(cluster.server(1, 0)));
}

#[test]
fn only_the_latest_copy_is_kept_aside() {
    let mut cluster = group_of(2, AOF);
    for lost in ["lost at first", "lost later"] {
        cluster.server(1, 1).kill();
        cluster.client().expect(&[(&format!("SET k '{lost}'"), "OK")]);
        cluster.server(1, 0).kill();
        cluster.server(1, 1).restart();
        wait_until_stuck(&cluster, 1, "stopped answering");
        wait_until("its report", || status_of(&cluster, 1, 1)["up"] == true);
        force(&cluster, 1);
        cluster.server(1, 0).restart();
        cluster.wait_until_ready();
        let dir = cluster.server(1, 0).dir();
        assert_eq!(names_in(dir), ["appendonlydir", "identity.json", "set-aside"]);
        look_into(&dir.join("set-aside")).client().expect(&[("GET k", &format!("{lost:?}"))]);
        cluster.admin("promote 1");
        cluster.wait_until_ready();
    }
}
