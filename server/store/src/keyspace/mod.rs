//! All the keys of a server: databases, each split by slot.

mod database;
mod later;
mod slot;
#[cfg(test)]
mod tests;

use kiloslot_proto::slot::slot_of;

pub use database::Database;
pub use slot::Slot;

use crate::defrag::{Defrag, Pass};
use crate::hash_of;

/// A key's name, with the two hashes that find it.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub name: &'a [u8],
    pub slot: u16,
    pub hash: u64,
}

impl<'a> Key<'a> {
    #[inline]
    pub fn new(name: &'a [u8]) -> Self {
        Key { name, slot: slot_of(name), hash: hash_of(name) }
    }
}

/// A clone is a snapshot. It costs a few counters for each slot of each database in use, whatever they hold.
#[derive(Clone, Default)]
pub struct Keyspace(Vec<Database>);

impl Keyspace {
    pub fn new(databases: usize) -> Self {
        Keyspace(vec![Database::default(); databases])
    }

    pub fn databases(&self) -> &[Database] {
        &self.0
    }

    pub fn databases_mut(&mut self) -> &mut [Database] {
        &mut self.0
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(Database::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(Database::is_empty)
    }
}

impl std::ops::Index<usize> for Keyspace {
    type Output = Database;

    #[inline]
    fn index(&self, database: usize) -> &Database {
        &self.0[database]
    }
}

impl std::ops::IndexMut<usize> for Keyspace {
    #[inline]
    fn index_mut(&mut self, database: usize) -> &mut Database {
        &mut self.0[database]
    }
}

impl Defrag for Keyspace {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0[..].defrag(pass);
    }
}
