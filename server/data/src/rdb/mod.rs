//! Redis's RDB format: snapshots as streams, and single values as DUMP payloads.
//!
//! ```text
//! "REDIS0010" | aux fields | function libraries | for each database: its number, sizes, keys | end | CRC-64
//! ```
//!
//! We write the lowest version that holds the data, which as a rule is 10, that of Redis 7.0. We read any version of
//! Redis's and Valkey's, and judge it by what it holds. The reader trusts nothing: a length allocates only as its bytes
//! arrive, every packed blob is walked to its end, and what we cannot hold is refused by name.

mod bloom;
mod builder;
mod checksum;
mod decode;
mod encode;
mod error;
mod expiring;
mod format;
mod input;
mod listpack;
mod load;
mod lzf;
mod old_blobs;
mod output;
mod payload;
mod reader;
mod stream;
#[cfg(test)]
mod tests;
mod unknown;
mod writer;

pub use encode::version_for;
pub use error::{Error, Fault};
pub use format::version;
pub use load::{LoadOptions, Loaded, load};
pub use payload::{dump, dump_functions, is_sealed, restore, restore_functions, version_of};
pub use reader::{Hint, Item, ReadOptions, Reader};
pub use writer::{Progress, WriteOptions, Writer};

use kiloslot_proto::number::parse_integer;
use kiloslot_store::Keyspace;

/// All that an RDB file holds.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub keyspace: Keyspace,
    /// The source of each function library.
    pub functions: Vec<Vec<u8>>,
    pub aux: Aux,
}

impl Snapshot {
    /// Writes a whole RDB file and gives its length. Each slot is let go once it is written, so that from then on
    /// writes to the live keyspace copy nothing for its sake.
    pub fn write_to(self, sink: &mut dyn std::io::Write, options: WriteOptions) -> std::io::Result<u64> {
        let slots = self.keyspace.databases().iter().flat_map(|database| database.slots());
        let versions = slots.flat_map(|(_, slot)| slot.later_entries()).map(|entry| version_for(entry.held()));
        let mut writer = Writer::new(sink, versions.max().unwrap_or(version::PLAIN), options);
        self.aux.iter().for_each(|(name, value)| writer.aux(name, value));
        self.functions.iter().for_each(|source| writer.function(source));
        writer.keyspace(self.keyspace)?;
        writer.finish()
    }
}

/// Named fields beside the data. Redis passes over names that it does not know. A name may repeat.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Aux(Vec<(Vec<u8>, Vec<u8>)>);

impl Aux {
    pub fn push(&mut self, name: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) {
        self.0.push((name.into(), value.into()));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|(name, value)| (&name[..], &value[..]))
    }

    /// Every value with this name, in order.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.iter().filter(move |field| field.0 == name.as_bytes()).map(|field| field.1)
    }

    /// The last value with this name.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.all(name).last()
    }

    pub fn integer(&self, name: &str) -> Option<i64> {
        parse_integer(self.get(name)?)
    }
}
