//! The storage server: an engine, with its clients, its files, its replicas and its part in a cluster.
//!
//! Each module uses only those listed before it, and docs/architecture.md says what each may touch. A module is public
//! only where the binary or the fuzz targets need it.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

// What any part may use.
mod cluster;
#[expect(clippy::disallowed_methods, clippy::disallowed_types, reason = "this is about the real process")]
mod daemon;
mod mailbox;
mod member;
mod net;

// The parts around the engine.
pub mod disk;

mod replication;

mod failover;

mod moves;
mod transactions;

// What looks at several of them.
mod admin;
mod insight;
mod links;

mod peers;

mod node;

// The loop.
mod server;

mod start;

pub use daemon::SetLogLevel;
pub use kiloslot_data::{allocator, args, commands, config, db, error, pieces, rdb, usage};
pub use start::{run, run_embedded};
