//! When a collection leaves its compact form. Clients can see this: a compact one keeps its elements in order.

/// A hash or sorted set stays compact up to this many entries, with no string longer than this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PackLimit {
    pub entries: usize,
    pub string_bytes: usize,
}

/// Whatever the settings say. It keeps a compact collection far below the 4 GB that one allocation may hold.
pub(crate) const MAX_COMPACT_ENTRIES: usize = 1 << 20;

impl PackLimit {
    #[inline]
    pub(crate) fn allows(self, entries: usize, string_bytes: usize) -> bool {
        entries <= self.entries.min(MAX_COMPACT_ENTRIES) && string_bytes <= self.string_bytes
    }
}

/// Redis's settings for the compact forms, with its defaults.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packing {
    /// `hash-max-listpack-entries` and `hash-max-listpack-value`.
    pub hash: PackLimit,
    /// `zset-max-listpack-entries` and `zset-max-listpack-value`.
    pub sorted_set: PackLimit,
    /// `set-max-intset-entries`.
    pub set_integers: usize,
    /// `stream-node-max-entries`; 0 is no limit.
    pub stream_node_entries: usize,
    /// `stream-node-max-bytes`; 0 is no limit.
    pub stream_node_bytes: usize,
}

impl Default for Packing {
    fn default() -> Self {
        Self {
            hash: PackLimit { entries: 512, string_bytes: 64 },
            sorted_set: PackLimit { entries: 128, string_bytes: 64 },
            set_integers: 512,
            stream_node_entries: 100,
            stream_node_bytes: 4096,
        }
    }
}
