//! The clients' pipelines, and handing back their replies.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use kiloslot_proto::acl::DEFAULT_USER;
use kiloslot_proto::buffer::OutputQueue;
use kiloslot_proto::commands::{Command, Control, Flags};

use super::batching::Batching;
use super::op::{Op, State};
use super::order::Order;
use super::queue::Queue;
use super::retry::Retry;
use super::router::Router;
use super::spread::SpreadPool;
use crate::clock::{Clock, MILLISECOND, Micros, Timers};
use crate::config::Config;
use crate::ids::ClientId;
use crate::links::Sender;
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
    pub(super) spreads: SpreadPool,
    /// Where a split request's reply is put together.
    pub(super) joined: Vec<u8>,
    /// While any client of the proxy runs MONITOR, servers are told who sent each request.
    monitors: Arc<AtomicUsize>,
    /// An EXEC has been refused for want of memory.
    has_met_full_server: bool,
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
    /// So many of the next ops go alone, since their run was refused.
    pub apart: usize,
    /// The client's unread output, as of its last turn.
    pub unread_bytes: usize,
    /// It counts for [`Batching`].
    is_busy: bool,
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
            has_met_full_server: false,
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
            .any(|op| op.command.is(Flags::MAY_WRITE) || op.command.control == Control::Exec)
    }

    /// The size of the requests and the replies that are kept for a client.
    pub fn bytes(&self, id: ClientId) -> usize {
        self.pipelines[id].queue.bytes()
    }

    /// Gives back a client's memory if it is settled, and says whether it is.
    pub fn release(&mut self, id: ClientId) -> bool {
        let is_settled = self.is_settled(id);
        if is_settled {
            self.pipelines[id].queue.release();
            self.pipelines[id].order.release();
        }
        is_settled
    }

    /// A script's commands are checked at the server, which takes a request of no user for the default user's.
    #[inline]
    pub(super) fn sender(&self, session: &Session, is_script: bool) -> Sender {
        session.sender(self.monitors.load(Relaxed) > 0 || (is_script && session.login().name() != DEFAULT_USER))
    }

    /// Gives a settled client's request to a task. Nothing else of the client's starts before [`Scheduler::end_task`].
    pub fn begin_task(&mut self, id: ClientId, command: &'static Command, silent: bool) {
        let op = Op { command, state: State::InTask, silent, taken_at: self.clock.now(), ..Op::BLANK };
        self.pipelines[id].queue.push(op, &[], None);
    }

    /// Gives this reply to the request of the client's task, or to each of them.
    pub fn end_task(&mut self, id: ClientId, reply: &Bytes) {
        let queue = &mut self.pipelines[id].queue;
        while let Some(position) = queue.first(State::InTask) {
            queue.answer(position, reply, Some(reply));
        }
    }

    /// Keeps a reply of the proxy's own until those that are due before it have left.
    pub fn answer_in_place(&mut self, id: ClientId, reply: &[u8]) {
        self.pipelines[id].queue.push_answered(reply, self.clock.now());
    }

    /// Whether an EXEC has been refused for want of memory since this was last asked.
    #[inline]
    pub fn take_full_server(&mut self) -> bool {
        std::mem::take(&mut self.has_met_full_server)
    }

    /// Moves the replies whose turn has come to the client's output. Says whether they end a batch: the requests that
    /// were taken in one pass. `errors` is the client's count.
    #[inline]
    pub fn deliver(&mut self, id: ClientId, output: &mut OutputQueue, errors: &mut u64, has_backlog: bool) -> bool {
        let (Pipeline { queue, retry, is_busy, .. }, now) = (&mut self.pipelines[id], self.clock.now());
        let mut first_taken_at = None;
        while let Some(it) = queue.deliver(output, &mut self.spreads, &self.stats) {
            if it.count > 0 {
                self.stats.record_many(it.command, now - it.taken_at, it.count.into(), it.errors.into());
            }
            *errors += u64::from(it.errors);
            self.has_met_full_server |= it.has_met_full_server;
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
