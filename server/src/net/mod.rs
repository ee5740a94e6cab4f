//! Sockets, and the loop that turns their bytes into calls of the engine.
//!
//! ```text
//! poll ─▶ mail ─▶ connections: read, scan a batch, prefetch its keys, run it ─▶ calls ─▶ timers ─▶ log ─▶ write
//! ```
//!
//! Nothing is written until the end of a pass, so each connection costs one system call for all its replies, and the
//! disk and the replicas get the pass's writes before any client hears of them.

mod clients;
mod connection;
mod event_loop;
mod listen;
mod memory;
mod serve;
mod tls;

pub use clients::{Clients, ConnectionId};
pub use connection::{Connection, Detached};
pub use listen::Listeners;
