//! Commands about Kiloslot's 1,024 slots, spelled as in Codis.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "slots", category: NO_CATEGORY, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("slotshashkey", -1).any_state().fast().category(KEYSPACE)
        .about("7.0.0", "[name...]", "Gives the slot of each key name."),
    command("slotsinfo", -1).read().category(KEYSPACE).whole_keyspace(Across::Split(Join::Concatenate))
        .about("7.0.0", "[start [count]]", "Counts the keys in each slot that has any."),
    command("slotsscan", -3).read().category(KEYSPACE).whole_keyspace(Across::AtSlot)
        .about("7.0.0", "slot cursor [COUNT count]", "Walks one slot's keys, a few at each call."),
];
