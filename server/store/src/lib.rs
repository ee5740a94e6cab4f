//! The storage server's copy-on-write data structures.

mod hashing;
pub mod table;

pub use hashing::{hash_of, prefetch, set_hash_key};
pub use table::{Item, SCAN_BITS, Table};
