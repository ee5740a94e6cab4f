//! Commands about the server as a whole.

use crate::commands::builder::*;

pub const FAMILY: Family = Family { name: "server", category: NO_CATEGORY, flags: Flags::ABOUT_PROCESS, rows: ROWS };

#[rustfmt::skip]
const ROWS: &[Row] = &[
    command("acl", -2)
        .about("6.0.0", "", "Commands about users and their permissions."),
    command("acl|cat", -2).no_script().any_state()
        .about("6.0.0", "[categoryname]", "Lists the categories, or the commands in one."),
    command("acl|deluser", -3).admin().no_script().any_state().secrets(Secrets::All).audited(Audit::Users)
        .about("6.0.0", "username...", "Deletes users and closes their connections."),
    command("acl|dryrun", -4).admin().no_script().any_state()
        .about("7.0.0", "username command [arg...]", "Says whether a user may run a command."),
    command("acl|genpass", -2).no_script().any_state()
        .about("6.0.0", "[bits]", "Makes a random password."),
    command("acl|getuser", 3).admin().no_script().any_state().secrets(Secrets::All)
        .about("6.0.0", "username", "Describes a user."),
    command("acl|help", 2).any_state().describes()
        .about("6.0.0", "", "Lists the subcommands."),
    command("acl|list", 2).admin().no_script().any_state()
        .about("6.0.0", "", "Lists the users with their rules."),
    command("acl|load", 2).admin().no_script().any_state()
        .about("6.0.0", "", "Replaces the users with those in the ACL file."),
    command("acl|log", -2).admin().no_script().any_state()
        .about("6.0.0", "[count|RESET]", "Lists, or clears, recent denials."),
    command("acl|save", 2).admin().no_script().any_state()
        .about("6.0.0", "", "Writes the users to the ACL file."),
    command("acl|setuser", -3).admin().no_script().any_state().secrets(Secrets::All).audited(Audit::Users)
        .about("6.0.0", "username [rule...]", "Creates a user or changes its rules."),
    command("acl|users", 2).admin().no_script().any_state()
        .about("6.0.0", "", "Lists the users' names."),
    command("acl|whoami", 2).no_script().any_state()
        .about("6.0.0", "", "Names this connection's user."),
    command("bgrewriteaof", 1).admin().no_script().no_async_loading()
        .about("1.0.0", "", "Compacts the append-only file in the background."),
    command("bgsave", -1).admin().no_script().no_async_loading()
        .about("1.0.0", "[SCHEDULE|CANCEL]", "Writes a snapshot in the background, or gives that up."),
    command("command", -1).any_state().category(CONNECTION).describes()
        .about("2.8.13", "", "Describes all commands."),
    command("command|count", 2).any_state().category(CONNECTION)
        .about("2.8.13", "", "Counts the commands."),
    command("command|docs", -2).any_state().category(CONNECTION)
        .about("7.0.0", "[command-name...]", "Gives the summary and syntax of commands."),
    command("command|getkeys", -4).any_state().category(CONNECTION)
        .about("2.8.13", "", "Picks the keys out of a request."),
    command("command|getkeysandflags", -4).any_state().category(CONNECTION)
        .about("7.0.0", "", "Picks the keys out of a request, with how each is used."),
    command("command|help", 2).any_state().category(CONNECTION)
        .about("5.0.0", "", "Lists the subcommands."),
    command("command|info", -2).any_state().category(CONNECTION)
        .about("2.8.13", "[command-name...]", "Gives the arity, flags and key positions of commands."),
    command("command|list", -2).any_state().category(CONNECTION)
        .about("7.0.0", "[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern>]",
            "Lists the commands' names."),
    command("commandlog", -2).second_level()
        .about("8.1.0", "", "Commands about slow commands, large requests and large replies."),
    command("commandlog|get", 4).admin().any_state().second_level()
        .about("8.1.0", "count <SLOW|LARGE-REQUEST|LARGE-REPLY>", "Lists the latest entries of one log."),
    command("commandlog|help", 2).any_state().describes().new_name()
        .about("8.1.0", "", "Lists the subcommands."),
    command("commandlog|len", 3).admin().any_state().second_level()
        .about("8.1.0", "<SLOW|LARGE-REQUEST|LARGE-REPLY>", "Counts the entries of one log."),
    command("commandlog|reset", 3).admin().any_state().second_level()
        .about("8.1.0", "<SLOW|LARGE-REQUEST|LARGE-REPLY>", "Empties one log."),
    command("config", -2)
        .about("2.0.0", "", "Commands about settings."),
    command("config|get", -3).admin().no_script().any_state()
        .about("2.0.0", "<parameter>...", "Reads the settings that match patterns."),
    command("config|help", 2).any_state().describes()
        .about("5.0.0", "", "Lists the subcommands."),
    command("config|resetstat", 2).admin().no_script().any_state()
        .about("2.0.0", "", "Zeroes the counters in INFO."),
    command("config|rewrite", 2).admin().no_script().any_state()
        .about("2.8.0", "", "Saves the current settings in the configuration file."),
    command("config|set", -4).admin().no_script().any_state().secrets(Secrets::Settings).audited(Audit::Settings)
        .about("2.0.0", "<parameter value>...", "Changes settings, all or none."),
    command("dbsize", 1).read().fast().category(KEYSPACE).whole_keyspace(Across::Split(Join::Sum))
        .about("1.0.0", "", "Counts the keys in this database."),
    command("debug", -2).admin().no_script().any_state()
        .about("1.0.0", "subcommand [argument...]", "Commands for testing the server."),
    command("failover", -1).admin().no_script().while_stale()
        .about("6.2.0", "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
            "Hands the primary's role to a replica."),
    command("flushall", -1).write().category(DANGEROUS | KEYSPACE).audited(Audit::Data)
        .whole_keyspace(Across::Split(Join::First)).effect(Effect::FlushAll)
        .about("1.0.0", "[ASYNC|SYNC]", "Deletes the keys of all databases."),
    command("flushdb", -1).write().category(DANGEROUS | KEYSPACE).audited(Audit::Data)
        .whole_keyspace(Across::Split(Join::First)).effect(Effect::FlushDatabase)
        .about("1.0.0", "[ASYNC|SYNC]", "Deletes the keys of this database."),
    command("hotkeys", -2).second_level()
        .about("8.6.0", "", "Commands about the keys that cost the most."),
    command("hotkeys|get", 2).admin().no_script().second_level()
        .about("8.6.0", "", "Reports the keys that took the most time and bytes."),
    command("hotkeys|help", 2).any_state().describes().new_name()
        .about("8.6.1", "", "Lists the subcommands."),
    command("hotkeys|reset", 2).admin().no_script().second_level()
        .about("8.6.0", "", "Forgets what was measured."),
    command("hotkeys|start", -2).admin().no_script().second_level()
        .about("8.6.0", "METRICS count [CPU] [NET] [COUNT k] [DURATION seconds] [SAMPLE ratio] [SLOTS count slot...]",
            "Starts measuring."),
    command("hotkeys|stop", 2).admin().no_script().second_level()
        .about("8.6.0", "", "Stops measuring, and keeps the results."),
    command("info", -1).any_state().category(DANGEROUS)
        .about("1.0.0", "[section...]", "Reports state and statistics."),
    command("lastsave", 1).any_state().fast().category(ADMIN | DANGEROUS)
        .about("1.0.0", "", "Gives the Unix time of the last snapshot."),
    command("latency", -2)
        .about("2.8.13", "", "Commands about latency spikes."),
    command("latency|doctor", 2).admin().no_script().any_state()
        .about("2.8.13", "", "Explains the recorded spikes in words."),
    command("latency|graph", 3).admin().no_script().any_state()
        .about("2.8.13", "event", "Draws the spikes of one kind."),
    command("latency|help", 2).any_state().describes()
        .about("2.8.13", "", "Lists the subcommands."),
    command("latency|histogram", -2).admin().no_script().any_state()
        .about("7.0.0", "[command...]", "Gives the distribution of commands' run times."),
    command("latency|history", 3).admin().no_script().any_state()
        .about("2.8.13", "event", "Lists the spikes of one kind."),
    command("latency|latest", 2).admin().no_script().any_state()
        .about("2.8.13", "", "Gives the last spike of each kind."),
    command("latency|reset", -2).admin().no_script().any_state()
        .about("2.8.13", "[event...]", "Forgets recorded spikes."),
    command("lolwut", -1).read().fast()
        .about("5.0.0", "[VERSION version]", "Shows the version."),
    command("memory", -2)
        .about("4.0.0", "", "Commands about memory use."),
    command("memory|doctor", 2)
        .about("4.0.0", "", "Explains memory problems in words."),
    command("memory|help", 2).any_state().describes()
        .about("4.0.0", "", "Lists the subcommands."),
    command("memory|malloc-stats", 2)
        .about("4.0.0", "", "Gives the allocator's own report."),
    command("memory|purge", 2)
        .about("4.0.0", "", "Returns unused memory to the system."),
    command("memory|stats", 2)
        .about("4.0.0", "", "Breaks memory use down."),
    command("memory|usage", -3).key(2, RO).read()
        .about("4.0.0", "key [SAMPLES count]", "Estimates the bytes that a key takes."),
    command("module", -2)
        .about("4.0.0", "", "Commands about Redis modules."),
    command("module|help", 2).any_state().describes()
        .about("5.0.0", "", "Lists the subcommands."),
    command("module|list", 2).admin().no_script()
        .about("4.0.0", "", "Lists the loaded modules."),
    command("module|load", -3).admin().no_script().no_async_loading()
        .about("4.0.0", "path [arg...]", "Loads a module."),
    command("module|loadex", -3).admin().no_script().no_async_loading()
        .about("7.0.0", "path [<CONFIG name value>...] [ARGS <arg>...]", "Loads a module with settings."),
    command("module|unload", 3).admin().no_script().no_async_loading()
        .about("4.0.0", "name", "Unloads a module."),
    command("monitor", 1).admin().no_script().any_state().control(Control::Monitor)
        .about("1.0.0", "", "Streams every command as it runs."),
    command("psync", -3).admin().no_script().no_async_loading().no_multi()
        .about("2.8.0", "replicationid offset", "Starts or resumes replication; sent by replicas."),
    command("replconf", -1).admin().no_script().any_state().while_busy()
        .about("3.0.0", "", "Exchanges replication settings; sent by replicas."),
    command("replicaof", 3).admin().no_script().while_stale().no_async_loading()
        .about("5.0.0", "<host port|NO ONE>", "Follows another server, or stops following."),
    command("restore-asking", -4).key(1, OW | UPDATE).write().grows().asking().category(DANGEROUS | KEYSPACE)
        .deadline(Deadline::AbsttlOption)
        .about("3.0.0", "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
            "RESTORE as Redis Cluster's migration sends it."),
    command("role", 1).no_script().any_state().fast().category(ADMIN | DANGEROUS)
        .about("2.8.12", "", "Says whether this is a primary or a replica, with offsets."),
    command("save", 1).admin().no_script().no_async_loading().no_multi()
        .about("1.0.0", "", "Writes a snapshot and waits for it."),
    command("shutdown", -1).admin().no_script().any_state().no_multi().while_busy()
        .about("1.0.0", "[NOSAVE|SAVE] [NOW] [FORCE] [SAFE] [FAILOVER] [ABORT]",
            "Stops the server, saving first if it is set up to."),
    command("slaveof", 3).admin().no_script().while_stale().no_async_loading()
        .about("1.0.0", "<host port|NO ONE>", "The older name of REPLICAOF."),
    command("slowlog", -2)
        .about("2.2.12", "", "Commands about slow commands."),
    command("slowlog|get", -2).admin().any_state()
        .about("2.2.12", "[count]", "Lists the latest slow commands."),
    command("slowlog|help", 2).any_state().describes()
        .about("6.2.0", "", "Lists the subcommands."),
    command("slowlog|len", 2).admin().any_state()
        .about("2.2.12", "", "Counts the logged commands."),
    command("slowlog|reset", 2).admin().any_state()
        .about("2.2.12", "", "Empties the log."),
    command("swapdb", 3).write().fast().category(DANGEROUS | KEYSPACE).audited(Audit::Databases)
        .whole_keyspace(Across::Split(Join::First)).effect(Effect::SwapDatabases).named_database(NamedDatabase::AllArguments)
        .about("4.0.0", "index1 index2", "Exchanges the keys of two databases."),
    command("sync", 1).admin().no_script().no_async_loading().no_multi()
        .about("1.0.0", "", "Starts replication in the older way; sent by replicas."),
    command("time", 1).any_state().fast().at_servers()
        .about("2.6.0", "", "Gives the Unix time in seconds and microseconds."),
];
