//! Running a log's effects on this server's copy of the data.

use kiloslot_proto::commands::{self, id};
use kiloslot_proto::resp::{Limits, OwnedRequest, Protocol, RequestScanner, Scan, Span};
use kiloslot_proto::slot::SlotSet;
use kiloslot_store::Key;

use super::prelude::*;
use crate::db::Expiry;

const COMMANDS_AHEAD: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// This server's own files. Nothing is logged or announced.
    File,
    /// The primary. The caller passes its stream on with [`Log::append_raw`](super::Log::append_raw).
    Primary,
    /// The source of a move. The effects are logged, and nothing is announced.
    Move,
    /// A transaction that another run prepared. The effects are logged and announced.
    Transaction,
}

/// The state of one stream of effects.
pub struct Applier {
    source: Source,
    /// The slots that FLUSHALL and its like cover.
    pub scope: SlotSet,
    /// The database that the stream has selected.
    pub db: usize,
    /// Before version 7 Redis logged scripts, also those that failed after a write. In a file, that is no error.
    pub failed_scripts: u64,
    block: Option<Vec<OwnedRequest>>,
    replies: Vec<u8>,
    spans: Vec<Span>,
}

impl Applier {
    pub fn new(source: Source) -> Self {
        Applier {
            source,
            scope: SlotSet::ALL,
            db: 0,
            failed_scripts: 0,
            block: None,
            replies: Vec::new(),
            spans: Vec::new(),
        }
    }

    /// Whether a MULTI has had no EXEC yet. Nothing of such a block has been applied.
    pub fn is_in_block(&self) -> bool {
        self.block.is_some()
    }
}

impl Engine {
    /// Applies one command, whatever the gates, locks and ownership say. Keys past their deadline count as present.
    /// An error means that the command was unknown or failed; the rest of its block has been applied all the same.
    pub fn apply(&mut self, applier: &mut Applier, request: Request) -> Result<()> {
        if request.arg_is(0, "multi") {
            applier.block = Some(Vec::new());
            return Ok(());
        }
        let block = applier.block.take_if(|_| request.arg_is(0, "exec"));
        if let Some(block) = &mut applier.block {
            block.push(request.into());
            return Ok(());
        }
        self.applying = Some(applier.source);
        self.db.expiry = Expiry::Ignore;
        self.refresh_listeners();
        let outcome = match block {
            Some(block) => {
                block.iter().map(|request| self.apply_one(applier, request.request())).fold(Ok(()), Result::and)
            }
            None => self.apply_one(applier, request),
        };
        self.commit_journal();
        (self.applying, self.db.expiry, self.db.scope) = (None, self.gates.expiry(), self.ownership.owned());
        self.refresh_listeners();
        self.commit();
        outcome
    }

    /// Starts loading the keys of the next few commands in `bytes`, and says how many bytes those take. Waiting for
    /// memory one key at a time is otherwise half the cost of applying a log.
    pub fn look_ahead(&self, applier: &mut Applier, bytes: &[u8]) -> usize {
        let (database, mut keys, mut at) = (&self.db.keyspace[applier.db], [None; COMMANDS_AHEAD], 0);
        for place in &mut keys {
            applier.spans.clear();
            let scan = RequestScanner::default().scan(&bytes[at..], &Limits::DEFAULT, &mut applier.spans);
            let Ok(Scan::Request { len }) = scan else { break };
            *place = applier.spans.get(1).map(|span| Key::new(&bytes[at..][span.range()]));
            place.inspect(|key| database.slot(key.slot).entries().prefetch(key.hash));
            at += len;
        }
        keys.iter().flatten().for_each(|key| database.slot(key.slot).prefetch_entry(key.hash));
        at
    }

    fn apply_one(&mut self, applier: &mut Applier, mut request: Request) -> Result<()> {
        const PING: usize = id("ping");
        const PART: usize = id("ks.part");
        let mut command = commands::resolve(&request).map_err(Error::with_code)?;
        self.db.scope = applier.scope;
        if command.id == PART {
            self.db.scope = applier.scope & SlotSet::from_bytes(request.arg(1)).ok_or(Error::SYNTAX)?;
            request = request.skip(2);
            command = commands::resolve(&request).map_err(Error::with_code)?;
        } else if command.id == PING {
            let note = request.get(1).unwrap_or_default();
            return self.replay_note(note).and_then(|()| self.receipts.replay(note));
        }
        let mut session = Session { db: applier.db, nested: true, ..Session::new(Kind::Log, Default::default()) };
        applier.replies.clear();
        self.run(&mut session, command, request, None, &mut Reply::new(&mut applier.replies, Protocol::Resp2));
        applier.db = session.db;
        match applier.replies.strip_prefix(b"-") {
            Some(_) if applier.source == Source::File && command.id == const { id("eval") } => {
                applier.failed_scripts += 1;
                Ok(())
            }
            Some(error) => Err(Error::with_code(error.trim_ascii_end())),
            None => Ok(()),
        }
    }
}
