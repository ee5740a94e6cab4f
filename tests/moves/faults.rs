//! Processes die in the middle of moves, and nobody repairs anything.

use std::time::Instant;

use kiloslot_coordinator::peer::Peer;
use kiloslot_coordinator::{Coordinator, DEFAULT_CLUSTER};
use kiloslot_proto::control::{Purpose, Report, Request};
use kiloslot_testkit::{Cluster, DEADLINE, Load, Shape, expect_filled, fill, wait_until};

use crate::{begin_slow_move, finish_slow_move, hides_keys};

const KEYS: usize = 2000;

type Fault = fn(&mut Cluster);

fn start(shape: Shape) -> Cluster {
    let cluster =
        Shape { server_args: &["--appendonly", "yes"], dashboard_config: "move-batch-bytes = 30000", ..shape }.start();
    fill(&mut cluster.client(), KEYS);
    cluster
}

/// Each fault strikes after a random number of a move's batches, and so at any phase of the next.
fn move_under(cluster: &mut Cluster, faults: &[Fault]) {
    let (mut rng, load) = (kiloslot_testkit::rng(), Load::counters(cluster.addr(), "counter", true));
    for (fault, to) in faults.iter().zip([2, 1].into_iter().cycle()) {
        cluster.admin(&format!("migrate 0-1023 --to {to}"));
        let slots_done = rng.u64(..400);
        wait_until("some batches", || {
            cluster.status()["moves"][0]["slots_done"].as_u64().is_none_or(|done| done >= slots_done)
        });
        fault(cluster);
        cluster.admin("moves --wait");
        cluster.wait_until_ready();
        assert_eq!(cluster.group_status(to)["slot_count"], 1024);
        load.wait_for_a_round();
    }
    load.finish();
    expect_filled(&mut cluster.client(), KEYS);
    cluster.client().expect(&[("DBSIZE", &(KEYS + 64).to_string())]);
}

#[test]
fn the_source_and_the_target_are_killed() {
    let (first, second): (Fault, Fault) = (|it| it.primary(1).restart(), |it| it.primary(2).restart());
    move_under(&mut start(Shape::default()), &[first, first, second, second]);
}

#[test]
fn the_dashboard_and_etcd_are_killed() {
    let mut cluster = start(Shape { etcd_members: 1, ..Shape::default() });
    move_under(&mut cluster, &[|it| it.dashboards[0].restart(), |it| it.etcd.as_mut().unwrap().restart()]);
}

#[tokio::test]
async fn no_slot_stays_sealed_for_a_commit_that_does_not_come() {
    let mut cluster = start(Shape::default());
    let (tag, load) = (cluster.key_in(1, "tag"), Load::counters(cluster.addr(), "counter", false));
    let mut moving = begin_slow_move(&cluster, &tag, &kiloslot_proto::slot::slot_of(tag.as_bytes()).to_string(), 2);
    moving.kill();
    cluster.dashboards[0].kill();
    let coordinator = Coordinator::connect(&cluster.coordinator, DEFAULT_CLUSTER).await.unwrap();
    let (topology, ()) = coordinator.update(|topology| topology.limit_move(topology.moves[0].id, None)).await.unwrap();
    let source = &cluster.groups[&1][0];
    source.wait_for_log("waits for a dashboard");
    cluster.client().expect(&[(&format!("INCR {tag}"), "1")]);

    // This stands in for a controller that dies just as the slots are sealed.
    let mut peer = Peer::connect(topology.groups[&1].primary().unwrap(), &topology, Purpose::Control).await.unwrap();
    let (steer, started) = (Request::Steer { wait_ms: 20 }, Instant::now());
    while !peer.ask::<Report>(&steer, DEADLINE).await.unwrap().sending.is_some_and(|sending| sending.sealed) {
        assert!(started.elapsed() < DEADLINE, "the slots were never sealed");
    }
    cluster.client().expect(&[(&format!("INCR {tag}"), "2")]);
    source.wait_for_log("no commit within");

    cluster.dashboards[0].restart();
    cluster.admin("moves --wait");
    cluster.primary(2).client().expect(&[(&format!("INCR {tag}"), "3")]);
    load.finish();
}

#[tokio::test]
async fn no_slot_is_sealed_while_etcd_is_out_of_space() {
    let cluster = start(Shape { etcd_members: 1, ..Shape::default() });
    let (tag, etcd) = (cluster.key_in(1, "tag"), cluster.etcd.as_ref().unwrap());
    begin_slow_move(&cluster, &tag, &kiloslot_proto::slot::slot_of(tag.as_bytes()).to_string(), 2).kill();
    let coordinator = Coordinator::connect(&cluster.coordinator, DEFAULT_CLUSTER).await.unwrap();
    cluster.groups[&2][0].freeze();
    coordinator.update(|topology| topology.limit_move(topology.moves[0].id, None)).await.unwrap();
    etcd.run_out_of_space();
    cluster.groups[&2][0].thaw();
    cluster.groups[&1][0].wait_for_log("waits for a dashboard and the coordinator");
    wait_until("the dashboard to say so", || cluster.admin("status").contains("over its space quota"));
    cluster.client().expect(&[(&format!("INCR {tag}"), "1")]);
    etcd.control("alarm disarm");
    cluster.admin("moves --wait");
    assert_eq!(cluster.group_status(2)["slot_count"], 513);
}

#[test]
fn a_frozen_target_stops_no_client_of_the_source() {
    let cluster = start(Shape::default());
    let tag = cluster.key_in(1, "tag");
    let mut moving = begin_slow_move(&cluster, &tag, &kiloslot_proto::slot::slot_of(tag.as_bytes()).to_string(), 2);
    cluster.groups[&2][0].freeze();
    let commands = vec![vec![b"SET".to_vec(), tag.clone().into(), vec![b'x'; 1 << 20]]; 60];
    assert!(cluster.client().pipeline_args(&commands).iter().all(|reply| reply.matches("OK")));
    cluster.groups[&2][0].thaw();
    finish_slow_move(&cluster, &mut moving);
    cluster.client().expect(&[(&format!("STRLEN {tag}"), "1048576")]);
}

#[test]
fn snapshots_from_before_a_move_neither_bring_keys_back_nor_lose_them() {
    let mut cluster = Shape { server_args: &["--save", "3600 1"], ..Shape::default() }.start();
    let (kept, deleted) = (cluster.key_in(1, "kept"), cluster.key_in(1, "deleted"));
    cluster.client().expect(&[(&format!("MSET {kept} 1 {deleted} 1"), "OK")]);
    cluster.primary(1).client().expect(&[("SAVE", "OK")]);
    cluster.admin("migrate 0-511 --to 2 --wait");
    cluster.primary(2).restart();
    cluster.client().expect_eventually(&format!("DEL {deleted}"), "1");
    cluster.primary(1).restart();
    cluster.wait_until_ready();
    wait_until("the source to drop what it has loaded", || !hides_keys(&mut cluster, 1));
    cluster.admin("migrate 0-511 --to 1 --wait");
    cluster.client().expect(&[("KEYS *", &format!("[\"{kept}\"]"))]);
}
