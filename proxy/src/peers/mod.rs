//! Commands that concern the clients of all proxies. The proxy that gets one asks every proxy, itself too, to do its
//! own share. Until the cluster is of level 2 it asks only itself.

mod answer;
mod ask;

pub use self::answer::routes;
pub use self::ask::{ask_all, count, join, spread_topology};
