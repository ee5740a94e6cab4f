//! Commands about strings.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "string", category: STRING, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("append", 3).key(1, RW | INSERT).write().grows().fast()
        .about("2.0.0", "key value", "Adds bytes to the end of a string."),
    command("decr", 2).key(1, RW | ACCESS | UPDATE).write().grows().fast()
        .about("1.0.0", "key", "Subtracts one."),
    command("decrby", 3).key(1, RW | ACCESS | UPDATE).write().grows().fast()
        .about("1.0.0", "key decrement", "Subtracts an integer."),
    command("delex", -2).key(1, RW | DELETE | VARIABLE).write().fast().second_level()
        .about("8.4.0", "key [IFEQ comparison-value|IFNE comparison-value|IFDEQ digest|IFDNE digest]",
            "Deletes a key, with an optional condition on its string."),
    command("delifeq", 3).key(1, RM | DELETE).write().fast().second_level()
        .about("9.0.0", "key comparison-value", "Deletes a string if it has a given value."),
    command("digest", 2).key(1, RO | ACCESS).read().fast().second_level()
        .about("8.4.0", "key", "Gives a string's XXH3 hash."),
    command("get", 2).key(1, RO | ACCESS).read().fast()
        .about("1.0.0", "key", "Reads a string."),
    command("getdel", 2).key(1, RW | ACCESS | DELETE).write().fast()
        .about("6.2.0", "key", "Reads a string and deletes it."),
    command("getex", -2).key(1, RW | ACCESS | UPDATE).write().fast()
        .about("6.2.0", "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST]",
            "Reads a string and changes its expiry."),
    command("getrange", 4).key(1, RO | ACCESS).read()
        .about("2.4.0", "key start end", "Reads a part of a string."),
    command("getset", 3).key(1, RW | ACCESS | UPDATE).write().grows().fast()
        .about("1.0.0", "key value", "Replaces a string and gives the old one."),
    command("incr", 2).key(1, RW | ACCESS | UPDATE).write().grows().fast()
        .about("1.0.0", "key", "Adds one."),
    command("incrby", 3).key(1, RW | ACCESS | UPDATE).write().grows().fast()
        .about("1.0.0", "key increment", "Adds an integer."),
    command("incrbyfloat", 3).key(1, RW | ACCESS | UPDATE).write().grows().fast()
        .about("2.6.0", "key increment", "Adds a decimal number."),
    command("increx", -2).key(1, RW | ACCESS | UPDATE).write().grows().fast().second_level()
        .about("8.8.0", "key [BYFLOAT float|BYINT increment] [SATURATE] [LBOUND bound] [UBOUND bound] \
            [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST] [ENX]",
            "Adds a number within bounds, with an optional expiry."),
    command("lcs", -3).keys(1, 2, 1, RO | ACCESS).read()
        .about("7.0.0", "key1 key2 [LEN] [IDX] [MINMATCHLEN len] [WITHMATCHLEN]",
            "Finds the longest common subsequence of two strings."),
    command("mget", -2).keys(1, LAST, 1, RO | ACCESS).read().fast().across(Across::Split(Join::ByKey))
        .about("1.0.0", "key...", "Reads several strings."),
    command("mset", -3).keys(1, LAST, 2, OW | UPDATE).write().grows().across(Across::Split(Join::First))
        .about("1.0.1", "<key value>...", "Sets several strings."),
    command("msetex", -4).counted_pairs(1, OW | UPDATE).write().grows().second_level().across(Across::SetWithOptions)
        .deadline(Deadline::AfterPairs)
        .about("8.4.0", "numkeys <key value>... [NX|XX] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT \
            unix-time-milliseconds|KEEPTTL]",
            "Sets several strings, with an optional condition and expiry."),
    command("msetnx", -3).keys(1, LAST, 2, OW | INSERT).write().grows().across(Across::SetIfNone)
        .about("1.0.1", "<key value>...", "Sets several strings unless any of the keys exists."),
    command("psetex", 4).key(1, OW | UPDATE).write().grows()
        .about("2.6.0", "key milliseconds value", "Sets a string that expires after some milliseconds."),
    command("set", -3).key(1, RW | ACCESS | UPDATE | VARIABLE).write().grows().deadline(Deadline::PxatOption)
        .about("1.0.0", "key value [NX|XX|IFEQ comparison-value|IFNE comparison-value|IFDEQ digest|IFDNE digest] [GET] \
            [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
            "Sets a string, with an optional condition and expiry."),
    command("setex", 4).key(1, OW | UPDATE).write().grows()
        .about("2.0.0", "key seconds value", "Sets a string that expires after some seconds."),
    command("setnx", 3).key(1, OW | INSERT).write().grows().fast()
        .about("1.0.0", "key value", "Sets a string unless the key exists."),
    command("setrange", 4).key(1, RW | UPDATE).write().grows()
        .about("2.2.0", "key offset value", "Overwrites a part of a string."),
    command("strlen", 2).key(1, RO).read().fast()
        .about("2.2.0", "key", "Gives a string's length."),
    command("substr", 4).key(1, RO | ACCESS).read()
        .about("1.0.0", "key start end", "The older name of GETRANGE."),
];
