//! The storage server's copy-on-write data structures.

mod dict;
mod element;
mod entry;
mod hash;
mod hashing;
mod keyspace;
mod limits;
mod list;
mod packed;
mod set;
mod sorted_set;
pub mod table;
#[cfg(test)]
mod testing;
mod tree;
mod value;

pub use element::Element;
pub use entry::{Entry, Held, MAX_INLINE_BYTES, UnixMs};
pub use hash::Hash;
pub use hashing::{hash_of, prefetch, set_hash_key};
pub use keyspace::{Database, Deadline, Key, Keyspace, Slot};
pub use limits::{PackLimit, Packing};
pub use list::{End, List};
pub use set::Set;
pub use sorted_set::{LexBound, SortedSet};
pub use table::{Item, SCAN_BITS, Table};
pub use value::{Collection, Value};
