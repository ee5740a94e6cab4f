//! What a primary tells those who back up its group, in the form of [`codec`](crate::codec). docs/protocols.md has the
//! conversation.

use kiloslot_proto::topology::ClusterId;
use kiloslot_store::UnixMs;
use serde::{Deserialize, Serialize};

use crate::shard::{Ledger, Shard, Share};

pub const COMMAND: &str = "KS.BACKUP";
pub const VERSION: &str = "1";
/// The code of the error which says that the log cannot go on from where it was asked to.
pub const GONE: &str = "GONE";
/// The server stands still, until it is sent a byte.
pub const HELD: &[u8] = b"+HELD\r\n";
pub const LONGEST_HOLD_MS: i64 = 1000;

/// Like any reply that reflects the data, it leaves only once the log is safe up to there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub cluster: ClusterId,
    pub epoch: u64,
    pub unix_ms: UnixMs,
}

/// A place in a group's log, and what a reader must know to go on from there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Start {
    pub log_id: String,
    pub epoch: u64,
    pub offset: u64,
    /// The database that the log has selected.
    pub db: usize,
    pub unix_ms: UnixMs,
    pub keys: u64,
    /// Those with a deadline.
    pub expiring_keys: u64,
    pub share: Share,
    pub ledger: Ledger,
}

impl Start {
    /// The log's end. There is none while the log has no marks.
    pub fn of(shard: &mut Shard) -> Option<Start> {
        shard.clock_mut().read();
        let (log, keyspace) = (shard.log(), shard.keyspace());
        Some(Start {
            log_id: log.history().id.to_string(),
            epoch: log.position().epoch,
            offset: log.offset(),
            db: log.selected().unwrap_or(0),
            unix_ms: shard.clock().unix_ms(),
            keys: keyspace.len() as u64,
            expiring_keys: keyspace.databases().iter().map(|database| database.deadline_count() as u64).sum(),
            share: shard.share()?.clone(),
            ledger: shard.ledger().clone(),
        })
    }
}
