//! Runs requests on one server's data: one Redis, less its sockets, its files and its replicas.
//!
//! ```text
//! request ─▶ gates ─▶ ownership, locks ─▶ handler ─▶ journal ─▶ commit ─▶ log, watches, waiters, outbox
//! ```
//!
//! The [`shard`] keeps the data consistent. The [`engine`] runs commands on it, with the parts that they need: users,
//! scripts, subscriptions, client-side caching and statistics. Whatever the outside must do is an event in the shard's
//! outbox.

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

pub mod access;
pub mod audience;
pub mod backup;
pub mod clock;
pub mod codec;
pub mod engine;
pub mod ids;
pub mod info;
pub mod programs;
pub mod pubsub;
pub mod session;
pub mod shard;
pub mod stats;
pub mod timers;
mod tracking;
