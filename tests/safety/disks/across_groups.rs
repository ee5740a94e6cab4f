//! The disk that fails is that of a transaction's home or voter, or of a move's source or target.

use kiloslot_proto::slot::slot_of;
use kiloslot_testkit::{Load, assert_says};

use super::Fault;
use crate::trap::{Transfer, expect_nothing_left, keeps_a_decision, wait_for_messages};
use crate::*;

const HOME: u32 = 1;
const VOTER: u32 = 2;

fn two_groups(replicas: usize) -> (Cluster, Transfer) {
    let cluster = Shape { replicas, relayed: true, server_args: ALWAYS, ..Shape::default() }.start();
    [HOME, VOTER].into_iter().for_each(|group| pad(&cluster, group));
    let transfer = Transfer::block(&cluster);
    (cluster, transfer)
}

/// Fills the group's disk before each message, and once the client has its reply calls `recover`.
fn fill_at_every_message(group: u32, recover: impl Fn(&mut Server)) -> String {
    let (mut cluster, transfer) = two_groups(0);
    transfer.at_every_message(&mut cluster, |cluster, held| {
        cluster.server(group, 0).limit_file_size(Some(FULL_AT_BYTES));
        let reply = held.reply();
        recover(cluster.server(group, 0));
        reply
    })
}

fn crash_and_mend(server: &mut Server) {
    server.kill();
    server.limit_file_size(None);
    server.restart();
}

#[test]
fn a_home_whose_disk_fills_and_is_mended_leaves_nothing_torn() {
    assert_says(&fill_at_every_message(HOME, |home| home.limit_file_size(None)), "-");
}

#[test]
fn a_home_whose_disk_fills_and_which_then_crashes_leaves_nothing_torn() {
    assert_says(&fill_at_every_message(HOME, crash_and_mend), "-");
}

#[test]
fn a_voter_whose_disk_fills_and_which_then_crashes_leaves_nothing_torn() {
    assert_says(&fill_at_every_message(VOTER, crash_and_mend), "MISCONF");
}

#[test]
fn a_decision_that_cannot_be_synced_keeps_its_voter_waiting() {
    let (mut cluster, transfer) = two_groups(0);
    let before = transfer.settle(&mut cluster);
    let failure = Fault::Sync.strike(&mut cluster, HOME, 0);
    let reply = transfer.run(&cluster);
    assert!(reply.matches("-ERR outcome unknown...Input/output error..."), "{reply}");
    wait_for_messages(&cluster, 2);
    assert_eq!(cluster.server(VOTER, 0).client().info_number("cross_group_open_branches"), 1);

    failure.mend(&mut cluster);
    expect_nothing_left(&mut cluster);
    assert_eq!(transfer.count(&cluster), before + 1);
}

#[test]
fn a_decision_is_kept_until_the_voters_disk_has_the_commit() {
    let (mut cluster, transfer) = two_groups(0);
    let (before, held) = transfer.hold_when(&mut cluster, keeps_a_decision);
    let failure = Fault::Sync.strike(&mut cluster, VOTER, 0);
    assert!(!held.reply().is_error());
    wait_for_messages(&cluster, 4);
    assert_eq!(transfer.count(&cluster), before + 1);
    assert!(keeps_a_decision(&mut cluster));
    failure.mend(&mut cluster);
    expect_nothing_left(&mut cluster);
}

#[test]
fn transactions_go_on_at_the_replicas_of_a_home_and_a_voter_whose_disks_fill() {
    let (mut cluster, transfer) = two_groups(1);
    for (count, group) in [(1, HOME), (2, VOTER)] {
        cluster.server(group, 0).limit_file_size(Some(FULL_AT_BYTES));
        let reply = transfer.run(&cluster);
        assert!(!reply.is_error() || reply.matches("-ERR outcome unknown..."), "{reply}");
        cluster.wait_until_it_leads(group, 1);
        assert_eq!(transfer.count(&cluster), count);
    }
    expect_nothing_left(&mut cluster);
}

#[test]
fn a_move_waits_for_the_disks_of_its_source_and_its_target() {
    let (mut cluster, _) = two_groups(0);
    let key = cluster.key_in(1, "key");
    let slot = slot_of(key.as_bytes());
    // The slot goes to group 2 and back, each time with the disk of group 2 failing.
    for (to, fault) in [(2, Fault::Write), (1, Fault::Sync), (2, Fault::Sync)] {
        cluster.client().expect(&[(&format!("SET {key} {to}"), "OK")]);
        let failure = fault.strike(&mut cluster, 2, 0);
        if to == 1 {
            cluster.client().expect(&[(&format!("SET {{{key}}}unsafe 1"), "-MISCONF ...")]);
        }
        let mut moving = cluster.spawn_admin(&format!("migrate {slot} --to {to} --wait"));
        wait_until("the move", || cluster.status()["moves"][0]["to"] == to);
        wait_for_problem(&cluster, fault.cause());
        cluster.client().expect(&[(&format!("GET {key}"), &format!("\"{to}\""))]);
        assert_eq!(moving.exit_status(), None, "{}", moving.log());

        failure.mend(&mut cluster);
        assert!(moving.wait().success(), "{}", moving.log());
        cluster.server(to, 0).restart();
        cluster.client().expect_eventually(&format!("GET {key}"), &format!("\"{to}\""));
    }
}

#[test]
fn a_move_goes_on_at_the_replica_of_a_target_whose_disk_fills() {
    let (mut cluster, _) = two_groups(1);
    let load = Load::counters(cluster.addr(), "counter", false);
    cluster.admin("migrate 0-511 --to 2 --rate 2kb");
    cluster.server(2, 0).limit_file_size(Some(FULL_AT_BYTES));
    cluster.wait_until_it_leads(2, 1);
    let _ = cluster.try_admin("limit 0");
    cluster.admin("moves --wait");
    load.finish();
    assert_eq!(cluster.group_status(2)["slot_count"], 1024);
}

#[test]
fn a_target_that_keeps_only_snapshots_gets_no_slot_until_it_can_save() {
    let mut cluster = Shape { server_args: SNAPSHOTS, ..Shape::default() }.start();
    let key = cluster.key_in(1, "key");
    cluster.client().expect(&[(&format!("SET {key} 1"), "OK")]);
    fill_disk(&mut cluster, 2, 0);
    let mut moving = cluster.spawn_admin("migrate 0-511 --to 2 --wait");
    wait_for_problem(&cluster, "no snapshot can be saved");
    cluster.client().expect(&[(&format!("INCR {key}"), "2")]);
    assert_eq!(moving.exit_status(), None, "{}", moving.log());

    cluster.server(2, 0).limit_file_size(None);
    assert!(moving.wait().success(), "{}", moving.log());
    cluster.server(2, 0).restart();
    cluster.client().expect_eventually(&format!("EXISTS {key}"), "1");
}
