//! What a script or a function declares about itself.

use bitflags::bitflags;

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1 << 0;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        /// These two concern Redis Cluster. To a script, Kiloslot is one Redis.
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

/// In the order of the bits.
const NAMES: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

impl ScriptFlags {
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        Self::from_bits(1 << NAMES.iter().position(|known| known.as_bytes() == name)?)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
        NAMES.into_iter().enumerate().filter(move |(bit, _)| self.bits() >> bit & 1 == 1).map(|(_, name)| name)
    }
}

/// Splits a source into its `#!` line and its code, which keeps the line break so that line numbers stay right.
pub(crate) fn split_shebang(source: &[u8]) -> Option<(&[u8], &[u8])> {
    Some(source.split_at(crate::until_nul(source).iter().position(|&byte| byte == b'\n')?))
}
