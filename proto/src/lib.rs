//! The vocabulary that Kiloslot's processes share.

pub mod acl;
pub mod across;
pub mod buffer;
pub mod client;
pub mod commands;
pub mod control;
pub mod directive;
pub mod failover;
pub mod glob;
pub mod insight;
pub mod latency;
pub mod link;
pub mod number;
pub mod printable;
pub mod protections;
pub mod resp;
pub mod secret;
pub mod session;
pub mod slot;
pub mod stats;
pub mod text;
pub mod topology;
pub mod tracking;
