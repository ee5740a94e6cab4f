//! A server that starts on an empty folder: its volume is lost, or was not mounted.

use kiloslot_testkit::{Load, Up, assert_says, expect_filled, fill, temporary_dir};

use super::{force, is_set_aside};
use crate::*;

#[test]
fn the_only_copy_is_waited_for_and_leads_again_when_it_returns() {
    let mut cluster = group_of(1, AOF);
    let volume = cluster.server(1, 0).swap_dir(temporary_dir());
    for _ in 0..2 {
        cluster.server(1, 0).restart();
        assert_says(&cluster.server(1, 0).wait_for_log("will not lead group 1"), "--force");
        wait_for_problem(&cluster, "another folder, which holds nothing of the group's");
    }
    cluster.server(1, 0).client().expect(&[("SET k second", "-READONLY ...")]);

    cluster.server(1, 0).swap_dir(volume);
    cluster.server(1, 0).restart();
    expect_k(&cluster, "first");
    wait_until_healthy(&mut cluster);
}

#[test]
fn a_volume_that_is_mounted_under_the_waiting_server_is_not_overwritten_as_that_stops() {
    let mut cluster = group_of(1, SNAPSHOTS);
    let server = cluster.server(1, 0);
    assert!(server.terminate().success());
    let volume = server.swap_dir(temporary_dir());
    server.restart();
    wait_until_stuck(&cluster, 1, "had every acknowledged write");

    let server = cluster.server(1, 0);
    kiloslot_testkit::copy_into(volume.path(), server.dir());
    assert!(server.terminate().success());
    server.restart();
    expect_k(&cluster, "first");
}

#[test]
fn a_replica_that_is_behind_does_not_stand_in_for_it() {
    let mut cluster = group_of(2, AOF);
    leave_behind(&mut cluster, 1);
    cluster.server(1, 0).swap_dir(temporary_dir());
    (0..2).for_each(|index| cluster.server(1, index).restart());
    wait_until_stuck(&cluster, 1, "had every acknowledged write");
    force(&cluster, 1);
    expect_k(&cluster, "first");
    wait_until_healthy(&mut cluster);
}

#[test]
fn a_replicas_old_snapshot_does_not_stand_in_for_an_aof() {
    let mut cluster = group_of(1, AOF);
    cluster.add_server(1, &[SNAPSHOTS, &["--appendonly", "no"]].concat());
    cluster.wait_until_ready();
    cluster.server(1, 1).client().expect(&[("SAVE", "OK")]);
    cluster.client().expect(&[("SET k second", "OK")]);
    kill_servers(&mut cluster);
    let volume = cluster.server(1, 0).swap_dir(temporary_dir());
    [1, 0].into_iter().for_each(|index| cluster.server(1, index).restart());
    wait_until_stuck(&cluster, 1, "had every acknowledged write");

    cluster.server(1, 0).swap_dir(volume);
    cluster.server(1, 0).restart();
    expect_k(&cluster, "second");
}

#[test]
fn it_heals_by_itself_while_the_group_has_a_good_copy() {
    let mut cluster = group_of(2, AOF);
    let load = Load::counters(cluster.addr(), "counter", true);
    // The replica's, and then the primary's.
    for index in [1, 0] {
        cluster.server(1, index).swap_dir(temporary_dir());
        cluster.server(1, index).restart();
        wait_until_healthy(&mut cluster);
        assert_eq!(cluster.group_status(1)["servers"].as_array().unwrap().len(), 2);
        load.wait_for_a_round();
    }
    load.finish();
    expect_k(&cluster, "first");
}

#[test]
fn it_heals_by_itself_when_all_servers_have_restarted_too() {
    for (files, losses) in [(AOF, &[0, 0][..]), (SNAPSHOTS, &[0])] {
        let mut cluster = group_of(2, files);
        // The primary's volume, and then that of the same server as a replica.
        for &lost in losses {
            (0..2).for_each(|index| _ = cluster.server(1, index).client().expect(&[("SAVE", "OK")]));
            kill_servers(&mut cluster);
            cluster.server(1, lost).swap_dir(temporary_dir());
            (0..2).for_each(|index| cluster.server(1, index).restart());
            expect_k(&cluster, "first");
            wait_until_healthy(&mut cluster);
        }
        assert!(!cluster.groups[&1].iter().any(is_set_aside));
    }
}

#[test]
fn a_cache_restarts_empty_by_itself_and_says_so() {
    for servers in [1, 2] {
        let mut cluster = group_of(servers, &[]);
        for (round, keeps_folders) in [(1, true), (2, false)] {
            kill_servers(&mut cluster);
            for server in cluster.groups.values_mut().flatten() {
                if !keeps_folders {
                    server.swap_dir(temporary_dir());
                }
                server.restart();
            }
            wait_until_healthy(&mut cluster);
            cluster.client().expect_eventually("SET k again GET", "nil");
            wait_until("the event", || cluster.admin("events --json").matches("restarted_empty").count() == round);
        }
    }
}

#[test]
fn a_cache_restarts_empty_on_a_copy_of_its_folder() {
    let mut cluster = group_of(1, &[]);
    let server = cluster.server(1, 0);
    server.kill();
    server.swap_dir(copy_of(server.dir()));
    server.restart();
    wait_until_healthy(&mut cluster);
    expect_k(&cluster, "nil");
}

#[test]
fn a_cache_that_was_told_to_keep_files_is_waited_for() {
    let mut cluster = group_of(1, &[]);
    let version = cluster.status()["topology_version"].clone();
    cluster.server(1, 0).client().expect(&[("CONFIG SET appendonly yes", "OK")]);
    wait_until("the topology to record it", || cluster.status()["topology_version"] != version);
    cluster.server(1, 0).swap_dir(temporary_dir());
    cluster.server(1, 0).restart();
    wait_until_stuck(&cluster, 1, "had every acknowledged write");
}

#[test]
fn a_group_that_owns_no_slots_needs_no_force() {
    let mut cluster = group_of(1, AOF);
    cluster.add_server(2, &[]).swap_dir(temporary_dir());
    cluster.server(2, 0).restart();
    cluster.admin("migrate 0-1023 --to 2 --wait");
    expect_k(&cluster, "first");
}

/// Of the primary of group 1.
fn primary_folder(up: &Up, root: &Path) -> std::path::PathBuf {
    let id = up.status()["groups"][0]["servers"][0]["id"].to_string();
    let mut folders = root.join("group-1").read_dir().unwrap().map(|entry| entry.unwrap().path());
    folders.find(|dir| std::fs::read_to_string(dir.join("identity.json")).unwrap().contains(&id)).unwrap()
}

#[track_caller]
fn expect_healed(up: &Up) {
    wait_until("two servers in sync", || {
        let servers = up.status()["groups"][0]["servers"].as_array().unwrap().clone();
        servers.len() == 2 && servers.iter().all(|server| server["in_sync"] == true && server["ready"] == true)
    });
    expect_filled(&mut up.client(), 100);
}

#[test]
fn up_heals_a_folder_that_was_emptied_or_deleted_while_it_was_down() {
    let root = temporary_dir();
    let mut up = Up::start(root.path(), "--groups 1");
    fill(&mut up.client(), 100);
    for is_emptied in [true, false] {
        let folder = primary_folder(&up, root.path());
        up.crash();
        std::fs::remove_dir_all(&folder).unwrap();
        is_emptied.then(|| std::fs::create_dir(&folder).unwrap());
        up = Up::start(root.path(), "");
        expect_healed(&up);
    }
}

#[test]
fn up_heals_a_folder_that_is_deleted_while_it_runs() {
    let root = temporary_dir();
    let up = Up::start(root.path(), "--groups 1");
    fill(&mut up.client(), 100);
    let primary = up.status()["groups"][0]["servers"][0].clone();
    std::fs::rename(primary_folder(&up, root.path()), root.path().join("elsewhere")).unwrap();
    kiloslot_testkit::Client::connect(primary["addr"].as_str().unwrap().parse().unwrap()).send("SHUTDOWN NOSAVE NOW");
    wait_until("its entry to go", || !up.status().to_string().contains(primary["id"].as_str().unwrap()));
    expect_healed(&up);
}

#[test]
fn a_copy_of_a_whole_up_folder_starts_even_after_a_crash() {
    let root = temporary_dir();
    let mut up = Up::start(root.path(), "--groups 1");
    fill(&mut up.client(), 100);
    up.crash();
    expect_healed(&Up::start(copy_of(root.path()).path(), ""));
}
