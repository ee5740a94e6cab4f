//! The keys of the latest sampled requests, from which a dashboard works out the requests of each prefix.

use std::collections::VecDeque;
use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::insight::{SAMPLED_NAME_BYTES, SampledRequest};
use kiloslot_proto::printable::escape_start;

/// With names cut short, 300 KB at most.
const MOST_KEPT: usize = 2048;
const LONGEST_SPAN: Duration = Duration::from_secs(10);
/// Nothing is kept unless a dashboard has asked within this.
const INTEREST_LASTS: Duration = Duration::from_secs(30);

pub struct Recent {
    asked_at: Instant,
    /// All that were sampled after this are kept.
    since: Instant,
    /// When each came, how many requests it stands for, and the start of its name.
    keys: VecDeque<(Instant, u32, Box<[u8]>)>,
}

impl Recent {
    pub fn new(now: Instant) -> Self {
        Self { asked_at: now, since: now, keys: VecDeque::new() }
    }

    pub fn is_wanted(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.asked_at) < INTEREST_LASTS
    }

    pub fn add(&mut self, name: &[u8], weight: u32, now: Instant) {
        if self.keys.len() == MOST_KEPT {
            self.since = self.keys.pop_front().map_or(now, |(at, ..)| at);
        }
        self.keys.push_back((now, weight, name[..name.len().min(SAMPLED_NAME_BYTES + 1)].into()));
    }

    /// Up to `count` of the latest, and the seconds that they cover.
    pub fn latest(&mut self, count: usize, now: Instant) -> (Vec<SampledRequest>, f64) {
        self.asked_at = now;
        let cut = self.keys.iter().rev().nth(count).map(|(at, ..)| *at);
        let since = [cut, now.checked_sub(LONGEST_SPAN)].into_iter().flatten().fold(self.since, Instant::max);
        let sampled = |(_, weight, name): &(Instant, u32, Box<[u8]>)| SampledRequest {
            name: escape_start(name, SAMPLED_NAME_BYTES),
            weight: f64::from(*weight),
        };
        let latest = self.keys.iter().rev().take(count).take_while(|(at, ..)| *at >= since);
        (latest.map(sampled).collect(), now.saturating_duration_since(since).as_secs_f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_holds_however_many_are_kept_or_asked_for() {
        let start = Instant::now();
        let (mut recent, at) = (Recent::new(start), |millis: u64| start + Duration::from_millis(millis));
        (1..=5000).for_each(|millis| recent.add(&[b'k'; 5000], 3, at(millis)));
        for count in [100, 100_000] {
            let (requests, seconds) = recent.latest(count, at(5000));
            assert!(requests.len() <= MOST_KEPT && requests[0].name.chars().count() == SAMPLED_NAME_BYTES + 1);
            assert_eq!((requests.iter().map(|it| it.weight).sum::<f64>() / seconds).round(), 3000.0);
        }
        assert_eq!(recent.latest(100, at(16_000)), (Vec::new(), 10.0));
        assert!(!recent.is_wanted(at(60_000)));
    }
}
