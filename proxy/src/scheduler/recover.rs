//! Sending again what was refused, or could not be sent.

use kiloslot_proto::resp::Request;

use super::op::{Op, State, Way};
use super::pipelines::{Pipeline, Scheduler};
use super::queue::Queue;
use super::retry::Retry;
use super::router::{Outgoing, Router};
use super::runs::{Escalated, escalate};
use crate::clock::MILLISECOND;
use crate::failure::Failure;
use crate::ids::ClientId;
use crate::links::{Links, Unready};
use crate::session::Session;
use crate::stats::Counter;

const CONFLICTS_BEFORE_CALLING: u8 = 2;

impl Scheduler {
    #[inline]
    pub fn has_held(&self, id: ClientId) -> bool {
        self.pipelines[id].queue.has(State::Held)
    }

    /// Makes the next attempt for a client that has held ops, if the time has come. `is_full` says that it has no room
    /// for more replies.
    #[cold]
    pub fn recover(&mut self, id: ClientId, session: &Session, is_full: bool, links: &mut Links) -> Option<Escalated> {
        let (Pipeline { queue, retry, .. }, now) = (&mut self.pipelines[id], self.clock.now());
        if queue.has(State::Sent) || queue.has(State::InTask) || retry.is_backing_off() {
            return None;
        }
        repeat_later_reads(queue);
        if is_full {
            // It is the client that is waited for, and that has no deadline.
            *retry = Retry::default();
            return None;
        }
        let mut held = Vec::from_iter((0..queue.len()).filter(|&position| queue[position].state == State::Held));
        if retry.age(now) >= self.request_timeout {
            self.give_up(id, &held);
            return None;
        }
        held.truncate(queue.window());
        let escalated = self.resend(id, &held, session, links);
        // The backoff runs while the attempt is out, and is cut short if that succeeds.
        let Pipeline { queue, retry, .. } = &mut self.pipelines[id];
        if queue.has(State::Sent)
            && !retry.is_backing_off()
            && let Some(at) = retry.note_attempt(0, now)
        {
            self.backoffs.set(at, id);
        }
        escalated
    }

    fn give_up(&mut self, id: ClientId, held: &[usize]) {
        self.stats.count(Counter::Timeouts, 1);
        let slot = self.pipelines[id].queue[held[0]].slot;
        let (group, millis) = (self.router.routes().of_slot(slot).group, self.request_timeout / MILLISECOND);
        let failure = Failure::unavailable(format_args!("group {group} did not serve slot {slot} for {millis} ms"));
        held.iter().for_each(|&position| self.fail_held(self.pipelines[id].queue.id_at(position), &failure));
    }

    /// Sends these ops in order, as far as they can go.
    fn resend(&mut self, id: ClientId, held: &[usize], session: &Session, links: &mut Links) -> Option<Escalated> {
        let now = self.clock.now();
        for &position in held {
            let sender = self.sender(session, self.pipelines[id].queue[position].command.is_script());
            let Pipeline { queue, order, retry, .. } = &mut self.pipelines[id];
            let owned = queue.request(position);
            let request = &owned.request();
            if needs_task(&mut queue[position], request, &self.router) {
                // It goes once all before it is answered.
                return (position == 0).then(|| {
                    *retry = Retry::default();
                    escalate(queue, &[0])
                });
            }
            let lane = self.router.lane(queue[position].slot, false);
            order.enter(lane);
            let op = queue.id_at(position);
            match self
                .send(&Outgoing { id: op, request, shared: Some(owned.frame()), sender: &sender, lane, now }, links)
            {
                Ok(()) => self.pipelines[id].queue.set_state(position, State::Sent),
                Err(Unready::Down(failure)) => self.fail_held(op, &failure),
                Err(unready) => {
                    self.wait_or_fail(op, unready, links);
                    break;
                }
            }
        }
        None
    }
}

/// A read must not show an older state than the repeated read before it.
fn repeat_later_reads(queue: &mut Queue) {
    let mut is_behind = false;
    for position in 0..queue.len() {
        let op = &queue[position];
        if is_behind && op.state == State::Answered && op.is_read() && op.way != Way::Local {
            queue.set_state(position, State::Held);
        }
        let op = &mut queue[position];
        is_behind |= op.is_shed;
        if op.state == State::Held && op.is_split_read() {
            op.spread.iter_mut().for_each(|spread| spread.rewind());
            is_behind = true;
        }
    }
}

/// Whether a held op must go as a call: its keys have come to lie in several groups, or it keeps meeting locks. Under
/// contention a lock passes straight from one transaction to the next, and only calls queue for it.
fn needs_task(op: &mut Op, request: &Request, router: &Router) -> bool {
    let (is_read, is_contended) = (op.is_read(), op.conflicts >= CONFLICTS_BEFORE_CALLING || op.way == Way::Call);
    let Some(spread) = &mut op.spread else { return is_contended };
    if !spread.is_split() && !spread.is_within_one_group(router.routes()) {
        // A read cannot be split this late, since writes may be queued behind it.
        return is_read || !router.split(op.command, request, spread);
    }
    is_contended && (is_read || !spread.has_begun())
}
