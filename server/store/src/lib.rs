//! The storage server's copy-on-write data structures.

mod dict;
mod element;
mod hash;
mod hashing;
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
pub use hash::Hash;
pub use hashing::{hash_of, prefetch, set_hash_key};
pub use limits::{PackLimit, Packing};
pub use list::{End, List};
pub use set::Set;
pub use sorted_set::{LexBound, SortedSet};
pub use table::{Item, SCAN_BITS, Table};
pub use value::{Collection, Value};
