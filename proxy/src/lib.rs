//! The proxy: it takes Redis clients and sends their requests to the groups that own the keys.
//!
//! Each core runs one [`worker`], a loop over parts that share nothing with other workers' but messages. Each part uses
//! only those to its right:
//!
//! ```text
//!  worker ─▶ dispatch ─▶ commands ─▶ pushes ─▶ clients
//!               │            └─────▶ tasks ──┐
//!               └──────▶ scheduler ──────────┴─▶ routes ─▶ links
//! ```
//!
//! The [`scheduler`] is the hot path: it takes no lock and allocates nothing. [`tasks`] are the slow path. Beside the
//! workers, [`control`] follows the coordinator. docs/architecture.md says what each part may touch.

mod acceptor;
mod census;
mod clients;
mod clock;
mod commands;
mod config;
mod control;
mod directory;
mod dispatch;
mod eviction;
mod failure;
mod figures;
mod ids;
mod links;
mod mail;
mod monitor;
mod net;
mod options;
mod peers;
mod process;
mod pushes;
mod rate_limit;
mod routes;
mod scheduler;
mod scripts;
mod session;
mod stats;
mod tasks;
mod value;
mod view;
mod worker;

pub use control::run;
pub use options::Options;
