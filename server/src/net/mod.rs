//! Listeners and connections: reading requests, and holding and writing replies.
//!
//! Nothing is written until the end of a pass, so each connection costs one system call for all its replies, and the
//! disk and the replicas get the pass's writes before any client hears of them.

mod clients;
mod connection;
mod flush;
mod listen;
mod memory;
mod serve;
mod tls;

pub use clients::{Clients, Traffic};
pub use connection::{Connection, Detached};
pub use listen::Listeners;
pub use serve::{Requests, serve};
