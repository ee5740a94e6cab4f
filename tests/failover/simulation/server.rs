//! A server: the real [`Member`] inside a model of the two threads that drive it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::control::Report;
use kiloslot_proto::topology::{Grounds, RunId, Server, ServerId, Topology};
use kiloslot_server::member::{Duty, Gate, Identity, Member};

use super::history::{History, Log, Reply};
use super::network::{Message, Network, Node};
use super::world::GROUP;

/// Which safeguards are heeded. Leaving one out shows that the checks can fail.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Heed {
    #[default]
    All,
    NoAcknowledgements,
    NoLease,
}

pub struct Run {
    pub entry: Server,
    pub log: Log,
    /// The keyspace thread is in a long command.
    pub is_busy: bool,
    index: usize,
    member: Member,
    topology: Option<Arc<Topology>>,
    /// What the keyspace thread has taken up, which may be behind what the member knows.
    duty: Duty,
    held: VecDeque<Reply>,
    released: u64,
    unread: Vec<(Node, Message)>,
    started: Instant,
    clock_rate: f64,
}

impl Run {
    pub fn start(index: usize, priority: u32, log: Log, net: &mut Network) -> Self {
        let (id, run) = (ServerId([index as u8; 6]), RunId(net.rng.u64(..).to_le_bytes()));
        let member = Member::new(Identity { group: GROUP, id, run }, Duration::from_millis(1500), log.position);
        Self {
            entry: Server { priority, ..Server::new(id, run, index.to_string()) },
            log,
            is_busy: false,
            index,
            member,
            topology: None,
            duty: Duty::Wait,
            held: VecDeque::new(),
            released: 0,
            unread: Vec::new(),
            started: net.now,
            clock_rate: 0.96 + net.rng.f64() * 0.08,
        }
    }

    /// `is_tick` holds for one step in every 100 ms.
    pub fn step(&mut self, is_tick: bool, heed: Heed, net: &mut Network, history: &mut History) {
        let now = self.clock(net);
        self.handle_peers(now, net);
        if is_tick {
            self.tick(now, net);
        }
        if !self.is_busy {
            self.handle_log(now, net, history);
            self.serve(is_tick, heed, now, net, history);
        }
    }

    /// Swaps without draining first, which is the worst that a planned switch can do.
    pub fn hand_over(&self, net: &mut Network) {
        let Some((successor, seen)) = self.member.successor(None, self.clock(net)).zip(self.topology.as_ref()) else {
            return;
        };
        let mut next = Topology::clone(seen);
        next.promote(GROUP, seen.groups[&GROUP].epoch, successor.id, successor.run, Grounds::InSync).unwrap();
        net.send(self.node(), Node::Coordinator, Message::Swap { on_version: seen.version, next: next.into() });
    }

    fn node(&self) -> Node {
        Node::Server(self.index)
    }

    fn clock(&self, net: &Network) -> Instant {
        self.started + (net.now - self.started).mul_f64(self.clock_rate)
    }

    fn handle_peers(&mut self, now: Instant, net: &mut Network) {
        for (from, message) in net.receive(self.node()) {
            match message {
                Message::Topology(topology) => self.see(topology, now),
                Message::Lease { request, asked_at } if self.member.grant(&request, now) => {
                    net.send(self.node(), from, Message::Granted { request, asked_at });
                }
                Message::Granted { request, asked_at } if request.from == self.entry.run => {
                    self.member.granted(&request, asked_at, None);
                }
                Message::Refused(request) => self.member.gone(&request, "it is down"),
                Message::Log { .. } | Message::Ack { .. } => self.unread.push((from, message)),
                _ => {}
            }
        }
    }

    fn see(&mut self, topology: Arc<Topology>, now: Instant) {
        let servers = topology.groups.get(&GROUP).map_or(&[][..], |group| &group.servers);
        let is_newer = self.topology.as_ref().is_none_or(|seen| seen.version < topology.version);
        if is_newer && servers.iter().any(|server| server.run == self.entry.run) {
            self.member.see(&topology, now);
            self.topology = Some(topology);
        }
    }

    fn tick(&mut self, now: Instant, net: &mut Network) {
        if self.topology.is_none() {
            return net.send(self.node(), Node::Coordinator, Message::Join(self.entry.clone()));
        }
        self.member.count_silence(now);
        for (request, Server { addr, .. }) in self.member.lease_requests() {
            net.send(self.node(), Node::Server(addr.parse().unwrap()), Message::Lease { request, asked_at: now });
        }
        if let Some(proposal) = self.member.propose() {
            let swap = Message::Swap { on_version: proposal.previous.version, next: proposal.next.into() };
            net.send(self.node(), Node::Coordinator, swap);
        }
        let report = Report { run: self.entry.run, copy: self.member.report(), ..Report::default() };
        net.send(self.node(), Node::Dashboard, Message::Report(report.into()));
    }

    fn handle_log(&mut self, now: Instant, net: &mut Network, history: &mut History) {
        for (from, message) in std::mem::take(&mut self.unread) {
            match (message, &self.duty) {
                (Message::Log { epoch, log }, Duty::Follow { epoch: ours, .. }) if epoch == *ours => {
                    if log.position > self.log.position {
                        self.log = log;
                    }
                    self.member.reached(self.log.position);
                    let ack = Message::Ack { epoch, run: self.entry.run, offset: self.log.position.offset };
                    net.send(self.node(), from, ack);
                }
                (Message::Ack { epoch, run, offset }, Duty::Lead { epoch: ours }) if epoch == *ours => {
                    self.member.acknowledged(epoch, run, offset);
                }
                _ => {}
            }
        }
        if self.duty != self.member.duty() && net.rng.bool() {
            self.duty = self.member.duty();
            self.held.clear();
            if let Duty::Lead { epoch } = self.duty {
                self.log = history.append(self.log, epoch);
                self.released = 0;
                self.member.gate(epoch, self.log.position.offset, now);
            }
        }
    }

    fn serve(&mut self, is_tick: bool, heed: Heed, now: Instant, net: &mut Network, history: &mut History) {
        let Duty::Lead { epoch } = self.duty else { return };
        // Writes come in bursts, since a stale read can slip out only while no write is waiting before it.
        let writes = (now - self.started).as_secs() % 4 < 2 && net.rng.u8(..4) == 0;
        if writes {
            self.log = history.append(self.log, epoch);
        }
        self.held.push_back(history.answer(self.log));
        let gate = self.member.gate(epoch, self.log.position.offset, now);
        self.released = match (heed, gate) {
            (Heed::NoAcknowledgements, _) => u64::MAX,
            (_, Gate::UpTo(offset)) => offset,
            (Heed::NoLease, Gate::Shut) => self.released,
            (Heed::All, Gate::Shut) => 0,
        };
        while let Some(reply) = self.held.pop_front_if(|reply| reply.reflects.position.offset <= self.released) {
            history.show(reply);
        }
        if is_tick {
            self.member.review(epoch, now);
        }
        if is_tick || writes {
            for (request, Server { addr, .. }) in self.member.lease_requests() {
                net.send(self.node(), Node::Server(addr.parse().unwrap()), Message::Log { epoch, log: self.log });
                if net.stragglers.is_some() && net.rng.u8(..100) == 0 {
                    self.member.unlinked(epoch, request.to);
                }
            }
        }
    }
}
