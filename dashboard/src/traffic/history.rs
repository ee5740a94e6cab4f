//! The last hour, as this dashboard saw it. It is kept in memory only.

use std::collections::{BTreeMap, VecDeque};

use kiloslot_proto::commands::{self, Flags};
use kiloslot_proto::stats::{CommandStats, Histogram};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::failures::Failures;
use crate::unknown::Unknown;

const POINTS_KEPT: usize = (3600 / super::PERIOD.as_secs()) as usize;

/// The whole cluster over the two seconds up to `unix_ms`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Point {
    pub unix_ms: u64,
    pub requests_per_second: f64,
    pub errors_per_second: f64,
    /// Measured at the proxies, without blocking commands and those that a proxy answers by itself. `null` when
    /// there was no other request.
    pub p50_micros: Option<u64>,
    pub p99_micros: Option<u64>,
    pub p999_micros: Option<u64>,
    /// The share of reads that found their key, from 0 to 1. `null` when there was no read.
    pub hit_rate: Option<f64>,
    /// The sum over the primaries.
    pub used_memory: u64,
    pub keys: u64,
    pub clients: u64,
    /// `null` while a primary does not say.
    #[serde(default)]
    pub evictions_per_second: Option<f64>,
    /// A sum is unknown while a proxy or a primary does not answer.
    #[serde(default)]
    pub unknown: Unknown,
}

#[derive(Default)]
pub struct History {
    points: VecDeque<Point>,
    /// The sum over all proxies since this dashboard started. It does not fall when a proxy leaves.
    pub commands: BTreeMap<String, CommandStats>,
    pub(crate) failures: Failures,
}

impl History {
    /// Takes a point without its latencies, and the commands of its period.
    pub fn record(&mut self, mut point: Point, commands: BTreeMap<String, CommandStats>) {
        let mut latency = Histogram::default();
        for (name, stats) in commands {
            if !commands::find(name.as_bytes()).is_some_and(|command| command.flags.contains(Flags::BLOCKING)) {
                latency.add(&stats.latency);
            }
            self.commands.entry(name).or_default().add(&stats);
        }
        [point.p50_micros, point.p99_micros, point.p999_micros] =
            [0.5, 0.99, 0.999].map(|share| latency.quantile(share).map(|micros| micros.round() as u64));
        if self.points.len() == POINTS_KEPT {
            self.points.pop_front();
        }
        self.points.push_back(point);
    }

    pub fn after(&self, unix_ms: u64) -> Vec<Point> {
        self.points.iter().filter(|point| point.unix_ms > unix_ms).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn took(name: &str, micros: u64) -> (String, CommandStats) {
        let mut stats = CommandStats { calls: 1, ..CommandStats::default() };
        stats.latency.record(micros);
        (name.into(), stats)
    }

    #[test]
    fn an_hour_is_kept() {
        let mut history = History::default();
        for unix_ms in (1..=2000).map(|round| round * 2000) {
            history.record(Point { unix_ms, ..Point::default() }, [took("get", 100)].into());
        }
        let points = history.after(0);
        assert_eq!((points.len(), points[0].unix_ms), (1800, 402_000));
        assert_eq!(history.after(3_998_000).len(), 1);
        assert_eq!(history.commands["get"].calls, 2000);
    }

    #[test]
    fn waiting_for_an_element_is_not_latency() {
        let mut history = History::default();
        history.record(Point { unix_ms: 1, ..Point::default() }, [took("get", 100), took("blpop", 9_000_000)].into());
        assert!(history.after(0)[0].p999_micros.is_some_and(|micros| micros < 130));
    }
}
