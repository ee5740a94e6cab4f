//! Taking a client's request, and sending it if it may leave.

use kiloslot_proto::commands::{self, Command, Flags};
use kiloslot_proto::resp::{Keyed, scan_keyed};
use kiloslot_proto::slot::SlotSet;

use super::op::{Op, State, Way};
use super::order::Lane;
use super::pipelines::{Pipeline, Scheduler};
use super::router::{Location, Outgoing};
use super::submission::{Reach, Submission};
use crate::clock::MILLISECOND;
use crate::failure::Failure;
use crate::ids::{ClientId, OpId};
use crate::links::{Links, Unready};
use crate::session::Session;

pub enum Submitted {
    Taken,
    /// Not before some earlier request is answered.
    Wait,
    /// It needs a task of its own.
    NeedsTask,
}

impl Scheduler {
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
        let (sender, routes, pipeline) = (self.sender(session, false), self.router.routes(), &mut self.pipelines[id]);
        let is_admitted = |lane: &_| !pipeline.queue.has(State::Sent) || pipeline.order.admits_all(*lane);
        let Some(lane) = self.router.only_lane().filter(is_admitted).filter(|_| !pipeline.queue.has(State::Queued))
        else {
            return 0;
        };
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

    /// The client's queue has room.
    pub fn submit(
        &mut self,
        id: ClientId,
        session: &mut Session,
        submission: &Submission,
        links: &mut Links,
    ) -> Submitted {
        let Some(Location { slot, spread, way }) = self.router.locate(submission, &mut self.spreads) else {
            return Submitted::NeedsTask;
        };
        let is_queued = way == Way::Call || self.pipelines[id].queue.has(State::Queued);
        let lane = if is_queued { None } else { self.lane_for(id, slot, submission) };
        if lane.is_none() && !is_queued {
            spread.into_iter().for_each(|spread| self.spreads.give_back(spread));
            return Submitted::Wait;
        }
        let (command, only_reads) = (submission.command, submission.is_read());
        match submission.reach {
            _ if only_reads => {}
            Reach::Unknown => session.written = SlotSet::ALL,
            _ => spread.iter().flat_map(|it| it.slots()).chain([slot]).for_each(|slot| session.written.insert(slot)),
        }
        session.last_command = Some(command);
        let (state, silent, taken_at) = (State::Queued, session.replies.drops(Some(command)), self.clock.now());
        let op = Op { command, state, silent, slot, way, only_reads, taken_at, spread, ..Op::BLANK };
        let position = self.pipelines[id].queue.push(op, submission.request.frame(), submission.shared);
        if let Some(lane) = lane {
            self.launch(self.pipelines[id].queue.id_at(position), lane, session, submission, links);
        }
        Submitted::Taken
    }

    /// The lane in which a request may leave now, if it may.
    pub(super) fn lane_for(&self, id: ClientId, slot: u16, submission: &Submission) -> Option<Lane> {
        let Pipeline { queue, order, .. } = &self.pipelines[id];
        let (is_read, is_first) = (submission.is_read(), !queue.has(State::Sent));
        // A read behind a write follows it to the primary rather than wait for it.
        let lane = self.router.lane(slot, is_read && submission.is_plain() && (is_first || order.lane().to_replicas));
        (is_first || order.admits(lane, is_read, submission.keys())).then_some(lane)
    }

    /// Sends a queued op for the first time.
    pub(super) fn launch(
        &mut self,
        id: OpId,
        lane: Lane,
        session: &Session,
        submission: &Submission,
        links: &mut Links,
    ) {
        let (sender, now) = (self.sender(session, submission.command.is_script()), self.clock.now());
        let Pipeline { queue, order, .. } = &mut self.pipelines[id.client()];
        let (position, Submission { request, shared, .. }) = (queue.position(id), submission);
        order.enter(lane);
        if queue[position].is_read() {
            order.note_read(queue[position].is_split_read(), submission.keys());
        }
        let outcome = self.send(&Outgoing { id, request, shared: *shared, sender: &sender, lane, now }, links);
        self.pipelines[id.client()].queue.set_state(position, if outcome.is_ok() { State::Sent } else { State::Held });
        if let Err(unready) = outcome {
            self.wait_or_fail(id, unready, links);
        }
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
            Unready::Later => {}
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
        self.stats.count_error(failure.text());
        queue.answer(position, &(if has_written { &unknown } else { failure }).to_reply(), None);
        self.due.push(id.client());
    }
}
