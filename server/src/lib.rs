//! The storage server. docs/architecture.md follows a request through it.
//!
//! A module is public only where the binary, the fuzz targets or a simulation needs it.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod admin;
pub mod allocator;
pub mod args;
mod cluster;
pub mod commands;
pub mod config;
#[expect(clippy::disallowed_methods, clippy::disallowed_types, reason = "this is about the real process")]
mod daemon;
pub mod db;
pub mod disk;
mod engine;
pub mod error;
pub mod failover;
mod insight;
pub mod moves;
mod net;
pub mod rdb;
mod receipts;
mod replication;
mod script;
mod start;
mod transactions;

pub use daemon::SetLogLevel;
pub use start::{run, run_embedded};
