//! What becomes of an op once its link has news of it.

use bytes::Bytes;
use kiloslot_proto::buffer::BY_REFERENCE_BYTES;
use kiloslot_proto::link::Refusal;
use kiloslot_proto::slot::SlotSet;

use super::op::{Op, State, Way};
use super::pipelines::{Pipeline, Scheduler};
use super::queue::Queue;
use crate::failure::Failure;
use crate::ids::{ClientId, OpId, PartId};
use crate::links::{Answer, Requester};

/// With so many bytes of replies kept for a client, more are dropped where they can be asked for again.
const KEPT_REPLY_BYTES: usize = 64 * 1024 * 1024;

impl Requester for Scheduler {
    #[inline(always)]
    fn answered_briefly(&mut self, op: OpId, reply: &[u8]) -> bool {
        let queue = &mut self.pipelines[op.client()].queue;
        let position = queue.position(op);
        if queue[position].split().is_some() {
            return false;
        }
        answer(queue, position, reply, None, &mut self.due);
        true
    }

    fn answered(&mut self, part: PartId, answer: Answer) {
        self.settle(part, Some(answer));
    }

    fn refused(&mut self, part: PartId, reason: Refusal) -> SlotSet {
        let queue = &mut self.pipelines[part.op.client()].queue;
        let position = queue.position(part.op);
        if reason == Refusal::Big {
            queue.narrow_window();
        }
        let op = &mut queue[position];
        op.conflicts = op.conflicts.saturating_add(matches!(reason, Refusal::Locked | Refusal::Big).into());
        if reason == Refusal::Call {
            op.way = Way::Call;
        }
        // A server of the first level bars the slot of a message's channel.
        let slots = if op.is_message() { SlotSet::ALL } else { op.slots() };
        let slots = op.split().map_or(slots, |spread| spread.slots_of_part(part.part).collect());
        self.settle(part, None);
        slots
    }

    fn not_sent(&mut self, part: PartId) {
        self.settle(part, None);
    }

    /// Only a read is safe to send again, and only if it could not then see a write that its client sent after it.
    fn lost(&mut self, part: PartId, failure: &Failure) {
        let queue = &self.pipelines[part.op.client()].queue;
        let position = queue.position(part.op);
        let (op, slots) = (&queue[position], queue[position].slots());
        let mut writes =
            queue.range(position..).filter(|op| !matches!(op.state, State::Held | State::Queued) && !op.is_read());
        if !op.is_read() {
            self.fail(part, failure);
        } else if writes.any(|write| write.slots().intersects(&slots)) {
            self.fail(part, &Failure::outcome_unknown("its reply was lost, and the writes behind it may have run"));
        } else {
            self.settle(part, None);
        }
    }

    fn timed_out(&mut self, part: PartId, failure: &Failure) {
        self.fail(part, failure);
    }

    fn resumed(&mut self, client: ClientId) {
        self.pipelines[client].retry.end_backoff();
        self.due.push(client);
    }

    #[inline]
    fn heard_from_server(&mut self, owed: usize) {
        self.batching.note_answer(owed, self.clock.now());
    }
}

impl Scheduler {
    fn fail(&mut self, part: PartId, failure: &Failure) {
        self.stats.count_error(failure.text());
        self.settle(part, Some(Answer { reply: &failure.to_reply(), shared: None, age: None }));
    }

    /// With no reply the part did not run, and the op is held to be sent again.
    fn settle(&mut self, PartId { op: id, part }: PartId, reply: Option<Answer>) {
        let Pipeline { queue, order, unread_bytes, .. } = &mut self.pipelines[id.client()];
        let position = queue.position(id);
        let is_read = queue[position].is_read();
        let Some(spread) = queue[position].split() else {
            return match reply {
                Some(it) if it.reply.len() >= BY_REFERENCE_BYTES && may_shed(queue, position, *unread_bytes) => {
                    queue[position].is_shed = true;
                    queue.adapt_window(it.reply.len());
                    hold(queue, position, &mut self.due);
                }
                Some(it) => answer(queue, position, it.reply, it.shared, &mut self.due),
                None => hold(queue, position, &mut self.due),
            };
        };
        if !spread.settle(part, reply) {
            return;
        } else if is_read {
            order.note_split_read_settled();
        }
        let may_be_torn = is_read && spread.may_be_torn(|| self.clock.read());
        if !spread.has_failed() && (spread.was_refused() || may_be_torn) {
            queue[position].conflicts = queue[position].conflicts.saturating_add(may_be_torn.into());
            return hold(queue, position, &mut self.due);
        }
        self.joined.clear();
        spread.join_into(&mut self.joined);
        let big = (self.joined.len() >= BY_REFERENCE_BYTES).then(|| Bytes::from(std::mem::take(&mut self.joined)));
        answer(queue, position, big.as_deref().unwrap_or(&self.joined), big.as_ref(), &mut self.due);
    }
}

/// The replies whose turn has come are passed on together, in the client's turn.
#[inline(always)]
fn answer(queue: &mut Queue, position: usize, reply: &[u8], shared: Option<&Bytes>, due: &mut Vec<ClientId>) {
    queue.answer(position, reply, shared);
    // Recovery starts when the last reply is in, wherever that stands.
    if position == 0 || queue.has(State::Held) {
        due.push(queue.id_at(0).client());
    }
}

fn hold(queue: &mut Queue, position: usize, due: &mut Vec<ClientId>) {
    queue.set_state(position, State::Held);
    due.push(queue.id_at(0).client());
}

/// Whether to hold an op instead of keeping its big reply. That must be both needed and safe: only reads follow it,
/// and they are repeated with it.
///
/// A link is shared, so it must be read whether or not a client reads. The window keeps replies in flight to a few
/// megabytes once their size is known, but a full window of requests may meet huge values unwarned.
#[cold]
fn may_shed(queue: &Queue, position: usize, unread_bytes: usize) -> bool {
    // Replies behind it do not count, since they cannot leave before it has.
    let ahead = queue.range(..position);
    let is_needed = ahead.clone().any(|op| op.is_shed)
        || unread_bytes + ahead.map(|op| op.reply.len()).sum::<usize>() >= KEPT_REPLY_BYTES;
    is_needed && queue.range(position..).all(Op::is_read)
}
