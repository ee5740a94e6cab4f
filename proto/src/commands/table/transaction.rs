//! Commands about transactions.

use crate::commands::builder::*;

pub const FAMILY: Family =
    Family { name: "transactions", category: TRANSACTION, flags: Flags::ABOUT_PROCESS, rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("discard", 1).no_script().any_state().fast().while_busy().control(Control::Discard)
        .about("2.0.0", "", "Drops the queued commands."),
    command("exec", 1).no_script().any_state().skip_slowlog().control(Control::Exec)
        .about("1.2.0", "", "Runs the queued commands as one step."),
    command("multi", 1).no_script().any_state().fast().while_busy().control(Control::Multi)
        .about("1.2.0", "", "Starts queuing commands for EXEC."),
    command("unwatch", 1).no_script().any_state().fast().while_busy().control(Control::Unwatch)
        .about("2.2.0", "", "Stops watching keys."),
    command("watch", -2).keys(1, LAST, 1, RO).no_script().any_state().fast().while_busy().control(Control::Watch)
        .about("2.2.0", "key...", "Makes the next EXEC fail if any of the keys changes."),
];
