//! From a link's input to a client's output.

use bytes::Bytes;
use kiloslot_proto::commands::Flags;
use kiloslot_proto::slot::SlotSet;

use super::OpId;
use super::op::State;
use super::split::Join;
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

impl Worker {
    #[inline]
    pub fn op_answered(&mut self, op_id: OpId, part: u16, answer: Answer) {
        let op = &mut self.ops[op_id];
        match op.spread.as_mut().filter(|spread| spread.join.is_some()) {
            None => {
                self.clients[op.client].pipeline.sent -= 1;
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
        self.ops[op_id].conflicts = self.ops[op_id].conflicts.saturating_add(1);
    }

    /// The op, or this part of it, did not run. It is held, to be sent again.
    pub fn op_refused(&mut self, op_id: OpId) {
        match self.ops[op_id].spread.as_mut().filter(|spread| spread.join.is_some()) {
            None => self.hold_sent(op_id),
            Some(spread) => {
                spread.was_refused = true;
                self.part_settled(op_id);
            }
        }
    }

    /// The link closed after the op had left. Only a read is safe to send again.
    pub fn op_lost(&mut self, op_id: OpId, part: u16, failure: &Failure) {
        if self.ops[op_id].command.is(Flags::READONLY) {
            self.op_refused(op_id)
        } else {
            self.op_failed(op_id, part, failure)
        }
    }

    pub fn op_failed(&mut self, op_id: OpId, part: u16, failure: &Failure) {
        self.op_answered(op_id, part, Answer { reply: &failure.to_reply(), shared: None, age: None });
    }

    /// The slots that a server bars on a link when it refuses this.
    pub fn slots_of_op(&self, op_id: OpId, part: u16) -> SlotSet {
        let op = &self.ops[op_id];
        op.spread
            .as_ref()
            .map_or_else(|| [op.slot].into_iter().collect(), |spread| spread.slots_of_part(part).collect())
    }

    fn hold_sent(&mut self, op_id: OpId) {
        let op = &mut self.ops[op_id];
        let id = op.client;
        op.state = State::Held;
        let pipeline = &mut self.clients[id].pipeline;
        pipeline.sent -= 1;
        pipeline.held += 1;
        self.touch(id);
    }

    fn part_settled(&mut self, op_id: OpId) {
        let op = &mut self.ops[op_id];
        let Some(spread) = &mut op.spread else { return };
        spread.unanswered -= 1;
        if spread.unanswered > 0 {
            return;
        }
        let pipeline = &mut self.clients[op.client].pipeline;
        let is_read = spread.join.is_some_and(Join::is_read);
        pipeline.split_reads -= usize::from(is_read);
        // A cross-group write that committed in one of the slots while the parts were out may show in only some.
        let may_be_torn = is_read
            && spread
                .youngest
                .is_some_and(|age| age <= self.shared.started.elapsed().as_micros() as Micros - spread.sent_at);
        op.conflicts = op.conflicts.saturating_add(may_be_torn.into());
        if spread.error.is_none() && (spread.was_refused || may_be_torn) {
            return self.hold_sent(op_id);
        }
        pipeline.sent -= 1;
        let mut joined = std::mem::take(&mut self.local_reply);
        spread.join_into(&mut joined);
        self.complete(op_id, &joined, None);
        joined.clear();
        self.local_reply = joined;
    }

    /// Gives an op that is neither sent nor held its reply, and passes on all replies whose turn has come.
    #[inline]
    pub(super) fn complete(&mut self, op_id: OpId, reply: &[u8], shared: Option<&Bytes>) {
        let op = &mut self.ops[op_id];
        let id = op.client;
        let client = &mut self.clients[id];
        client.pipeline.adapt_window(reply.len());
        if client.pipeline.queue.front() != Some(&op_id) {
            op.reply.set(reply, shared);
            op.state = State::Answered;
            // Recovery starts when the last reply is in, wherever that stands.
            if client.pipeline.held > 0 {
                self.touch(id);
            }
            return;
        }
        match shared {
            _ if op.silent => {}
            Some(shared) => client.output.push(shared.clone()),
            None => client.output.extend(reply),
        }
        self.stats.record(op.command, self.now - op.taken_at, reply);
        self.retire_first(id);
        self.deliver_answered(id);
    }

    /// Passes on the replies that were waiting for those before them.
    #[inline]
    pub fn deliver_answered(&mut self, id: ClientId) {
        loop {
            let client = &mut self.clients[id];
            let Some(op) = client.pipeline.queue.front().map(|&first| &self.ops[first]) else { break };
            if op.state != State::Answered {
                break;
            }
            if !op.silent {
                op.reply.append_to(&mut client.output);
            }
            self.stats.record(op.command, self.now - op.taken_at, op.reply.bytes());
            self.retire_first(id);
        }
        self.touch(id);
    }

    #[inline]
    pub(super) fn retire_first(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        let Some(first) = client.pipeline.queue.pop_front() else { return };
        let op = &self.ops[first];
        client.pipeline.request_bytes -= op.request.bytes().len();
        // Requests that were taken in one pass are a batch.
        client.urgent |= client.pipeline.queue.front().is_none_or(|&next| self.ops[next].taken_at != op.taken_at);
        if client.pipeline.retry.since.is_some() {
            client.pipeline.note_progress(client.input.is_empty(), self.now, self.request_timeout);
        }
        self.ops.give_back(first);
    }
}
