//! How long the shard has been kept from serving, and by what.

use std::time::Duration;

use kiloslot_host::time::{Instant, unix_time};
use kiloslot_proto::latency::Latencies;

use crate::info::Info;

#[derive(Default)]
pub struct Delays {
    spikes: Latencies,
    /// `latency-monitor-threshold`.
    threshold_ms: u64,
    expiry_time: Duration,
    expiry_slices_cut_short: u64,
    over_memory_since: Option<Instant>,
    /// In earlier spells.
    over_memory_time: Duration,
}

impl Delays {
    pub(super) fn set_threshold(&mut self, milliseconds: u64) {
        self.threshold_ms = milliseconds;
    }

    #[inline]
    pub fn is_sampling(&self) -> bool {
        self.threshold_ms > 0
    }

    /// Enters it in LATENCY, if it took long enough.
    pub fn note(&mut self, event: &str, took: Duration) {
        if self.is_sampling() && took.as_millis() >= self.threshold_ms.into() {
            self.spikes.add(event, unix_time().as_secs(), took.as_millis() as u64);
        }
    }

    pub(crate) fn spikes(&mut self) -> &mut Latencies {
        &mut self.spikes
    }

    pub(super) fn note_expiry(&mut self, took: Duration, is_cut_short: bool) {
        self.expiry_time += took;
        self.expiry_slices_cut_short += u64::from(is_cut_short);
        self.note("expire-cycle", took);
    }

    pub(super) fn note_memory(&mut self, is_over: bool) {
        if is_over {
            self.over_memory_since.get_or_insert_with(Instant::now);
        } else if let Some(since) = self.over_memory_since.take() {
            self.over_memory_time += since.elapsed();
        }
    }

    /// CONFIG RESETSTAT, which leaves the spikes.
    pub(super) fn reset(&mut self) {
        (self.expiry_time, self.expiry_slices_cut_short, self.over_memory_since, self.over_memory_time) =
            Default::default();
    }

    pub fn write_info(&self, info: &mut Info) {
        let current = self.over_memory_since.map_or(Duration::ZERO, |since| since.elapsed());
        info.field("expired_time_cap_reached_count", self.expiry_slices_cut_short);
        info.field("expire_cycle_cpu_milliseconds", self.expiry_time.as_millis());
        info.field("total_eviction_exceeded_time", (self.over_memory_time + current).as_millis());
        info.field("current_eviction_exceeded_time", current.as_millis());
    }
}
