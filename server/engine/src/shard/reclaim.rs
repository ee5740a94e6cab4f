//! Getting memory back unasked: from keys that have expired or must make room, and from sparse pages.

use std::sync::atomic::Ordering;
use std::time::Duration;

use kiloslot_data::allocator::used_bytes;
use kiloslot_data::config::EvictionPolicy;
use kiloslot_data::db::entry_bytes;
use kiloslot_host::time::Instant;
use kiloslot_store::Key;

use super::evict::{has_held_victims, is_volatile};
use super::expire::{Expired, has_deadlines};
use super::{Alarm, Shard};

/// With more than this left to do, commands run meanwhile and the work goes on between them.
const SLICE: Duration = Duration::from_micros(500);
/// So many fields of one hash are deleted between two looks at the clock.
const FIELDS_AT_ONCE: usize = 64;

impl Shard {
    /// Memory that `maxmemory` leaves out, because no key should go for it: buffers of the log, queues, and slots that
    /// are still on their way here.
    pub fn exempt_memory(&self) -> usize {
        let tail = self.tail.as_ref().map_or(0, |tail| tail.command_bytes());
        self.log.buffer_bytes() + self.receipts.memory() + tail + self.exempt_elsewhere
    }

    /// How much of that the parts around the shard hold.
    #[inline]
    pub fn set_exempt_elsewhere(&mut self, bytes: usize) {
        self.exempt_elsewhere = bytes;
    }

    /// The memory that counts against `maxmemory`: all that is allocated, less what is exempt or on its way to being freed.
    pub fn counted_memory(&self) -> usize {
        let freeing = self.data.freer().backlog().bytes.load(Ordering::Relaxed);
        used_bytes().saturating_sub(freeing + self.evictor.pinned_bytes() + self.exempt_memory())
    }

    #[inline]
    pub(super) fn is_over_memory(&self) -> bool {
        let limit = self.config().maxmemory;
        used_bytes() as u64 > limit && !self.gates.replica && self.counted_memory() as u64 > limit
    }

    /// Whether the policy and the keys are such that it would evict at `maxmemory`, rather than refuse writes.
    pub fn can_evict(&self) -> bool {
        match self.config().maxmemory_policy {
            EvictionPolicy::NoEviction => false,
            policy => !is_volatile(policy) || self.keyspace().databases().iter().any(|it| it.deadline_count() > 0),
        }
    }

    /// Evicts keys until there is room. Returns false if there is none and none can be made. Not inside a command.
    #[inline(always)]
    pub fn make_room(&mut self) -> bool {
        self.config().maxmemory == 0 || !self.is_over_memory() || self.evict_slice()
    }

    fn evict_slice(&mut self) -> bool {
        if self.config().maxmemory_policy == EvictionPolicy::NoEviction {
            return false;
        } else if !self.gates.may_delete() {
            return true;
        }
        let started = Instant::now();
        for evicted in 1usize.. {
            let Some((db, name)) = self.evictor.choose(&self.data, &self.ownership, self.clock.unix_ms()) else {
                return has_held_victims(&self.data, &self.ownership, self.counted_memory());
            };
            self.evict(db, Key::new(&name));
            if !self.is_over_memory() {
                break;
            } else if evicted.is_multiple_of(16) && started.elapsed() > SLICE {
                self.evict_later();
                break;
            }
        }
        if self.delays.is_sampling() {
            self.delays.note("eviction-cycle", started.elapsed());
        }
        true
    }

    pub(super) fn evict_later(&mut self) {
        let timer = self.timers.set(Duration::ZERO, Alarm::Evict);
        self.next_eviction.replace(timer).inspect(|&earlier| self.timers.cancel(earlier));
    }

    fn evict(&mut self, db: usize, key: Key) {
        let pinned = self.data.keyspace[db].get(key).filter(|_| self.evictor.is_pinned());
        let expected = pinned.map(|entry| (entry_bytes(entry), self.counted_memory()));
        self.open(self.origin(), db, Default::default()).evict(key);
        let unfreed = expected.map_or(0, |(bytes, before)| (self.counted_memory() + bytes).saturating_sub(before));
        self.evictor.add_pinned(unfreed);
        self.commit();
        if self.config().activedefrag {
            self.defragmenter.after_eviction(&mut self.data.keyspace, self.evictor.is_pinned());
        }
    }

    pub(super) fn defrag_slice(&mut self) {
        let (is_on, has_snapshot) = (self.config().activedefrag, self.evictor.is_pinned());
        match self.defragmenter.slice(&mut self.data.keyspace, is_on, has_snapshot) {
            Some(rest) => _ = self.timers.set(rest, Alarm::Defrag),
            None => self.data.freer().stay_awake(),
        }
    }

    /// DEBUG SET-ACTIVE-EXPIRE.
    pub fn set_active_expiry(&mut self, is_on: bool) {
        self.expirer.switch(is_on);
    }

    /// Whether somebody would hear of a key's expiry, and so notice if it came late.
    pub fn is_expiry_watched(&self) -> bool {
        let is_heard = self.is_tracked || !self.events_of(self.origin().source).is_empty();
        is_heard && self.data.keyspace.databases().iter().any(has_deadlines)
    }

    pub(super) fn expire_slice(&mut self) {
        let (started, mut deleted) = (Instant::now(), 0);
        let is_last = loop {
            let (keyspace, now) = (&mut self.data.keyspace, self.clock.unix_ms());
            let found = self.gates.may_delete().then(|| self.expirer.step(keyspace, self.ownership.served(), now));
            let Some((db, slot, expired)) = found.flatten() else { break true };
            deleted += match expired {
                Expired::Keys(due) => due.iter().filter(|name| self.expire_key(db, Key::new(name))).count(),
                Expired::Fields(hash) => self.expire_fields(db, slot, hash),
            };
            if started.elapsed() > SLICE {
                self.timers.set(Duration::ZERO, Alarm::Expire);
                break false;
            }
        };
        let took = started.elapsed();
        self.expirer.end_slice(took, deleted, is_last);
        self.delays.note_expiry(took, !is_last);
    }

    /// Returns whether it was deleted.
    fn expire_key(&mut self, db: usize, key: Key) -> bool {
        let is_expired = self.data.keyspace[db].get(key).is_some_and(|entry| entry.is_expired(self.clock.unix_ms()));
        if !is_expired || self.data.locks.holder(key.hash).is_some() {
            return false;
        }
        self.open(self.origin(), db, Default::default()).expire(key);
        self.commit();
        true
    }

    /// Returns how many were deleted.
    fn expire_fields(&mut self, db: usize, slot: u16, hash: u64) -> usize {
        let Some(name) = self.data.keyspace[db].slot(slot).entry_by_hash(hash).map(|it| it.key().to_vec()) else {
            return 0;
        };
        let mut db = self.open(self.origin(), db, Default::default());
        let deleted = db.expire_due_fields(Key::new(&name), FIELDS_AT_ONCE);
        db.finish();
        self.commit();
        if deleted == FIELDS_AT_ONCE {
            self.expirer.come_back_to(hash);
        }
        deleted
    }
}
