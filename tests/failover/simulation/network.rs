//! Messages that are late, out of order or lost.

use std::sync::Arc;
use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::control::Report;
use kiloslot_proto::failover::LeaseRequest;
use kiloslot_proto::topology::{RunId, Server, Topology};

use super::history::Log;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Node {
    Coordinator,
    Dashboard,
    Server(usize),
}

pub enum Message {
    Topology(Arc<Topology>),
    Join(Server),
    Swap { on_version: u64, next: Box<Topology> },
    Report(Box<Report>),
    Lease { request: LeaseRequest, asked_at: Instant },
    Granted { request: LeaseRequest, asked_at: Instant },
    Refused(LeaseRequest),
    Log { epoch: u64, log: Log },
    Ack { epoch: u64, run: RunId, offset: u64 },
}

pub struct Network {
    pub rng: fastrand::Rng,
    pub now: Instant,
    /// Pairs of sender and receiver between which nothing arrives.
    pub cuts: Vec<(Node, Node)>,
    /// One message in this many takes up to three seconds.
    pub stragglers: Option<u32>,
    in_flight: Vec<(Instant, Node, Node, Message)>,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self { rng, now: Instant::now(), cuts: Vec::new(), stragglers: None, in_flight: Vec::new() }
    }

    pub fn send(&mut self, from: Node, to: Node, message: Message) {
        let straggles = self.stragglers.is_some_and(|odds| self.rng.u32(..odds) == 0);
        let delay = Duration::from_millis(self.rng.u64(..if straggles { 3000 } else { 20 }));
        if !self.cuts.contains(&(from, to)) {
            self.in_flight.push((self.now + delay, from, to, message));
        }
    }

    /// What has arrived at `node`, with the senders. Messages for a frozen node wait until it asks.
    pub fn receive(&mut self, node: Node) -> Vec<(Node, Message)> {
        let now = self.now;
        let arrived = self.in_flight.extract_if(.., |(due, _, to, _)| *due <= now && *to == node);
        arrived.map(|(_, from, _, message)| (from, message)).collect()
    }

    pub fn cut(&mut self, a: Node, b: Node) {
        self.cuts.extend([(a, b), (b, a)]);
    }
}
