//! Keeping within `maxmemory`: sampling keys, and evicting the coldest of those seen lately.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_store::{Entry, Key, UnixMs};

use super::{Engine, hooks};
use crate::allocator::used_bytes;
use crate::config::EvictionPolicy::{self, *};
use crate::db::entry_bytes;
use crate::db::usage::Usage;

/// Candidates are remembered between evictions, which makes a few samples choose nearly as well as many.
const POOL_SIZE: usize = 16;
/// With more than this left to do, commands run meanwhile and eviction goes on between them.
const SLICE: Duration = Duration::from_micros(500);
/// Rounds of sampling that may find only locked or foreign keys before eviction gives up.
const TRIES: usize = 32;

#[derive(Default)]
pub(super) struct Evictor {
    /// The coldest last.
    pool: Vec<Candidate>,
    /// Each snapshot holds a clone.
    pins: Arc<()>,
    /// What evicted keys will free once the snapshots that share them are gone.
    pinned_bytes: usize,
    goes_on_later: bool,
}

struct Candidate {
    coldness: u64,
    db: usize,
    name: Vec<u8>,
    /// The entry's usage word when it was sampled. A key that was used since is no candidate.
    usage: u32,
}

impl Evictor {
    pub fn pin(&self) -> Arc<()> {
        Arc::clone(&self.pins)
    }
}

fn is_volatile(policy: EvictionPolicy) -> bool {
    matches!(policy, VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl)
}

impl Engine {
    pub(super) fn adopt_eviction_policy(&mut self) {
        let config = &self.db.config;
        self.db.usage = match config.maxmemory_policy {
            VolatileLfu | AllKeysLfu => {
                Usage::Frequency { log_factor: config.lfu_log_factor, decay_minutes: config.lfu_decay_time }
            }
            _ => Usage::Recency,
        };
        self.evictor.pool.clear();
        self.evict_later();
    }

    /// The memory that counts against `maxmemory`: all that is allocated, less what is on its way to being freed.
    pub fn counted_memory(&self) -> usize {
        let freeing = self.db.freer.backlog().bytes.load(Ordering::Relaxed);
        let pinned = if Arc::strong_count(&self.evictor.pins) > 1 { self.evictor.pinned_bytes } else { 0 };
        used_bytes().saturating_sub(freeing + pinned + hooks::memory_not_counted(self))
    }

    /// Whether `maxmemory` is set and passed.
    #[inline]
    pub fn is_over_memory(&self) -> bool {
        let limit = self.db.config.maxmemory;
        limit > 0 && used_bytes() as u64 > limit && !self.gates.replica && self.counted_memory() as u64 > limit
    }

    /// Evicts keys until there is room. Returns false if there is none and none can be made. Not inside a command.
    #[inline]
    pub fn make_room(&mut self) -> bool {
        !self.is_over_memory() || self.evict_slice()
    }

    fn evict_slice(&mut self) -> bool {
        if self.db.config.maxmemory_policy == NoEviction {
            return false;
        } else if !self.gates.may_delete() {
            return true;
        }
        if Arc::strong_count(&self.evictor.pins) == 1 {
            self.evictor.pinned_bytes = 0;
        }
        let started = Instant::now();
        for evicted in 1usize.. {
            let Some((db, name)) = (0..TRIES).find_map(|_| self.choose_victim()) else {
                return self.has_held_victims();
            };
            self.evict(db, Key::new(&name));
            if !self.is_over_memory() {
                break;
            } else if evicted.is_multiple_of(16) && started.elapsed() > SLICE {
                self.evict_later();
                break;
            }
        }
        true
    }

    /// Whether there are keys that the policy would evict once a lock or a seal is gone. Until then memory may stay over
    /// the limit: by little, since any key that is written meanwhile can be evicted. A volatile policy cannot count on
    /// that, and allows an eighth more.
    fn has_held_victims(&self) -> bool {
        let (is_volatile, owned) = (is_volatile(self.db.config.maxmemory_policy), self.ownership.owned());
        if is_volatile && self.counted_memory() as u64 / 9 > self.db.config.maxmemory / 8 {
            return false;
        }
        let mut slots = self.db.keyspace.databases().iter().flat_map(|database| database.slots());
        slots.any(|(number, slot)| owned.contains(number) && !(is_volatile && slot.deadlines().is_empty()))
    }

    fn evict_later(&mut self) {
        if !std::mem::replace(&mut self.evictor.goes_on_later, true) {
            self.after(Duration::ZERO, |engine| {
                engine.evictor.goes_on_later = false;
                engine.make_room();
            });
        }
    }

    fn evict(&mut self, db: usize, key: Key) {
        let is_pinned = Arc::strong_count(&self.evictor.pins) > 1;
        let expected = self.db.keyspace[db]
            .get(key)
            .filter(|_| is_pinned)
            .map(|entry| (entry_bytes(entry), self.counted_memory()));
        self.db.select(db);
        self.db.evict(key);
        if let Some((bytes, before)) = expected {
            self.evictor.pinned_bytes += (self.counted_memory() + bytes).saturating_sub(before);
        }
        self.commit();
    }

    fn choose_victim(&mut self) -> Option<(usize, Vec<u8>)> {
        let (policy, now) = (self.db.config.maxmemory_policy, self.db.now());
        if matches!(policy, VolatileRandom | AllKeysRandom) {
            return self.sample(policy).map(|(db, entry)| (db, entry.key().to_vec()));
        }
        let mut pool = std::mem::take(&mut self.evictor.pool);
        for (db, entry) in (0..self.db.config.maxmemory_samples).filter_map(|_| self.sample(policy)) {
            let coldness = match policy {
                VolatileTtl => (UnixMs::MAX - entry.deadline().unwrap_or(UnixMs::MAX).max(0)) as u64,
                _ => self.db.usage.coldness(entry, now),
            };
            let place = pool.partition_point(|candidate| candidate.coldness < coldness);
            if place > 0 || pool.len() < POOL_SIZE {
                pool.insert(place, Candidate { coldness, db, name: entry.key().to_vec(), usage: entry.usage() });
                pool.drain(..pool.len().saturating_sub(POOL_SIZE));
            }
        }
        let victim = std::iter::from_fn(|| pool.pop()).find(|candidate| {
            let key = Key::new(&candidate.name);
            let is_as_it_was = |entry: &Entry| match policy {
                VolatileTtl => entry.deadline().is_some(),
                _ => entry.usage() == candidate.usage && (entry.deadline().is_some() || !is_volatile(policy)),
            };
            self.may_evict(key) && self.db.keyspace[candidate.db].get(key).is_some_and(is_as_it_was)
        });
        self.evictor.pool = pool;
        victim.map(|candidate| (candidate.db, candidate.name))
    }

    /// Any key that the policy covers, each as likely as the others.
    fn sample(&self, policy: EvictionPolicy) -> Option<(usize, &Entry)> {
        let size = |database: &kiloslot_store::Database| {
            if is_volatile(policy) { database.deadline_count() } else { database.len() }
        };
        let databases = self.db.keyspace.databases();
        let mut pick = fastrand::usize(..databases.iter().map(size).sum::<usize>().max(1));
        let db =
            databases.iter().position(|database| pick.checked_sub(size(database)).map(|rest| pick = rest).is_none())?;
        let (slot, entry) = match is_volatile(policy) {
            true => databases[db]
                .random_deadline()
                .and_then(|(slot, at)| Some((slot, databases[db].slot(slot).entry_with(at)?)))?,
            false => databases[db].random()?,
        };
        let is_free = self.ownership.served().contains(slot)
            && (self.db.locks.is_empty() || self.may_evict(Key::new(entry.key())));
        is_free.then_some((db, entry))
    }

    fn may_evict(&self, key: Key) -> bool {
        self.ownership.served().contains(key.slot) && self.db.locks.holder(key.hash).is_none()
    }
}
