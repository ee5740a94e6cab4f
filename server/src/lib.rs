//! The storage server.

pub mod allocator;
pub mod args;
pub mod commands;
pub mod config;
pub mod db;
pub mod disk;
pub mod error;
pub mod failover;
pub mod insight;
pub mod moves;
pub mod rdb;
