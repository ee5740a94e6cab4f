//! The keys of one slot in one database.

use super::Key;
use super::later::{LaterKeys, listing};
use crate::defrag::{Defrag, Pass};
use crate::{Entry, Item, Table, UnixMs, is_same};

/// A clone is a snapshot of the slot, made in constant time.
#[derive(Clone)]
pub struct Slot {
    entries: Table<Entry>,

    /// No deadline is earlier than this, apart from those that the sweep under way has yet to reach.
    earliest: UnixMs,
    /// Where the sweep under way goes on, or 0.
    swept_to: u64,
    later: Option<Box<LaterKeys>>,
}

impl Default for Slot {
    fn default() -> Self {
        Slot::new()
    }
}

impl Slot {
    pub const fn new() -> Self {
        Slot { entries: Table::new(), earliest: UnixMs::MAX, swept_to: 0, later: None }
    }

    #[inline]
    pub fn entries(&self) -> &Table<Entry> {
        &self.entries
    }

    /// How many keys have a deadline.
    #[inline]
    pub fn deadline_count(&self) -> usize {
        self.entries.deadline_count()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<&Entry> {
        self.entries.find(key.hash, |entry| is_same(entry.key(), key.name))
    }

    #[inline]
    pub fn get_mut(&mut self, key: Key) -> Option<&mut Entry> {
        self.entries.find_mut(key.hash, |entry| is_same(entry.key(), key.name))
    }

    /// Starts loading the entry that probably has this hash. It reads the bucket, so prefetch that some time before.
    #[inline]
    pub fn prefetch_entry(&self, hash: u64) {
        self.entries.find(hash, |entry| {
            entry.prefetch();
            true
        });
    }

    /// Stores `entry`, whose key is `key`, and gives the entry that it replaces.
    pub fn insert(&mut self, key: Key, entry: Entry) -> Option<Entry> {
        let (deadline, listed_at) = (entry.deadline(), listing(&entry));
        let Some(place) = self.get_mut(key) else {
            self.insert_new(key, entry);
            return None;
        };
        let old = std::mem::replace(place, entry);
        self.note_deadline(key.hash, old.deadline(), deadline);
        self.list(key.hash, listed_at);
        Some(old)
    }

    /// Stores an entry under a key that is known to be absent.
    pub fn insert_new(&mut self, key: Key, entry: Entry) -> &mut Entry {
        self.earliest = self.earliest.min(entry.deadline().unwrap_or(UnixMs::MAX));
        if let Some(at) = listing(&entry) {
            self.list(key.hash, Some(at));
        }
        self.entries.insert(key.hash, entry)
    }

    pub fn remove(&mut self, key: Key) -> Option<Entry> {
        let old = self.entries.remove(key.hash, |entry| is_same(entry.key(), key.name))?;

        self.list(key.hash, None);
        Some(old)
    }

    pub fn set_deadline(&mut self, key: Key, deadline: Option<UnixMs>) {
        let Some(entry) = self.get_mut(key) else { return };
        let old = entry.deadline();
        entry.set_deadline(deadline);
        self.note_deadline(key.hash, old, deadline);
    }

    #[inline]
    fn note_deadline(&mut self, hash: u64, old: Option<UnixMs>, new: Option<UnixMs>) {
        self.entries.note_deadline(hash, old, new);
        self.earliest = self.earliest.min(new.unwrap_or(UnixMs::MAX));
    }

    /// Whether [`Slot::sweep`] has anything to do. If not, no key has expired.
    #[inline]
    pub fn needs_sweep(&self, now: UnixMs) -> bool {
        self.swept_to != 0 || self.earliest < now
    }

    /// Looks through one more segment, and adds the names of the keys that have expired to `due`. Returns true at the end
    /// of the slot. A key that the caller leaves in place is found again by the next sweep.
    pub fn sweep(&mut self, now: UnixMs, due: &mut Vec<Vec<u8>>) -> bool {
        if self.swept_to == 0 {
            self.earliest = UnixMs::MAX;
        }
        let (earliest, next) = self.entries.sweep_segment(self.swept_to, now, |entry| due.push(entry.key().to_vec()));
        (self.earliest, self.swept_to) = (self.earliest.min(earliest), next.unwrap_or(0));
        next.is_none()
    }
}

/// The [index](super::later) of values that Redis 7.0 cannot hold.
impl Slot {
    /// Must follow a change, made in place, to the deadlines of a hash's fields, to a stream's idempotent ids or
    /// released entries, or to the type of a value.
    pub fn relist(&mut self, key: Key) {
        self.list(key.hash, self.get(key).and_then(listing));
    }

    #[inline]
    fn list(&mut self, hash: u64, at: Option<UnixMs>) {
        if at.is_some() || self.later.is_some() {
            self.later.get_or_insert_with(|| Box::new(LaterKeys::new())).set(hash, at);
            self.later.take_if(|later| later.is_empty());
        }
    }

    /// Every entry that Redis 7.0 could not hold, and perhaps some streams that it could again by now.
    pub fn later_entries(&self) -> impl Iterator<Item = &Entry> {
        self.later.iter().flat_map(|later| later.hashes()).filter_map(|hash| self.entry_by_hash(hash))
    }

    pub fn entry_by_hash(&self, hash: u64) -> Option<&Entry> {
        self.entries.find(hash, |entry| entry.hash() == hash)
    }

    /// How many hashes have fields with deadlines.
    #[inline]
    pub fn expiring_hash_count(&self) -> usize {
        self.later.as_ref().map_or(0, |later| later.hash_count)
    }

    /// Whether [`Slot::sweep_fields`] has anything to do.
    pub fn needs_field_sweep(&self, now: UnixMs) -> bool {
        self.later.as_ref().is_some_and(|later| later.needs_sweep(now))
    }

    /// Like [`Slot::sweep`]. It finds the keys of the hashes that have an expired field.
    pub fn sweep_fields(&mut self, now: UnixMs, due: &mut Vec<u64>) -> bool {
        self.later.as_mut().is_none_or(|later| later.sweep(now, due))
    }
}

impl Defrag for Slot {
    fn defrag(&mut self, pass: &mut Pass) {
        pass.parts(&mut [&mut self.entries, &mut self.later]);
    }
}
