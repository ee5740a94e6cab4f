//! The proxy beside twemproxy and Predixy.

pub mod cost;
pub mod latency;
pub mod scale;
mod setups;
