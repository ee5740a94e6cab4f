//! A coordinator that has gone back in time, and a topology that is restored, cost no acknowledged write.

use std::fs;
use std::path::PathBuf;

use kiloslot_testkit::{assert_says, copy_into, temporary_dir};
use tempfile::TempDir;

use crate::*;

fn topology_folder(cluster: &Cluster) -> PathBuf {
    Path::new(cluster.coordinator.strip_prefix("file:").unwrap()).join("default/topology")
}

/// Leaves the coordinator with the topologies of `backup`, or with none. The oldest go first.
fn turn_back(cluster: &Cluster, backup: Option<&TempDir>) {
    let folder = topology_folder(cluster);
    kiloslot_testkit::names_in(&folder).iter().for_each(|name| drop(fs::remove_file(folder.join(name))));
    backup.into_iter().for_each(|backup| copy_into(backup.path(), &folder));
}

/// The site loses power, and the coordinator comes back from a backup. The servers stay down.
fn come_back_from(cluster: &mut Cluster, backup: &TempDir) {
    cluster.dashboards[0].kill();
    cluster.proxies[0].kill();
    kill_servers(cluster);
    turn_back(cluster, Some(backup));
    cluster.dashboards[0].restart();
    cluster.proxies[0].restart();
}

/// Gives the `admin` command that restores the present topology.
fn export(cluster: &Cluster, dir: &TempDir) -> String {
    let file = dir.path().join(format!("{}.json", cluster.status()["topology_version"]));
    fs::write(&file, cluster.admin("topology export")).unwrap();
    format!("topology restore {}", file.display())
}

fn wait_until_folders_know(cluster: &Cluster, text: &str) {
    for server in cluster.groups.values().flatten() {
        wait_for_text(text, || fs::read_to_string(server.dir().join("identity.json")).unwrap());
    }
}

#[test]
fn a_server_refuses_a_topology_from_before_a_move_however_far_its_counters_come() {
    let mut cluster = group_of(1, AOF);
    cluster.add_server(2, &[]);
    cluster.wait_until_ready();
    let (backup, dir) = (copy_of(topology_folder(&cluster)), temporary_dir());
    cluster.admin("migrate 0-1023 --to 2 --wait");
    wait_until_folders_know(&cluster, r#""moves": 1"#);
    let (restore, version) = (export(&cluster, &dir), cluster.status()["topology_version"].as_u64());

    come_back_from(&mut cluster, &backup);
    cluster.add_server(3, &[]);
    while cluster.status()["topology_version"].as_u64() <= version || cluster.group_status(3)["epoch"] == 1 {
        assert_says(&cluster.server(2, 0).try_restart().unwrap_err(), "is newer than the topology");
        cluster.server(3, 0).restart();
    }
    for group in [1, 2] {
        assert_says(&cluster.server(group, 0).try_restart().unwrap_err(), "admin topology restore");
    }
    look_into(cluster.server(2, 0).dir()).client().expect(&[("GET k", r#""first""#)]);

    // What the refusal advises.
    cluster.server(3, 0).kill();
    cluster.admin(&restore);
    [1, 2].into_iter().for_each(|group| cluster.server(group, 0).restart());
    expect_k(&cluster, "first");
}

#[test]
fn a_topology_from_before_a_failover_does_not_bring_the_old_primary_back() {
    let mut cluster = group_of(2, AOF);
    let backup = copy_of(topology_folder(&cluster));
    cluster.server(1, 0).kill();
    cluster.wait_until_it_leads(1, 1);
    cluster.client().expect(&[("SET k second", "OK")]);
    let identity = cluster.server(1, 1).dir().join("identity.json");
    wait_for_text(r#""epoch": 2"#, || fs::read_to_string(&identity).unwrap());

    come_back_from(&mut cluster, &backup);
    cluster.server(1, 0).restart();
    assert_says(&cluster.server(1, 1).try_restart().unwrap_err(), "is newer than the topology");
    wait_until_stuck(&cluster, 1, "which may hold more, does not answer");
}

#[test]
fn a_topology_from_before_a_replica_was_dropped_does_not_promote_it() {
    let mut cluster = group_of(2, AOF);
    let backup = copy_of(topology_folder(&cluster));
    leave_behind(&mut cluster, 1);
    come_back_from(&mut cluster, &backup);
    cluster.server(1, 1).restart();
    wait_until_stuck(&cluster, 1, "stopped answering");
    cluster.server(1, 0).restart();
    expect_k(&cluster, "second");
    cluster.wait_until_ready();
}

#[test]
fn a_restore_does_not_revive_an_in_sync_set() {
    for dashboard_remembers in [true, false] {
        let shape = Shape { groups: 1, replicas: 1, relayed: true, server_args: AOF, ..Shape::default() };
        let (mut cluster, dir) = (shape.start(), temporary_dir());
        let restore = export(&cluster, &dir);
        // The replica misses a write, and its being dropped.
        cluster.network.blind(&[cluster.groups[&1][1].id()], &[cluster.groups[&1][0].addr()]);
        cluster.server(1, 1).freeze();
        cluster.client().expect(&[("SET k second", "OK")]);
        cluster.server(1, 0).kill();
        cluster.network.sever();
        turn_back(&cluster, None);
        cluster.server(1, 1).thaw();
        if !dashboard_remembers {
            cluster.dashboards[0].restart();
        }

        cluster.admin(&restore);
        wait_until_stuck(&cluster, 1, "--force");
        cluster.server(1, 0).restart();
        cluster.proxies[0].restart();
        expect_k(&cluster, "second");
        cluster.wait_until_ready();
    }
}

#[test]
fn an_old_export_is_brought_up_to_what_the_running_processes_remember() {
    let mut cluster = Shape { replicas: 1, server_args: AOF, ..Shape::default() }.start();
    let dir = temporary_dir();
    let restore = export(&cluster, &dir);
    cluster.client().expect(&[("SET k first", "OK")]);
    cluster.admin("migrate 0-1023 --to 1 --wait");
    cluster.admin("promote 1");
    cluster.wait_until_ready();
    let load = kiloslot_testkit::Load::counters(cluster.addr(), "counter", false);

    turn_back(&cluster, None);
    cluster.admin(&restore);
    wait_until_healthy(&mut cluster);
    load.finish();
    assert_eq!((&cluster.group_status(1)["slot_count"], &cluster.group_status(1)["epoch"]), (&1024.into(), &2.into()));
    for server in cluster.groups.values_mut().flatten() {
        server.restart();
    }
    expect_k(&cluster, "first");
    wait_until_healthy(&mut cluster);
}

#[test]
fn a_second_forced_restore_of_an_export_does_not_take_the_epochs_back() {
    let (mut cluster, dir) = (group_of(1, AOF), temporary_dir());
    let restore = export(&cluster, &dir);
    for _ in 0..2 {
        let before = cluster.group_status(1)["epoch"].as_u64();
        turn_back(&cluster, None);
        cluster.admin(&format!("{restore} --force"));
        assert!(cluster.group_status(1)["epoch"].as_u64() > before);
        cluster.server(1, 0).restart();
        expect_k(&cluster, "first");
    }
}

#[test]
fn a_dashboard_that_starts_on_an_old_coordinator_names_the_servers_that_know_better() {
    let mut cluster = Shape { server_args: AOF, ..Shape::default() }.start();
    let (backup, dir) = (copy_of(topology_folder(&cluster)), temporary_dir());
    cluster.client().expect(&[("SET k first", "OK")]);
    cluster.admin("migrate 0-1023 --to 1 --wait");
    cluster.wait_until_ready();
    cluster.dashboards[0].kill();
    turn_back(&cluster, Some(&backup));
    cluster.dashboards[0].restart();

    wait_for_problem(&cluster, "have seen a newer topology than the coordinator's");
    expect_k(&cluster, "first");
    cluster.admin(&export(&cluster, &dir));
    wait_until_healthy(&mut cluster);
    assert_eq!(cluster.group_status(1)["slot_count"], 1024);
    cluster.client().expect(&[("CONFIG SET maxmemory 1gb", "OK"), ("GET k", r#""first""#)]);
}
