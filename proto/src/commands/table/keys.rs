//! Commands about keys of any type.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "generic", category: NO_CATEGORY, flags: Flags::empty(), rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("copy", -3).key(1, RO | ACCESS).key(2, OW | UPDATE).write().grows().category(KEYSPACE)
        .effect(Effect::Transfer).named_database(NamedDatabase::Option)
        .about("6.2.0", "source destination [DB destination-db] [REPLACE]",
            "Copies a key's value and expiry to another key."),
    command("del", -2).keys(1, LAST, 1, RM | DELETE).write().category(KEYSPACE)
        .across(Across::Split(Join::Sum)).effect(Effect::Delete)
        .about("1.0.0", "key...", "Deletes keys."),
    command("dump", 2).key(1, RO | ACCESS).read().category(KEYSPACE)
        .about("2.6.0", "key", "Serialises a value for RESTORE."),
    command("exists", -2).keys(1, LAST, 1, RO).read().fast().category(KEYSPACE).across(Across::Split(Join::Sum))
        .about("1.0.0", "key...", "Counts how many of the keys exist."),
    command("expire", -3).key(1, RW | UPDATE).write().fast().category(KEYSPACE)
        .about("1.0.0", "key seconds [NX|XX|GT|LT]", "Makes a key expire after some seconds."),
    command("expireat", -3).key(1, RW | UPDATE).write().fast().category(KEYSPACE)
        .about("1.2.0", "key unix-time-seconds [NX|XX|GT|LT]", "Makes a key expire at a Unix time in seconds."),
    command("expiretime", 2).key(1, RO | ACCESS).read().fast().category(KEYSPACE)
        .about("7.0.0", "key", "Gives the Unix time, in seconds, at which a key expires."),
    command("keys", 2).read().category(DANGEROUS | KEYSPACE).whole_keyspace(Across::Split(Join::Concatenate))
        .about("1.0.0", "pattern", "Lists all keys that match a pattern."),
    command("migrate", -6).key(3, RW | ACCESS | DELETE).keys_after("KEYS", -2, 0, RW | ACCESS | DELETE | INCOMPLETE)
        .found_by(Finder::Migrate).write().category(DANGEROUS | KEYSPACE).secrets(Secrets::RemoteLogin)
        .about("2.6.0", "host port <key|\"\"> destination-db timeout [COPY] [REPLACE] [[AUTH password]|[AUTH2 username \
            password]] [KEYS key...]",
            "Sends keys to another server."),
    command("move", 3).key(1, RW | ACCESS | UPDATE).write().fast().category(KEYSPACE)
        .effect(Effect::Transfer).named_database(NamedDatabase::At(2))
        .about("1.0.0", "key db", "Moves a key to another database."),
    command("object", -2)
        .about("2.2.3", "", "Commands that inspect how a value is stored."),
    command("object|encoding", 3).key(2, RO).read().category(KEYSPACE)
        .about("2.2.3", "key", "Names the form in which a value is stored."),
    command("object|freq", 3).key(2, RO).read().category(KEYSPACE)
        .about("4.0.0", "key", "Gives a key's LFU counter."),
    command("object|help", 2).any_state().category(KEYSPACE).describes()
        .about("6.2.0", "", "Lists the subcommands."),
    command("object|idletime", 3).key(2, RO).read().category(KEYSPACE)
        .about("2.2.3", "key", "Gives the seconds since a key was last used."),
    command("object|refcount", 3).key(2, RO).read().category(KEYSPACE)
        .about("2.2.3", "key", "Counts the references to a value."),
    command("persist", 2).key(1, RW | UPDATE).write().fast().category(KEYSPACE)
        .about("2.2.0", "key", "Keeps a key from expiring."),
    command("pexpire", -3).key(1, RW | UPDATE).write().fast().category(KEYSPACE)
        .about("2.6.0", "key milliseconds [NX|XX|GT|LT]", "Makes a key expire after some milliseconds."),
    command("pexpireat", -3).key(1, RW | UPDATE).write().fast().category(KEYSPACE).deadline(Deadline::BeforeConditions)
        .about("2.6.0", "key unix-time-milliseconds [NX|XX|GT|LT]",
            "Makes a key expire at a Unix time in milliseconds."),
    command("pexpiretime", 2).key(1, RO | ACCESS).read().fast().category(KEYSPACE)
        .about("7.0.0", "key", "Gives the Unix time, in milliseconds, at which a key expires."),
    command("pttl", 2).key(1, RO | ACCESS).read().fast().category(KEYSPACE)
        .about("2.6.0", "key", "Gives the milliseconds until a key expires."),
    command("randomkey", 1).read().category(KEYSPACE).whole_keyspace(Across::Split(Join::Any))
        .about("1.0.0", "", "Picks a key at random."),
    command("rename", 3).key(1, RW | ACCESS | DELETE).key(2, OW | UPDATE).write().category(KEYSPACE)
        .effect(Effect::Transfer)
        .about("1.0.0", "key newkey", "Renames a key, replacing any key of the new name."),
    command("renamenx", 3).key(1, RW | ACCESS | DELETE).key(2, OW | INSERT).write().fast().category(KEYSPACE)
        .effect(Effect::Transfer)
        .about("1.0.0", "key newkey", "Renames a key unless the new name is taken."),
    command("restore", -4).key(1, OW | UPDATE).write().grows().category(DANGEROUS | KEYSPACE)
        .deadline(Deadline::AbsttlOption)
        .about("2.6.0", "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
            "Creates a key from the output of DUMP."),
    command("scan", -2).read().category(KEYSPACE).whole_keyspace(Across::AtCursor)
        .about("2.8.0", "cursor [MATCH pattern] [COUNT count] [TYPE type]", "Walks the keys, a few at each call."),
    command("sort", -2).key(1, RO | ACCESS).hidden_keys(RO | ACCESS).hidden_keys(OW | UPDATE).found_by(Finder::Sort)
        .write().grows().category(DANGEROUS | LIST | SET | SORTED_SET).touches(Touches::AnyKey)
        .about("1.0.0",
            "key [BY pattern] [LIMIT offset count] [<GET pattern>...] [ASC|DESC] [ALPHA] [STORE destination]",
            "Sorts a collection's elements, and may store them."),
    command("sort_ro", -2).key(1, RO | ACCESS).hidden_keys(RO | ACCESS).found_by(Finder::Sort).read()
        .category(DANGEROUS | LIST | SET | SORTED_SET).touches(Touches::AnyKey)
        .about("7.0.0", "key [BY pattern] [LIMIT offset count] [<GET pattern>...] [ASC|DESC] [ALPHA]",
            "Sorts a collection's elements."),
    command("touch", -2).keys(1, LAST, 1, RO).read().fast().category(KEYSPACE).across(Across::Split(Join::Sum))
        .about("3.2.1", "key...", "Marks keys as just used, and counts those that exist."),
    command("ttl", 2).key(1, RO | ACCESS).read().fast().category(KEYSPACE)
        .about("1.0.0", "key", "Gives the seconds until a key expires."),
    command("type", 2).key(1, RO).read().fast().category(KEYSPACE)
        .about("1.0.0", "key", "Names the type of a key's value."),
    command("unlink", -2).keys(1, LAST, 1, RM | DELETE).write().fast().category(KEYSPACE)
        .across(Across::Split(Join::Sum)).effect(Effect::Delete)
        .about("4.0.0", "key...", "Deletes keys and frees them in the background."),
    command("wait", 3).no_script().category(CONNECTION)
        .about("3.0.0", "numreplicas timeout", "Waits until replicas have this connection's writes."),
    command("waitaof", 4).blocking().category(CONNECTION).second_level()
        .about("7.2.0", "numlocal numreplicas timeout", "Waits until this connection's writes are synced to AOFs."),
];
