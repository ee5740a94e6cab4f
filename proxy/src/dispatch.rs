//! Decides which way a request takes.

use bytes::Bytes;
use kiloslot_proto::commands::{self, Command, Flags, Renamed};
use kiloslot_proto::resp::{OwnedRequest, Protocol, Reply, Request};

use crate::client::{ClientId, Replies, Session};
use crate::commands::{LocalHandler, Plan, plan_by_arguments, shows_import_pass, trouble};
use crate::failure::{Failure, Result};
use crate::view::View;
use crate::worker::Worker;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Taken,
    /// Not before some earlier request is answered. Nothing has changed, and the request must be offered again.
    Wait,
}

impl Worker {
    /// `shared` is the request's frame, if that can be kept without a copy.
    #[inline]
    pub fn dispatch(&mut self, id: ClientId, request: &Request, shared: Option<&Bytes>) -> Flow {
        if self.view.renames.is_empty() || self.clients[id].session.is_import {
            return self.dispatch_by_original_name(id, request, shared);
        }
        match self.view.renames.translate(request) {
            Renamed::No => self.dispatch_by_original_name(id, request, shared),
            Renamed::Away => self.reject(id, None, commands::unknown_command_error(request).into()),
            Renamed::To(request) => self.dispatch_by_original_name(id, &request.request(), None),
        }
    }

    #[inline]
    fn dispatch_by_original_name(&mut self, id: ClientId, request: &Request, shared: Option<&Bytes>) -> Flow {
        if self.clients[id].session.is_tracking {
            return self.dispatch_tracked(id, request, shared);
        }
        self.dispatch_untracked(id, request, shared)
    }

    #[inline]
    pub fn dispatch_untracked(&mut self, id: ClientId, request: &Request, shared: Option<&Bytes>) -> Flow {
        let command = match commands::resolve_public(request) {
            Ok(command) => command,
            Err(text) => return self.take_unresolved(id, request, text.into()),
        };
        if !self.clients[id].session.login.is_trusted
            && let Err(failure) = self.admit(id, command, request)
        {
            return self.reject(id, Some(command), failure);
        }
        if self.may_intercept(&self.clients[id].session)
            && let Some(flow) = self.intercept(id, command, request, shared)
        {
            return flow;
        }
        let plan = match self.plans[command.id] {
            Plan::Pipelined => return self.forward(id, command, request, shared),
            Plan::ByArguments => plan_by_arguments(command, request),
            plan => plan,
        };
        match plan {
            Plan::Pipelined | Plan::Renamed | Plan::ByArguments => self.forward(id, command, request, shared),
            _ if !self.clients[id].is_settled() => Flow::Wait,
            Plan::Local(handler) => self.answer_locally(id, command, request, handler),
            Plan::Errand(handler) => {
                // What confirms a subscription is a push, not a reply. RESET ends a silence.
                let is_always_answered = command.name.ends_with("subscribe") || command.name == "reset";
                let silent = self.clients[id].session.take_silence() && !is_always_answered;
                self.start_errand(id, command, own(request, shared), handler, silent);
                Flow::Taken
            }
            Plan::Refused(why) => self.reject(id, Some(command), refusal(command, why)),
            Plan::AboveLevel => self.reject(id, Some(command), above_level(command, &self.view)),
        }
    }

    /// A request that names no public command, or does not fit it.
    #[cold]
    fn take_unresolved(&mut self, id: ClientId, request: &Request, failure: Failure) -> Flow {
        let client = &self.clients[id];
        let is_idle = client.is_settled() && client.session.transaction.is_none();
        match commands::identify(request) {
            Some(command) if is_idle && shows_import_pass(command, request, &self.view.topology) => {
                self.clients[id].session.is_import = true;
                self.answer(id, b"+OK\r\n");
                Flow::Taken
            }
            command => self.reject(id, command, failure),
        }
    }

    #[inline]
    pub fn may_intercept(&self, session: &Session) -> bool {
        session.transaction.is_some()
            || session.is_subscribed()
            || self.pause.is_some()
            || !self.trouble.busy.is_empty()
    }

    /// Handles a request that the client's state, or a pause, keeps from running now.
    #[cold]
    fn intercept(
        &mut self,
        id: ClientId,
        command: &'static Command,
        request: &Request,
        shared: Option<&Bytes>,
    ) -> Option<Flow> {
        let session = &self.clients[id].session;
        if session.is_subscribed() && session.protocol == Protocol::Resp2 && !runs_while_subscribed(command) {
            let text = format!(
                "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in \
                 this context",
                command.name
            );
            return Some(self.reject(id, Some(command), text.into()));
        }
        if let Some((_, error)) = self.trouble.busy.first().filter(|_| !command.is(Flags::ALLOW_BUSY)) {
            return Some(self.reject(id, Some(command), error.clone().into()));
        }
        if let Some(pause) = self.pause {
            let commits = command.name == "exec" && session.transaction.as_ref().is_some_and(|block| block.writes);
            if !pause.writes_only || commits || command.is(Flags::WRITE | Flags::MAY_REPLICATE) {
                return Some(Flow::Wait);
            }
        }
        if session.transaction.is_none()
            || matches!(command.name, "exec" | "discard" | "multi" | "watch" | "quit" | "reset")
        {
            return None;
        }
        if self.trouble.may_be_full {
            let silent = self.clients[id].session.take_silence();
            self.start_errand(id, command, own(request, shared), trouble::enqueue_if_there_is_room, silent);
            return Some(Flow::Taken);
        }
        Some(match self.enqueue(id, command, own(request, shared)) {
            Ok(()) => {
                self.answer(id, b"+QUEUED\r\n");
                Flow::Taken
            }
            Err(failure) => self.reject(id, Some(command), failure),
        })
    }

    /// Answers with an error a request that was not fit to run. That dooms an open transaction.
    #[cold]
    fn reject(&mut self, id: ClientId, command: Option<&'static Command>, mut failure: Failure) -> Flow {
        if !self.clients[id].is_settled() {
            return Flow::Wait;
        }
        if command.is_some_and(|command| command.name == "exec") {
            self.discard_transaction(id);
            let reason = failure.text().strip_prefix(b"ERR ").unwrap_or(failure.text());
            failure = Failure::quoting("EXECABORT Transaction discarded because of: ", reason, "");
        } else if let Some(transaction) = &mut self.clients[id].session.transaction {
            transaction.is_doomed = true;
        }
        let reply = failure.to_reply();
        if let Some(command) = command.filter(|command| !command.is(Flags::INTERNAL)) {
            self.stats.record(command, 0, &reply);
        }
        self.answer(id, &reply);
        Flow::Taken
    }

    fn answer(&mut self, id: ClientId, reply: &[u8]) {
        let client = &mut self.clients[id];
        if !client.session.take_silence() {
            client.output.extend(reply);
        }
    }

    fn answer_locally(
        &mut self,
        id: ClientId,
        command: &'static Command,
        request: &Request,
        run: LocalHandler,
    ) -> Flow {
        let mut reply = std::mem::take(&mut self.local_reply);
        let was_silent = self.clients[id].session.take_silence();
        self.run_local(id, command, request, run, &mut reply);
        let client = &mut self.clients[id];
        // CLIENT REPLY ON ends a silence, and is the first to be answered.
        if !was_silent || (client.session.replies == Replies::On && command.name == "client|reply") {
            client.output.extend(&reply);
        }
        reply.clear();
        self.local_reply = reply;
        Flow::Taken
    }

    /// Appends the reply of a command that needs no server to `out`.
    pub fn run_local(
        &mut self,
        id: ClientId,
        command: &'static Command,
        request: &Request,
        run: LocalHandler,
        out: &mut Vec<u8>,
    ) {
        let session = &mut self.clients[id].session;
        session.last_command = Some(command);
        let mut reply = Reply::new(out, session.protocol);
        let start = reply.mark();
        let outcome: Result<()> = run(self, id, request, &mut reply);
        if let Err(failure) = outcome {
            reply.truncate(start);
            reply.error(failure.text());
        }
        self.stats.record(command, 0, reply.written_since(start));
    }
}

pub fn own(request: &Request, shared: Option<&Bytes>) -> OwnedRequest {
    let frame = shared.cloned().unwrap_or_else(|| Bytes::copy_from_slice(request.frame()));
    OwnedRequest::from_parts(frame, request.spans())
}

pub fn refusal(command: &Command, why: &str) -> Failure {
    format!("ERR {} is not available through a proxy: {why}", command.name.replace('|', " ").to_uppercase()).into()
}

pub fn above_level(command: &Command, view: &View) -> Failure {
    view.topology.level().refusal(command.name.replace('|', " ").to_uppercase()).into()
}

fn runs_while_subscribed(command: &Command) -> bool {
    command.name.ends_with("subscribe") || matches!(command.name, "ping" | "quit" | "reset")
}
