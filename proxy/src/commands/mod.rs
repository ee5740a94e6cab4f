//! What the proxy does with each command that it does not simply forward.

pub mod access;
mod admin;
mod audit;
mod blocking;
mod clients;
mod config;
mod connection;
mod discovery;
mod escalated;
mod functions;
mod handler;
mod hot_keys;
mod info;
mod keyspace;
mod latency;
mod plans;
pub mod probes;
mod pubsub;
mod scripts;
mod snapshot;
pub mod transaction;

pub use self::escalated::run_escalated;
pub use self::handler::{Completion, Env};
pub use self::plans::{Plan, Plans};
