//! What INFO and the metrics count.

use std::collections::{BTreeMap, VecDeque};

use kiloslot_host::time::Instant;
use kiloslot_proto::commands::{self, Command};
use kiloslot_proto::stats::Histogram;

use crate::allocator::used_bytes;

/// Scripts can make up error codes, so only this many are told apart.
const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_BYTES: usize = 32;
/// Rates are means over this many ticks.
const RATE_SAMPLES: usize = 16;

pub struct Stats {
    pub started: Instant,
    /// By the command's id.
    pub commands: Vec<CommandStats>,
    pub calls: u64,
    pub errors: BTreeMap<String, u64>,
    pub error_replies: u64,
    pub connections: u64,
    pub rejected_connections: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    /// Changes to keys since the start, as `save` rules count them. It is never reset.
    pub changes: u64,
    pub startup_memory: usize,
    pub peak_memory: usize,
    /// The counts of calls, input and output at the last ticks.
    samples: VecDeque<(Instant, [u64; 3])>,
}

#[derive(Clone, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub nanos: u64,
    /// Turned away before they started.
    pub rejected: u64,
    pub failed: u64,
    pub latency: Histogram,
    untimed: u64,
}

impl Stats {
    pub(super) fn new() -> Self {
        Stats {
            started: Instant::now(),
            commands: vec![CommandStats::default(); commands::COUNT],
            calls: 0,
            errors: BTreeMap::new(),
            error_replies: 0,
            connections: 0,
            rejected_connections: 0,
            input_bytes: 0,
            output_bytes: 0,
            changes: 0,
            startup_memory: used_bytes(),
            peak_memory: 0,
            samples: VecDeque::new(),
        }
    }

    /// `nanos` is `None` for a call whose time the next one's will include. They then share it evenly.
    #[inline]
    pub(super) fn count_call(&mut self, command: &Command, nanos: Option<u64>) {
        let stats = &mut self.commands[command.id];
        self.calls += 1;
        stats.calls += 1;
        stats.untimed += 1;
        if let Some(nanos) = nanos {
            let calls = std::mem::take(&mut stats.untimed);
            stats.nanos += nanos;
            stats.latency.record_many(if calls == 1 { nanos / 1000 } else { nanos / 1000 / calls }, calls);
        }
    }

    /// Counts an error reply, whose text starts with its code.
    pub fn count_error(&mut self, text: &[u8]) {
        let code =
            text.split(|&byte| byte == b' ').next().filter(|code| code.len() <= MAX_CODE_BYTES).unwrap_or(b"ERR");
        let code =
            String::from_iter(code.iter().map(|&byte| if byte.is_ascii_alphanumeric() { byte.into() } else { '_' }));
        self.error_replies += 1;
        if self.errors.len() < MAX_ERROR_CODES || self.errors.contains_key(&code) {
            *self.errors.entry(code).or_default() += 1;
        }
    }

    pub(super) fn sample(&mut self) {
        self.peak_memory = self.peak_memory.max(used_bytes());
        self.samples.drain(..self.samples.len().saturating_sub(RATE_SAMPLES));
        self.samples.push_back((Instant::now(), [self.calls, self.input_bytes, self.output_bytes]));
    }

    /// Calls, input bytes and output bytes in a second, of late.
    pub fn rates(&self) -> [f64; 3] {
        let (Some((start, first)), Some((end, last))) = (self.samples.front(), self.samples.back()) else {
            return [0.0; 3];
        };
        std::array::from_fn(|index| (last[index] - first[index]) as f64 / (*end - *start).as_secs_f64().max(0.001))
    }
}

impl super::Engine {
    /// CONFIG RESETSTAT.
    pub fn reset_stats(&mut self) {
        let Stats { started, changes, startup_memory, .. } = self.stats;
        self.stats = Stats { started, changes, startup_memory, ..Stats::new() };
        self.db.counters = Default::default();
        self.replication.counters = Default::default();
        self.db.freer.backlog().freed_objects.store(0, std::sync::atomic::Ordering::Relaxed);
    }
}
