//! MULTI blocks: queued by a client, or sent whole by a proxy.

use kiloslot_proto::acl::Place;
use kiloslot_proto::commands::{self, Command, Flags, id};
use kiloslot_proto::link::number;
use kiloslot_proto::resp::{Limits, OwnedRequest, RequestScanner, Scan, Span};

use super::Stop;
use super::prelude::*;
use super::routes::{Touches, Wrapper};

pub(super) const HANDLERS: &[(&str, Handler)] = &[("multi", multi), ("discard", discard)];
pub(super) const WRAPPERS: &[(&str, Wrapper)] = &[("exec", exec), ("ks.exec", exec_sent)];

/// Flags that a block has only if all its commands do.
const PERMISSIONS: Flags = Flags::LOADING.union(Flags::STALE);

pub struct Block {
    pub commands: Vec<(&'static Command, OwnedRequest)>,
    /// A command was rejected when it was queued.
    pub is_doomed: bool,
    /// The database that the queued commands leave selected, if they change it.
    pub selects: Option<usize>,
    flags: Flags,
    /// The memory that the commands take.
    pub bytes: usize,
}

impl Block {
    fn new() -> Self {
        Block { commands: Vec::new(), is_doomed: false, selects: None, flags: PERMISSIONS, bytes: 0 }
    }

    fn push(&mut self, command: &'static Command, request: OwnedRequest) {
        let demands = command.flags - PERMISSIONS - Flags::ALLOW_BUSY;
        self.flags = (self.flags | demands) - (PERMISSIONS - command.flags);
        self.bytes += size_of::<OwnedRequest>() + request.frame().len() + request.request().len() * size_of::<Span>();
        self.commands.push((command, request));
    }

    /// Reads `KS.EXEC count token... frame...`, and gives its tokens too.
    pub fn parse<'a>(request: Request<'a>) -> Result<(Vec<&'a [u8]>, Block)> {
        let count = number(request.arg(1)).filter(|&count: &usize| count <= request.len() - 2).ok_or(Error::SYNTAX)?;
        let mut block = Block::new();
        for frame in request.skip(2 + count).args() {
            let queued = parse_frame(frame).ok_or(Error::SYNTAX)?;
            block.push(commands::resolve_public(&queued.request()).map_err(Error::with_code)?, queued);
        }
        Ok((request.skip(2).args().take(count).collect(), block))
    }
}

/// A request that travels as one argument of another.
pub fn parse_frame(frame: &[u8]) -> Option<OwnedRequest> {
    let mut spans = Vec::new();
    let scan = RequestScanner::default().scan(frame, &Limits::new(frame.len()), &mut spans);
    (scan == Ok(Scan::Request { len: frame.len() })).then(|| OwnedRequest::from_parts(frame.to_vec().into(), &spans))
}

/// Whether a command runs, and is not queued, after MULTI.
pub(super) fn runs_at_once(command: &Command) -> bool {
    const AT_ONCE: [usize; 6] = [id("exec"), id("discard"), id("multi"), id("watch"), id("quit"), id("reset")];
    AT_ONCE.contains(&command.id)
}

/// EXEC's reply when the block as a whole may not run.
pub fn aborted_by(error: &Error) -> Error {
    let reason = error.text().strip_prefix(b"ERR ").unwrap_or(error.text());
    Error::with_code([b"EXECABORT Transaction discarded because of: ", reason].concat())
}

fn multi(_: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    if session.multi.is_some() || session.is_link() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    session.multi = Some(Box::new(Block::new()));
    out.ok();
    Ok(())
}

fn discard(engine: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    session.multi.as_ref().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    engine.discard(session);
    out.ok();
    Ok(())
}

fn exec(engine: &mut Engine, session: &mut Session, request: Request, out: &mut Reply) -> Result<(), Stop> {
    if let Some(busy) = &engine.gates.busy {
        return Err(busy.clone().into());
    }
    let started = engine.clock.unix_nanos();
    let mut fail = |engine: &mut Engine, text: &str| {
        engine.stats.count_error(text.as_bytes());
        engine.stats.commands[id("exec")].failed += 1;
        out.error(text);
    };
    match session.multi.take() {
        None => fail(engine, "ERR EXEC without MULTI"),
        Some(block) if block.is_doomed => {
            fail(engine, "EXECABORT Transaction discarded because of previous errors.");
            engine.discard(session);
        }
        Some(block) => {
            if let Err(stop) = engine.run_block(session, &block, session.watch.as_slice().to_vec(), out) {
                session.multi = Some(block);
                return Err(stop);
            }
            engine.discard(session);
        }
    }
    engine.account(session, &commands::ALL[const { id("exec") }], request, started);
    engine.commit_for(session);
    Ok(())
}

fn exec_sent(engine: &mut Engine, session: &mut Session, request: Request, out: &mut Reply) -> Result<(), Stop> {
    let (tokens, block) = Block::parse(request)?;
    let watches =
        tokens.iter().map(|token| engine.watch_of(token)).collect::<Option<Vec<u64>>>().ok_or(Stop::Beyond)?;
    let outcome = engine.run_block(session, &block, watches, out);
    if matches!(outcome, Ok(()) | Err(Stop::Error(_))) {
        tokens.iter().for_each(|token| engine.drop_token(token));
    }
    engine.commit_for(session);
    outcome
}

impl Engine {
    pub(super) fn queue(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        request: Request,
        out: &mut Reply,
    ) -> Result<(), Stop> {
        if command.is(Flags::NO_MULTI | Flags::INTERNAL) {
            return Err(Error::fixed("ERR Command not allowed inside a transaction").into());
        }
        // Queuing takes memory, whatever the command does.
        self.check_gates(session, self.flags_of(command, request) | Flags::DENY_OOM)?;
        if let Some(block) = session.multi.as_mut().filter(|block| !block.is_doomed) {
            block.push(command, request.into());
            block.selects = command.selected_database(&request, self.db.config.databases).or(block.selects);
            if block.bytes > self.db.config.client_query_buffer_limit {
                block.commands = Vec::new();
                return Err(Error::fixed("ERR the transaction is larger than client-query-buffer-limit").into());
            }
        }
        out.simple("QUEUED");
        Ok(())
    }

    /// Forgets the session's block and what it watches.
    pub(crate) fn discard(&mut self, session: &mut Session) {
        session.multi = None;
        if let Some(watch) = session.watch.take() {
            self.drop_watch(watch);
        }
    }

    fn run_block(
        &mut self,
        session: &mut Session,
        block: &Block,
        watches: Vec<u64>,
        out: &mut Reply,
    ) -> Result<(), Stop> {
        let may_replicate = block
            .commands
            .iter()
            .any(|(command, it)| self.flags_of(command, it.request()).contains(Flags::MAY_REPLICATE));
        let flags = if may_replicate { block.flags } else { block.flags - Flags::MAY_REPLICATE };
        // A script would be refused at its first write, when the writes before it have been made.
        let is_script =
            |command: &Command| self.routes[command.id].touches == Touches::AnyKey && command.is(Flags::MAY_REPLICATE);
        let mut writers = block.commands.iter().filter(|(command, _)| command.is(Flags::WRITE) || is_script(command));
        let has_later_script = writers.next().is_some() && writers.any(|(command, _)| is_script(command));
        self.check_gates(
            session,
            flags | Flags::READONLY | if has_later_script { Flags::DENY_OOM } else { Flags::empty() },
        )?;
        session.saw_data = true;
        for watch in watches {
            if !self.watch_holds(watch)? {
                out.null_array();
                return Ok(());
            }
        }
        if self.is_grouped() {
            // With watches, the proxy may have chosen this server by one of their keys.
            let mut is_first = !session.is_link();
            for (command, request) in &block.commands {
                self.admit_keys(session, command, request.request(), &mut is_first)?;
            }
        }
        let run_all = |engine: &mut Engine, session: &mut Session, out: &mut Reply| {
            let first = out.mark();
            session.has_passed_gates = engine.write_error().is_none();
            out.array(block.commands.len());
            for (command, request) in &block.commands {
                let mark = out.mark();
                // A proxy has done this for its client.
                let is_checked = session.is_link() || !engine.access.has_limits();
                match (!is_checked).then(|| engine.check_permission(session, command, request.request(), Place::Multi))
                {
                    Some(Err(denial)) => out.error(denial.error_in_exec()),
                    _ => engine.run_nested(session, command, request.request(), out),
                }
                // A script that SHUTDOWN cut short has taken back the block so far, and the rest must not be logged.
                if engine.db.trial_has_missed() || engine.is_stopping() {
                    break;
                }
                let [len, total] = [mark, first].map(|mark| out.written_since(mark).len());
                if let Some(error) = engine.db.stand_in_for_reply(len, total) {
                    out.truncate(mark);
                    out.error(error.text());
                }
            }
            session.has_passed_gates = false;
        };
        if block.commands.iter().any(|(command, _)| self.routes[command.id].touches != Touches::NamedKeys) {
            return self.on_trial(session, out, run_all);
        }
        run_all(self, session, out);
        Ok(())
    }
}
