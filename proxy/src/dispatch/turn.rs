//! One client's turn, and the checks that each of its requests passes.

use bytes::Bytes;
use kiloslot_proto::commands::{self, Command, Control, Flags, Renamed};
use kiloslot_proto::resp::Request;
use kiloslot_proto::session::{Replies, check_subscriber};

use super::dispatcher::Dispatcher;
use crate::clients::{Client, Consumer, Flow, Intake, Reader, UNREAD_BYTES};
use crate::commands::{Completion, Plan, access};
use crate::failure::{Failure, Result};
use crate::links::Links;
use crate::pushes::Pushes;
use crate::scheduler::Scheduler;
use crate::session::TrackingMode;
use crate::tasks::Tasks;
use crate::value;

/// A client, and the places that its requests can go. It sees no other client.
pub struct Turn<'a> {
    pub(super) dispatcher: &'a mut Dispatcher,
    pub(super) client: &'a mut Client,
    pub(super) scheduler: &'a mut Scheduler,
    pub(super) tasks: &'a mut Tasks<Result<Completion>>,
    pub(super) pushes: &'a mut Pushes,
    pub(super) links: &'a mut Links,
}

impl<'a> Turn<'a> {
    #[inline]
    pub fn new(
        dispatcher: &'a mut Dispatcher,
        client: &'a mut Client,
        scheduler: &'a mut Scheduler,
        tasks: &'a mut Tasks<Result<Completion>>,
        pushes: &'a mut Pushes,
        links: &'a mut Links,
    ) -> Self {
        Self { dispatcher, client, scheduler, tasks, pushes, links }
    }

    /// Takes the client as far as it can go. Says whether its socket may hold more than one pass takes.
    #[inline]
    pub fn advance(&mut self, reader: &mut Reader, is_draining: bool) -> bool {
        let id = self.client.id();
        self.deliver();
        if self.scheduler.has_held(id) {
            let is_full = self.client.unread_bytes() >= UNREAD_BYTES;
            if let Some(escalated) = self.scheduler.recover(id, &self.client.session, is_full, self.links) {
                self.escalate(escalated);
            }
        }
        if self.scheduler.has_queued(id) {
            self.scheduler.launch_queued(id, &self.client.session, self.links);
        }
        let progress = reader.feed(self);
        // Only now, so that all that the client has sent can go along.
        if self.scheduler.has_queued(id)
            && let Some(escalated) = self.scheduler.begin_call(id)
        {
            self.escalate(escalated);
        }
        if self.client.intake() != Intake::Open || is_draining {
            self.wind_down(progress.waits, is_draining);
        }
        self.scheduler.end_turn(id, self.client.unread_bytes());
        progress.has_more
    }

    #[inline]
    pub(super) fn deliver(&mut self) {
        let has_backlog = self.client.has_backlog();
        let (id, (output, errors)) = (self.client.id(), self.client.output_and_error_count());
        if self.scheduler.deliver(id, output, errors, has_backlog) {
            self.client.hurry();
        }
        if self.scheduler.take_full_server() {
            self.dispatcher.gates.set_may_be_full(true);
        }
    }

    /// Closes the intake of a client that has sent its last request, or that a stopping proxy can do without.
    #[cold]
    fn wind_down(&mut self, waits: bool, is_draining: bool) {
        let (id, has_ended) = (self.client.id(), self.client.intake() == Intake::Ended);
        let is_leaving = has_ended || (is_draining && !self.client.is_readable());
        let is_idle = self.is_settled() && self.client.is_between_requests(self.dispatcher.clock.now());
        if is_leaving && (self.tasks.is_blocked(id) || (!waits && (has_ended || is_idle))) {
            self.client.close_intake();
        }
        if self.client.intake() != Intake::Open {
            self.tasks.note_departure(id, self.links);
        }
    }

    #[inline]
    pub(super) fn is_settled(&self) -> bool {
        self.scheduler.is_settled(self.client.id())
    }

    /// Whether the client's state, or the worker's, may keep a command from running.
    #[inline]
    fn may_intercept(&self) -> bool {
        self.client.session.multi.is_open()
            || self.client.session.topics.is_subscribed()
            || !self.dispatcher.gates.are_open()
            || self.dispatcher.traffic.is_shown()
    }

    #[inline]
    fn is_rate_limited(&self) -> bool {
        self.dispatcher.rate_limiter.limits(|| self.client.session.login().name())
    }

    /// A login is never held back, since its client is not yet the user that it means to be.
    #[cold]
    fn take_at_limited_rate(&mut self, request: &Request, shared: Option<&Bytes>) -> Flow {
        let (id, user, now) = (self.client.id(), self.client.session.login().name(), self.dispatcher.clock.now());
        let is_exempt = commands::identify(request).is_some_and(|command| command.is(Flags::NO_AUTH));
        if !is_exempt && !self.dispatcher.rate_limiter.admits(id, user, now) {
            return Flow::Wait;
        }
        let flow = self.take_by_given_name(request, shared);
        if flow == Flow::Taken {
            self.dispatcher.rate_limiter.forget(id);
            self.client.note_activity(now);
        }
        flow
    }

    #[inline]
    fn take_by_given_name(&mut self, request: &Request, shared: Option<&Bytes>) -> Flow {
        let renames = &self.dispatcher.view.renames;
        match if renames.is_empty() || self.client.session.is_import { Renamed::No } else { renames.translate(request) }
        {
            Renamed::No => self.take_by_original_name(request, shared),
            Renamed::Away => self.reject(None, commands::unknown_command_error(request).into()),
            Renamed::To(request) => self.take_by_original_name(&request.request(), None),
        }
    }

    #[inline]
    fn take_by_original_name(&mut self, request: &Request, shared: Option<&Bytes>) -> Flow {
        match commands::resolve_public(request) {
            Ok(command) if self.dispatcher.traffic.is_shown() => self.take_shown(command, request, shared),
            Ok(command) => self.take_resolved(command, request, shared),
            Err(error) => self.take_unresolved(request, error.into()),
        }
    }

    #[inline]
    pub(super) fn take_resolved(
        &mut self,
        command: &'static Command,
        request: &Request,
        shared: Option<&Bytes>,
    ) -> Flow {
        match self.client.session.tracking {
            TrackingMode::Off => self.take_command(command, request, shared),
            _ => self.take_tracked(command, request, shared),
        }
    }

    #[inline]
    fn take_command(&mut self, command: &'static Command, request: &Request, shared: Option<&Bytes>) -> Flow {
        if !self.client.session.login().is_trusted() {
            let (env, is_final) = (self.dispatcher.env(self.client.id(), self.pushes.tracking()), self.is_settled());
            if let Err(failure) = access::admit(self.client, &env, command, request, is_final) {
                return self.reject(Some(command), failure);
            }
        }
        if self.may_intercept()
            && let Some(flow) = self.intercept(command, request, shared)
        {
            return flow;
        }
        match self.dispatcher.plans.of_request(command, request) {
            Plan::Forward => self.forward(command, request, shared),
            Plan::Script => self.forward_script(command, request, shared),
            Plan::Transaction
                if command.control == Control::Exec
                    && let Some(flow) = self.forward_block(command) =>
            {
                flow
            }
            plan => match self.check_plan(plan, command) {
                Ok(()) => self.run_alone(plan, command, request, shared),
                Err(failure) => self.reject(Some(command), failure),
            },
        }
    }
    pub(super) fn check_plan(&self, plan: Plan, command: &Command) -> Result<()> {
        match plan {
            Plan::Refused(why) => Err(Failure::not_through_proxy(command, why)),
            Plan::AboveLevel => Err(self.dispatcher.view.topology.level().refusal(command.spoken_name()).into()),
            _ => Ok(()),
        }
    }

    /// A request that names no public command, or does not fit it.
    #[cold]
    fn take_unresolved(&mut self, request: &Request, failure: Failure) -> Flow {
        let is_idle = self.is_settled() && !self.client.session.multi.is_open();
        match commands::identify(request) {
            Some(command) if is_idle && access::shows_import_pass(command, request, &self.dispatcher.view) => {
                self.client.session.is_import = true;
                self.answer(None, &value::OK);
                Flow::Taken
            }
            command => self.reject(command.filter(|command| !command.is(Flags::INTERNAL)), failure),
        }
    }

    /// A request of a client that has tracking on.
    #[cold]
    fn take_tracked(&mut self, command: &'static Command, request: &Request, shared: Option<&Bytes>) -> Flow {
        let (id, is_settled, tracking) = (self.client.id(), self.is_settled(), self.pushes.tracking_mut());
        if tracking.has_news_for(id) && !is_settled {
            return Flow::Wait;
        }
        tracking.release_to(self.client);
        let block = self.client.session.multi.block().filter(|_| command.control == Control::Exec);
        block.iter().flat_map(|block| block.iter()).for_each(|(command, it)| tracking.note_read(id, command, &it));
        let flow = self.take_command(command, request, shared);
        let (session, tracking) = (&self.client.session, self.pushes.tracking_mut());
        if flow == Flow::Taken && !session.multi.is_open() {
            tracking.begin_command(id, session.number(), command, request);
            // News of a key's changes is not for a user who may not read it.
            if session.login().check(command, request, session.db as usize).is_ok() {
                tracking.note_read(id, command, request);
            }
            tracking.end_command(id, command, self.dispatcher.view.limits.tracked_keys);
        }
        flow
    }

    /// Handles a request that the client's state, or a gate, keeps from running now.
    fn intercept(&mut self, command: &'static Command, request: &Request, shared: Option<&Bytes>) -> Option<Flow> {
        let (session, gates) = (&self.client.session, &self.dispatcher.gates);
        if session.topics.is_subscribed()
            && let Err(error) = check_subscriber(command, session.protocol)
        {
            return Some(self.reject(Some(command), error.into()));
        } else if let Some(error) = gates.busy_error(command.flags) {
            return Some(self.reject(Some(command), error.into()));
        }
        let block = session.multi.block().filter(|_| command.control == Control::Exec);
        if gates.holds(block.map_or(command.flags, |block| block.flags())) {
            return Some(Flow::Wait);
        }
        session.multi.queues(command).then(|| self.queue(command, request, shared))
    }

    /// Answers with an error a request that was not fit to run. That dooms an open MULTI block.
    #[cold]
    pub(super) fn reject(&mut self, command: Option<&'static Command>, failure: Failure) -> Flow {
        if !self.is_settled() {
            return Flow::Wait;
        }
        let aborted = self.client.session.multi.reject(command, failure.text());
        if aborted.is_some() {
            self.client.session.drop_watches(self.links);
        }
        let reply = aborted.map_or(failure, Failure::from).to_reply();
        self.dispatcher.stats.note_rejection(command, &reply);
        self.count(command, &reply);
        self.answer(None, &reply);
        Flow::Taken
    }

    /// Counts a request that the proxy has answered at once. It may name no command.
    pub(super) fn count(&mut self, command: Option<&Command>, reply: &[u8]) {
        self.dispatcher.stats.record(command, reply);
        self.client.session.usage.errors += u64::from(reply.starts_with(b"-"));
    }

    /// `ran` is the command, unless it was rejected or queued.
    pub(super) fn answer(&mut self, ran: Option<&Command>, reply: &[u8]) {
        match self.client.session.replies.drops(ran) {
            true => {}
            false if self.is_settled() => self.client.output().extend(reply),
            false => self.scheduler.answer_in_place(self.client.id(), reply),
        }
    }
}

impl Consumer for Turn<'_> {
    #[inline]
    fn client(&mut self) -> &mut Client {
        self.client
    }

    #[inline]
    fn has_room(&self) -> bool {
        self.scheduler.has_room(self.client.id())
    }

    /// It asks about the client once for a whole run of requests, and leaves whatever it is unsure of to `take`.
    #[inline]
    fn take_usual(&mut self, input: &[u8]) -> usize {
        let session = &self.client.session;
        let is_plain = session.replies == Replies::On && session.tracking == TrackingMode::Off;
        if !is_plain || !session.login().is_trusted() || self.may_intercept() || self.is_rate_limited() {
            return 0;
        }
        let (id, plans) = (self.client.id(), &self.dispatcher.plans);
        let input = &input[..input.len().min(self.dispatcher.view.limits.bulk_bytes)];
        self.scheduler.submit_usual(id, &mut self.client.session, input, |command| plans.is_usual(command), self.links)
    }

    #[inline]
    fn take(&mut self, request: &Request, shared: Option<&Bytes>) -> Flow {
        if self.is_rate_limited() {
            self.take_at_limited_rate(request, shared)
        } else {
            self.take_by_given_name(request, shared)
        }
    }

    fn take_protocol_error(&mut self, error: String) -> Flow {
        if !self.is_settled() {
            return Flow::Wait;
        }
        self.dispatcher.stats.count_error(error.as_bytes());
        let reply = Failure::from(error).to_reply();
        self.count(None, &reply);
        self.client.output().extend(&reply);
        Flow::Taken
    }
}
