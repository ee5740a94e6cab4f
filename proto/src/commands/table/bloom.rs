//! Commands about Bloom filters, spelled as in RedisBloom.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "bf", category: NO_CATEGORY, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("bf.add", 3).key(1, RW | INSERT).write().grows().fast()
        .about("7.0.0", "key item", "Adds an item, creating the filter if needed."),
    command("bf.card", 2).key(1, RO).read().fast()
        .about("7.0.0", "key", "Counts the items that were added."),
    command("bf.exists", 3).key(1, RO | ACCESS).read().fast()
        .about("7.0.0", "key item", "Says whether an item may have been added."),
    command("bf.info", -2).key(1, RO).read().fast()
        .about("7.0.0", "key [CAPACITY|SIZE|FILTERS|ITEMS|EXPANSION]", "Describes a filter."),
    command("bf.insert", -4).key(1, RW | INSERT).write().grows()
        .about("7.0.0", "key [CAPACITY capacity] [ERROR rate] [EXPANSION factor] [NOCREATE] [NONSCALING] ITEMS item...",
            "Adds items, creating the filter with the given options if needed."),
    command("bf.madd", -3).key(1, RW | INSERT).write().grows()
        .about("7.0.0", "key item...", "Adds several items."),
    command("bf.mexists", -3).key(1, RO | ACCESS).read()
        .about("7.0.0", "key item...", "Says which of the items may have been added."),
    command("bf.reserve", -4).key(1, RW | INSERT).write().grows()
        .about("7.0.0", "key error-rate capacity [EXPANSION factor] [NONSCALING]", "Creates an empty filter."),
];
