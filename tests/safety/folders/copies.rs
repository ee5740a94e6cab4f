//! Folders that are copies, or belong elsewhere.

use kiloslot_testkit::{assert_says, copy_into};

use super::{force, is_set_aside};
use crate::*;

#[test]
fn a_copy_of_a_running_servers_folder_is_refused() {
    let mut cluster = group_of(2, AOF);
    for index in 0..2 {
        let copy = copy_of(cluster.server(1, index).dir());
        let refusal = cluster.try_add_server(1, copy, &[]).err().expect("it took the place of the original");
        assert_says(&refusal, &format!("which is running at {}", cluster.name(1, index)));
    }
    cluster.client().expect(&[("SET k second GET", r#""first""#)]);
    assert_eq!(cluster.group_status(1)["epoch"], 1);
}

#[test]
fn a_copy_that_starts_while_the_original_is_frozen_becomes_its_replica() {
    let mut cluster = group_of(1, AOF);
    let copy = copy_of(cluster.server(1, 0).dir());
    cluster.client().expect(&[("SET k second", "OK")]);
    cluster.server(1, 0).freeze();
    cluster.try_add_server(1, copy, &[]).unwrap().wait_for_log("is a copy of");
    cluster.server(1, 0).thaw();
    cluster.wait_until_ready();
    assert_eq!(cluster.group_status(1)["epoch"], 1);
    cluster.server(1, 1).client().expect(&[("GET k", r#""second""#)]);
    assert!(!is_set_aside(cluster.server(1, 1)));
}

#[test]
fn a_backup_of_a_folder_leads_only_by_force() {
    let mut cluster = group_of(1, AOF);
    let backup = copy_of(cluster.server(1, 0).dir());
    cluster.client().expect(&[("SET k second", "OK")]);
    let original = cluster.server(1, 0).swap_dir(backup);
    // Starting it again does not make it more trustworthy.
    for cause in ["is a copy of", "had every acknowledged write"] {
        cluster.server(1, 0).restart();
        wait_until("its report", || status_of(&cluster, 1, 0)["up"] == true);
        wait_until_stuck(&cluster, 1, cause);
    }
    force(&cluster, 0);
    expect_k(&cluster, "first");

    cluster.try_add_server(1, original, &[]).unwrap();
    wait_until_healthy(&mut cluster);
    cluster.wait_for_event("has set its files aside");
    look_into(&cluster.server(1, 1).dir().join("set-aside")).client().expect(&[("GET k", r#""second""#)]);
}

#[test]
fn a_backup_that_is_put_back_over_the_folders_own_files_leads_only_by_force() {
    let mut cluster = group_of(1, AOF);
    let backup = copy_of(cluster.server(1, 0).dir());
    cluster.server(1, 0).restart();
    cluster.client().expect_eventually("SET k second", "OK");
    let server = cluster.server(1, 0);
    server.kill();
    copy_into(backup.path(), server.dir());
    server.restart();
    wait_until_stuck(&cluster, 1, "is an old copy of");
}

#[test]
fn a_folder_can_be_moved_after_a_clean_stop_and_the_original_is_then_stale() {
    let mut cluster = group_of(1, AOF);
    assert!(cluster.server(1, 0).terminate().success());
    let copy = copy_of(cluster.server(1, 0).dir());
    cluster.try_add_server(1, copy, &[]).unwrap();
    cluster.wait_until_it_leads(1, 1);
    cluster.client().expect_eventually("SET k second GET", r#""first""#);
    assert_says(&cluster.server(1, 0).try_restart().unwrap_err(), "which is running at");

    cluster.server(1, 1).kill();
    cluster.server(1, 0).restart();
    cluster.server(1, 0).wait_for_log("is an old copy of");
    wait_until_stuck(&cluster, 1, "stopped answering");
    cluster.server(1, 1).restart();
    expect_k(&cluster, "second");
    cluster.wait_until_ready();
}

#[test]
fn a_stale_copy_heals_from_the_groups_other_server() {
    let mut cluster = group_of(2, AOF);
    let backup = copy_of(cluster.server(1, 0).dir());
    cluster.client().expect(&[("SET k second", "OK")]);
    kill_servers(&mut cluster);
    cluster.server(1, 0).swap_dir(backup);
    (0..2).for_each(|index| cluster.server(1, index).restart());
    expect_k(&cluster, "second");
    wait_until_healthy(&mut cluster);
    assert!(!is_set_aside(cluster.server(1, 0)));
}

#[test]
fn a_folder_of_another_group_or_cluster_is_refused_and_left_as_it_is() {
    let (mut cluster, mut other) = (Shape { server_args: AOF, ..Shape::default() }.start(), group_of(1, AOF));
    let of_group_2 = cluster.server(2, 0).swap_dir(kiloslot_testkit::temporary_dir());
    let of_other = other.server(1, 0).swap_dir(kiloslot_testkit::temporary_dir());
    for (dir, cause) in [(of_group_2, "belongs to group 2, not to group 1"), (of_other, "belongs to another cluster")] {
        let identity = std::fs::read(dir.path().join("identity.json")).unwrap();
        let server = cluster.server(1, 0);
        server.swap_dir(dir);
        let refusal = server.try_restart().unwrap_err();
        [cause, "empty"].into_iter().for_each(|part| assert_says(&refusal, part));
        assert_eq!(std::fs::read(server.dir().join("identity.json")).unwrap(), identity);
    }
    look_into(cluster.server(1, 0).dir()).client().expect(&[("GET k", r#""first""#)]);
}

#[test]
fn a_folder_of_a_removed_group_is_refused_when_its_number_is_used_again() {
    let mut cluster = group_of(1, AOF);
    cluster.add_server(2, &[]);
    cluster.admin("migrate 0-1023 --to 2 --wait");
    // Its folder still holds `k`, and a higher position than the next group 2 will reach.
    let stale = copy_of(cluster.server(2, 0).dir());
    cluster.admin("group drain 2 --wait");
    cluster.admin("group remove 2");
    cluster.server(2, 0).kill();
    assert_says(&cluster.server(2, 0).try_restart().unwrap_err(), "was removed");

    cluster.add_server(2, &[]);
    cluster.admin("migrate 0-1023 --to 2 --wait");
    cluster.client().expect(&[("SET k second", "OK")]);
    assert_says(&cluster.server(2, 0).try_restart().unwrap_err(), "its incarnation is");

    // Its files alone, under the identity of the new group's server.
    let server = cluster.server(2, 1);
    server.kill();
    std::fs::remove_dir_all(server.dir().join("appendonlydir")).unwrap();
    copy_into(&stale.path().join("appendonlydir"), &server.dir().join("appendonlydir"));
    server.restart();
    wait_until_stuck(&cluster, 2, "keys that are not from the log of group 2");
}
