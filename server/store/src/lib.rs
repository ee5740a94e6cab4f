//! The storage server's copy-on-write data structures.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod bloom;
pub mod defrag;
mod dict;
mod element;
mod entry;
mod hash;
mod hashing;
pub mod hyperloglog;
mod keyspace;
mod limits;
mod list;
mod ordered;
mod packed;
mod set;
mod shared;
pub mod slabs;
mod sorted_set;
pub mod stream;
pub mod table;
#[cfg(test)]
mod testing;
mod tree;
mod value;
mod vectors;

pub use bloom::{BLOOM_PAGE_BYTES, Bloom, BloomLayer, BloomOptions, Full};
pub use element::Element;
pub use entry::{Entry, Held, MAX_INLINE_BYTES};
pub use hash::{Hash, MAX_FIELD_DEADLINE};
pub use hashing::{hash_of, is_same, prefetch, set_hash_key};
pub use keyspace::{Database, Key, Keyspace, Slot};
pub use limits::{PackLimit, Packing};
pub use list::{End, List};
pub use ordered::OrderedMap;
pub use set::Set;
pub use sorted_set::{LexBound, SortedSet};
pub use table::{Item, SCAN_BITS, Table};
pub use value::{Collection, Value};
pub use vectors::vectorized;

/// A time in milliseconds since 1970.
pub type UnixMs = i64;
