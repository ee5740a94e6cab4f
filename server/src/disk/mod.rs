//! Keeping the data on disk: snapshots and the append-only file.

pub mod aof;
mod check;
pub mod files;
pub mod job;
pub mod record;

pub use check::check;
pub use files::Draft;
