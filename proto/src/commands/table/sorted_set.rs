//! Commands about sorted sets.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "sorted-set", category: SORTED_SET, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("bzmpop", -5).counted_keys(2, RW | ACCESS | DELETE).write()
        .across(Across::PopFirst).waits(Timeout::FirstArgument, Awaited::SortedSet)
        .about("7.0.0", "timeout numkeys key... <MIN|MAX> [COUNT count]", "ZMPOP that waits for a member."),
    command("bzpopmax", -3).keys(1, LAST - 1, 1, RW | ACCESS | DELETE).write().no_script().fast()
        .across(Across::PopFirst).waits(Timeout::LastArgument, Awaited::SortedSet)
        .about("5.0.0", "key... timeout",
            "Pops the highest member of the first non-empty sorted set, waiting for one."),
    command("bzpopmin", -3).keys(1, LAST - 1, 1, RW | ACCESS | DELETE).write().no_script().fast()
        .across(Across::PopFirst).waits(Timeout::LastArgument, Awaited::SortedSet)
        .about("5.0.0", "key... timeout", "Pops the lowest member of the first non-empty sorted set, waiting for one."),
    command("zadd", -4).key(1, RW | UPDATE).write().grows().fast()
        .about("1.2.0", "key [NX|XX] [GT|LT] [CH] [INCR] <score member>...", "Adds members or changes their scores."),
    command("zcard", 2).key(1, RO).read().fast()
        .about("1.2.0", "key", "Counts a sorted set's members."),
    command("zcount", 4).key(1, RO | ACCESS).read().fast()
        .about("2.0.0", "key min max", "Counts the members between two scores."),
    command("zdiff", -3).counted_keys(1, RO | ACCESS).read()
        .about("6.2.0", "numkeys key... [WITHSCORES]", "Lists the members of the first sorted set that no other has."),
    command("zdiffstore", -4).key(1, OW | UPDATE).counted_keys(2, RO | ACCESS).write().grows()
        .about("6.2.0", "destination numkeys key...", "Stores the result of ZDIFF."),
    command("zincrby", 4).key(1, RW | ACCESS | UPDATE).write().grows().fast()
        .about("1.2.0", "key increment member", "Adds to a member's score."),
    command("zinter", -3).counted_keys(1, RO | ACCESS).read()
        .about("6.2.0", "numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM|MIN|MAX|COUNT>] [WITHSCORES]",
            "Lists the members that all the sorted sets have, combining scores."),
    command("zintercard", -3).counted_keys(1, RO | ACCESS).read()
        .about("7.0.0", "numkeys key... [LIMIT limit]", "Counts the members that all the sorted sets have."),
    command("zinterstore", -4).key(1, OW | UPDATE).counted_keys(2, RO | ACCESS).write().grows()
        .about("2.0.0", "destination numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM|MIN|MAX|COUNT>]",
            "Stores the result of ZINTER."),
    command("zlexcount", 4).key(1, RO | ACCESS).read().fast()
        .about("2.8.9", "key min max", "Counts the members between two strings."),
    command("zmpop", -4).counted_keys(1, RW | ACCESS | DELETE).write().across(Across::PopFirst)
        .about("7.0.0", "numkeys key... <MIN|MAX> [COUNT count]",
            "Pops the lowest or highest members of the first non-empty sorted set."),
    command("zmscore", -3).key(1, RO | ACCESS).read().fast()
        .about("6.2.0", "key member...", "Reads the scores of several members."),
    command("zpopmax", -2).key(1, RW | ACCESS | DELETE).write().fast()
        .about("5.0.0", "key [count]", "Pops the highest members."),
    command("zpopmin", -2).key(1, RW | ACCESS | DELETE).write().fast()
        .about("5.0.0", "key [count]", "Pops the lowest members."),
    command("zrandmember", -2).key(1, RO | ACCESS).read()
        .about("6.2.0", "key [count [WITHSCORES]]", "Picks members of a sorted set at random."),
    command("zrange", -4).key(1, RO | ACCESS).read()
        .about("1.2.0", "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Reads the members between two ranks, scores or strings."),
    command("zrangebylex", -4).key(1, RO | ACCESS).read()
        .about("2.8.9", "key min max [LIMIT offset count]", "Reads the members between two strings."),
    command("zrangebyscore", -4).key(1, RO | ACCESS).read()
        .about("1.0.5", "key min max [WITHSCORES] [LIMIT offset count]", "Reads the members between two scores."),
    command("zrangestore", -5).key(1, OW | UPDATE).key(2, RO | ACCESS).write().grows()
        .about("6.2.0", "dst src min max [BYSCORE|BYLEX] [REV] [LIMIT offset count]", "Stores the result of ZRANGE."),
    command("zrank", -3).key(1, RO | ACCESS).read().fast()
        .about("2.0.0", "key member [WITHSCORE]", "Gives a member's rank, counted from the lowest."),
    command("zrem", -3).key(1, RW | DELETE).write().fast()
        .about("1.2.0", "key member...", "Removes members of a sorted set."),
    command("zremrangebylex", 4).key(1, RW | DELETE).write()
        .about("2.8.9", "key min max", "Removes the members between two strings."),
    command("zremrangebyrank", 4).key(1, RW | DELETE).write()
        .about("2.0.0", "key start stop", "Removes the members between two ranks."),
    command("zremrangebyscore", 4).key(1, RW | DELETE).write()
        .about("1.2.0", "key min max", "Removes the members between two scores."),
    command("zrevrange", -4).key(1, RO | ACCESS).read()
        .about("1.2.0", "key start stop [WITHSCORES]", "Reads the members between two ranks, highest first."),
    command("zrevrangebylex", -4).key(1, RO | ACCESS).read()
        .about("2.8.9", "key max min [LIMIT offset count]", "Reads the members between two strings, highest first."),
    command("zrevrangebyscore", -4).key(1, RO | ACCESS).read()
        .about("2.2.0", "key max min [WITHSCORES] [LIMIT offset count]",
            "Reads the members between two scores, highest first."),
    command("zrevrank", -3).key(1, RO | ACCESS).read().fast()
        .about("2.0.0", "key member [WITHSCORE]", "Gives a member's rank, counted from the highest."),
    command("zscan", -3).key(1, RO | ACCESS).read()
        .about("2.8.0", "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
            "Walks members and scores, a few at each call."),
    command("zscore", 3).key(1, RO | ACCESS).read().fast()
        .about("1.2.0", "key member", "Reads a member's score."),
    command("zunion", -3).counted_keys(1, RO | ACCESS).read()
        .about("6.2.0", "numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM|MIN|MAX|COUNT>] [WITHSCORES]",
            "Lists the members that any of the sorted sets has, combining scores."),
    command("zunionstore", -4).key(1, OW | UPDATE).counted_keys(2, RO | ACCESS).write().grows()
        .about("2.0.0", "destination numkeys key... [WEIGHTS weight...] [AGGREGATE <SUM|MIN|MAX|COUNT>]",
            "Stores the result of ZUNION."),
];
