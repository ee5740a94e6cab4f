//! Commands about HyperLogLog counters.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "hyperloglog", category: HYPERLOGLOG, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("pfadd", -2).key(1, RW | INSERT).write().grows().fast()
        .about("2.8.9", "key [element...]", "Adds elements to a HyperLogLog counter."),
    command("pfcount", -2).keys(1, LAST, 1, RW | ACCESS).read().may_replicate()
        .about("2.8.9", "key...", "Estimates the number of distinct elements in counters."),
    command("pfdebug", 3).key(2, RW | ACCESS).write().grows().admin()
        .about("2.8.9", "subcommand key", "Inspects a counter's registers."),
    command("pfmerge", -2).key(1, RW | ACCESS | INSERT).keys(2, LAST, 1, RO | ACCESS).write().grows()
        .about("2.8.9", "destkey sourcekey...", "Merges counters into one."),
    command("pfselftest", 1).admin()
        .about("2.8.9", "", "Checks the HyperLogLog implementation."),
];
