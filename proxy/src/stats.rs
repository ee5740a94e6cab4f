//! Counters. Each worker has its own, and they are added up when someone asks.

use kiloslot_proto::commands::{self, Command};
use kiloslot_proto::stats::CommandStats;

use crate::worker::Micros;

#[derive(Clone)]
pub struct Stats {
    /// The latency runs from a request's arrival at the proxy until its reply is ready to leave.
    commands: Box<[CommandStats]>,
    pub connections: u64,
    pub rejected_connections: u64,
    pub evicted_clients: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    /// Requests that a server refused, and that were held to be sent again.
    pub refusals: u64,
    pub timeouts: u64,
    pub links_lost: u64,
}

impl Default for Stats {
    fn default() -> Self {
        Self {
            commands: vec![CommandStats::default(); commands::COUNT].into(),
            connections: 0,
            rejected_connections: 0,
            evicted_clients: 0,
            input_bytes: 0,
            output_bytes: 0,
            refusals: 0,
            timeouts: 0,
            links_lost: 0,
        }
    }
}

impl Stats {
    #[inline]
    pub fn record(&mut self, command: &Command, took: Micros, reply: &[u8]) {
        self.record_many(command, took, 1, u64::from(reply.first() == Some(&b'-')));
    }

    #[inline]
    pub fn record_many(&mut self, command: &Command, took: Micros, calls: u64, errors: u64) {
        let stats = &mut self.commands[command.id];
        stats.errors += errors;
        stats.calls += calls;
        stats.latency.record_many(took, calls);
    }

    /// The commands that have been used.
    pub fn commands(&self) -> impl Iterator<Item = (&'static Command, &CommandStats)> {
        commands::ALL.iter().zip(&self.commands).filter(|(_, stats)| stats.calls > 0)
    }

    pub fn add(&mut self, other: &Self) {
        self.commands.iter_mut().zip(&other.commands).for_each(|(ours, theirs)| ours.add(theirs));
        self.connections += other.connections;
        self.rejected_connections += other.rejected_connections;
        self.evicted_clients += other.evicted_clients;
        self.input_bytes += other.input_bytes;
        self.output_bytes += other.output_bytes;
        self.refusals += other.refusals;
        self.timeouts += other.timeouts;
        self.links_lost += other.links_lost;
    }
}
