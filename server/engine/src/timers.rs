//! What a part is to do later. Each part has timers of its own, and the loop asks them all.

use std::collections::BTreeMap;
use std::time::Duration;

use kiloslot_host::time::Instant;

/// Keeps any timeout that a client names within what an `Instant` can hold.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimerId(Instant, u64);

pub struct Timers<T> {
    alarms: BTreeMap<TimerId, T>,
    made: u64,
}

impl<T> Default for Timers<T> {
    fn default() -> Self {
        Self { alarms: BTreeMap::new(), made: 0 }
    }
}

impl<T> Timers<T> {
    pub fn set(&mut self, delay: Duration, alarm: T) -> TimerId {
        self.made += 1;
        let id = TimerId(Instant::now() + delay.min(LONGEST), self.made);
        self.alarms.insert(id, alarm);
        id
    }

    pub fn cancel(&mut self, id: TimerId) {
        self.alarms.remove(&id);
    }

    #[inline]
    pub fn next_due(&self) -> Option<Instant> {
        self.alarms.first_key_value().map(|(TimerId(due, _), _)| *due)
    }

    /// All that are due, in order. What these set in turn waits for the next pass, so clients have a turn first.
    #[inline]
    pub fn take_due(&mut self, now: Instant) -> Vec<T> {
        std::iter::from_fn(|| {
            self.alarms.first_entry().filter(|timer| timer.key().0 <= now).map(|timer| timer.remove())
        })
        .collect()
    }
}
