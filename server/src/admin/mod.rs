//! The commands that are about the server as a whole. Each is given the parts that it looks at.

pub mod clients;
pub mod config;
pub mod debug;
pub mod info;
pub mod memory;
pub mod rates;
pub mod shutdown;
