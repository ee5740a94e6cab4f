//! Makes one Redis of a cluster's groups: one moment of their snapshots, and one log of their logs.
//!
//! ```text
//! primaries ─link─▶ snapshots ─▶ cut ──────▶ the keys of one moment ─┐
//!                   logs ──────▶ timeline ─▶ the writes after it ────┴─▶ replay ─▶ the keys of a later moment
//! ```
//!
//! Only `link` and `whole` do I/O.

pub mod cut;
pub mod link;
pub mod replay;
pub mod timeline;
pub mod whole;
