//! How clients' latest requests have fared. The span adapts to the traffic, so that a share means something at any rate.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use kiloslot_proto::stats::CommandStats;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::PERIOD;

/// The span goes back until it holds so many requests, but no further than so many periods.
const ENOUGH_REQUESTS: u64 = 100;
const MOST_PERIODS: usize = 5;

/// What all proxies have answered in the last few seconds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RecentRequests {
    pub seconds: u64,
    pub requests: u64,
    pub errors: u64,
    /// The most frequent first. A proxy of the first level does not tell its errors apart.
    pub kinds: Vec<ErrorCount>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ErrorCount {
    /// How the error starts, such as `BUSY`; empty for all others.
    pub kind: String,
    pub count: u64,
}

#[derive(Default)]
pub struct Failures {
    /// The newest first: requests, errors, and errors by kind.
    periods: VecDeque<(u64, u64, BTreeMap<String, u64>)>,
}

impl Failures {
    pub fn record<'a>(&mut self, commands: impl Iterator<Item = &'a CommandStats>, kinds: BTreeMap<String, u64>) {
        let (requests, errors) = commands.fold((0, 0), |(calls, errors), it| (calls + it.calls, errors + it.errors));
        self.periods.push_front((requests, errors, kinds));
        self.periods.truncate(MOST_PERIODS);
    }

    pub fn recent(&self) -> RecentRequests {
        let (mut recent, mut by_kind) = (RecentRequests::default(), BTreeMap::<&String, u64>::new());
        for (requests, errors, kinds) in &self.periods {
            recent.seconds += PERIOD.as_secs();
            recent.requests += requests;
            recent.errors += errors;
            kinds.iter().for_each(|(kind, count)| *by_kind.entry(kind).or_default() += count);
            if recent.requests >= ENOUGH_REQUESTS {
                break;
            }
        }
        let kinds = by_kind.into_iter().filter(|(_, count)| *count > 0);
        recent.kinds = kinds.map(|(kind, count)| ErrorCount { kind: kind.clone(), count }).collect();
        recent.kinds.sort_by_key(|it| Reverse(it.count));
        recent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trickle_is_judged_over_longer_than_a_flood() {
        let mut failures = Failures::default();
        let mut period = |calls, errors| {
            let stats = CommandStats { calls, errors, ..CommandStats::default() };
            failures.record([&stats].into_iter(), [("BUSY".into(), errors)].into());
            let recent = failures.recent();
            (recent.seconds, recent.requests, recent.errors, recent.kinds.len())
        };
        assert_eq!((0..9).map(|_| period(2, 1)).last(), Some((10, 10, 5, 1)));
        assert_eq!(period(5000, 0), (2, 5000, 0, 0));
    }
}
