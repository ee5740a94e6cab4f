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
    /// The counts of calls, input and output at the last ticks.
    samples: VecDeque<(Instant, [u64; 3])>,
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

    pub fn sample(&mut self, calls: u64, traffic: Traffic) {
        self.peak_memory = self.peak_memory.max(used_bytes());
        self.samples.drain(..self.samples.len().saturating_sub(SAMPLES));
        self.samples.push_back((Instant::now(), [calls, traffic.input_bytes, traffic.output_bytes]));
    }

    /// Calls, input bytes and output bytes in a second, of late.
    pub fn per_second(&self) -> [f64; 3] {
        let (Some((start, first)), Some((end, last))) = (self.samples.front(), self.samples.back()) else {
            return [0.0; 3];
        };
        std::array::from_fn(|index| (last[index] - first[index]) as f64 / (*end - *start).as_secs_f64().max(0.001))
    }
}
