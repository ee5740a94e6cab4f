//! Commands about hashes.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "hash", category: HASH, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("hdel", -3).key(1, RW | DELETE).write().fast()
        .about("2.0.0", "key field...", "Deletes fields."),
    command("hexists", 3).key(1, RO).read().fast()
        .about("2.0.0", "key field", "Says whether a field exists."),
    command("hget", 3).key(1, RO | ACCESS).read().fast()
        .about("2.0.0", "key field", "Reads a field."),
    command("hgetall", 2).key(1, RO | ACCESS).read()
        .about("2.0.0", "key", "Reads all fields with their values."),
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
    command("hrandfield", -2).key(1, RO | ACCESS).read()
        .about("6.2.0", "key [count [WITHVALUES]]", "Picks fields at random."),
    command("hscan", -3).key(1, RO | ACCESS).read()
        .about("2.8.0", "key cursor [MATCH pattern] [COUNT count]", "Walks the fields, a few at each call."),
    command("hset", -4).key(1, RW | UPDATE).write().grows().fast()
        .about("2.0.0", "key <field value>...", "Sets fields."),
    command("hsetnx", 4).key(1, RW | INSERT).write().grows().fast()
        .about("2.0.0", "key field value", "Sets a field unless it exists."),
    command("hstrlen", 3).key(1, RO).read().fast()
        .about("3.2.0", "key field", "Gives the length of a field's value."),
    command("hvals", 2).key(1, RO | ACCESS).read()
        .about("2.0.0", "key", "Lists the values."),
];
