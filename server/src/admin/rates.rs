//! What is sampled at each tick, for INFO.

use std::collections::VecDeque;
use std::time::Duration;

use kiloslot_data::allocator::used_bytes;
use kiloslot_host::time::Instant;

use crate::net::Traffic;

/// Rates are means over this many ticks.
const SAMPLES: usize = 16;

pub struct Rates {
    started: Instant,
    startup_memory: usize,
    peak_memory: usize,
    /// The counts at the last ticks.
    samples: VecDeque<(Instant, [u64; 5])>,
}

impl Rates {
    /// The server has been set up.
    pub fn new() -> Self {
        Self { started: Instant::now(), startup_memory: used_bytes(), peak_memory: 0, samples: VecDeque::new() }
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn startup_memory(&self) -> usize {
        self.startup_memory
    }

    pub fn peak_memory(&self) -> usize {
        self.peak_memory
    }

    /// CONFIG RESETSTAT.
    pub fn reset(&mut self) {
        (self.peak_memory, self.samples) = Default::default();
    }

    pub fn sample(&mut self, calls: u64, traffic: Traffic, [received, sent]: [u64; 2]) {
        self.peak_memory = self.peak_memory.max(used_bytes());
        self.samples.drain(..self.samples.len().saturating_sub(SAMPLES));
        self.samples.push_back((Instant::now(), [calls, traffic.input_bytes, traffic.output_bytes, received, sent]));
    }

    /// Calls, input bytes, output bytes, and the same two of replication, in a second, of late.
    pub fn per_second(&self) -> [f64; 5] {
        let (Some((start, first)), Some((end, last))) = (self.samples.front(), self.samples.back()) else {
            return [0.0; 5];
        };
        std::array::from_fn(|index| (last[index] - first[index]) as f64 / (*end - *start).as_secs_f64().max(0.001))
    }
}
