//! Taking clients' requests, and handing back their replies.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use kiloslot_proto::buffer::OutputQueue;
use kiloslot_proto::commands::{self, Command, Flags};
use kiloslot_proto::resp::{Keyed, Request, scan_keyed};

use super::batching::Batching;
use super::op::{Op, State};
use super::order::Order;
use super::queue::Queue;
use super::retry::Retry;
use super::router::{Outgoing, Router};
use super::spread::SpreadPool;
use crate::clock::{Clock, MILLISECOND, Micros, Timers};
use crate::config::Config;
use crate::failure::Failure;
use crate::ids::{ClientId, OpId};
use crate::links::{Links, Sender, Unready};
use crate::routes::Routes;
use crate::session::Session;
use crate::stats::Recorder;

pub struct Scheduler {
    /// By [`ClientId`].
    pub(super) pipelines: Vec<Pipeline>,
    pub(super) router: Router,
    /// The clients that can go on.
    pub(super) due: Vec<ClientId>,
    pub(super) backoffs: Timers<ClientId>,
    pub(super) batching: Batching,
    spreads: SpreadPool,
    /// Where a split request's reply is put together.
    pub(super) joined: Vec<u8>,
    /// While any client of the proxy runs MONITOR, servers are told who sent each request.
    monitors: Arc<AtomicUsize>,
    max_in_flight: usize,
    pub(super) request_timeout: Micros,
    pub(super) clock: Clock,
    pub(super) stats: Recorder,
}

#[derive(Default)]
pub(super) struct Pipeline {
    pub queue: Queue,
    pub order: Order,
    pub retry: Retry,
    /// The client's unread output, as of its last turn.
    pub unread_bytes: usize,
    /// It counts for [`Batching`].
    is_busy: bool,
}

pub enum Submitted {
    Taken,
    /// Not before some earlier request is answered.
    Wait,
    /// It cannot use shared links.
    NeedsTask,
}

impl Scheduler {
    pub fn new(config: &Config, monitors: Arc<AtomicUsize>, clock: Clock, stats: Recorder) -> Self {
        let (pipelines, due, backoffs, batching, spreads, joined) = Default::default();
        let (router, max_in_flight) = (Router::new(config), config.max_in_flight);
        let request_timeout = config.request_timeout_ms * MILLISECOND;
        Self {
            pipelines,
            router,
            due,
            backoffs,
            batching,
            spreads,
            joined,
            monitors,
            max_in_flight,
            request_timeout,
            clock,
            stats,
        }
    }

    /// New routes end every backoff.
    pub fn set_routes(&mut self, routes: Rc<Routes>) {
        self.router.set_routes(routes);
        self.end_backoffs(Micros::MAX);
    }

    pub fn routes(&self) -> &Routes {
        self.router.routes()
    }

    pub fn add_client(&mut self, id: ClientId) {
        self.pipelines.resize_with(self.pipelines.len().max(id + 1), Pipeline::default);
        self.pipelines[id] = Pipeline { queue: Queue::new(id, self.max_in_flight), ..Pipeline::default() };
    }

    /// Whether all of the client's requests are answered.
    #[inline]
    pub fn is_settled(&self, id: ClientId) -> bool {
        self.pipelines[id].queue.is_empty()
    }

    #[inline]
    pub fn has_room(&self, id: ClientId) -> bool {
        self.pipelines[id].queue.has_room()
    }

    /// Whether one of the client's unanswered requests may write.
    pub fn has_write(&self, id: ClientId) -> bool {
        self.pipelines[id]
            .queue
            .range(..)
            .any(|op| op.command.is(Flags::MAY_WRITE) || op.command.control == commands::Control::Exec)
    }

    /// The size of the requests and the replies that are kept for a client.
    pub fn bytes(&self, id: ClientId) -> usize {
        self.pipelines[id].queue.bytes()
    }

    /// Gives back a client's memory if it is settled, and says whether it is.
    pub fn release(&mut self, id: ClientId) -> bool {
        self.pipelines[id].queue.release();
        self.is_settled(id)
    }

    #[inline]
    pub(super) fn sender(&self, session: &Session) -> Sender {
        session.sender(self.monitors.load(Relaxed) > 0)
    }

    /// A shorter way for the usual request: small, with one key, to a healthy link. It does what [`Scheduler::submit`]
    /// would for those at the start of `input` that `is_usual` lets pass, and gives their length.
    #[inline]
    pub fn submit_usual(
        &mut self,
        id: ClientId,
        session: &mut Session,
        input: &[u8],
        is_usual: impl Fn(&Command) -> bool,
        links: &mut Links,
    ) -> usize {
        let (sender, routes, pipeline) = (self.sender(session), self.router.routes(), &mut self.pipelines[id]);
        let is_admitted = |lane: &_| !pipeline.queue.has(State::Sent) || pipeline.order.admits(*lane, false);
        let Some(lane) = self.router.only_lane().filter(is_admitted) else { return 0 };
        let queued = pipeline.queue.len();
        let taken = pipeline.queue.push_run(input, self.clock.now(), |input, op| {
            let identify = |name: &[u8], count| commands::lookup(name).filter(|it| is_usual(it) && it.accepts(count));
            let Keyed { command, key, len } = scan_keyed(input, identify)?;
            let slot = routes.slot_of(key);
            links.send_if_ready(routes.shared_link(slot)?, &sender, op.whole(), &input[..len]).then_some(())?;
            if !command.is(Flags::READONLY) {
                session.written.insert(slot);
            }
            Some((command, slot, len))
        });
        if taken > 0 {
            pipeline.order.enter(lane);
            session.usage.commands += (pipeline.queue.len() - queued) as u64;
            session.last_command = Some(pipeline.queue[pipeline.queue.len() - 1].command);
        }
        taken
    }

    /// The client's queue has room. `shared` is the request's frame, if that can be kept without a copy.
    pub fn submit(
        &mut self,
        id: ClientId,
        session: &mut Session,
        command: &'static Command,
        (request, shared): (&Request, Option<&Bytes>),
        links: &mut Links,
    ) -> Submitted {
        let Some((slot, spread)) = self.router.locate(command, request, &mut self.spreads) else {
            return Submitted::NeedsTask;
        };
        let (sender, now, pipeline) = (self.sender(session), self.clock.now(), &mut self.pipelines[id]);
        let (is_read, is_first) = (command.is(Flags::READONLY), !pipeline.queue.has(State::Sent));
        // A read behind a write follows it to the primary rather than wait for it.
        let lane = self.router.lane(slot, is_read && (is_first || pipeline.order.lane().to_replicas));
        if !is_first && !pipeline.order.admits(lane, is_read) {
            spread.into_iter().for_each(|spread| self.spreads.give_back(spread));
            return Submitted::Wait;
        }
        if !is_read {
            spread.iter().flat_map(|it| it.slots()).chain([slot]).for_each(|slot| session.written.insert(slot));
        }
        session.last_command = Some(command);
        let op = Op { command, silent: session.replies.drops(Some(command)), slot, taken_at: now, spread, ..Op::BLANK };
        let position = pipeline.queue.push(op, request.frame(), shared);
        pipeline.order.enter(lane);
        let outgoing = Outgoing { id: pipeline.queue.id_at(position), request, shared, sender: &sender, lane, now };
        if let Err(unready) = self.send(&outgoing, links) {
            self.pipelines[id].queue.set_state(position, State::Held);
            self.wait_or_fail(outgoing.id, unready, links);
        }
        Submitted::Taken
    }

    #[inline]
    pub(super) fn send(&mut self, outgoing: &Outgoing, links: &mut Links) -> Result<(), Unready> {
        let Pipeline { queue, order, .. } = &mut self.pipelines[outgoing.id.client()];
        let position = queue.position(outgoing.id);
        self.router.send(&mut queue[position], outgoing, links)?;
        if queue[position].is_split_read() {
            order.note_split_read_sent();
        }
        Ok(())
    }

    /// Deals with a held op that could not be sent.
    #[cold]
    pub(super) fn wait_or_fail(&mut self, op: OpId, unready: Unready, links: &mut Links) {
        match unready {
            Unready::Down(failure) => return self.fail_held(op, &failure),
            Unready::Resuming(link) => links.wake_on_resume(link, op.client()),
            Unready::Reconnecting => {}
        }
        if let Some(at) = self.pipelines[op.client()].retry.note_attempt(MILLISECOND, self.clock.now()) {
            self.backoffs.set(at, op.client());
        }
    }

    pub(super) fn fail_held(&mut self, id: OpId, failure: &Failure) {
        let queue = &mut self.pipelines[id.client()].queue;
        let (position, unknown) =
            (queue.position(id), Failure::outcome_unknown("some of the keys' groups are unavailable"));
        let op = &queue[position];
        let has_written = !op.is_read() && op.spread.as_ref().is_some_and(|spread| spread.has_begun());
        queue.answer(position, &(if has_written { &unknown } else { failure }).to_reply(), None);
        self.due.push(id.client());
    }

    /// Gives a settled client's request to a task. Nothing else of the client's starts before [`Scheduler::end_task`].
    pub fn begin_task(&mut self, id: ClientId, command: &'static Command, silent: bool) {
        let op = Op { command, state: State::InTask, silent, taken_at: self.clock.now(), ..Op::BLANK };
        self.pipelines[id].queue.push(op, &[], None);
    }

    pub fn end_task(&mut self, id: ClientId, reply: &Bytes) {
        self.pipelines[id].queue.answer(0, reply, Some(reply));
    }

    /// Moves the replies whose turn has come to the client's output. Says whether they end a batch: the requests that
    /// were taken in one pass.
    #[inline]
    pub fn deliver(&mut self, id: ClientId, output: &mut OutputQueue, has_backlog: bool) -> bool {
        let (Pipeline { queue, retry, is_busy, .. }, now) = (&mut self.pipelines[id], self.clock.now());
        let mut first_taken_at = None;
        while let Some(it) = queue.deliver(output, &mut self.spreads) {
            self.stats.record_many(it.command, now - it.taken_at, it.count.into(), it.errors.into());
            first_taken_at.get_or_insert(it.taken_at);
        }
        let Some(taken_at) = first_taken_at else { return false };
        if *is_busy {
            self.batching.note_wait(now - taken_at);
        }
        queue.tidy();
        if retry.has_begun() {
            retry.note_progress(has_backlog || !queue.is_empty(), now, self.request_timeout);
        }
        queue.front().is_none_or(|next| next.taken_at != taken_at)
    }

    /// The client's turn is over, with so much of its output unread.
    #[inline]
    pub fn end_turn(&mut self, id: ClientId, unread_bytes: usize) {
        let pipeline = &mut self.pipelines[id];
        let is_busy = !pipeline.queue.is_empty() && !pipeline.queue.has(State::InTask);
        self.batching.note_busy(std::mem::replace(&mut pipeline.is_busy, is_busy), is_busy);
        pipeline.unread_bytes = unread_bytes;
    }

    /// The clients that need a turn. One may come twice, or have left.
    #[inline]
    pub fn take_due(&mut self) -> impl Iterator<Item = ClientId> {
        self.due.drain(..)
    }

    pub fn next_timer(&self) -> Option<Micros> {
        self.backoffs.next()
    }

    pub fn end_backoffs(&mut self, by: Micros) {
        while let Some(id) = self.backoffs.pop_due(by) {
            self.pipelines[id].retry.end_backoff();
            self.due.push(id);
        }
    }

    /// How long the worker is to pause after this pass, which with the pause stays within `window`.
    pub fn pause(&self, window: Micros) -> Micros {
        self.batching.pause(self.clock.now(), window, || self.clock.read())
    }
}
