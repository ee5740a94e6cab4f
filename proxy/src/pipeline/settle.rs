//! From a link's input to a client's output.

use bytes::Bytes;
use kiloslot_proto::buffer::BY_REFERENCE_BYTES;
use kiloslot_proto::commands::Flags;
use kiloslot_proto::slot::SlotSet;

use super::op::{Op, State};
use super::split::Join;
use super::{OpId, Pipeline};
use crate::client::ClientId;
use crate::failure::Failure;
use crate::worker::{Micros, Worker};

/// A server's reply to an op, or to a part of one.
#[derive(Clone, Copy)]
pub struct Answer<'a> {
    pub reply: &'a [u8],
    /// The same bytes, if they can be kept without a copy.
    pub shared: Option<&'a Bytes>,
    /// From the `@age` notice before it.
    pub age: Option<Micros>,
}

impl Pipeline {
    /// Keeps the books for ops that have been taken off the front of the queue.
    #[inline]
    pub(super) fn forget(&mut self, count: u32, request_bytes: usize) {
        self.first_serial = self.first_serial.wrapping_add(count);
        self.request_bytes -= request_bytes;
    }

    /// Gives a sent op its reply, as [`complete`](Self::complete) does, unless it has several keys.
    #[inline(always)]
    pub fn answer_whole(&mut self, op_id: OpId, reply: &[u8]) -> Option<bool> {
        if self.queue[self.position(op_id)].spread.is_some() {
            return None;
        }
        self.sent -= 1;
        Some(self.complete(op_id, reply, None))
    }

    /// Gives an op that is neither sent nor held its reply, and says whether the client must be looked at. The replies
    /// whose turn has come are then passed on together.
    #[inline(always)]
    fn complete(&mut self, op_id: OpId, reply: &[u8], shared: Option<&Bytes>) -> bool {
        let position = self.position(op_id);
        self.adapt_window(reply.len());
        let op = &mut self.queue[position];
        (op.state, op.reply) = (State::Answered, self.stash.keep(reply, shared));
        // Recovery starts when the last reply is in, wherever that stands.
        position == 0 || self.held > 0
    }
}

impl Worker {
    #[inline]
    pub fn op_answered(&mut self, op_id: OpId, part: u16, answer: Answer) {
        let is_big = answer.reply.len() >= BY_REFERENCE_BYTES;
        if is_big && self.op(op_id).split().is_none() && self.shed(op_id) {
            return self.pipeline_of(op_id).adapt_window(answer.reply.len());
        }
        match self.op(op_id).split() {
            None => {
                self.pipeline_of(op_id).sent -= 1;
                self.complete(op_id, answer.reply, answer.shared);
            }
            Some(spread) => {
                spread.take_reply(part, answer.reply);
                spread.youngest = [spread.youngest, answer.age].into_iter().flatten().min();
                self.part_settled(op_id);
            }
        }
    }

    pub fn op_met_lock(&mut self, op_id: OpId) {
        let op = self.op(op_id);
        op.conflicts = op.conflicts.saturating_add(1);
    }

    /// The op, or this part of it, did not run. It is held, to be sent again.
    pub fn op_refused(&mut self, op_id: OpId) {
        match self.op(op_id).split() {
            None => self.hold(op_id),
            Some(spread) => {
                spread.was_refused = true;
                self.part_settled(op_id);
            }
        }
    }

    /// The link closed after the op had left. Only a read is safe to send again, and only if it could not then see a
    /// write that its client sent after it. The link's later ops have been dealt with.
    pub fn op_lost(&mut self, op_id: OpId, part: u16, failure: &Failure) {
        if !self.op(op_id).command.is(Flags::READONLY) {
            return self.op_failed(op_id, part, failure);
        }
        let pipeline = self.pipeline_of(op_id);
        let slots_of = |op: &Op| op.spread.iter().flat_map(|it| it.slots()).chain([op.slot]).collect::<SlotSet>();
        let mut rest = pipeline.queue.range(pipeline.position(op_id)..);
        let read = rest.next().map(slots_of).unwrap_or_default();
        let mut writes = rest.filter(|op| op.state != State::Held && !op.command.is(Flags::READONLY));
        if writes.any(|write| slots_of(write).intersects(&read)) {
            let why = "its reply was lost, and the writes behind it may have run";
            self.op_failed(op_id, part, &Failure::outcome_unknown(why));
        } else {
            self.op_refused(op_id);
        }
    }

    pub fn op_failed(&mut self, op_id: OpId, part: u16, failure: &Failure) {
        self.op_answered(op_id, part, Answer { reply: &failure.to_reply(), shared: None, age: None });
    }

    /// The slots that a server bars on a link when it refuses this.
    pub fn slots_of_op(&mut self, op_id: OpId, part: u16) -> SlotSet {
        let op = self.op(op_id);
        match &op.spread {
            Some(spread) => spread.slots_of_part(part).collect(),
            None => SlotSet::from_iter([op.slot]),
        }
    }

    /// Takes back an op that counted as sent.
    pub(super) fn hold(&mut self, op_id: OpId) {
        self.op(op_id).state = State::Held;
        let pipeline = self.pipeline_of(op_id);
        (pipeline.sent, pipeline.held) = (pipeline.sent - 1, pipeline.held + 1);
        self.touch(op_id.client());
    }

    fn part_settled(&mut self, op_id: OpId) {
        let pipeline = &mut self.clients[op_id.client()].pipeline;
        let position = pipeline.position(op_id);
        let op = &mut pipeline.queue[position];
        let Some(spread) = &mut op.spread else { return };
        spread.unanswered -= 1;
        if spread.unanswered > 0 {
            return;
        }
        let is_read = spread.join.is_some_and(Join::is_read);
        pipeline.split_reads -= usize::from(is_read);
        // A cross-group write that committed in one of the slots while the parts were out may show in only some.
        let duration = || self.shared.started.elapsed().as_micros() as Micros - spread.sent_at;
        let may_be_torn = is_read && spread.youngest.is_some_and(|age| age <= duration());
        op.conflicts = op.conflicts.saturating_add(may_be_torn.into());
        if spread.error.is_none() && (spread.was_refused || may_be_torn) {
            return self.hold(op_id);
        }
        pipeline.sent -= 1;
        let mut joined = std::mem::take(&mut self.local_reply);
        spread.join_into(&mut joined);
        let big = (joined.len() >= BY_REFERENCE_BYTES).then(|| Bytes::from(std::mem::take(&mut joined)));
        self.complete(op_id, big.as_deref().unwrap_or(&joined), big.as_ref());
        joined.clear();
        self.local_reply = joined;
    }

    #[inline]
    pub(super) fn complete(&mut self, op_id: OpId, reply: &[u8], shared: Option<&Bytes>) {
        if self.pipeline_of(op_id).complete(op_id, reply, shared) {
            self.touch(op_id.client());
        }
    }

    /// Moves the replies at the front of the pipeline to the client's output.
    #[inline]
    pub fn deliver_answered(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        let pipeline = &mut client.pipeline;
        let mut first_taken_at = None;
        // An errand stands for a request that was ahead of these.
        while client.errand.is_none()
            && let Some(&Op { state: State::Answered, command, taken_at, .. }) = pipeline.queue.front()
        {
            // Those that took the same time are counted together.
            let is_alike =
                |op: &mut Op| op.state == State::Answered && op.taken_at == taken_at && op.command.id == command.id;
            let (mut count, mut errors, mut request_bytes) = (0, 0, 0);
            while let Some(op) = pipeline.queue.pop_front_if(is_alike) {
                if !op.silent {
                    pipeline.stash.append(&op.reply, &mut client.output);
                }
                count += 1;
                errors += u64::from(pipeline.stash.get(&op.reply).first() == Some(&b'-'));
                request_bytes += op.request.len();
                op.spread.into_iter().for_each(|spread| self.spreads.give_back(spread));
            }
            pipeline.forget(count, request_bytes);
            self.stats.record_many(command, self.now - taken_at, count.into(), errors);
            first_taken_at.get_or_insert(taken_at);
        }
        if let Some(taken_at) = first_taken_at {
            self.pace.note_wait(self.now - taken_at);
            // Requests that were taken in one pass are a batch.
            client.urgent |= pipeline.queue.front().map(|next| next.taken_at) != first_taken_at;
            self.pace.busy_clients -= usize::from(pipeline.is_empty());
            pipeline.stash.tidy(pipeline.queue.iter_mut());
            if pipeline.retry.since.is_some() {
                pipeline.note_progress(client.input.is_empty(), self.now, self.request_timeout);
            }
        }
    }
}
