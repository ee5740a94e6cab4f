//! Commands about strings used as bitmaps.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "bitmap", category: BITMAP, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("bitcount", -2).key(1, RO | ACCESS).read()
        .about("2.6.0", "key [start end [BYTE|BIT]]", "Counts the set bits in a string or a part of it."),
    command("bitfield", -2).key(1, RW | ACCESS | UPDATE | VARIABLE).write().grows()
        .about("3.2.0", "key [<GET encoding offset|SET encoding offset value|INCRBY encoding offset increment|OVERFLOW \
            <WRAP|SAT|FAIL>>...]",
            "Reads, sets and increments integers packed in a string."),
    command("bitfield_ro", -2).key(1, RO | ACCESS).read().fast()
        .about("6.0.0", "key [<GET encoding offset>...]", "Reads integers packed in a string."),
    command("bitop", -4).key(2, OW | UPDATE).keys(3, LAST, 1, RO | ACCESS).write().grows()
        .about("2.6.0", "<AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE> destkey key...",
            "Combines strings bit by bit and stores the result."),
    command("bitpos", -3).key(1, RO | ACCESS).read()
        .about("2.8.7", "key bit [start [end [BYTE|BIT]]]", "Finds the first bit that has a given value."),
    command("getbit", 3).key(1, RO | ACCESS).read().fast()
        .about("2.2.0", "key offset", "Reads one bit."),
    command("setbit", 4).key(1, RW | ACCESS | UPDATE).write().grows()
        .about("2.2.0", "key offset value", "Sets or clears one bit, growing the string if needed."),
];
