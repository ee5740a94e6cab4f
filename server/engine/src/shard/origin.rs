//! The circumstances in which a command runs.

use kiloslot_data::db::Expiry;
use kiloslot_proto::slot::SlotSet;
use kiloslot_store::UnixMs;

/// The commands of a MULTI block or a script inherit theirs, so time stands still for them.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub source: Source,
    pub within: Within,
    pub now: UnixMs,
    pub expiry: Expiry,
    /// The slots that commands on the whole keyspace cover, if those are not the owned ones.
    pub scope: Option<&'a SlotSet>,
    /// No room could be made for it.
    pub is_out_of_memory: bool,
    /// Its MULTI block began while writes were taken, so none of the block's is refused.
    pub has_passed_gates: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Client,
    /// A step of a transaction, on private copies. All that it does is recorded, since somebody may begin to listen
    /// before the commit.
    Branch,
    /// This server's own files. Nothing is logged or announced.
    File,
    /// The primary. The caller passes its stream on with [`Log::append_raw`](super::Log::append_raw).
    Primary,
    /// The source of a move. The effects are logged, and nothing is announced.
    Move,
    /// A transaction that another run voted for. The effects are logged and announced.
    Vote,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Within {
    Nothing,
    Block,
    Script,
    /// A script that has asked, with `redis.set_repl`, that its writes stay out of the log.
    UnloggedScript,
}

impl<'a> Origin<'a> {
    /// Of a log's entry. Keys past their deadline count as present, as they did for whoever wrote it.
    pub fn of_log(source: Source, now: UnixMs, scope: &'a SlotSet) -> Self {
        let (within, expiry) = (Within::Block, Expiry::Ignore);
        Origin { source, within, now, expiry, scope: Some(scope), is_out_of_memory: false, has_passed_gates: true }
    }

    /// Inside a MULTI block or a script, where nothing waits.
    #[inline]
    pub fn is_nested(&self) -> bool {
        self.within != Within::Nothing
    }

    #[inline]
    pub fn is_in_script(&self) -> bool {
        matches!(self.within, Within::Script | Within::UnloggedScript)
    }
}
