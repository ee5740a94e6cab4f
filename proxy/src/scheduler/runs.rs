//! Ops that need a call, and those that are queued behind them.
//!
//! One Redis runs what it has read from a client with nothing in between, so such ops may go in one call and commit as
//! one. A pipeline of writes across groups then costs one transaction, not one each.

use bytes::Bytes;
use kiloslot_proto::commands::{self, Command, Control};
use kiloslot_proto::link;
use kiloslot_proto::resp::{OwnedRequest, write_bulk, write_header};
use kiloslot_proto::session::Block;
use kiloslot_proto::slot::SlotSet;

use super::op::{State, Way};
use super::pipelines::{Pipeline, Scheduler};
use super::queue::Queue;
use super::router::Location;
use super::submission::{Reach, Submission};
use crate::ids::ClientId;
use crate::links::Links;
use crate::session::Session;
use crate::value;

const MOST_RUN_OPS: usize = 512;
const MOST_RUN_BYTES: usize = 128 << 10;
/// So many ops in a row that need no call are cheaper on shared links, though another call must then wait for them.
const LONGEST_GAP: usize = 48;

/// The client's oldest requests have left the shared links. A task must run them, and then call
/// [`Scheduler::end_task`], or [`Scheduler::end_run`] for a `KS.RUN`.
pub struct Escalated {
    /// That of the one request, or `KS.RUN`.
    pub command: &'static Command,
    pub request: OwnedRequest,
    /// The slot of the first key, and those of all.
    pub slots: (u16, SlotSet),
    pub only_reads: bool,
    pub has_script: bool,
}

impl Scheduler {
    #[inline]
    pub fn has_queued(&self, id: ClientId) -> bool {
        self.pipelines[id].queue.has(State::Queued)
    }

    /// Sends the oldest queued ops on shared links, as far as they can go there.
    pub fn launch_queued(&mut self, id: ClientId, session: &Session, links: &mut Links) {
        let mut block = Block::default();
        for position in 0..self.pipelines[id].queue.len() {
            let queue = &mut self.pipelines[id].queue;
            if queue[position].state != State::Queued {
                continue;
            } else if queue[position].way == Way::Call || queue.has(State::Held) || queue.has(State::InTask) {
                return;
            }
            let (command, owned) = (queue[position].command, queue.request(position));
            block.clear();
            let is_block = command.control == Control::Exec && block.read_exec(owned.request()).is_ok();
            let reach = if is_block { Reach::Block(&block) } else { Reach::NamedKeys };
            let submission = Submission { command, request: owned.request(), shared: None, reach };
            // The routes may have changed since it was taken.
            let op = &mut queue[position];
            match self.router.locate(&submission, &mut self.spreads) {
                Some(Location { spread, way: Way::Shared, .. }) => op.spread = spread,
                _ => return op.way = Way::Call,
            }
            let (slot, op) = (op.slot, queue.id_at(position));
            let Some(lane) = self.lane_for(id, slot, &submission) else { return };
            self.launch(op, lane, session, &submission, links);
        }
    }

    /// Takes the client's oldest op if it needs a call, with those that can go along.
    pub fn begin_call(&mut self, id: ClientId) -> Option<Escalated> {
        let Pipeline { queue, apart, .. } = &mut self.pipelines[id];
        queue.front().filter(|op| op.state == State::Queued && op.way == Way::Call)?;
        let positions = if *apart > 0 { vec![0] } else { run_in(queue) };
        *apart = apart.saturating_sub(1);
        Some(escalate(queue, &positions))
    }

    /// Takes the array of the replies to the first requests of a run. The others are queued again. `None` means that
    /// none has run, and that each is to go alone.
    pub fn end_run(&mut self, id: ClientId, replies: Option<&Bytes>) {
        let Pipeline { queue, apart, .. } = &mut self.pipelines[id];
        let mut each = replies.into_iter().flat_map(|all| value::elements(all).map(move |reply| (reply, all)));
        for position in 0..queue.len() {
            if queue[position].state != State::InTask {
                continue;
            }
            match each.next() {
                Some((reply, all)) => queue.answer(position, reply, Some(&all.slice_ref(reply))),
                None => queue.set_state(position, State::Queued),
            }
            *apart += usize::from(replies.is_none() && queue[position].way == Way::Call);
        }
    }
}

/// The positions of the ops that go with the first. A message does not, since all are published at one group.
fn run_in(queue: &Queue) -> Vec<usize> {
    let (mut positions, mut wanted, mut bytes) = (Vec::new(), 0, 0);
    for (position, op) in queue.range(..).enumerate().filter(|(_, op)| op.way != Way::Local).take(MOST_RUN_OPS) {
        bytes += op.request.len();
        let is_over = op.is_message() || bytes > MOST_RUN_BYTES || positions.len() - wanted > LONGEST_GAP;
        if position > 0 && is_over {
            break;
        }
        positions.push(position);
        if op.way == Way::Call {
            wanted = positions.len();
        }
    }
    positions.truncate(wanted);
    positions
}

/// Gives these ops to a task. The first is the queue's oldest.
pub(super) fn escalate(queue: &mut Queue, positions: &[usize]) -> Escalated {
    let (mut slots, mut only_reads, mut has_script) = (SlotSet::EMPTY, true, false);
    for &position in positions {
        queue.set_state(position, State::InTask);
        let op = &queue[position];
        slots |= op.slots();
        (only_reads, has_script) = (only_reads && op.is_read(), has_script || op.command.is_script());
    }
    let (command, request) = match positions {
        [_] => (queue[0].command, queue.request(0)),
        _ => {
            let mut frame = Vec::new();
            write_header(&mut frame, b'*', 1 + positions.len());
            write_bulk(&mut frame, link::RUN);
            positions.iter().for_each(|&position| write_bulk(&mut frame, queue.frame(position)));
            let run = OwnedRequest::from_frame(frame.into()).expect("a run is an array of strings");
            (&commands::ALL[const { commands::id("ks.run") }], run)
        }
    };
    Escalated { command, request, slots: (queue[0].slot, slots), only_reads, has_script }
}
