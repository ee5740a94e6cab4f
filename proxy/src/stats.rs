//! Counters. Each worker has its own, and they are added up when someone asks.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use kiloslot_proto::commands::{self, Command};
use kiloslot_proto::errors::{KINDS, kind_of};
use kiloslot_proto::stats::{CommandStats, ErrorCounts};

use crate::clock::{Micros, SECOND};
use crate::figures::Figures;

#[derive(Clone, Copy)]
pub enum Counter {
    Connections,
    RejectedConnections,
    EvictedClients,
    InputBytes,
    OutputBytes,
    Reads,
    Writes,
    /// All that clients have sent, whether they ran or not.
    Requests,
    /// Requests that a server refused, and that were held to be sent again.
    Refusals,
    Timeouts,
    LinksLost,
}

const COUNTERS: usize = Counter::LinksLost as usize + 1;

/// The counters that INFO adds up over all proxies.
pub const TOTALS: [(Counter, &str); 8] = [
    (Counter::Connections, "total_connections_received"),
    (Counter::Requests, "total_commands_processed"),
    (Counter::InputBytes, "total_net_input_bytes"),
    (Counter::OutputBytes, "total_net_output_bytes"),
    (Counter::RejectedConnections, "rejected_connections"),
    (Counter::EvictedClients, "evicted_clients"),
    (Counter::Reads, "total_reads_processed"),
    (Counter::Writes, "total_writes_processed"),
];
pub const RATES: [(Counter, &str); 3] = [
    (Counter::Requests, "requests_per_second"),
    (Counter::InputBytes, "input_per_second"),
    (Counter::OutputBytes, "output_per_second"),
];

#[derive(Clone)]
pub struct Stats {
    /// The latency runs from a request's arrival at the proxy until its reply is ready to leave.
    commands: Box<[CommandStats]>,
    /// Requests that name no command.
    unknown_commands: u64,
    /// Error replies, those among an EXEC's too.
    errors: [u64; KINDS.len()],
    counters: [u64; COUNTERS],
    /// What follows is only for [`Recorder::add_to`].
    own: Own,
}

#[derive(Clone, Default)]
struct Own {
    /// Those that the proxy has made, and so no server has counted.
    errors: ErrorCounts,
    /// By the command's id: how many of its calls were turned away before they started.
    rejections: BTreeMap<usize, u64>,
    /// For each of [`RATES`]: the count when it was last measured, and the rate.
    rates: [(u64, u64); RATES.len()],
}

impl Default for Stats {
    fn default() -> Self {
        Self {
            commands: vec![CommandStats::default(); commands::COUNT].into(),
            unknown_commands: 0,
            errors: [0; KINDS.len()],
            counters: [0; COUNTERS],
            own: Own::default(),
        }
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

    pub fn unknown_commands(&self) -> u64 {
        self.unknown_commands
    }

    /// By the names of [`KINDS`].
    pub fn errors(&self) -> impl Iterator<Item = (&'static str, u64)> {
        KINDS.iter().map(|kind| kind.name).zip(self.errors)
    }

    pub fn add(&mut self, other: &Self) {
        self.unknown_commands += other.unknown_commands;
        self.errors.iter_mut().zip(other.errors).for_each(|(ours, theirs)| *ours += theirs);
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

    /// A request that the proxy answered at once. It says nothing of latency, which it would only dilute.
    pub fn record(&self, command: Option<&Command>, reply: &[u8]) {
        let is_error = reply.starts_with(b"-");
        if is_error {
            self.count_error_kind(reply);
        }
        let stats = &mut *self.0.borrow_mut();
        let Some(command) = command else { return stats.unknown_commands += 1 };
        stats.commands[command.id].calls += 1;
        stats.commands[command.id].errors += u64::from(is_error);
    }

    /// Any error reply, whoever has made it. Dashboards judge health by these.
    #[cold]
    pub fn count_error_kind(&self, reply: &[u8]) {
        self.0.borrow_mut().errors[kind_of(reply)] += 1;
    }

    #[inline]
    pub fn record_many(&self, command: &Command, took: Micros, calls: u64, errors: u64) {
        let stats = &mut self.0.borrow_mut().commands[command.id];
        stats.errors += errors;
        stats.calls += calls;
        stats.latency.record_many(took, calls);
    }

    /// An error reply that the proxy has made.
    #[cold]
    pub fn count_error(&self, text: &[u8]) {
        self.0.borrow_mut().own.errors.count(text);
    }

    /// A request that was turned away before it started, with this reply. It must be [recorded](Self::record) too.
    #[cold]
    pub fn note_rejection(&self, command: Option<&Command>, reply: &[u8]) {
        self.count_error(&reply[1..]);
        if let Some(command) = command {
            *self.0.borrow_mut().own.rejections.entry(command.id).or_default() += 1;
        }
    }

    /// It was last called so long ago.
    pub fn measure_rates(&self, span: Micros) {
        let Stats { counters, own, .. } = &mut *self.0.borrow_mut();
        for ((before, rate), (counter, _)) in own.rates.iter_mut().zip(RATES) {
            let count = counters[counter as usize];
            *rate = (count - std::mem::replace(before, count)) * SECOND / span.max(1);
        }
    }

    pub fn add_to(&self, figures: &mut Figures) {
        let stats = self.0.borrow();
        TOTALS.iter().for_each(|&(counter, name)| figures.count(name, stats.get(counter)));
        RATES.iter().zip(stats.own.rates).for_each(|((_, name), (_, rate))| figures.count(name, rate));
        figures.count("total_error_replies", stats.own.errors.total());
        stats.own.errors.by_code().iter().for_each(|(code, count)| figures.count(&format!("errorstat_{code}"), *count));
        for (command, CommandStats { calls, errors, latency }) in stats.commands() {
            let rejected = stats.own.rejections.get(&command.id).copied().unwrap_or(0);
            let parts = [
                ("calls", calls - rejected),
                ("usec", latency.sum_micros()),
                ("rejected_calls", rejected),
                ("failed_calls", errors - rejected),
            ];
            parts.into_iter().for_each(|(part, count)| figures.count(&format!("{part} of {}", command.name), count));
        }
    }

    pub fn snapshot(&self) -> Stats {
        self.0.borrow().clone()
    }

    pub fn reset(&self) {
        self.0.take();
    }
}
