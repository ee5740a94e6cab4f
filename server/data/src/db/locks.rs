//! Which keys are held by transactions across groups.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

use kiloslot_proto::slot::SlotSet;
use kiloslot_store::Key;

/// This server's number for a transaction.
pub type Holder = u64;

/// A lock covers a name in every database. Names are known by their keyed hash: two that share one share a lock, which
/// is safe.
#[derive(Default)]
pub struct Locks {
    keys: HashMap<u64, (Holder, u16), BuildHasherDefault<KeyedAlready>>,
    /// Holds every key that no other holds, as FLUSHALL needs.
    whole: Option<Holder>,
}

/// Passes on a hash that no client can predict.
#[derive(Default)]
struct KeyedAlready(u64);

impl Hasher for KeyedAlready {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, &byte| hash.rotate_left(8) ^ u64::from(byte));
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }
}

impl Locks {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.whole.is_none()
    }

    #[inline]
    pub fn holder(&self, hash: u64) -> Option<Holder> {
        if self.keys.is_empty() { self.whole } else { self.keys.get(&hash).map(|&(holder, _)| holder).or(self.whole) }
    }

    /// Whether anybody holds a lock but `holder`, which has so many keys.
    pub fn is_held_by_others(&self, holder: Holder, own_keys: usize) -> bool {
        self.keys.len() > own_keys || self.whole.is_some_and(|whole| whole != holder)
    }

    pub fn whole_holder(&self) -> Option<Holder> {
        self.whole
    }

    pub fn holders(&self) -> impl Iterator<Item = Holder> {
        self.whole.into_iter().chain(self.keys.values().map(|&(holder, _)| holder))
    }

    /// Whether any key of these slots is held.
    pub fn touch(&self, slots: &SlotSet) -> bool {
        self.whole.is_some() || self.keys.values().any(|&(_, slot)| slots.contains(slot))
    }

    pub fn lock(&mut self, key: Key, holder: Holder) {
        self.keys.insert(key.hash, (holder, key.slot));
    }

    pub fn unlock(&mut self, hash: u64) {
        self.keys.remove(&hash);
    }

    pub fn set_whole_holder(&mut self, holder: Option<Holder>) {
        self.whole = holder;
    }
}
