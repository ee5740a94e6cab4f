//! Commands about lists.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "list", category: LIST, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("blmove", 6).key(1, RW | ACCESS | DELETE).key(2, RW | INSERT).write().grows().no_script()
        .across(Across::MoveElement { names_ends: true }).waits(Timeout::LastArgument, Awaited::List)
        .about("6.2.0", "source destination <LEFT|RIGHT> <LEFT|RIGHT> timeout", "LMOVE that waits for an element."),
    command("blmpop", -5).counted_keys(2, RW | ACCESS | DELETE).write()
        .across(Across::PopFirst).waits(Timeout::FirstArgument, Awaited::List)
        .about("7.0.0", "timeout numkeys key... <LEFT|RIGHT> [COUNT count]", "LMPOP that waits for an element."),
    command("blpop", -3).keys(1, LAST - 1, 1, RW | ACCESS | DELETE).write().no_script()
        .across(Across::PopFirst).waits(Timeout::LastArgument, Awaited::List)
        .about("2.0.0", "key... timeout", "Pops the head of the first non-empty list, waiting for one."),
    command("brpop", -3).keys(1, LAST - 1, 1, RW | ACCESS | DELETE).write().no_script()
        .across(Across::PopFirst).waits(Timeout::LastArgument, Awaited::List)
        .about("2.0.0", "key... timeout", "Pops the tail of the first non-empty list, waiting for one."),
    command("brpoplpush", 4).key(1, RW | ACCESS | DELETE).key(2, RW | INSERT).write().grows().no_script()
        .across(Across::MoveElement { names_ends: false }).waits(Timeout::LastArgument, Awaited::List)
        .about("2.2.0", "source destination timeout", "RPOPLPUSH that waits for an element."),
    command("lindex", 3).key(1, RO | ACCESS).read()
        .about("1.0.0", "key index", "Reads the element at an index."),
    command("linsert", 5).key(1, RW | INSERT).write().grows()
        .about("2.2.0", "key <BEFORE|AFTER> pivot element", "Inserts an element next to another."),
    command("llen", 2).key(1, RO).read().fast()
        .about("1.0.0", "key", "Counts a list's elements."),
    command("lmove", 5).key(1, RW | ACCESS | DELETE).key(2, RW | INSERT).write().grows()
        .across(Across::MoveElement { names_ends: true })
        .about("6.2.0", "source destination <LEFT|RIGHT> <LEFT|RIGHT>",
            "Pops an element from one list and pushes it onto another."),
    command("lmpop", -4).counted_keys(1, RW | ACCESS | DELETE).write().across(Across::PopFirst)
        .about("7.0.0", "numkeys key... <LEFT|RIGHT> [COUNT count]", "Pops elements from the first non-empty list."),
    command("lpop", -2).key(1, RW | ACCESS | DELETE).write().fast()
        .about("1.0.0", "key [count]", "Pops elements from the head."),
    command("lpos", -3).key(1, RO | ACCESS).read()
        .about("6.0.6", "key element [RANK rank] [COUNT num-matches] [MAXLEN len]", "Finds the indexes of an element."),
    command("lpush", -3).key(1, RW | INSERT).write().grows().fast()
        .about("1.0.0", "key element...", "Pushes elements onto the head."),
    command("lpushx", -3).key(1, RW | INSERT).write().grows().fast()
        .about("2.2.0", "key element...", "Pushes elements onto the head of a list that exists."),
    command("lrange", 4).key(1, RO | ACCESS).read()
        .about("1.0.0", "key start stop", "Reads the elements between two indexes."),
    command("lrem", 4).key(1, RW | DELETE).write()
        .about("1.0.0", "key count element", "Removes elements equal to a value."),
    command("lset", 4).key(1, RW | UPDATE).write().grows()
        .about("1.0.0", "key index element", "Replaces the element at an index."),
    command("ltrim", 4).key(1, RW | DELETE).write()
        .about("1.0.0", "key start stop", "Keeps only the elements between two indexes."),
    command("rpop", -2).key(1, RW | ACCESS | DELETE).write().fast()
        .about("1.0.0", "key [count]", "Pops elements from the tail."),
    command("rpoplpush", 3).key(1, RW | ACCESS | DELETE).key(2, RW | INSERT).write().grows()
        .across(Across::MoveElement { names_ends: false })
        .about("1.2.0", "source destination", "Moves one list's tail to the head of another."),
    command("rpush", -3).key(1, RW | INSERT).write().grows().fast()
        .about("1.0.0", "key element...", "Pushes elements onto the tail."),
    command("rpushx", -3).key(1, RW | INSERT).write().grows().fast()
        .about("2.2.0", "key element...", "Pushes elements onto the tail of a list that exists."),
];
