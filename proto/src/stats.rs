//! Running totals that proxies and servers keep, and that INFO, the metrics and the dashboard's charts read.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Each doubling is split into 2² buckets, so a bucket is at most a quarter as wide as its values.
const SPLIT_BITS: u32 = 2;

/// Counts of durations. Recording one is a few shifts and an increment; an unused histogram holds no memory.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Histogram {
    buckets: Vec<u64>,
    sum_micros: u64,
}

#[inline]
fn bucket_of(micros: u64) -> usize {
    let shift = (micros | 1).ilog2().saturating_sub(SPLIT_BITS);
    ((shift << SPLIT_BITS) as u64 + (micros >> shift)) as usize
}

/// The least duration that falls in `bucket`.
fn start_of(bucket: usize) -> f64 {
    let shift = (bucket >> SPLIT_BITS).saturating_sub(1);
    (bucket - (shift << SPLIT_BITS)) as f64 * (shift as f64).exp2()
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, micros: u64) {
        self.record_many(micros, 1);
    }

    /// For a batch whose requests all took the same time.
    #[inline]
    pub fn record_many(&mut self, micros: u64, count: u64) {
        let bucket = bucket_of(micros);
        if bucket >= self.buckets.len() {
            self.buckets.resize(bucket + 1, 0);
        }
        self.buckets[bucket] += count;
        self.sum_micros = self.sum_micros.wrapping_add(micros.wrapping_mul(count));
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    pub fn sum_micros(&self) -> u64 {
        self.sum_micros
    }

    /// How many took less than `micros`. Exact where that is a power of two.
    pub fn count_below(&self, micros: u64) -> u64 {
        self.buckets.iter().take(bucket_of(micros)).sum()
    }

    /// The duration in microseconds that `share` (0 to 1) of those recorded did not pass.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let mut rank = share * self.count() as f64;
        let mut last = None;
        for (bucket, &count) in self.buckets.iter().enumerate().filter(|(_, count)| **count > 0) {
            let (start, end) = (start_of(bucket), start_of(bucket + 1));
            if rank <= count as f64 {
                return Some(start + (end - start) * rank / count as f64);
            }
            rank -= count as f64;
            last = Some(end);
        }
        last
    }

    pub fn add(&mut self, other: &Self) {
        self.buckets.resize(self.buckets.len().max(other.buckets.len()), 0);
        self.buckets.iter_mut().zip(&other.buckets).for_each(|(ours, theirs)| *ours += theirs);
        self.sum_micros = self.sum_micros.wrapping_add(other.sum_micros);
    }

    /// What was recorded after `earlier` was copied from this histogram.
    pub fn since(&self, earlier: &Self) -> Self {
        let mut rest = self.clone();
        rest.buckets.iter_mut().zip(&earlier.buckets).for_each(|(now, then)| *now = now.saturating_sub(*then));
        rest.sum_micros = rest.sum_micros.saturating_sub(earlier.sum_micros);
        rest
    }
}

/// One command's totals in one process.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CommandStats {
    pub calls: u64,
    /// Those answered with an error.
    pub errors: u64,
    /// It may cover only a sample of the calls.
    pub latency: Histogram,
}

impl CommandStats {
    pub fn add(&mut self, other: &Self) {
        self.calls += other.calls;
        self.errors += other.errors;
        self.latency.add(&other.latency);
    }

    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            calls: self.calls.saturating_sub(earlier.calls),
            errors: self.errors.saturating_sub(earlier.errors),
            latency: self.latency.since(&earlier.latency),
        }
    }
}

/// Error replies, by their codes.
#[derive(Clone, Default)]
pub struct ErrorCounts {
    by_code: BTreeMap<String, u64>,
    total: u64,
}

impl ErrorCounts {
    /// Scripts can make up codes, so only this many are told apart.
    const MOST_CODES: usize = 128;
    const LONGEST_CODE: usize = 32;

    /// The text starts with its code.
    pub fn count(&mut self, text: &[u8]) {
        let code =
            text.split(|&byte| byte == b' ').next().filter(|it| it.len() <= Self::LONGEST_CODE).unwrap_or(b"ERR");
        let code =
            String::from_iter(code.iter().map(|&byte| if byte.is_ascii_alphanumeric() { byte.into() } else { '_' }));
        self.total += 1;
        if self.by_code.len() < Self::MOST_CODES || self.by_code.contains_key(&code) {
            *self.by_code.entry(code).or_default() += 1;
        }
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn by_code(&self) -> &BTreeMap<String, u64> {
        &self.by_code
    }
}

/// A proxy's or a server's totals since it started, as a dashboard collects them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    /// By name, those that were ever called.
    pub commands: BTreeMap<String, CommandStats>,
    pub clients: u64,
    pub topology_version: u64,
    pub hits: u64,
    pub misses: u64,
    pub persistence: Option<Persistence>,
    /// A server's commands less those from a log or a script. A process of the first level gives none of what follows.
    pub requests: Option<u64>,
    pub evicted_keys: Option<u64>,
    /// A proxy's error replies, by the names of [`crate::errors::KINDS`].
    pub errors: BTreeMap<String, u64>,
}

/// How a server keeps its data on disk.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Persistence {
    pub append_only: bool,
    /// It has `save` rules.
    pub snapshots: bool,
    /// The last snapshot, or write to the append-only file, failed.
    pub failing: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_duration_lies_inside_its_bucket() {
        for micros in (0..5000).chain((13..52).flat_map(|bit| [(1 << bit) - 1, 1 << bit])) {
            let bucket = bucket_of(micros);
            assert!((start_of(bucket)..start_of(bucket + 1)).contains(&(micros as f64)), "{micros}");
        }
        assert!(bucket_of(u64::MAX) < 256);
    }

    #[test]
    fn quantiles_are_close_to_the_true_ones() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.quantile(0.5), None);
        (1..=10_000).for_each(|micros| histogram.record(micros));
        for share in [0.01, 0.5, 0.8] {
            let ratio = histogram.quantile(share).unwrap() / (share * 10_000.0);
            assert!((0.98..1.02).contains(&ratio), "{share}: {ratio}");
        }
        assert_eq!(histogram.count_below(1024), 1023);
    }

    #[test]
    fn a_difference_holds_only_what_came_later() {
        let mut histogram = Histogram::default();
        histogram.record_many(10, 100);
        let earlier = histogram.clone();
        histogram.record(5000);
        let mut later = histogram.since(&earlier);
        assert_eq!((later.count(), later.sum_micros(), later.count_below(4096)), (1, 5000, 0));
        later.add(&earlier);
        assert_eq!(later, histogram);
    }
}
