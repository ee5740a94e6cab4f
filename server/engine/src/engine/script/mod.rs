//! Running scripts and functions.

mod local;
mod reading;
mod run;

pub(super) use self::local::run;
pub use self::local::{describe_busy, kill};
pub use self::reading::{possible_tracker, tell_of_no_read};
pub(super) use self::run::flags_of;
pub use self::run::{ScriptRun, logs_for};

#[derive(Default)]
pub(super) struct State {
    /// The script that has made the server busy.
    pub busy: Option<local::Busy>,
    has_warned_of_set_repl: bool,
}
