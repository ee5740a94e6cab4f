//! The proxy: it takes Redis clients and sends their requests to the groups that own the keys.
//!
//! Each core runs one [`worker`], a loop that shares nothing with the others. A request takes one of three ways:
//!
//! ```text
//!                        ┌─ keys in one group, MGET ─▶ pipeline ──▶ shared link ─┐ in order, many at once
//!  client ─▶ dispatch ───┼─ all else for servers ────▶ errand ────▶ call links ──┤ one at a time for each client
//!    ▲                   └─ PING, SELECT, CLIENT ────▶ commands ─────────────────┤
//!    └───────────────────────────────── replies ◀────────────────────────────────┘
//! ```
//!
//! The [`pipeline`] is the hot path: it takes no lock and allocates nothing. An [`errand`] is an `async fn` that the
//! worker polls, for commands that take several steps. Beside the workers, [`control`] follows the coordinator.

mod alarm;
mod client;
mod commands;
mod config;
mod control;
mod dispatch;
mod errand;
mod failure;
mod link;
mod monitor;
mod net;
mod options;
mod pace;
mod pipeline;
mod routes;
mod shared;
mod stats;
mod subscriptions;
mod view;
mod worker;

pub use control::run;
pub use options::Options;
