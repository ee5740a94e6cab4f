//! Choosing what to evict: sampling keys, and taking the coldest of those seen lately.

use std::sync::Arc;

use kiloslot_data::config::EvictionPolicy::{self, *};
use kiloslot_data::db::Data;
use kiloslot_store::{Entry, Key, UnixMs};

use super::ownership::Ownership;
/// Candidates are remembered between evictions, which makes a few samples choose nearly as well as many.
const POOL_SIZE: usize = 16;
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
}

struct Candidate {
    coldness: u64,
    db: usize,
    name: Vec<u8>,
    /// The entry's usage word when it was sampled. A key that was used since is no candidate.
    usage: u32,
}

/// Held with clones of slots. It tells eviction that deleting their keys may free nothing for now.
#[derive(Clone)]
pub struct Pin(#[expect(dead_code, reason = "only its count is read")] Arc<()>);

impl Evictor {
    pub fn pin(&self) -> Pin {
        Pin(Arc::clone(&self.pins))
    }

    pub fn is_pinned(&self) -> bool {
        Arc::strong_count(&self.pins) > 1
    }

    pub fn pinned_bytes(&self) -> usize {
        if self.is_pinned() { self.pinned_bytes } else { 0 }
    }

    /// An eviction has left so much unfreed.
    pub fn add_pinned(&mut self, bytes: usize) {
        self.pinned_bytes = self.pinned_bytes() + bytes;
    }

    pub fn forget_candidates(&mut self) {
        self.pool.clear();
    }

    /// A database and a name.
    pub fn choose(&mut self, data: &Data, ownership: &Ownership, now: UnixMs) -> Option<(usize, Vec<u8>)> {
        (0..TRIES).find_map(|_| self.try_to_choose(data, ownership, now))
    }

    fn try_to_choose(&mut self, data: &Data, ownership: &Ownership, now: UnixMs) -> Option<(usize, Vec<u8>)> {
        let policy = data.config().maxmemory_policy;
        if matches!(policy, VolatileRandom | AllKeysRandom) {
            return sample(data, ownership).map(|(db, entry)| (db, entry.key().to_vec()));
        }
        let mut pool = std::mem::take(&mut self.pool);
        for (db, entry) in (0..data.config().maxmemory_samples).filter_map(|_| sample(data, ownership)) {
            let coldness = match policy {
                VolatileTtl => (UnixMs::MAX - entry.deadline().unwrap_or(UnixMs::MAX).max(0)) as u64,
                _ => data.usage().coldness(entry, now),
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
            may_evict(data, ownership, key) && data.keyspace[candidate.db].get(key).is_some_and(is_as_it_was)
        });
        self.pool = pool;
        victim.map(|candidate| (candidate.db, candidate.name))
    }
}

/// Any key that the policy covers, each as likely as the others.
fn sample<'a>(data: &'a Data, ownership: &Ownership) -> Option<(usize, &'a Entry)> {
    let policy = data.config().maxmemory_policy;
    let size = |database: &kiloslot_store::Database| {
        if is_volatile(policy) { database.deadline_count() } else { database.len() }
    };
    let databases = data.keyspace.databases();
    let mut pick = fastrand::usize(..databases.iter().map(size).sum::<usize>().max(1));
    let db =
        databases.iter().position(|database| pick.checked_sub(size(database)).map(|rest| pick = rest).is_none())?;
    let (slot, entry) = match is_volatile(policy) {
        true => databases[db].random_with_deadline()?,
        false => databases[db].random()?,
    };
    let is_free = ownership.served().contains(slot)
        && (data.locks.is_empty() || may_evict(data, ownership, Key::new(entry.key())));
    is_free.then_some((db, entry))
}

fn may_evict(data: &Data, ownership: &Ownership, key: Key) -> bool {
    ownership.served().contains(key.slot) && data.locks.holder(key.hash).is_none()
}

/// Whether there are keys that the policy would evict once a lock or a seal is gone. Until then memory may stay over
/// the limit: by little, since any key that is written meanwhile can be evicted. A volatile policy cannot count on that,
/// and allows an eighth more.
pub(super) fn has_held_victims(data: &Data, ownership: &Ownership, counted_bytes: usize) -> bool {
    let (is_volatile, owned) = (is_volatile(data.config().maxmemory_policy), ownership.owned());
    if is_volatile && counted_bytes as u64 / 9 > data.config().maxmemory / 8 {
        return false;
    }
    let mut slots = data.keyspace.databases().iter().flat_map(|database| database.slots());
    slots.any(|(number, slot)| owned.contains(number) && !(is_volatile && slot.deadline_count() == 0))
}

pub(super) fn is_volatile(policy: EvictionPolicy) -> bool {
    matches!(policy, VolatileLru | VolatileLrm | VolatileLfu | VolatileRandom | VolatileTtl)
}
