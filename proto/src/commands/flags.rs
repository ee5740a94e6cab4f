//! What a row can say about a command and its keys, with the names that `COMMAND` and ACLs use.

use bitflags::bitflags;

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        /// May use more memory, so it is refused above `maxmemory`.
        const DENY_OOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NO_SCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        /// Runs while the data is being loaded.
        const LOADING = 1 << 7;
        /// Runs on a replica that has lost its primary and may not serve stale data.
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        /// Runs before the client has logged in.
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        /// Where the keys are depends on the arguments.
        const MOVABLE_KEYS = 1 << 17;
        /// Runs while a script has been running for too long.
        const ALLOW_BUSY = 1 << 18;
        /// About the connection, the process or the cluster, not about data. In a MULTI block, a proxy runs it itself.
        const ABOUT_PROCESS = 1 << 31;
        /// Not about the process, though its family is.
        const AT_SERVERS = 1 << 26;
        /// Answered from the table alone: `COMMAND`, its subcommands, and `HELP` in any container.
        const DESCRIPTIVE = 1 << 30;
        /// Changes the libraries of functions, which belong to no key.
        const CHANGES_FUNCTIONS = 1 << 29;
        /// Does not use up CLIENT CACHING.
        const KEEPS_CACHING = 1 << 28;
        /// Of Redis Cluster, which only a proxy with `cluster-mode` speaks.
        const REDIS_CLUSTER = 1 << 27;
        /// Not a write, but may have effects all the same.
        const MAY_REPLICATE = 1 << 19;
        /// Sent only between Kiloslot's own processes.
        const INTERNAL = 1 << 20;
        /// A server of level 1 does not know it.
        const SECOND_LEVEL = 1 << 21;
        /// The same, but a proxy never sends it to one. So it runs at level 1, where only ACL rules cannot name it.
        const NEW_NAME = 1 << 22;
    }

    /// The ACL categories.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1 << 0;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTED_SET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }

    /// How a command uses a key: one of the first four, and what that means for the user's data.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Access: u16 {
        /// Only reads the value.
        const RO = 1 << 0;
        /// Reads and changes the value.
        const RW = 1 << 1;
        /// Replaces the value without reading it.
        const OW = 1 << 2;
        /// Deletes the key.
        const RM = 1 << 3;
        /// Reveals or copies the data.
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel, which is routed as a key is.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        /// The options decide which of these apply.
        const VARIABLE = 1 << 10;
    }
}

/// Picks from `names`, which are in the order of the bits.
fn named(bits: u32, names: &'static [&'static str]) -> impl Iterator<Item = &'static str> + Clone {
    names.iter().enumerate().filter(move |(bit, _)| bits >> bit & 1 == 1).map(|(_, name)| *name)
}

impl Flags {
    /// The flags of commands that may change data or publish.
    pub const MAY_WRITE: Self = Self::WRITE.union(Self::MAY_REPLICATE);
    /// The names of the flags that `COMMAND` shows.
    #[rustfmt::skip]
    pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
        named(self.bits(), &[
            "write", "readonly", "denyoom", "admin", "pubsub", "noscript", "blocking", "loading", "stale",
            "skip_monitor", "skip_slowlog", "asking", "fast", "no_auth", "no_mandatory_keys", "no_async_loading",
            "no_multi", "movablekeys", "allow_busy",
        ])
    }
}

impl Categories {
    #[rustfmt::skip]
    pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
        named(self.bits(), &[
            "keyspace", "read", "write", "set", "sortedset", "list", "hash", "string", "bitmap", "hyperloglog", "geo",
            "stream", "pubsub", "admin", "fast", "slow", "blocking", "dangerous", "connection", "transaction",
            "scripting",
        ])
    }

    /// The category of this name, given without its `@` and in any case.
    pub fn parse(name: &[u8]) -> Option<Self> {
        let bit = Self::all().names().position(|known| name.eq_ignore_ascii_case(known.as_bytes()))?;
        Self::from_bits(1 << bit)
    }
}

impl Access {
    #[rustfmt::skip]
    pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
        named(self.bits().into(), &[
            "RO", "RW", "OW", "RM", "access", "update", "insert", "delete", "not_key", "incomplete", "variable_flags",
        ])
    }
}
