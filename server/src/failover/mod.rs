//! A server's part in failover: its role, the in-sync set and the read lease.
//!
//! ```text
//!              topology ──▶ ┌────────┐ ──▶ duty      (lead, follow or wait)
//!    leases given and got ──▶ │ Member │ ──▶ gate      (which replies may leave)
//!  replicas' acknowledgements ─▶ └────────┘ ──▶ proposal  (a swap that changes the in-sync set)
//! ```
//!
//! The [`Member`](crate::member::Member) has the rules, with no I/O and no clock in it. [`Agent`] connects it to other
//! processes, and [`Failover`] to the shard.

mod agent;
mod duty;
mod hand_over;

pub use agent::{Agent, Event};
pub use duty::{Activity, Failover};
