//! How big a string or a reply may become.

use super::{Data, Db};
use crate::error::{Error, Result};

/// Whatever the settings say: no longer one could be loaded from a snapshot.
const MAX_STRING_BYTES: usize = u32::MAX as usize;

/// A reply up to this size is sent whatever came before it in its block, so that no client misses a write's outcome.
const SHORT_REPLY_BYTES: usize = 1024;

const REPLY_TOO_LONG: Error = Error::fixed("ERR the reply would be more than twice proto-max-bulk-len");
const BLOCK_TOO_LONG: Error =
    Error::fixed("ERR the command ran, but the block's replies would be more than twice proto-max-bulk-len");

impl Db<'_> {
    /// What a log holds was accepted under its writer's settings, and must not be lost to this server's.
    pub fn max_string_bytes(&self) -> usize {
        if self.is_replaying() { MAX_STRING_BYTES } else { self.data.config.proto_max_bulk_len.min(MAX_STRING_BYTES) }
    }

    pub fn check_string_length(&self, len: u64) -> Result<()> {
        if len > self.max_string_bytes() as u64 {
            return Err(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
        }
        Ok(())
    }

    /// For commands that can name one value many times, and so ask in a few kilobytes for more than all the memory.
    #[inline]
    pub fn check_reply_length(&self, len: usize) -> Result<()> {
        if len / 2 > self.data.config.proto_max_bulk_len && !self.is_replaying() { Err(REPLY_TOO_LONG) } else { Ok(()) }
    }
}

impl Data {
    /// What to send in place of a reply of `len` bytes, with which those of a MULTI block come to `total`.
    pub fn stand_in_for_reply(&self, len: usize, total: usize) -> Option<Error> {
        (len > SHORT_REPLY_BYTES && total / 2 > self.config.proto_max_bulk_len).then_some(BLOCK_TOO_LONG)
    }
}
