//! A server's part in failover: its role, the in-sync set and the read lease.
//!
//! ```text
//!              topology ──▶ ┌────────┐ ──▶ duty      (lead, follow or wait)
//!    leases given and got ──▶ │ Member │ ──▶ gate      (which replies may leave)
//!  replicas' acknowledgements ─▶ └────────┘ ──▶ proposal  (a swap that changes the in-sync set)
//! ```
//!
//! [`Member`] has no I/O and no clock in it, so that the simulation runs the very same code. [`Agent`]
//! connects it to other processes, and `duty` to the engine.

mod agent;
mod duty;
mod hand_over;
mod in_sync;
mod member;
mod stopwatch;

pub use agent::Agent;
pub use duty::*;
pub use in_sync::{Change, Gate};
pub use member::{Duty, Identity, Member, Proposal};
