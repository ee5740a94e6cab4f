//! The storage server.

pub mod admin;
pub mod allocator;
pub mod args;
pub mod cluster;
pub mod commands;
pub mod config;
mod daemon;
pub mod db;
pub mod disk;
pub mod engine;
pub mod error;
pub mod failover;
pub mod insight;
pub mod moves;
pub mod net;
pub mod rdb;
pub mod replication;
pub mod script;
mod start;

pub use daemon::SetLogLevel;
pub use start::run;
pub mod transactions;
