//! From a request to its handler, and what becomes of one that cannot run.

use kiloslot_proto::commands::{self, Command, Flags, Renamed, id};
use kiloslot_proto::link::{Notice, Refusal};
use kiloslot_store::Key;

use super::Replies;
use super::prelude::*;
use super::routes::{Runner, SEES_DATA, Touches};
use crate::db::{Copies, Reach, Wait};
use crate::insight::costs::Call;

/// Why a request did not run. It has changed nothing.
#[derive(Debug)]
pub enum Stop {
    Error(Error),
    /// It may be able to run later, or on another server.
    Refused(Refusal),
    /// It needs keys of another group.
    Beyond,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Stop::Error(error)
    }
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Stop::Refused(refusal)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Taken,
    /// The request stays in the connection's input, to be tried again.
    Park,
}

const NOT_OWNER: Error = Error::fixed("NOTOWNER this server does not own the slot of a key: connect to a proxy");

impl Engine {
    /// Takes the next request of a connection. `command` is the row that it names, and `key` its only key, if known.
    #[inline]
    pub(crate) fn take_request(
        &mut self,
        session: &mut Session,
        command: Option<&'static Command>,
        request: Request,
        key: Option<Key>,
        out: &mut Reply,
    ) -> Flow {
        let mark = out.mark();
        match command {
            _ if !self.access.renames.is_empty()
                && let Some(flow) = self.take_renamed(session, request, out) =>
            {
                if flow == Flow::Park {
                    return flow;
                }
            }
            Some(command) if command.accepts(request.len()) && !command.is(Flags::INTERNAL) => {
                session.last_command = Some(command);
                if let Err(stop) = self.dispatch(session, command, request, key, out)
                    && self.turn_away(session, command, request, stop, out) == Flow::Park
                {
                    return Flow::Park;
                }
            }
            _ => self.take_unusual(session, command, request, out),
        }
        if session.replies != Replies::On {
            // What confirms a subscription is a push, not a reply.
            if !command.is_some_and(|command| command.name.ends_with("subscribe"))
                || out.written_since(mark).starts_with(b"-")
                || session.multi.is_some()
            {
                out.truncate(mark);
            }
            session.replies = match session.replies {
                Replies::SkipNext => Replies::Skip,
                Replies::Skip => Replies::On,
                other => other,
            };
        }
        Flow::Taken
    }

    /// Takes a client's request if `rename-command` has changed what its name means.
    #[inline(never)]
    fn take_renamed(&mut self, session: &mut Session, request: Request, out: &mut Reply) -> Option<Flow> {
        let renamed = if session.kind == Kind::Client { self.access.renames.translate(&request) } else { Renamed::No };
        match &renamed {
            Renamed::No => return None,
            Renamed::Away => {
                self.reject(session, None, Error::with_code(commands::unknown_command_error(&request)), out);
            }
            Renamed::To(request) => match (commands::resolve_public(&request.request()), request.request()) {
                (Ok(command), request) => {
                    session.last_command = Some(command);
                    if let Err(stop) = self.dispatch(session, command, request, None, out) {
                        return Some(self.turn_away(session, command, request, stop, out));
                    }
                }
                (Err(text), request) => self.reject(session, commands::identify(&request), Error::with_code(text), out),
            },
        }
        Some(Flow::Taken)
    }

    /// An internal command, an unknown one, or one with the wrong number of arguments.
    fn take_unusual(
        &mut self,
        session: &mut Session,
        command: Option<&'static Command>,
        request: Request,
        out: &mut Reply,
    ) {
        let opens_link = command.is_some_and(|command| command.is(Flags::NO_AUTH));
        let resolved = if session.is_link() || opens_link {
            commands::resolve(&request)
        } else {
            commands::resolve_public(&request)
        };
        match resolved {
            Ok(command) if session.is_link() && self.take_link_request(session, command, request) => {}
            Ok(command) => {
                if let Err(stop) = self.dispatch(session, command, request, None, out) {
                    self.turn_away(session, command, request, stop, out);
                }
            }
            Err(text) => {
                let known = command.filter(|command| session.is_link() || !command.is(Flags::INTERNAL));
                self.reject(session, known, Error::with_code(text), out);
            }
        }
    }

    #[inline]
    pub(super) fn dispatch(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        request: Request,
        key: Option<Key>,
        out: &mut Reply,
    ) -> Result<(), Stop> {
        let route = self.routes[command.id];
        self.db.set_now(self.clock.unix_ms());
        self.check_session(session, command, request)?;
        if session.multi.is_some() && !super::multi::runs_at_once(command) {
            return self.queue(session, command, request, out);
        }
        if let Runner::Wrapper(run) = route.runner {
            return run(self, session, request, out);
        }
        self.check_gates(session, self.flags_of(command, request))?;
        self.admit(session, command, request, key, out)?;
        session.saw_data |= command.is(SEES_DATA);
        let mark = out.mark();
        let wait = match route.touches {
            Touches::NamedKeys => self.run(session, command, request, key, out),
            // What is committed can be counted and listed, whatever is locked.
            Touches::WholeKeyspace if !session.is_link() && !command.is(Flags::WRITE) => {
                self.run(session, command, request, key, out)
            }
            _ => self.on_trial(session, out, |engine, session, out| engine.run(session, command, request, key, out))?,
        };
        if let Some(wait) = wait.filter(|_| session.may_wait()) {
            out.truncate(mark);
            self.block(session, command, request, *wait, false);
        } else if session.receipts_under.is_some() {
            crate::receipts::issue(self, session, command, out.written_since(mark));
        }
        self.commit_for(session);
        Ok(())
    }

    /// Runs a command inside a script or a MULTI block. It passes no gate, and the caller commits. Once
    /// [`Db::trial_has_missed`](crate::db::Db::trial_has_missed), replies are worthless and the caller should give up.
    pub fn run_nested(&mut self, session: &mut Session, command: &'static Command, request: Request, out: &mut Reply) {
        let was_nested = std::mem::replace(&mut session.nested, true);
        self.clock.read();
        self.run(session, command, request, None, out);
        session.nested = was_nested;
    }

    /// Calls the handler and keeps the books. Gives what the command would wait for.
    #[inline]
    pub(crate) fn run(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        request: Request,
        key: Option<Key>,
        out: &mut Reply,
    ) -> Option<Box<Wait>> {
        let (started, position) = (self.clock.unix_nanos(), out.position());
        let wait = self.run_again(session, command, request, key, out);
        // Keys that arrive in a move are no news to statistics and monitors.
        if self.applying != Some(super::Source::Move) {
            self.account(session, command, request, started);
            let reply_bytes = out.position() - position;
            if reply_bytes.max(request.frame().len()) >= self.insight.costs.notable_bytes() {
                let (now, config) = (self.clock.read(), &self.db.config);
                let call = Call { session, command, request, reply_bytes, nanos: now.saturating_sub(started) };
                self.insight.costs.note(config, &call, self.clock.unix_ms());
            }
        }
        wait
    }

    /// [`Engine::run`] for a command that is in the books already.
    #[inline]
    pub(crate) fn run_again(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        request: Request,
        key: Option<Key>,
        out: &mut Reply,
    ) -> Option<Box<Wait>> {
        let mark = out.mark();
        let mut args = Args::new(command, request, key);
        self.db.select(session.db);
        self.db.caller.no_touch = session.no_touch;
        if self.routes[command.id].touches == Touches::AnyKey {
            self.db.caller.has_key_limits = self.has_key_limits(session, command, request);
        }
        let outcome = match self.routes[command.id].runner {
            Runner::Data(handler) => handler(&mut self.db, &mut args, out),
            Runner::Engine(handler) => handler(self, session, &mut args, out),
            Runner::Wrapper(_) => Err(Error::fixed("ERR this command cannot run inside another")),
        };
        let wait = self.db.finish_command(request);
        if let Err(error) = &outcome {
            out.truncate(mark);
            out.error(error.text());
            self.stats.count_error(error.text());
            self.stats.commands[command.id].failed += 1;
        }
        wait.filter(|_| outcome.is_ok())
    }

    /// Enters a command that has run into the statistics, the slow log and the monitors.
    #[inline]
    pub(crate) fn account(&mut self, session: &Session, command: &'static Command, request: Request, started: u64) {
        let took = self.clock.read_unless_alike().map(|now| now.saturating_sub(started));
        self.stats.count_call(command, took);
        let nanos = took.unwrap_or(0);
        if self.insight.heat.is_due() {
            self.insight.heat.sample(session.db, command.keys(&request).map(|key| request.arg(key.position)));
        }
        if nanos / 1000 >= self.db.config.slowlog_log_slower_than as u64 && !session.in_script {
            let (config, at) = (&self.db.config, self.clock.unix_ms());
            self.slow_log.add(config, session, command, request, nanos / 1000, at);
        }
        if !self.tracking.clients.is_empty() {
            self.track_command(session, command, request);
        }
        if self.subscriptions.has_monitors() && !command.is(Flags::ADMIN | Flags::SKIP_MONITOR | Flags::INTERNAL) {
            self.show_monitors(session, request);
        }
    }

    /// Runs `work`, which may touch any key, and takes it back if it wants one that is locked or not served here.
    pub(super) fn on_trial<T>(
        &mut self,
        session: &mut Session,
        out: &mut Reply,
        work: impl FnOnce(&mut Engine, &mut Session, &mut Reply) -> T,
    ) -> Result<T, Stop> {
        if self.ownership.serves_all() && self.db.locks.is_empty() {
            return Ok(work(self, session, out));
        }
        // To a direct client, the whole keyspace is what this server owns.
        let slots = self.ownership.writable();
        let whole = if session.is_link() { self.ownership.serves_all() } else { slots == self.ownership.owned() };
        let (mark, db) = (out.mark(), session.db);
        self.db.begin_trial(Reach::Unlocked { slots, whole }, Copies::default());
        let result = work(self, session, out);
        let (mut before, missing) = self.db.end_trial();
        let has_missed = missing.whole || !missing.keys.is_empty();
        if has_missed {
            before.swap(&mut self.db.keyspace);
            self.db.journal.clear();
            out.truncate(mark);
            session.db = db;
        }
        before.discard(&self.db.keyspace, &self.db.freer);
        let is_foreign = |(_, name): &(usize, Vec<u8>)| !self.ownership.owned().contains(Key::new(name).slot);
        match has_missed {
            false => Ok(result),
            true if session.is_link() || missing.keys.iter().any(is_foreign) => Err(Stop::Beyond),
            true => Err(Refusal::Locked.into()),
        }
    }

    /// Answers a request that did not run, in the way of the session's kind.
    #[cold]
    pub(super) fn turn_away(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        request: Request,
        stop: Stop,
        out: &mut Reply,
    ) -> Flow {
        let refusal = match stop {
            Stop::Refused(Refusal::Locked) if self.escalate(session, command, request) => return Flow::Taken,
            Stop::Beyond if session.is_link() && self.escalate(session, command, request) => return Flow::Taken,
            Stop::Error(error) => {
                self.reject(session, Some(command), error, out);
                return Flow::Taken;
            }
            Stop::Refused(refusal) => refusal,
            Stop::Beyond => Refusal::Moved,
        };
        if session.is_link() {
            if session.kind == Kind::Shared {
                **session.refused.get_or_insert_default() |= super::ownership::barred_by(command, request);
            }
            let mut notice = Vec::new();
            Notice::Refused(refusal).write(&mut notice);
            out.raw(&notice);
            return Flow::Taken;
        }
        let error = match refusal {
            Refusal::Moved => NOT_OWNER,
            Refusal::Loading => Error::LOADING,
            _ => return Flow::Park,
        };
        self.reject(session, Some(command), error, out);
        Flow::Taken
    }

    /// Answers with an error before the command has started, which dooms a MULTI block.
    #[cold]
    pub(super) fn reject(
        &mut self,
        session: &mut Session,
        command: Option<&'static Command>,
        mut error: Error,
        out: &mut Reply,
    ) {
        const EXEC: usize = id("exec");
        const LINK_EXEC: usize = id("ks.exec");
        if let Some(block) = &mut session.multi {
            block.is_doomed = true;
        }
        if let Some(command) = command {
            self.stats.commands[command.id].rejected += 1;
            if matches!(command.id, EXEC | LINK_EXEC) {
                self.discard(session);
                error = super::multi::aborted_by(&error);
            }
        }
        self.stats.count_error(error.text());
        out.error(error.text());
    }
}
