//! Moving slots to another group.

mod ledger;

pub use ledger::{Ledger, Stage};
