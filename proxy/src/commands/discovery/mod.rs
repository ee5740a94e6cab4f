//! For clients that were set up for Sentinel or for Redis Cluster: both are told of the live proxies.

pub mod cluster;
mod nodes;
pub mod sentinel;
