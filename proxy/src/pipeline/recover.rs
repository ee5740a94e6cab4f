//! Sending again what was refused, or could not be sent.

use bytes::Bytes;
use kiloslot_proto::commands::Flags;
use kiloslot_proto::resp::{Limits, Request, RequestScanner, Span};

use super::op::{Kept, State};
use super::split::Join;
use super::{Lane, OpId, Pipeline, Retry, backoff};
use crate::client::{ClientId, UNREAD_BYTES};
use crate::dispatch::own;
use crate::errand::at_home;
use crate::failure::Failure;
use crate::link::Unready;
use crate::worker::{MILLISECOND, Micros, Sleeper, Worker};

const CONFLICTS_BEFORE_CALLING: u8 = 2;

impl Pipeline {
    /// A read must not show an older state than the repeated read before it.
    fn repeat_later_reads(&mut self) {
        let mut is_behind = false;
        for op in &mut self.queue {
            if is_behind && op.state == State::Answered && op.command.is(Flags::READONLY) {
                (op.state, op.reply) = (State::Held, Kept::NOTHING);
                self.held += 1;
            }
            is_behind |= op.is_shed;
            if op.state == State::Held
                && let Some(spread) = op.split().filter(|spread| spread.join.is_some_and(Join::is_read))
            {
                spread.rewind();
                is_behind = true;
            }
        }
    }

    /// The oldest request has been answered, which ends the run of refusals. But once a deadline has passed, the
    /// requests that were already waiting behind it get one attempt each, not a whole deadline.
    pub(super) fn note_progress(&mut self, has_no_backlog: bool, now: Micros, timeout: Micros) {
        let waited = self.retry.since.map_or(0, |since| now - since);
        if !(timeout..timeout + timeout / 2).contains(&waited) || (has_no_backlog && self.is_empty()) {
            self.retry = Retry::default();
        }
    }
}

impl Worker {
    /// Ends a client's wait for its next attempt.
    pub fn retry_now(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get_mut(id) {
            client.pipeline.retry.is_napping = false;
            self.touch(id);
        }
    }

    /// Deals with a held op that could not be sent.
    #[cold]
    pub(super) fn wait_or_fail(&mut self, op_id: OpId, unready: Unready) {
        let id = op_id.client();
        match unready {
            Unready::Down(failure) => return self.fail_held(op_id, &failure),
            Unready::Resuming(link) => self.links[link].wake_on_resume(id),
            Unready::Reconnecting => {}
        }
        let retry = &mut self.clients[id].pipeline.retry;
        retry.since.get_or_insert(self.now);
        retry.attempts += 1;
        if !std::mem::replace(&mut retry.is_napping, true) {
            let until = self.now + backoff(retry.attempts).max(MILLISECOND);
            self.nap(until, Sleeper::Client(id));
        }
    }

    fn fail_held(&mut self, op_id: OpId, failure: &Failure) {
        let may_have_begun = self.op(op_id).spread.as_ref().is_some_and(|spread| spread.has_written());
        let unknown = Failure::outcome_unknown("some of the keys' groups are unavailable");
        self.op(op_id).is_shed = false;
        self.pipeline_of(op_id).held -= 1;
        self.complete(op_id, &(if may_have_begun { &unknown } else { failure }).to_reply(), None);
    }

    /// Makes the next attempt for a client that has held ops, if the time has come.
    #[cold]
    pub fn recover(&mut self, id: ClientId, spans: &mut Vec<Span>) {
        let client = &mut self.clients[id];
        let pipeline = &mut client.pipeline;
        if pipeline.sent > 0 || pipeline.retry.is_napping || client.errand.is_some() {
            return;
        }
        if client.output.len() >= UNREAD_BYTES && pipeline.queue.iter().any(|op| op.is_shed) {
            // It is the client that is waited for, and that has no deadline.
            pipeline.retry = Retry::default();
            return pipeline.repeat_later_reads();
        }
        pipeline.lane = Lane { routes_generation: self.routes.generation, to_replicas: false, ..pipeline.lane };
        let is_overdue = self.now - *pipeline.retry.since.get_or_insert(self.now) >= self.request_timeout;
        pipeline.repeat_later_reads();

        let held = pipeline.queue.iter().enumerate().filter(|(_, op)| op.state == State::Held);
        let held: Vec<_> = held.map(|(position, _)| pipeline.id_at(id, position)).collect();
        if is_overdue {
            self.stats.timeouts += 1;
            let slot = self.op(held[0]).slot;
            let (group, millis) = (self.routes.of_slot(slot).group, self.request_timeout / MILLISECOND);
            let failure = Failure::unavailable(format_args!("group {group} did not serve slot {slot} for {millis} ms"));
            return held.into_iter().for_each(|op| self.fail_held(op, &failure));
        }
        let most = if pipeline.queue.iter().any(|op| op.is_shed) { pipeline.window } else { held.len() };
        for op_id in held.into_iter().take(most) {
            if !self.resend(op_id, spans) {
                break;
            }
        }
        // The nap runs while the attempt is out, and is cut short if that succeeds.
        let pipeline = &mut self.clients[id].pipeline;
        if pipeline.sent > 0 && !pipeline.retry.is_napping {
            pipeline.retry.attempts += 1;
            if let pause @ 1.. = backoff(pipeline.retry.attempts) {
                pipeline.retry.is_napping = true;
                self.nap(self.now + pause, Sleeper::Client(id));
            }
        }
    }

    /// Whether a held op must go as a call: its keys have come to lie in several groups, or it keeps meeting locks.
    /// Under contention a lock passes straight from one transaction to the next, and only calls queue for it.
    fn needs_home(&mut self, op_id: OpId, request: &Request) -> bool {
        let pipeline = &mut self.clients[op_id.client()].pipeline;
        let position = pipeline.position(op_id);
        let op = &mut pipeline.queue[position];
        let is_contended = op.conflicts >= CONFLICTS_BEFORE_CALLING;
        let Some(spread) = &mut op.spread else { return is_contended };
        if spread.join.is_none() && !spread.is_within_one_group(&self.routes) {
            // A read cannot be split this late, since writes may be queued behind it.
            spread.join =
                Join::of(op.command, request, self.shared.config.cross_group_writes).filter(|join| !join.is_read());
            return spread.join.is_none();
        }
        is_contended && !spread.has_written()
    }

    /// Says whether the ops behind it may follow now.
    fn resend(&mut self, op_id: OpId, spans: &mut Vec<Span>) -> bool {
        let pipeline = self.pipeline_of(op_id);
        let position = pipeline.position(op_id);
        let op = &pipeline.queue[position];
        let (command, silent) = (op.command, op.silent);
        let frame = match &op.request {
            Kept::Shared(frame) => Bytes::clone(frame),
            copied => Bytes::copy_from_slice(pipeline.stash.get(copied)),
        };
        spans.clear();
        let _ = RequestScanner::default().scan(&frame, &Limits::new(usize::MAX), spans);
        let request = Request::new(&frame, spans);

        if self.needs_home(op_id, &request) {
            // It goes once all before it is answered.
            if position == 0 {
                let pipeline = self.pipeline_of(op_id);
                pipeline.held -= 1;
                pipeline.queue.pop_front();
                pipeline.forget(1, frame.len());
                pipeline.retry = Retry::default();
                self.pace.busy_clients -= usize::from(self.clients[op_id.client()].pipeline.is_empty());
                self.start_errand(op_id.client(), command, own(&request, Some(&frame)), at_home, silent);
            }
            return false;
        }
        match self.send(op_id, &request, Some(&frame)) {
            Ok(()) => {
                let pipeline = self.pipeline_of(op_id);
                let op = &mut pipeline.queue[position];
                (op.state, op.is_shed) = (State::Sent, false);
                (pipeline.held, pipeline.sent) = (pipeline.held - 1, pipeline.sent + 1);
                true
            }
            Err(unready) => {
                let has_failed = matches!(unready, Unready::Down(_));
                self.wait_or_fail(op_id, unready);
                has_failed
            }
        }
    }
}
