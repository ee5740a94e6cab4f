//! Taking a request to the engine, or to the part that it is for.

use std::time::Duration;

use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::{Call, Engine, Flow, Host, dispatch, reject, run_sent, turn_away};
use kiloslot_engine::session::{Kind, Session};
use kiloslot_engine::shard::{Ending, Stop};
use kiloslot_proto::buffer::BY_REFERENCE_BYTES;
use kiloslot_proto::commands::{self, Command, Control, Flags, Renamed, id};
use kiloslot_proto::link::{Notice, Refusal};
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::session::Replies;

use kiloslot_store::Key;

use super::{Server, routes};
use crate::links::{self, Queued};
use crate::net::{Clients, Requests};

impl Host for Server {
    #[inline]
    fn engine(&mut self) -> &mut Engine {
        &mut self.engine
    }

    fn run_command(&mut self, call: Call) -> Result<()> {
        routes::handler_of(call.args.command())(self, call)
    }

    /// Mail and timers wait, since they would see the script half done.
    fn serve_while_busy(&mut self) {
        if self.poll(Some(Duration::ZERO)).is_ok() {
            self.settle();
            self.serve_clients();
            self.end_pass();
        }
    }
}

impl Requests for Server {
    #[inline]
    fn clients(&mut self) -> &mut Clients {
        &mut self.clients
    }

    #[inline]
    fn engine(&mut self) -> &mut Engine {
        &mut self.engine
    }

    #[inline]
    fn take(
        &mut self,
        session: &mut Session,
        command: Option<&'static Command>,
        request: Request,
        key: Option<Key>,
        out: &mut Reply,
    ) -> Flow {
        let mark = out.mark();
        let flow = match command {
            _ if !self.engine.access().renames().is_empty()
                && let Some(flow) = self.take_renamed(session, request, out) =>
            {
                flow
            }
            Some(command) if command.accepts(request.len()) && !command.is(Flags::INTERNAL) => {
                self.take_public(session, command, request, key, out)
            }
            _ => self.take_unusual(session, command, request, out),
        };
        if session.replies != Replies::On && flow == Flow::Taken {
            let has_run = !session.multi.is_open() && !out.written_since(mark).starts_with(b"-");
            if session.replies.drops(command.filter(|_| has_run)) {
                out.truncate(mark);
            }
        }
        if self.engine.stats().has_unnamed {
            links::ask_for_client(&mut self.engine, session, mark, out);
        }
        if !self.engine.shard.outbox().is_empty() {
            self.clients.note_running(session);
            self.settle();
        }
        flow
    }
}

impl Server {
    #[inline]
    fn take_public(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        request: Request,
        key: Option<Key>,
        out: &mut Reply,
    ) -> Flow {
        session.last_command = Some(command);
        match dispatch(self, session, command, request, key, out) {
            Ok(()) => Flow::Taken,
            Err(stop) => self.take_stopped(session, command, request, stop, out),
        }
    }

    /// Takes a client's request if `rename-command` has changed what its name means.
    #[inline(never)]
    fn take_renamed(&mut self, session: &mut Session, request: Request, out: &mut Reply) -> Option<Flow> {
        let renamed =
            if session.kind == Kind::Client { self.engine.access().renames().translate(&request) } else { Renamed::No };
        let (command, error) = match &renamed {
            Renamed::No => return None,
            Renamed::Away => (None, commands::unknown_command_error(&request)),
            Renamed::To(request) => match (commands::resolve_public(&request.request()), request.request()) {
                (Ok(command), request) => return Some(self.take_public(session, command, request, None, out)),
                (Err(error), request) => (commands::identify(&request), error),
            },
        };
        reject(&mut self.engine, session, command, Error::with_code(error), out);
        Some(Flow::Taken)
    }

    /// An internal command, an unknown one, or one with the wrong number of arguments.
    #[inline(never)]
    fn take_unusual(
        &mut self,
        session: &mut Session,
        command: Option<&'static Command>,
        request: Request,
        out: &mut Reply,
    ) -> Flow {
        let opens_link = command.is_some_and(|command| command.is(Flags::NO_AUTH));
        match if session.is_link() || opens_link {
            commands::resolve(&request)
        } else {
            commands::resolve_public(&request)
        } {
            Ok(command) if session.is_link() && self.calls.take(&mut self.engine, session, command, request) => {}
            Ok(command) => self.take_any(session, command, request, out),
            Err(text) => {
                let known = command.filter(|command| session.is_link() || !command.is(Flags::INTERNAL));
                reject(&mut self.engine, session, known, Error::with_code(text), out);
            }
        }
        Flow::Taken
    }

    /// Takes a request that cannot be parked.
    fn take_any(&mut self, session: &mut Session, command: &'static Command, request: Request, out: &mut Reply) {
        const TX: usize = id("ks.tx");
        const RECALL: usize = id("ks.recall");
        let outcome = match (command.id, &mut self.node) {
            (TX, Some(node)) => node.transactions_mut().take_ask(&mut self.engine, session, request, out),
            (RECALL, _) => self.recall(session, request, out),
            _ if command.control == Control::Run => run_sent(self, session, request, out),
            _ => dispatch(self, session, command, request, None, out),
        };
        if let Err(stop) = outcome {
            self.take_stopped(session, command, request, stop, out);
        }
    }

    /// A request that met a lock or needs other groups becomes a transaction, if it can.
    #[cold]
    fn take_stopped(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        request: Request,
        stop: Stop,
        out: &mut Reply,
    ) -> Flow {
        let may_escalate =
            matches!(stop, Stop::Refused(Refusal::Locked)) || (matches!(stop, Stop::Beyond) && session.is_link());
        let node = self.node.as_mut().filter(|_| may_escalate);
        if node.is_some_and(|node| node.transactions_mut().escalate(&mut self.engine, session, command, request)) {
            return Flow::Taken;
        }
        turn_away(&mut self.engine, session, command, request, stop, out)
    }

    fn recall(&mut self, session: &mut Session, request: Request, out: &mut Reply) -> Result<(), Stop> {
        let pop = links::recalled_pop(request)?;
        self.engine.shard.check_gates(session, Flags::READONLY).map_err(|_| Refusal::Locked)?;
        // This end of the link may not know yet that it is dead.
        self.clients.find(|link| link.receipts_under == Some(pop.0)).into_iter().for_each(|id| self.kill(id));
        let may_yet_commit = self.node.as_ref().is_some_and(|node| node.transactions().has_pop(pop));
        links::recall(&self.engine.shard, session, pop, may_yet_commit, out)
    }

    #[inline]
    pub(super) fn run_calls(&mut self) {
        if !self.calls.is_empty() {
            self.engine.shard.clock_mut().read();
        }
        let mut reply = Vec::new();
        while let Some(queued) = self.calls.pop() {
            match queued {
                Queued::Call(mut session, request) => self.run_call(&mut session, request.request(), &mut reply),
                Queued::Cancel(ticket, how) => _ = self.end_wait(ticket, Ending::Cancelled(how)),
                Queued::Abandon(ticket) => {
                    self.node.iter_mut().for_each(|node| node.transactions_mut().abandon(ticket))
                }
                Queued::Unwatch(request) => request
                    .request()
                    .skip(1)
                    .args()
                    .for_each(|token| self.engine.shard.watches_mut().close_token(token)),
            }
            self.settle();
        }
    }

    /// `reply` is room to write it in.
    fn run_call(&mut self, session: &mut Session, request: Request, reply: &mut Vec<u8>) {
        let (Kind::Call(id), Some(_)) = (session.kind, self.clients.get_mut(session.connection)) else { return };
        reply.clear();
        let out = &mut Reply::new(reply, session.protocol);
        match commands::resolve(&request) {
            Ok(command) => self.take_any(session, command, request, out),
            Err(text) => reject(&mut self.engine, session, None, Error::with_code(text), out),
        }
        // What the call has published goes ahead of its reply.
        self.settle();
        if !session.waiting
            && let Some(link) = self.clients.for_output(session.connection, session.saw_data)
        {
            link.session.reads_replica |= session.reads_replica;
            Notice::Reply { id }.write(link.output.tail());
            match reply.len() {
                ..BY_REFERENCE_BYTES => link.output.extend(reply),
                _ => link.output.push(std::mem::take(reply).into()),
            }
        }
    }
}
