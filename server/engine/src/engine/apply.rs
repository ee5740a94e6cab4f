//! Running a log's effects on this server's copy of the data.

use kiloslot_data::args::Args;
use kiloslot_data::error::{Error, Result};
use kiloslot_proto::commands::{self, id};
use kiloslot_proto::resp::{Limits, OwnedRequest, Protocol, Reply, Request, RequestScanner, Scan, Span};
use kiloslot_proto::slot::SlotSet;
use kiloslot_store::{Key, Keyspace};

use super::run::run;
use super::{Call, Engine};
use crate::session::{Kind, Session};
use crate::shard::{Origin, Source};

/// Whoever wrote a log has accepted each argument already, under limits of its own.
pub const NO_LIMITS: Limits = Limits::new(u32::MAX as usize);
const COMMANDS_AHEAD: usize = 24;
/// The state of one stream of effects.
pub struct Applier {
    source: Source,
    /// The slots that FLUSHALL and its like cover.
    scope: SlotSet,
    /// It has the database that the stream has selected.
    session: Session,
    /// Before version 7 Redis logged scripts, also those that failed after a write. In a file, that is no error.
    failed_scripts: u64,
    block: Option<Vec<OwnedRequest>>,
    replies: Vec<u8>,
    spans: Vec<Span>,
}

impl Applier {
    /// `db` is the database that the stream starts in.
    pub fn new(source: Source, scope: SlotSet, db: usize) -> Self {
        let session = Session { db, ..Session::new(Kind::Log, Default::default()) };
        Applier { source, scope, session, failed_scripts: 0, block: None, replies: Vec::new(), spans: Vec::new() }
    }

    pub fn db(&self) -> usize {
        self.session.db
    }

    pub fn take_failed_scripts(&mut self) -> u64 {
        std::mem::take(&mut self.failed_scripts)
    }
    /// Whether a MULTI has had no EXEC yet. Nothing of such a block has been applied.
    pub fn is_in_block(&self) -> bool {
        self.block.is_some()
    }

    /// Applies one command, whatever the gates, locks and ownership say. Keys past their deadline count as present.
    /// An error means that the command was unknown or failed; the rest of its block has been applied all the same.
    pub fn apply(&mut self, engine: &mut Engine, request: Request) -> Result<()> {
        if request.arg_is(0, "multi") {
            self.block = Some(Vec::new());
            return Ok(());
        }
        let block = self.block.take_if(|_| request.arg_is(0, "exec"));
        if let Some(block) = &mut self.block {
            block.push(request.into());
            return Ok(());
        }
        let outcome = match block {
            Some(block) => {
                block.iter().map(|request| self.apply_one(engine, request.request())).fold(Ok(()), Result::and)
            }
            None => self.apply_one(engine, request),
        };
        engine.shard.commit_as(self.source, 0);
        outcome
    }
    /// Starts loading the keys of the next few commands in `bytes`, and says how many bytes those take. Waiting for
    /// memory one key at a time is otherwise half the cost of applying a log.
    pub fn look_ahead(&mut self, keyspace: &Keyspace, bytes: &[u8]) -> usize {
        let (database, mut keys, mut at) = (&keyspace[self.db()], [None; COMMANDS_AHEAD], 0);
        for place in &mut keys {
            self.spans.clear();
            let scan = RequestScanner::default().scan(&bytes[at..], &Limits::DEFAULT, &mut self.spans);
            let Ok(Scan::Request { len }) = scan else { break };
            *place = self.spans.get(1).map(|span| Key::new(&bytes[at..][span.range()]));
            place.inspect(|key| database.slot(key.slot).entries().prefetch(key.hash));
            at += len;
        }
        keys.iter().flatten().for_each(|key| database.slot(key.slot).prefetch_entry(key.hash));
        at
    }

    fn apply_one(&mut self, engine: &mut Engine, mut request: Request) -> Result<()> {
        const PING: usize = id("ping");
        const REPLCONF: usize = id("replconf");
        const PART: usize = id("ks.part");
        let (mut command, part) = (commands::resolve(&request).map_err(Error::with_code)?, &mut None);
        match command.id {
            PING => return engine.shard.replay_note(request.get(1).unwrap_or_default()),
            // A primary's question to its replicas.
            REPLCONF => return Ok(()),
            PART => {
                *part = Some(self.scope & SlotSet::from_bytes(request.arg(1)).ok_or(Error::SYNTAX)?);
                request = request.skip(2);
                command = commands::resolve(&request).map_err(Error::with_code)?;
            }
            _ => {}
        }
        let origin = Origin::of_log(self.source, engine.shard.clock().unix_ms(), part.as_ref().unwrap_or(&self.scope));
        self.replies.clear();
        let (args, out) = (&mut Args::new(command, request, None), &mut Reply::new(&mut self.replies, Protocol::Resp2));
        run(engine, Call { session: &mut self.session, origin, args, out });
        match self.replies.strip_prefix(b"-") {
            Some(_) if self.source == Source::File && command.id == const { id("eval") } => {
                self.failed_scripts += 1;
                Ok(())
            }
            Some(error) => Err(Error::with_code(error.trim_ascii_end())),
            None => Ok(()),
        }
    }
}
