//! The real decisions (the dashboard's controller, each server's ledger and the topology's own rules) in a world where
//! every message is late and anything can crash. A slot's data is the list of writes that it has had.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use kiloslot_dashboard::controller::{Policy, decide};
use kiloslot_dashboard::observations::{Observations, Sighting};
use kiloslot_host::time::Instant;
use kiloslot_proto::control::{Received, Report, SlotUsage};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{Attempt, GroupId, Refusal, RunId, Server, ServerId, Topology};
use kiloslot_server::moves::{MoveState, Stage};

const SLOTS: [u16; 3] = [0, 1, 2];
const GROUPS: [GroupId; 2] = [1, 2];
const MOST_STEPS: usize = 5000;

type Data = BTreeMap<u16, Vec<u32>>;

enum Message {
    Begin(Data),
    Write(u16, u32),
    End,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Restart(GroupId),
    DashboardRestart,
    /// The source gives up, as it does at a deadline or when its connection breaks.
    SourceGivesUp(GroupId),
    Cancel,
    /// Not a fault but a flaw, to show that the checks can fail: a source serves again without having seen the abort.
    RashUnseal,
}

const FAULTS: [Fault; 6] = [
    Fault::Restart(1),
    Fault::Restart(2),
    Fault::DashboardRestart,
    Fault::SourceGivesUp(1),
    Fault::SourceGivesUp(2),
    Fault::Cancel,
];

#[derive(Default)]
struct Node {
    run: RunId,
    ledger: MoveState,
    /// An index into the world's history.
    seen: usize,
    memory: Data,
    disk: Data,
    wants_abort: Option<u64>,
}

struct World {
    rng: fastrand::Rng,
    history: Vec<Arc<Topology>>,
    nodes: BTreeMap<GroupId, Node>,
    /// What sources have sent, and to whom.
    wire: VecDeque<(GroupId, Attempt, Message)>,
    dashboard_seen: usize,
    observations: Observations,
    now: Instant,
    acknowledged: Data,
    writes: u32,
    /// Where the operator still wants all the slots, in turn.
    wishes: VecDeque<GroupId>,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut world = Self {
            rng: fastrand::Rng::with_seed(seed),
            history: vec![Arc::new(Topology::new(Default::default(), Default::default(), Default::default()))],
            nodes: GROUPS.map(|group| (group, Node::default())).into(),
            wire: VecDeque::new(),
            dashboard_seen: 0,
            observations: Observations::default(),
            now: Instant::now(),
            acknowledged: Data::new(),
            writes: 0,
            wishes: [2, 1].into(),
        };
        GROUPS.into_iter().for_each(|group| world.restart(group));
        world.swap(|topology| topology.assign_evenly(&GROUPS));
        world
    }

    fn newest(&self) -> &Topology {
        self.history.last().unwrap()
    }

    fn node(&mut self, group: GroupId) -> &mut Node {
        self.nodes.get_mut(&group).unwrap()
    }

    fn swap<T>(&mut self, change: impl FnOnce(&mut Topology) -> Result<T, Refusal>) {
        let mut next = self.newest().clone();
        if change(&mut next).is_ok() {
            self.history.push(Arc::new(next));
        }
    }

    fn restart(&mut self, group: GroupId) {
        let run = RunId(self.rng.u64(..).to_le_bytes());
        let id = ServerId([group as u8; 6]);
        self.swap(|topology| {
            topology.join(group, Server::new(id, run, group.to_string()))?;
            let (epoch, awaits) = (topology.group(group)?.epoch, topology.group(group)?.awaits_only(run));
            let grounds = kiloslot_proto::topology::Grounds::BestOfRestarted(Default::default());
            if awaits { topology.promote(group, epoch, id, run, grounds) } else { Ok(()) }
        });
        let disk = std::mem::take(&mut self.node(group).disk);
        *self.node(group) = Node { run, memory: disk.clone(), disk, ..Node::default() };
        self.follow(group, self.history.len() - 1);
    }

    fn follow(&mut self, group: GroupId, seen: usize) {
        let (topology, node) = (self.history[seen].clone(), self.node(group));
        node.seen = seen;
        let begun = node.ledger.follow(&topology, group, true);
        let kept = node.ledger.kept();
        node.memory.retain(|&slot, _| kept.contains(slot));
        if let Some(attempt) = begun {
            let mut snapshot = node.memory.clone();
            snapshot.retain(|&slot, _| attempt.slots.contains(slot));
            self.wire.push_back((3 - group, attempt, Message::Begin(snapshot)));
        }
    }

    fn serves(&self, group: GroupId, slot: u16) -> bool {
        let ledger = &self.nodes[&group].ledger;
        (ledger.owned() - ledger.sealed()).contains(slot)
    }

    /// From a proxy that may have any topology, and so may try any server.
    fn write(&mut self, group: GroupId, slot: u16) {
        if !self.serves(group, slot) {
            return;
        }
        self.writes += 1;
        let (write, node) = (self.writes, self.nodes.get_mut(&group).unwrap());
        node.memory.entry(slot).or_default().push(write);
        node.disk.insert(slot, node.memory[&slot].clone());
        self.acknowledged.entry(slot).or_default().push(write);
        if let Some((attempt, _)) = node.ledger.outgoing().filter(|(attempt, _)| attempt.slots.contains(slot)) {
            self.wire.push_back((3 - group, attempt, Message::Write(slot, write)));
        }
    }

    fn send(&mut self, group: GroupId) {
        if let Some(id) = self.node(group).wants_abort.take() {
            return self.swap(|topology| topology.abort_attempt(id));
        }
        let Some((attempt, stage)) = self.node(group).ledger.outgoing() else { return };
        let next = match stage {
            Stage::Copying => Stage::Closing,
            Stage::Closing => Stage::Sealed,
            _ => Stage::Ended,
        };
        if self.node(group).ledger.advance(attempt.id, next) && next == Stage::Ended {
            self.wire.push_back((3 - group, attempt, Message::End));
        }
    }

    fn give_up(&mut self, group: GroupId) {
        let node = self.node(group);
        if let Some((attempt, _)) = node.ledger.outgoing() {
            let _ = node.ledger.advance(attempt.id, Stage::Failed);
            node.wants_abort = Some(attempt.id);
        }
    }

    fn receive(&mut self) {
        let Some((group, attempt, message)) = self.wire.pop_front() else { return };
        if matches!(message, Message::Begin(_)) {
            // A target first catches up with the topology that made its source call.
            let knows = |topology: &Arc<Topology>| topology.attempts().any(|(_, &known)| known == attempt);
            self.follow(group, self.history.iter().position(knows).unwrap().max(self.nodes[&group].seen));
        }
        let node = self.node(group);
        match message {
            Message::Begin(snapshot) if node.ledger.accept(&attempt) => node.memory.extend(snapshot),
            _ if !node.ledger.is_receiving(attempt.id) => {}
            Message::Begin(_) => {}
            Message::Write(slot, write) => node.memory.entry(slot).or_default().push(write),
            Message::End => {
                node.disk = node.memory.clone();
                node.ledger.conclude(attempt.id, Received::Whole { bytes: 1 });
            }
        }
    }

    fn report(&mut self, group: GroupId) {
        let (node, now) = (&self.nodes[&group], self.now);
        let sighting = self.observations.servers.entry(node.run).or_insert_with(|| Sighting::new(now));
        sighting.report = Some((Report { ready: true, receiving: node.ledger.receiving(), ..Report::default() }, now));
        sighting.usage = Some(SLOTS.map(|slot| SlotUsage { slot, memory: 1, ..SlotUsage::default() }).into());
    }

    /// Decides on the version that the dashboard has seen, which the swap then compares.
    fn control(&mut self) {
        let policy = Policy { move_batch_bytes: 2, ..Policy::default() };
        let actions = decide(&self.history[self.dashboard_seen], &self.observations, &policy, self.now);
        if !actions.is_empty() && self.dashboard_seen == self.history.len() - 1 {
            self.swap(|topology| actions.iter().try_for_each(|action| action.apply(topology).map(drop)));
        }
        self.dashboard_seen = self.rng.usize(self.dashboard_seen..self.history.len());
    }

    fn operate(&mut self) {
        let Some(&to) = self.wishes.front().filter(|_| self.newest().moves.is_empty()) else { return };
        if SLOTS.iter().all(|&slot| self.newest().owner(slot) == Some(to)) {
            self.wishes.pop_front();
        } else {
            self.swap(|topology| topology.start_moves(SlotSet::from_iter(SLOTS), to));
        }
    }

    fn step(&mut self) {
        self.now += Duration::from_millis(5);
        let (group, slot) = (GROUPS[self.rng.usize(..2)], SLOTS[self.rng.usize(..SLOTS.len())]);
        match self.rng.u8(..10) {
            0 => self.write(group, slot),
            1 | 2 => self.send(group),
            3 | 4 => self.receive(),
            5 => self.report(group),
            6 | 7 => self.control(),
            8 => self.operate(),
            _ if self.nodes[&group].seen + 1 == self.history.len() => {}
            _ => {
                let seen = self.rng.usize(self.nodes[&group].seen + 1..self.history.len());
                self.follow(group, seen);
            }
        }
    }

    fn suffer(&mut self, fault: Fault) {
        match fault {
            Fault::Restart(group) => self.restart(group),
            Fault::DashboardRestart => self.observations = Observations::default(),
            Fault::SourceGivesUp(group) => self.give_up(group),
            Fault::Cancel => {
                self.swap(|topology| topology.stop_move(topology.moves.first().map_or(0, |m| m.id), "cancelled"));
            }
            Fault::RashUnseal => {
                let topology = self.history[self.nodes[&1].seen].clone();
                self.node(1).ledger = MoveState::default();
                self.node(1).ledger.follow(&topology, 1, true);
            }
        }
    }

    fn check(&self) -> Result<(), String> {
        for slot in SLOTS {
            let servers = Vec::from_iter(GROUPS.into_iter().filter(|&group| self.serves(group, slot)));
            match servers[..] {
                [] => {}
                [only] if self.nodes[&only].memory.get(&slot) == self.acknowledged.get(&slot) => {}
                [only] => return Err(format!("group {only} serves slot {slot} with other writes than it has had")),
                _ => return Err(format!("slot {slot} is served twice")),
            }
        }
        Ok(())
    }

    /// Moves the slots there and back. Gives the number of steps that it took.
    fn run(seed: u64, mut fault_at: impl FnMut(usize) -> Option<Fault>) -> Result<usize, String> {
        let mut world = Self::new(seed);
        for step in 0..MOST_STEPS {
            fault_at(step).into_iter().for_each(|fault| world.suffer(fault));
            world.step();
            world.check()?;
            let is_home = SLOTS.iter().all(|&slot| world.serves(1, slot));
            if world.wishes.is_empty() && is_home && world.nodes[&2].memory.is_empty() {
                return Ok(step);
            }
        }
        Err("the moves never finished".into())
    }
}

#[test]
fn every_fault_at_every_step_is_survived() {
    let seed = kiloslot_testkit::seed();
    for at in 0..World::run(seed, |_| None).unwrap() {
        for fault in FAULTS {
            let outcome = World::run(seed, |step| (step == at).then_some(fault));
            assert!(outcome.is_ok(), "{fault:?} at step {at}: {outcome:?}");
        }
    }
}

#[test]
fn faults_upon_faults_are_survived() {
    let mut rng = kiloslot_testkit::rng();
    for run in 0..200 {
        let outcome =
            World::run(rng.u64(..), |step| (step < 1000 && rng.u8(..40) == 0).then(|| FAULTS[rng.usize(..6)]));
        assert!(outcome.is_ok(), "run {run}: {outcome:?}");
    }
}

#[test]
fn a_source_that_unseals_rashly_is_caught() {
    let caught = |at| World::run(1, |step| (step == at).then_some(Fault::RashUnseal)).err();
    assert!((0..MOST_STEPS).filter_map(caught).any(|fault| fault.contains("serve")));
}
