//! Counters. Each worker has its own, and they are added up when someone asks.

use std::cell::RefCell;
use std::rc::Rc;

use kiloslot_proto::commands::{self, Command};
use kiloslot_proto::stats::CommandStats;

use crate::clock::Micros;

#[derive(Clone, Copy)]
pub enum Counter {
    Connections,
    RejectedConnections,
    EvictedClients,
    InputBytes,
    OutputBytes,
    /// Requests that a server refused, and that were held to be sent again.
    Refusals,
    Timeouts,
    LinksLost,
}

const COUNTERS: usize = Counter::LinksLost as usize + 1;

#[derive(Clone)]
pub struct Stats {
    /// The latency runs from a request's arrival at the proxy until its reply is ready to leave.
    commands: Box<[CommandStats]>,
    counters: [u64; COUNTERS],
}

impl Default for Stats {
    fn default() -> Self {
        Self { commands: vec![CommandStats::default(); commands::COUNT].into(), counters: [0; COUNTERS] }
    }
}

impl Stats {
    pub fn get(&self, counter: Counter) -> u64 {
        self.counters[counter as usize]
    }

    /// The commands that have been used.
    pub fn commands(&self) -> impl Iterator<Item = (&'static Command, &CommandStats)> {
        commands::ALL.iter().zip(&self.commands).filter(|(_, stats)| stats.calls > 0)
    }

    pub fn add(&mut self, other: &Self) {
        self.commands.iter_mut().zip(&other.commands).for_each(|(ours, theirs)| ours.add(theirs));
        self.counters.iter_mut().zip(other.counters).for_each(|(ours, theirs)| *ours += theirs);
    }
}

/// Through its clones, the parts of a worker count into one [`Stats`].
#[derive(Clone, Default)]
pub struct Recorder(Rc<RefCell<Stats>>);

impl Recorder {
    #[inline]
    pub fn count(&self, counter: Counter, amount: usize) {
        self.0.borrow_mut().counters[counter as usize] += amount as u64;
    }

    /// A request that the proxy answered at once.
    pub fn record(&self, command: &Command, reply: &[u8]) {
        self.record_many(command, 0, 1, u64::from(reply.first() == Some(&b'-')));
    }

    #[inline]
    pub fn record_many(&self, command: &Command, took: Micros, calls: u64, errors: u64) {
        let stats = &mut self.0.borrow_mut().commands[command.id];
        stats.errors += errors;
        stats.calls += calls;
        stats.latency.record_many(took, calls);
    }

    pub fn snapshot(&self) -> Stats {
        self.0.borrow().clone()
    }

    pub fn reset(&self) {
        self.0.take();
    }
}
