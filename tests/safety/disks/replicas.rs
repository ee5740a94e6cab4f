//! The disk that fails is a replica's.

use kiloslot_testkit::assert_says;

use super::Fault;
use crate::*;

#[test]
fn it_leaves_the_in_sync_set_and_comes_back_by_itself() {
    let mut cluster = group_of(2, ALWAYS);
    for (fault, value) in [(Fault::Write, "second"), (Fault::Sync, "third")] {
        let failure = fault.strike(&mut cluster, 1, 1);
        cluster.client().expect(&[(&format!("SET k {value}"), "OK")]);
        wait_for_problem(&cluster, fault.cause());
        assert_eq!(status_of(&cluster, 1, 1)["in_sync"], false);
        cluster.wait_for_event("it cannot write its AOF");

        failure.mend(&mut cluster);
        wait_until_healthy(&mut cluster);
        look_into(cluster.server(1, 1).dir()).client().expect(&[("GET k", &format!("{value:?}"))]);
    }
}

#[test]
fn what_it_could_not_write_is_not_lost_when_it_is_the_only_one_to_come_back() {
    let mut cluster = group_of(2, ALWAYS);
    fill_disk(&mut cluster, 1, 1);
    cluster.client().expect(&[("SET k second", "OK")]);
    kill_servers(&mut cluster);
    let volume = cluster.server(1, 0).swap_dir(kiloslot_testkit::temporary_dir());
    cluster.server(1, 1).limit_file_size(None);
    (0..2).for_each(|index| cluster.server(1, index).restart());
    wait_until_stuck(&cluster, 1, "had every acknowledged write");

    cluster.server(1, 0).swap_dir(volume);
    cluster.server(1, 0).restart();
    expect_k(&cluster, "second");
}

#[test]
fn it_stops_on_sigterm_all_the_same() {
    let mut cluster = group_of(2, AOF);
    fill_disk(&mut cluster, 1, 1);
    cluster.client().expect(&[("SET k second", "OK")]);
    assert!(cluster.server(1, 1).terminate().success());
}

#[test]
fn a_failover_passes_over_those_whose_disks_fail_whatever_their_priority() {
    let mut cluster = group_of(2, AOF);
    cluster.add_server(1, &["--replica-priority", "1"]);
    cluster.add_server(1, &["--replica-priority", "2", "--appendonly", "no", "--save", "3600 1"]);
    cluster.wait_until_ready();
    fill_disk(&mut cluster, 1, 2);
    fill_disk(&mut cluster, 1, 3);
    cluster.server(1, 3).client().call("BGSAVE");
    wait_for_problem(&cluster, "no snapshot can be saved");
    assert_eq!(status_of(&cluster, 1, 3)["in_sync"], true);

    cluster.server(1, 0).kill();
    cluster.wait_until_it_leads(1, 1);
    cluster.client().expect(&[("SET k second GET", r#""first""#)]);
}

#[test]
fn after_a_full_sync_it_is_in_sync_only_once_its_base_is_written() {
    let mut cluster = group_of(1, ALWAYS);
    let mut replica = cluster.add_server(1, &["--rdb-key-save-delay", "60000000"]).client();
    replica.expect_eventually("GET k", r#""first""#);
    cluster.client().expect(&[("SET k second", "OK")]);
    replica.expect_eventually("GET k", r#""second""#);
    assert_says(&cluster.try_admin("promote 1").unwrap_err(), "in sync");

    cluster.server(1, 1).add_args(&["--rdb-key-save-delay", "0"]).restart();
    cluster.wait_until_ready();
    assert!(cluster.server(1, 0).terminate().success());
    cluster.client().expect(&[("SET k third", "OK")]);
    cluster.server(1, 1).restart();
    expect_k(&cluster, "third");
}

#[test]
fn one_that_has_no_room_for_its_base_stays_out_until_it_has() {
    let mut cluster = group_of(2, AOF);
    cluster.server(1, 1).swap_dir(kiloslot_testkit::temporary_dir());
    fill_disk(&mut cluster, 1, 1);
    cluster.server(1, 1).restart();
    wait_for_problem(&cluster, "File too large");
    cluster.client().expect(&[("SET k second", "OK")]);
    assert_eq!(status_of(&cluster, 1, 1)["in_sync"], false);

    cluster.server(1, 1).limit_file_size(None);
    wait_until_healthy(&mut cluster);
    look_into(cluster.server(1, 1).dir()).client().expect(&[("GET k", r#""second""#)]);
}
