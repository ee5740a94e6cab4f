//! Remembers a key at a bounded cost, however long its name, and describes it later.

use kiloslot_data::db::{entry_bytes, type_name};
use kiloslot_proto::insight::{KeyFacts, KeyId, KeyValue, LONGEST_NAME_BYTES};
use kiloslot_proto::printable;
use kiloslot_store::{Entry, Held, Key, Keyspace, UnixMs};

#[derive(Clone, PartialEq)]
pub struct Known {
    pub slot: u16,
    pub db: usize,
    pub hash: u64,
    name_len: usize,
    /// One byte more than is ever shown, so that a cut shows.
    name_start: Box<[u8]>,
}

impl Known {
    pub fn new(db: usize, key: Key) -> Self {
        let name_start = key.name[..key.name.len().min(LONGEST_NAME_BYTES + 1)].into();
        Self { slot: key.slot, db, hash: key.hash, name_len: key.name.len(), name_start }
    }

    /// The name, or the start of a very long one.
    pub fn name(&self) -> &[u8] {
        &self.name_start
    }

    pub fn entry<'a>(&self, keyspace: &'a Keyspace) -> Option<&'a Entry> {
        let is_it = |entry: &Entry| entry.key().len() == self.name_len && entry.key().starts_with(&self.name_start);
        keyspace.databases().get(self.db)?.slot(self.slot).entries().find(self.hash, is_it)
    }

    /// Counts as neither a use nor a hit.
    pub fn describe(&self, keyspace: &Keyspace, now: UnixMs, requests_per_second: f64) -> KeyFacts {
        let value = self.entry(keyspace).filter(|entry| !entry.is_expired(now)).map(|entry| KeyValue {
            type_name: type_name(entry).into(),
            length: match entry.held() {
                Held::String(bytes) => bytes.len() as u64,
                Held::Collection(value) => value.len() as u64,
            },
            memory: entry_bytes(entry) as u64,
            ttl_ms: entry.deadline().map(|deadline| deadline.saturating_sub(now).max(0) as u64),
        });
        let name = printable::escape_start(&self.name_start, LONGEST_NAME_BYTES);
        let id = (self.name_len > LONGEST_NAME_BYTES).then(|| KeyId { slot: self.slot, hash: self.hash }.to_string());
        KeyFacts { name, id, db: self.db, slot: self.slot, value, requests_per_second }
    }
}
