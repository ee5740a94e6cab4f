//! The servers' and the dashboard's real decision code, under faults replayed from a seed.

mod history;
mod network;
mod server;
mod world;

use std::time::Duration;

use self::history::Violation;
use self::network::Node;
use self::server::Heed;
use self::world::World;

/// `KILOSLOT_SIMULATIONS` asks for more.
fn seeds() -> impl Iterator<Item = u64> {
    let count = std::env::var("KILOSLOT_SIMULATIONS").map_or(100, |count| count.parse().unwrap());
    let first = kiloslot_testkit::seed();
    (0..count).map(move |index| first.wrapping_add(index))
}

/// Thirty faults and repairs, and then a calm in which the group must heal by itself.
fn storm(seed: u64, heed: Heed) -> Vec<Violation> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let priorities: Vec<u32> = (0..rng.usize(2..=4)).map(|_| rng.u32(1..=2)).collect();
    let count = priorities.len();
    let mut world = World::new(seed, &priorities);
    // A dashboard that suspects sooner than a lease ends must be just as safe.
    world.policy.down_after = Duration::from_millis(rng.u64(250..1200));
    world.net.stragglers = Some(rng.u32(20..400));
    world.heed = heed;
    let has_disks = rng.bool();
    let nodes: Vec<Node> = (0..count).map(Node::Server).chain([Node::Coordinator, Node::Dashboard]).collect();
    for _ in 0..30 {
        let index = if rng.bool() { world.primary() } else { rng.usize(..count) };
        let (victim, other) = (Node::Server(index), nodes[rng.usize(..nodes.len())]);
        let has_survivor = (0..count).any(|other| other != index && world.is_in_sync(other));
        match (rng.u8(..13), &mut world.machines[index].run) {
            (0, _) if has_disks || has_survivor => world.crash(index, has_disks),
            (1, _) if has_disks || has_survivor => {
                world.crash(index, has_disks);
                world.start(index);
            }
            (2, _) if has_disks && rng.bool() => (0..count).for_each(|index| world.crash(index, true)),
            (3, _) => world.frozen.push(if rng.bool() { victim } else { other }),
            (4, _) => nodes.iter().for_each(|&node| world.net.cut(victim, node)),
            (5, _) => world.net.cut(victim, other),
            (6, _) => world.net.cuts.push(if rng.bool() { (victim, other) } else { (other, victim) }),
            (7, Some(run)) => run.is_busy = true,
            (8, Some(run)) => run.hand_over(&mut world.net),
            _ => repair(&mut world),
        }
        world.run_for(if rng.bool() { rng.u64(..200) } else { rng.u64(..2500) });
    }
    repair(&mut world);
    world.net.stragglers = None;
    assert!(world.heals() || heed != Heed::All, "seed {seed} did not heal: {:#?}", world.group());
    world.history.violations
}

fn repair(world: &mut World) {
    world.frozen.clear();
    world.net.cuts.clear();
    (0..world.machines.len()).for_each(|index| world.start(index));
    world.machines.iter_mut().flat_map(|machine| &mut machine.run).for_each(|run| run.is_busy = false);
}

#[test]
fn no_storm_loses_a_write_or_shows_a_stale_read() {
    for seed in seeds() {
        assert_eq!(storm(seed, Heed::All).first(), None, "seed {seed}");
    }
}

#[test]
fn the_checks_notice_a_missing_safeguard() {
    assert!(seeds().any(|seed| storm(seed, Heed::NoAcknowledgements).contains(&Violation::LostWrite)));
    assert!(seeds().any(|seed| storm(seed, Heed::NoLease).contains(&Violation::StaleRead)));
}

#[test]
fn the_successor_is_chosen_by_priority_then_offset_then_id() {
    let successor = |priorities: &[u32], lagging: Option<usize>| {
        let mut world = World::new(1, priorities);
        if let Some(index) = lagging {
            world.machines[index].run.as_mut().unwrap().is_busy = true;
        }
        world.run_for(if lagging.is_some() { 3000 } else { 0 });
        world.machines[0].run.as_mut().unwrap().is_busy = true;
        world.run_for(100);
        world.crash(0, true);
        world.run_for(2000);
        world.primary()
    };
    assert_eq!(successor(&[100, 100, 100], None), 1);
    assert_eq!(successor(&[100, 100, 100], Some(1)), 2);
    assert_eq!(successor(&[100, 50, 100], Some(1)), 1);
    assert_eq!(successor(&[100, 0, 100], None), 2);
    assert_eq!(successor(&[100, 0], None), 0);
}

#[test]
fn a_restarted_primary_resumes_beside_a_replica_of_priority_zero_only_with_its_data() {
    for keeps_data in [true, false] {
        let mut world = World::new(1, &[100, 0]);
        world.crash(0, keeps_data);
        world.start(0);
        assert_eq!(world.heals(), keeps_data);
        assert_eq!((world.primary(), world.history.violations), (0, vec![]));
    }
}

#[test]
fn an_empty_primary_waits_for_a_replica_that_is_behind_but_full() {
    let mut world = World::new(1, &[100, 100]);
    world.crash(1, true);
    world.run_for(1000);
    world.crash(0, false);
    world.start(0);
    world.run_for(10_000);
    assert!(world.group().serving().is_none());
    world.start(1);
    world.run_for(2000);
    assert_eq!(world.group().serving().map(|server| &server.addr[..]), Some("1"));
}

#[test]
fn a_primary_that_the_dashboard_or_its_replicas_still_hear_stays() {
    for blind in [&[Node::Dashboard][..], &[Node::Dashboard, Node::Server(1)], &[Node::Server(1), Node::Server(2)]] {
        let mut world = World::new(1, &[100, 100, 100]);
        blind.iter().for_each(|&node| world.net.cut(Node::Server(0), node));
        world.run_for(10_000);
        repair(&mut world);
        assert!(world.heals());
        assert_eq!(world.group().epoch, 1);
    }
}

#[test]
fn a_pause_of_every_machine_is_not_an_outage() {
    let mut world = World::new(1, &[100, 100]);
    world.frozen = vec![Node::Server(0), Node::Server(1), Node::Dashboard];
    world.run_for(10_000);
    world.frozen = vec![Node::Server(0)];
    world.run_for(400);
    repair(&mut world);
    assert!(world.heals());
    assert_eq!(world.group().epoch, 1);
}
