//! One group, a dashboard with the real controller, and a coordinator.

use std::sync::Arc;
use std::time::Duration;

use kiloslot_dashboard::controller::{Policy, decide};
use kiloslot_dashboard::observations::{Observations, Sighting};
use kiloslot_proto::topology::{Group, GroupId, Topology};

use super::history::{History, Log};
use super::network::{Message, Network, Node};
use super::server::{Heed, Run};

pub const GROUP: GroupId = 1;
const STEP_MS: u64 = 20;

pub struct Machine {
    pub run: Option<Run>,
    pub disk: Log,
    pub priority: u32,
}

pub struct World {
    pub net: Network,
    pub history: History,
    pub machines: Vec<Machine>,
    pub frozen: Vec<Node>,
    pub policy: Policy,
    pub heed: Heed,
    topology: Arc<Topology>,
    dashboard_topology: Arc<Topology>,
    seen: Observations,
    elapsed_ms: u64,
}

impl World {
    /// A group that has come into sync, with a server for each priority. Server 0 is its primary.
    pub fn new(seed: u64, priorities: &[u32]) -> Self {
        let topology = Arc::new(Topology::new(Default::default(), Default::default(), Default::default()));
        let mut world = Self {
            net: Network::new(seed),
            history: History::default(),
            machines: priorities
                .iter()
                .map(|&priority| Machine { run: None, disk: Log::default(), priority })
                .collect(),
            frozen: Vec::new(),
            policy: Policy::default(),
            heed: Heed::All,
            dashboard_topology: topology.clone(),
            topology,
            seen: Observations::default(),
            elapsed_ms: 0,
        };
        for index in 0..priorities.len() {
            world.start(index);
            world.run_for(200);
        }
        assert!(world.heals());
        world
    }

    pub fn group(&self) -> &Group {
        &self.topology.groups[&GROUP]
    }

    pub fn primary(&self) -> usize {
        self.group().primary().unwrap().addr.parse().unwrap()
    }

    pub fn start(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        machine.run.get_or_insert_with(|| Run::start(index, machine.priority, machine.disk, &mut self.net));
    }

    /// What survives is all of its log, as under `appendfsync always`, or nothing.
    pub fn crash(&mut self, index: usize, keeps_data: bool) {
        let machine = &mut self.machines[index];
        if let Some(run) = machine.run.take() {
            machine.disk = if keeps_data { run.log } else { Log::default() };
        }
    }

    /// Whether the run that is alive on this machine is in the in-sync set.
    pub fn is_in_sync(&self, index: usize) -> bool {
        let run = self.machines[index].run.as_ref().map(|run| run.entry.run);
        self.group().servers.iter().any(|server| Some(server.run) == run && server.standing.is_in_sync())
    }

    /// Whether, within twenty seconds, every server is in sync and new writes are acknowledged.
    pub fn heals(&mut self) -> bool {
        let before = self.history.shown;
        (0..200).any(|_| {
            self.run_for(100);
            let serves = self.history.shown != before && self.history.shown.position.epoch == self.group().epoch;
            serves && (0..self.machines.len()).all(|index| self.is_in_sync(index))
        })
    }

    pub fn run_for(&mut self, ms: u64) {
        for _ in 0..ms / STEP_MS {
            self.elapsed_ms += STEP_MS;
            self.net.now += Duration::from_millis(STEP_MS);
            let is_tick = self.elapsed_ms.is_multiple_of(100);
            if !self.frozen.contains(&Node::Coordinator) {
                self.step_coordinator(is_tick);
            }
            if !self.frozen.contains(&Node::Dashboard) {
                self.step_dashboard(is_tick);
            }
            for index in 0..self.machines.len() {
                if !self.frozen.contains(&Node::Server(index)) {
                    self.step_server(index, is_tick);
                }
            }
        }
    }

    fn step_server(&mut self, index: usize, is_tick: bool) {
        if let Some(run) = &mut self.machines[index].run {
            return run.step(is_tick, self.heed, &mut self.net, &mut self.history);
        }
        for (from, message) in self.net.receive(Node::Server(index)) {
            if let Message::Lease { request, .. } = message {
                self.net.send(Node::Server(index), from, Message::Refused(request));
            }
        }
    }

    fn step_coordinator(&mut self, is_tick: bool) {
        let version = self.topology.version;
        for (_, message) in self.net.receive(Node::Coordinator) {
            let is_alive =
                |run| self.machines.iter().flat_map(|machine| &machine.run).any(|live| live.entry.run == run);
            let mut next = match message {
                Message::Swap { on_version, next } if on_version == self.topology.version => *next,
                // A join is a swap too, so one from a run that has ended loses to that of its successor.
                Message::Join(server) if is_alive(server.run) => {
                    let mut next = Topology::clone(&self.topology);
                    next.join(GROUP, server).unwrap();
                    next
                }
                _ => continue,
            };
            next.version = self.topology.version + 1;
            self.topology = Arc::new(next);
        }
        if is_tick || version != self.topology.version {
            for node in (0..self.machines.len()).map(Node::Server).chain([Node::Dashboard]) {
                self.net.send(Node::Coordinator, node, Message::Topology(self.topology.clone()));
            }
        }
    }

    fn step_dashboard(&mut self, is_tick: bool) {
        let now = self.net.now;
        for (_, message) in self.net.receive(Node::Dashboard) {
            match message {
                Message::Topology(topology) if topology.version > self.dashboard_topology.version => {
                    for server in &topology.groups[&GROUP].servers {
                        self.seen.servers.entry(server.run).or_insert_with(|| Sighting::new(now));
                    }
                    self.dashboard_topology = topology;
                }
                Message::Report(report) => {
                    self.seen.servers.entry(report.run).and_modify(|sighting| sighting.report = Some((*report, now)));
                }
                _ => {}
            }
        }
        let actions =
            if is_tick { decide(&self.dashboard_topology, &self.seen, &self.policy, now) } else { Vec::new() };
        if !actions.is_empty() {
            let mut next = Topology::clone(&self.dashboard_topology);
            actions.iter().for_each(|action| drop(action.apply(&mut next).unwrap()));
            let swap = Message::Swap { on_version: self.dashboard_topology.version, next: next.into() };
            self.net.send(Node::Dashboard, Node::Coordinator, swap);
        }
    }
}
