//! A server's keys: the commands on them, the formats in which they are stored, and the settings that shape both.
//!
//! Nothing here knows of clients, logs, groups or replicas.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod allocator;
pub mod args;
pub mod commands;
pub mod config;
pub mod db;
pub mod error;
pub mod pieces;
pub mod rdb;
pub mod usage;
