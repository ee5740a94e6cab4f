//! Which of a client's ops may be out together.

use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

/// With so many keys noted, any write waits for the split reads.
const MOST_REPEATABLE_KEYS: usize = 4096;

/// Ops that differ in this might overtake each other.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Lane {
    pub routes_generation: u32,
    pub to_replicas: bool,
    /// Under strict ordering, the one slot. Even on one link, a request may run while an earlier one is refused.
    pub slot: u16,
}

/// What the ops that are out demand of the next.
#[derive(Default)]
pub struct Order {
    lane: Lane,
    /// A read that is split over groups may have to be repeated as a whole, and the reads behind it with it.
    split_reads: usize,
    /// The hashes of those reads' keys. A write to one of them must wait, or an earlier read could come to see it.
    repeatable: HashSet<u64>,
}

fn hash(key: &[u8]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(key)
}

impl Order {
    #[inline]
    pub fn lane(&self) -> Lane {
        self.lane
    }

    /// Whether any op of this lane may join those that are out, and needs no [`Order::note_read`].
    #[inline]
    pub fn admits_all(&self, lane: Lane) -> bool {
        lane == self.lane && self.split_reads == 0
    }

    /// Whether an op may join those that are out.
    pub fn admits<'a>(&self, lane: Lane, is_read: bool, mut keys: impl Iterator<Item = &'a [u8]>) -> bool {
        let mut misses_reads =
            || self.repeatable.len() < MOST_REPEATABLE_KEYS && !keys.any(|key| self.repeatable.contains(&hash(key)));
        lane == self.lane && (is_read || self.split_reads == 0 || misses_reads())
    }

    #[inline]
    pub fn enter(&mut self, lane: Lane) {
        self.lane = lane;
    }

    /// A read is about to leave for the first time.
    pub fn note_read<'a>(&mut self, is_split: bool, keys: impl Iterator<Item = &'a [u8]>) {
        if self.split_reads == 0 && !self.repeatable.is_empty() {
            self.repeatable.clear();
        }
        if is_split || self.split_reads > 0 {
            self.repeatable.extend(keys.take(MOST_REPEATABLE_KEYS.saturating_sub(self.repeatable.len())).map(hash));
        }
    }

    pub fn note_split_read_sent(&mut self) {
        self.split_reads += 1;
    }

    pub fn note_split_read_settled(&mut self) {
        self.split_reads -= 1;
    }

    pub fn release(&mut self) {
        self.repeatable = HashSet::new();
    }
}
