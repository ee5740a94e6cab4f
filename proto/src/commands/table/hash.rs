//! Commands about hashes.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "hash", category: HASH, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("hdel", -3).key(1, RW | DELETE).write().fast()
        .about("2.0.0", "key field...", "Deletes fields."),
    command("hexists", 3).key(1, RO).read().fast()
        .about("2.0.0", "key field", "Says whether a field exists."),
    command("hexpire", -6).key(1, RW | UPDATE).write().fast().second_level()
        .about("7.4.0", "key seconds [NX|XX|GT|LT] FIELDS numfields field...",
            "Makes fields expire after some seconds."),
    command("hexpireat", -6).key(1, RW | UPDATE).write().fast().second_level()
        .about("7.4.0", "key unix-time-seconds [NX|XX|GT|LT] FIELDS numfields field...",
            "Makes fields expire at a Unix time in seconds."),
    command("hexpiretime", -5).key(1, RO | ACCESS).read().fast().second_level()
        .about("7.4.0", "key FIELDS numfields field...", "Gives the Unix times, in seconds, at which fields expire."),
    command("hget", 3).key(1, RO | ACCESS).read().fast()
        .about("2.0.0", "key field", "Reads a field."),
    command("hgetall", 2).key(1, RO | ACCESS).read()
        .about("2.0.0", "key", "Reads all fields with their values."),
    command("hgetdel", -5).key(1, RW | ACCESS | DELETE).write().fast().second_level()
        .about("8.0.0", "key FIELDS numfields field...", "Reads fields and deletes them."),
    command("hgetex", -5).key(1, RW | ACCESS | UPDATE).write().fast().second_level()
        .about("8.0.0", "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT \
            unix-time-milliseconds|PERSIST] FIELDS numfields field...",
            "Reads fields and changes their expiry."),
    command("hincrby", 4).key(1, RW | ACCESS | UPDATE).write().grows().fast()
        .about("2.0.0", "key field increment", "Adds an integer to a field."),
    command("hincrbyfloat", 4).key(1, RW | ACCESS | UPDATE).write().grows().fast()
        .about("2.6.0", "key field increment", "Adds a decimal number to a field."),
    command("hkeys", 2).key(1, RO | ACCESS).read()
        .about("2.0.0", "key", "Lists the fields."),
    command("hlen", 2).key(1, RO).read().fast()
        .about("2.0.0", "key", "Counts the fields."),
    command("hmget", -3).key(1, RO | ACCESS).read().fast()
        .about("2.0.0", "key field...", "Reads several fields."),
    command("hmset", -4).key(1, RW | UPDATE).write().grows().fast()
        .about("2.0.0", "key <field value>...", "The older form of HSET, which replies OK."),
    command("hpersist", -5).key(1, RW | UPDATE).write().fast().second_level()
        .about("7.4.0", "key FIELDS numfields field...", "Keeps fields from expiring."),
    command("hpexpire", -6).key(1, RW | UPDATE).write().fast().second_level()
        .about("7.4.0", "key milliseconds [NX|XX|GT|LT] FIELDS numfields field...",
            "Makes fields expire after some milliseconds."),
    command("hpexpireat", -6).key(1, RW | UPDATE).write().fast().second_level().deadline(Deadline::OfFields)
        .about("7.4.0", "key unix-time-milliseconds [NX|XX|GT|LT] FIELDS numfields field...",
            "Makes fields expire at a Unix time in milliseconds."),
    command("hpexpiretime", -5).key(1, RO | ACCESS).read().fast().second_level()
        .about("7.4.0", "key FIELDS numfields field...",
            "Gives the Unix times, in milliseconds, at which fields expire."),
    command("hpttl", -5).key(1, RO | ACCESS).read().fast().second_level()
        .about("7.4.0", "key FIELDS numfields field...", "Gives the milliseconds until fields expire."),
    command("hrandfield", -2).key(1, RO | ACCESS).read()
        .about("6.2.0", "key [count [WITHVALUES]]", "Picks fields at random."),
    command("hscan", -3).key(1, RO | ACCESS).read()
        .about("2.8.0", "key cursor [MATCH pattern] [COUNT count] [NOVALUES]", "Walks the fields, a few at each call."),
    command("hset", -4).key(1, RW | UPDATE).write().grows().fast()
        .about("2.0.0", "key <field value>...", "Sets fields."),
    command("hsetex", -6).key(1, RW | UPDATE).write().grows().fast().second_level().deadline(Deadline::BesidePairs)
        .about("8.0.0", "key [NX|XX] [FNX|FXX] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT \
            unix-time-milliseconds|KEEPTTL] FIELDS numfields <field value>...",
            "Sets fields, with an optional condition and expiry."),
    command("hsetnx", 4).key(1, RW | INSERT).write().grows().fast()
        .about("2.0.0", "key field value", "Sets a field unless it exists."),
    command("hstrlen", 3).key(1, RO).read().fast()
        .about("3.2.0", "key field", "Gives the length of a field's value."),
    command("httl", -5).key(1, RO | ACCESS).read().fast().second_level()
        .about("7.4.0", "key FIELDS numfields field...", "Gives the seconds until fields expire."),
    command("hvals", 2).key(1, RO | ACCESS).read()
        .about("2.0.0", "key", "Lists the values."),
];
