//! The word in each entry that tells eviction how much the key is used.

use kiloslot_store::{Entry, UnixMs};

/// The LRU clock's step. Its 32 bits go round in 497 days.
const TICK_MS: i64 = 10;
/// A new key starts here under LFU, so that it has a chance to be used before it is evicted.
const FIRST_COUNT: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    /// The word is the time of the last use.
    Recency,
    /// The word is the minute of the last use (24 bits), and a counter (8 bits) that grows with the logarithm of the
    /// uses and loses one every `decay_minutes`.
    Frequency { log_factor: u32, decay_minutes: u32 },
}

#[inline]
fn ticks(now: UnixMs) -> u32 {
    (now / TICK_MS) as u32
}

/// The word for an LFU counter as of now.
pub fn frequency_word(count: u32, now: UnixMs) -> u32 {
    ((now / 60_000) as u32) << 8 | count.min(255)
}

/// The word for a key last used so long ago.
pub fn recency_word(idle_ms: i64, now: UnixMs) -> u32 {
    ticks(now).wrapping_sub(ticks(idle_ms.min(i64::from(i32::MAX) * TICK_MS)))
}

pub fn idle_ms(entry: &Entry, now: UnixMs) -> u64 {
    // A clock that was set back makes the difference negative: such a key is fresh, not ancient.
    (ticks(now).wrapping_sub(entry.usage()) as i32).max(0) as u64 * TICK_MS as u64
}

impl Usage {
    #[inline]
    pub fn first(self, now: UnixMs) -> u32 {
        match self {
            Usage::Recency => ticks(now),
            Usage::Frequency { .. } => frequency_word(FIRST_COUNT, now),
        }
    }

    #[inline(always)]
    pub fn touch(self, entry: &Entry, now: UnixMs) {
        entry.set_usage(match self {
            Usage::Recency => ticks(now),
            Usage::Frequency { log_factor, .. } => self.counted_once_more(entry, log_factor, now),
        });
    }

    fn counted_once_more(self, entry: &Entry, log_factor: u32, now: UnixMs) -> u32 {
        let count = self.count(entry, now);
        let odds = u64::from(count.saturating_sub(FIRST_COUNT)) * u64::from(log_factor);
        frequency_word(count + u32::from(fastrand::u64(..=odds) == 0), now)
    }
    /// The LFU counter as of now.
    pub fn count(self, entry: &Entry, now: UnixMs) -> u32 {
        let Usage::Frequency { decay_minutes, .. } = self else { return 0 };
        let minutes = frequency_word(0, now).wrapping_sub(entry.usage() & !0xff) >> 8;
        (entry.usage() & 0xff).saturating_sub(minutes.checked_div(decay_minutes).unwrap_or(0))
    }

    /// The higher, the sooner the key should go.
    pub fn coldness(self, entry: &Entry, now: UnixMs) -> u64 {
        match self {
            Usage::Recency => idle_ms(entry, now),
            Usage::Frequency { .. } => u64::from(255 - self.count(entry, now)),
        }
    }
}
