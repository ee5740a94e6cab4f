//! Commands about sets.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "set", category: SET, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("sadd", -3).key(1, RW | INSERT).write().grows().fast()
        .about("1.0.0", "key member...", "Adds members."),
    command("scard", 2).key(1, RO).read().fast()
        .about("1.0.0", "key", "Counts a set's members."),
    command("sdiff", -2).keys(1, LAST, 1, RO | ACCESS).read()
        .about("1.0.0", "key...", "Lists the members of the first set that no other has."),
    command("sdiffstore", -3).key(1, OW | UPDATE).keys(2, LAST, 1, RO | ACCESS).write().grows()
        .about("1.0.0", "destination key...", "Stores the result of SDIFF."),
    command("sinter", -2).keys(1, LAST, 1, RO | ACCESS).read()
        .about("1.0.0", "key...", "Lists the members that all the sets have."),
    command("sintercard", -3).counted_keys(1, RO | ACCESS).read()
        .about("7.0.0", "numkeys key... [LIMIT limit]", "Counts the members that all the sets have."),
    command("sinterstore", -3).key(1, RW | UPDATE).keys(2, LAST, 1, RO | ACCESS).write().grows()
        .about("1.0.0", "destination key...", "Stores the result of SINTER."),
    command("sismember", 3).key(1, RO).read().fast()
        .about("1.0.0", "key member", "Says whether a set has a member."),
    command("smembers", 2).key(1, RO | ACCESS).read()
        .about("1.0.0", "key", "Lists a set's members."),
    command("smismember", -3).key(1, RO | ACCESS).read().fast()
        .about("6.2.0", "key member...", "Says which of the members a set has."),
    command("smove", 4).key(1, RW | ACCESS | DELETE).key(2, RW | INSERT).write().fast().across(Across::MoveMember)
        .about("1.0.0", "source destination member", "Moves a member to another set."),
    command("spop", -2).key(1, RW | ACCESS | DELETE).write().fast()
        .about("1.0.0", "key [count]", "Removes members at random."),
    command("srandmember", -2).key(1, RO | ACCESS).read()
        .about("1.0.0", "key [count]", "Picks members at random."),
    command("srem", -3).key(1, RW | DELETE).write().fast()
        .about("1.0.0", "key member...", "Removes members."),
    command("sscan", -3).key(1, RO | ACCESS).read()
        .about("2.8.0", "key cursor [MATCH pattern] [COUNT count]", "Walks a set's members, a few at each call."),
    command("sunion", -2).keys(1, LAST, 1, RO | ACCESS).read()
        .about("1.0.0", "key...", "Lists the members that any of the sets has."),
    command("sunionstore", -3).key(1, OW | UPDATE).keys(2, LAST, 1, RO | ACCESS).write().grows()
        .about("1.0.0", "destination key...", "Stores the result of SUNION."),
];
