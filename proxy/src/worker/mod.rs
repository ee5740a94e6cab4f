//! One core's loop, the only code that knows all the parts.

mod figures;
mod messages;
mod passes;

pub use self::passes::{Setup, run};
