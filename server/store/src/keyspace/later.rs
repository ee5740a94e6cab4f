//! The keys of a slot whose values hold what Redis 7.0 cannot: deadlines of fields, idempotent ids, released entries.
//!
//! Expiry finds the hashes whose time has come through this index, and a snapshot learns from it which version of the
//! format it needs. A slot without such keys pays one pointer for it.

use crate::defrag::{Defrag, Pass};
use crate::{Entry, Held, Item, Table, UnixMs, Value};

/// Stands for the deadline of a stream, which has none.
const NEVER: UnixMs = UnixMs::MAX;

#[derive(Clone, Copy)]
struct Listed {
    hash: u64,
    /// The earliest deadline among its fields.
    at: UnixMs,
}

impl Item for Listed {
    fn hash(&self) -> u64 {
        self.hash
    }
}

#[derive(Clone)]
pub(super) struct LaterKeys {
    keys: Table<Listed>,
    pub hash_count: usize,
    /// No deadline is earlier than this, apart from those that the sweep under way has yet to reach.
    earliest: UnixMs,
    /// Where the sweep under way goes on, or 0.
    swept_to: u64,
}

/// The time under which an entry belongs in the index, if it does.
#[inline]
pub(super) fn listing(entry: &Entry) -> Option<UnixMs> {
    match entry.held() {
        Held::Collection(Value::Hash(hash)) => hash.earliest_deadline(),
        Held::Collection(Value::Stream(stream)) => {
            (stream.idempotence.is_some() || stream.has_released_entries()).then_some(NEVER)
        }
        _ => None,
    }
}

impl LaterKeys {
    pub fn new() -> Self {
        LaterKeys { keys: Table::new(), hash_count: 0, earliest: NEVER, swept_to: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn hashes(&self) -> impl Iterator<Item = u64> {
        self.keys.iter().map(|listed| listed.hash)
    }

    pub fn set(&mut self, hash: u64, at: Option<UnixMs>) {
        let old = self.keys.remove(hash, |listed| listed.hash == hash);
        self.hash_count -= usize::from(old.is_some_and(|old| old.at != NEVER));
        if let Some(at) = at {
            self.keys.insert(hash, Listed { hash, at });
            self.hash_count += usize::from(at != NEVER);
            self.earliest = self.earliest.min(at);
        }
    }

    pub fn needs_sweep(&self, now: UnixMs) -> bool {
        self.swept_to != 0 || self.earliest < now
    }

    pub fn sweep(&mut self, now: UnixMs, due: &mut Vec<u64>) -> bool {
        if self.swept_to == 0 {
            self.earliest = NEVER;
        }
        let next = self.keys.scan_segment(self.swept_to, |listed| {
            self.earliest = self.earliest.min(listed.at);
            due.extend((listed.at < now).then_some(listed.hash));
        });
        self.swept_to = next.unwrap_or(0);
        next.is_none()
    }
}

impl Defrag for LaterKeys {
    fn defrag(&mut self, pass: &mut Pass) {
        self.keys.defrag(pass);
    }
}

impl Defrag for Listed {
    fn defrag(&mut self, _: &mut Pass) {}
}
