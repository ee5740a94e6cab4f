//! A move takes only what its source has settled, and costs neither side a key.

use kiloslot_proto::slot::slot_of;
use kiloslot_testkit::{Client, Load, assert_says};

use crate::trap::{Transfer, expect_nothing_left, keeps_a_decision, wait_for_messages};
use crate::*;

/// Groups 1 and 2 with a replica each, whose log can be held up, and an empty group 3.
fn with_patient_groups() -> (Cluster, Transfer) {
    let mut cluster = Shape { replicas: 1, relayed: true, server_args: PATIENT, ..Shape::default() }.start();
    cluster.add_server(3, &[]);
    let transfer = Transfer::block(&cluster);
    transfer.settle(&mut cluster);
    (cluster, transfer)
}

/// Holds up the log of group 1, and starts a transaction whose decision then waits for the home's replica.
fn decide_unreplicated(cluster: &mut Cluster, transfer: &Transfer) -> Client {
    cluster.network.blind(&[cluster.groups[&1][1].id()], &[cluster.groups[&1][0].addr()]);
    let mut client = cluster.client();
    client.send(&format!("MSET {} 2 {} 2", transfer.keys[0], transfer.keys[1]));
    wait_until("the decision", || keeps_a_decision(cluster));
    client
}

fn start_moving(cluster: &Cluster, key: &str) {
    cluster.admin(&format!("migrate {} --to 3", slot_of(key.as_bytes())));
    wait_until("the key to arrive", || cluster.group_status(3)["servers"][0]["keys"] == 1);
}

#[test]
fn a_commit_that_the_sources_replica_lacks_does_not_travel() {
    let (mut cluster, transfer) = with_patient_groups();
    let mut client = decide_unreplicated(&mut cluster, &transfer);
    start_moving(&cluster, &transfer.keys[0]);
    wait_for_messages(&cluster, 1);
    cluster.server(1, 0).kill();
    cluster.network.sever();
    cluster.server(1, 0).restart();

    client.expect_next("-ERR outcome unknown...");
    cluster.admin("moves --wait");
    expect_nothing_left(&mut cluster);
    assert_eq!(transfer.count(&cluster), 1);
}

#[test]
fn a_voter_that_pauses_for_a_hand_over_does_not_let_a_locked_slot_go() {
    let (mut cluster, transfer) = with_patient_groups();
    let mut client = decide_unreplicated(&mut cluster, &transfer);
    start_moving(&cluster, &transfer.keys[1]);
    // The voter pauses, and gives up when its replica does not catch up.
    cluster.server(2, 1).freeze();
    let mut writer = cluster.server(2, 0).client();
    writer.send(&format!("SET {} 1", cluster.key_in(2, "other")));
    assert_says(&cluster.try_admin("promote 2").unwrap_err(), "did not catch up");
    assert_eq!(cluster.group_status(3)["slot_count"], 0);

    cluster.server(2, 1).thaw();
    cluster.network.heal();
    client.expect_next("OK");
    cluster.admin("moves --wait");
    assert_eq!(transfer.count(&cluster), 2);
}

/// Makes a cache of the server, with room for so many bytes more.
fn limit_memory(server: &Server, room: i64) {
    let mut client = server.client();
    let limit = client.info_number("used_memory") + room;
    client.expect(&[(&format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {limit}"), "OK")]);
}

fn store(client: &mut Client, tag: &str, keys: std::ops::Range<usize>) {
    let replies = client.pipeline(keys.map(|number| format!("SETRANGE {{{tag}}}{number} 9999 x")));
    assert_eq!(replies.iter().find(|reply| reply.is_error()), None);
}

#[test]
fn a_target_that_its_own_clients_fill_drops_the_move_and_none_of_their_keys() {
    let mut cluster = Shape { server_args: &["--in-sync-timeout", "60000"], ..Shape::default() }.start();
    let (mut client, [moved, own]) = (cluster.client(), [1, 2].map(|group| cluster.key_in(group, "tag")));
    store(&mut client, &moved, 0..500);
    // The slots cannot be sealed while the source's replica lacks a write.
    cluster.add_server(1, &[]);
    cluster.wait_until_ready();
    cluster.server(1, 1).freeze();
    let mut writer = cluster.server(1, 0).client();
    writer.send(&format!("SET {moved} 1"));
    wait_until("the write", || cluster.group_status(1)["servers"][0]["keys"] == 501);
    limit_memory(cluster.server(2, 0), 16 << 20);
    let mut moving = cluster.spawn_admin("migrate 0-511 --to 2 --wait");
    wait_until("the keys to arrive", || cluster.group_status(2)["servers"][0]["keys"] == 501);

    store(&mut client, &own, 0..1300);
    assert!(!moving.wait().success());
    assert_says(&moving.log(), "no room left");
    assert_eq!(cluster.server(2, 0).client().info_number("evicted_keys"), 0);
    cluster.server(1, 1).thaw();
    client.expect(&[("DBSIZE", "1801")]);
}

#[test]
fn a_source_evicts_nothing_for_the_copy_and_the_writes_that_wait_to_be_sent() {
    let mut cluster = Cluster::start();
    let (mut client, tag) = (cluster.client(), cluster.key_in(1, "tag"));
    store(&mut client, &tag, 0..1000);
    limit_memory(cluster.server(1, 0), 4 << 20);
    cluster.admin("migrate 0-511 --to 2 --rate 2kb");
    wait_until("the copy to begin", || cluster.status()["moves"][0]["bytes_done"].as_u64() > Some(0));
    cluster.server(2, 0).freeze();
    // The same key again and again: the data does not grow.
    let value = "x".repeat(10_000);
    (0..600).for_each(|_| _ = client.expect(&[(&format!("SET {{{tag}}}0 {value}"), "OK")]));
    assert_eq!(cluster.server(1, 0).client().info_number("evicted_keys"), 0);
}

#[test]
fn a_full_cache_refuses_no_write_while_its_slots_are_sealed() {
    let mut cluster = Cluster::start();
    let tag = cluster.key_in(1, "tag");
    limit_memory(cluster.server(1, 0), 2 << 20);
    store(&mut cluster.client(), &tag, 0..400);
    let load = Load::start(cluster.addr(), move |client, round| store(client, &tag, round * 5..round * 5 + 5));
    cluster.admin("migrate 0-511 --to 2 --wait");
    load.finish();
    assert!(cluster.server(1, 0).client().info_number("evicted_keys") > 0);
}
