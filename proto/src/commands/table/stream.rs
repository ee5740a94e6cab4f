//! Commands about streams.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "stream", category: STREAM, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("xack", -4).key(1, RW | UPDATE).write().fast()
        .about("5.0.0", "key group id...", "Takes entries off a consumer group's pending list."),
    command("xackdel", -6).key(1, RW | UPDATE | DELETE).write().fast().second_level()
        .about("8.2.0", "key group [KEEPREF|DELREF|ACKED] IDS numids id...", "Acknowledges entries and deletes them."),
    command("xadd", -5).key(1, RW | UPDATE).write().grows().fast()
        .about("5.0.0", "key [NOMKSTREAM] [KEEPREF|DELREF|ACKED] [IDMPAUTO pid|IDMP pid iid] \
            [<MAXLEN|MINID> [=|~] threshold [LIMIT count]] <*|id> <field value>...",
            "Appends an entry, and may trim the stream."),
    command("xautoclaim", -6).key(1, RW | DELETE).write().fast()
        .about("6.2.0", "key group consumer min-idle-time start [COUNT count] [JUSTID]",
            "Finds idle pending entries and hands them to a consumer."),
    command("xcfgset", -2).key(1, RW | UPDATE).write().fast().second_level()
        .about("8.6.0", "key [IDMP-DURATION duration] [IDMP-MAXSIZE maxsize]",
            "Sets how long, and how many, idempotent ids a stream remembers."),
    command("xclaim", -6).key(1, RW | UPDATE).write().fast()
        .about("5.0.0",
            "key group consumer min-idle-time id... [IDLE ms] [TIME unix-time-milliseconds] [RETRYCOUNT count] \
            [FORCE] [JUSTID] [LASTID id]",
            "Hands pending entries to a consumer."),
    command("xdel", -3).key(1, RW | DELETE).write().fast()
        .about("5.0.0", "key id...", "Deletes entries."),
    command("xdelex", -5).key(1, RW | DELETE).write().fast().second_level()
        .about("8.2.0", "key [KEEPREF|DELREF|ACKED] IDS numids id...",
            "Deletes entries, with a rule for those that groups still refer to."),
    command("xgroup", -2)
        .about("5.0.0", "", "Commands about consumer groups."),
    command("xgroup|create", -5).key(2, RW | INSERT).write().grows()
        .about("5.0.0", "key groupname <id|$> [MKSTREAM] [ENTRIESREAD entries_read]", "Creates a consumer group."),
    command("xgroup|createconsumer", 5).key(2, RW | INSERT).write().grows()
        .about("6.2.0", "key groupname consumername", "Adds a consumer to a group."),
    command("xgroup|delconsumer", 5).key(2, RW | DELETE).write()
        .about("5.0.0", "key groupname consumername", "Removes a consumer and its pending entries."),
    command("xgroup|destroy", 4).key(2, RW | DELETE).write()
        .about("5.0.0", "key groupname", "Deletes a consumer group."),
    command("xgroup|help", 2).any_state().describes()
        .about("5.0.0", "", "Lists the subcommands."),
    command("xgroup|setid", -5).key(2, RW | UPDATE).write()
        .about("5.0.0", "key groupname <id|$> [ENTRIESREAD entries_read]", "Sets the entry after which a group reads."),
    command("xidmprecord", 5).key(1, RW | UPDATE).write().grows().fast().second_level()
        .about("8.6.2", "key pid iid id", "Remembers a producer's idempotent id for an entry."),
    command("xinfo", -2)
        .about("5.0.0", "", "Commands that inspect streams."),
    command("xinfo|consumers", 4).key(2, RO | ACCESS).read()
        .about("5.0.0", "key groupname", "Describes a group's consumers."),
    command("xinfo|groups", 3).key(2, RO | ACCESS).read()
        .about("5.0.0", "key", "Describes a stream's consumer groups."),
    command("xinfo|help", 2).any_state().describes()
        .about("5.0.0", "", "Lists the subcommands."),
    command("xinfo|stream", -3).key(2, RO | ACCESS).read()
        .about("5.0.0", "key [FULL [COUNT count]]", "Describes a stream."),
    command("xlen", 2).key(1, RO).read().fast()
        .about("5.0.0", "key", "Counts a stream's entries."),
    command("xnack", -7).key(1, RW | UPDATE).write().fast().second_level()
        .about("8.8.0", "key group <SILENT|FAIL|FATAL> IDS numids id... [RETRYCOUNT count] [FORCE]",
            "Releases pending entries, so that any consumer may claim them at once."),
    command("xpending", -3).key(1, RO | ACCESS).read()
        .about("5.0.0", "key group [[IDLE min-idle-time] start end count [consumer]]",
            "Lists, or sums up, entries that were read and not acknowledged."),
    command("xrange", -4).key(1, RO | ACCESS).read()
        .about("5.0.0", "key start end [COUNT count]", "Reads the entries between two ids."),
    command("xread", -4).keys_after("STREAMS", 1, 2, RO | ACCESS).found_by(Finder::Streams).read()
        .across(Across::ReadStreams).waits(Timeout::BlockOption, Awaited::Stream)
        .about("5.0.0", "[COUNT count] [BLOCK milliseconds] STREAMS key... id...",
            "Reads the entries after given ids, and may wait for them."),
    command("xreadgroup", -7).keys_after("STREAMS", 4, 2, RO | ACCESS).found_by(Finder::Streams).write()
        .across(Across::ReadStreams).waits(Timeout::BlockOption, Awaited::AnyChange)
        .about("5.0.0", "GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time] [NOACK] \
            STREAMS key... id...",
            "Reads entries as a group's consumer, and may wait for them."),
    command("xrevrange", -4).key(1, RO | ACCESS).read()
        .about("5.0.0", "key end start [COUNT count]", "Reads the entries between two ids, newest first."),
    command("xsetid", -3).key(1, RW | UPDATE).write().grows().fast()
        .about("5.0.0", "key last-id [ENTRIESADDED entries_added] [MAXDELETEDID max_deleted_entry_id]",
            "Sets a stream's last id and counters."),
    command("xtrim", -4).key(1, RW | DELETE).write()
        .about("5.0.0", "key <MAXLEN|MINID> [=|~] threshold [LIMIT count] [KEEPREF|DELREF|ACKED]",
            "Drops a stream's oldest entries."),
];
