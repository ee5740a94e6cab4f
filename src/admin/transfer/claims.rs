//! Which source each key in the cluster came from.
//!
//! A followed source's APPEND or DEL must not land on a key that the cluster had before, or that another source
//! brought. Keys are remembered by a 64-bit hash; should two ever share one, the worst outcome is a clash too many.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyId(u64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    /// No source had it. The cluster may.
    New,
    Ours,
    Theirs,
}

#[derive(Default)]
pub struct Claims {
    hasher: RandomState,
    sources: Mutex<HashMap<KeyId, usize>>,
}

impl Claims {
    pub fn id(&self, db: usize, key: &[u8]) -> KeyId {
        KeyId(self.hasher.hash_one((db, key)))
    }

    /// Gives the key to `source` unless another has it.
    pub fn claim(&self, key: KeyId, source: usize) -> Claim {
        let mut claim = Claim::Ours;
        let owner = *self.lock().entry(key).or_insert_with(|| {
            claim = Claim::New;
            source
        });
        if owner == source { claim } else { Claim::Theirs }
    }

    pub fn is_held_by(&self, key: KeyId, source: usize) -> bool {
        self.lock().get(&key) == Some(&source)
    }

    pub fn release(&self, key: KeyId) {
        self.lock().remove(&key);
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<KeyId, usize>> {
        self.sources.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
