//! One client's ops, oldest first, and the books on them.

use std::collections::VecDeque;
use std::collections::vec_deque::Iter;
use std::ops::{Index, IndexMut, RangeBounds};

use bytes::Bytes;
use kiloslot_proto::buffer::{BY_REFERENCE_BYTES, OutputQueue};
use kiloslot_proto::commands::{Command, Control};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::session::exec_aborted;

use super::op::{Kept, Op, Stash, State, Way};
use super::spread::SpreadPool;
use crate::clock::Micros;
use crate::ids::{ClientId, OpId};
use crate::stats::Recorder;
use crate::value;

/// How many requests a new client may have in flight before the size of its replies is known.
const FIRST_WINDOW: usize = 16;
const LEAST_WINDOW: usize = 2;
/// The window is kept so that requests in flight, and their replies, each come to about this much.
const WINDOW_BYTES: usize = 4 * 1024 * 1024;

#[derive(Default)]
pub struct Queue {
    ops: VecDeque<Op>,
    client: u32,
    first_serial: u32,
    stash: Stash,
    /// How many are in each [`State`].
    counts: [u32; 5],
    request_bytes: usize,
    window: usize,
    max_window: usize,
}

/// Replies that have left together: to one command, taken at one time.
pub struct Delivered {
    pub command: &'static Command,
    pub taken_at: Micros,
    /// The proxy's own are not counted again.
    pub count: u32,
    pub errors: u32,
    /// One was an EXEC that was refused for want of memory.
    pub has_met_full_server: bool,
}

impl Index<usize> for Queue {
    type Output = Op;

    #[inline]
    fn index(&self, position: usize) -> &Op {
        &self.ops[position]
    }
}

impl IndexMut<usize> for Queue {
    #[inline]
    fn index_mut(&mut self, position: usize) -> &mut Op {
        &mut self.ops[position]
    }
}

impl Queue {
    pub fn new(client: ClientId, max_window: usize) -> Self {
        Self { client: client as u32, window: FIRST_WINDOW.min(max_window), max_window, ..Self::default() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.ops.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    #[inline]
    pub fn has(&self, state: State) -> bool {
        self.counts[state as usize] > 0
    }

    #[inline]
    pub fn window(&self) -> usize {
        self.window
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.len() < self.window
            && !self.has(State::Held)
            && !self.has(State::InTask)
            && self.request_bytes < WINDOW_BYTES
    }

    /// The size of the requests and the replies that it keeps.
    pub fn bytes(&self) -> usize {
        self.request_bytes + self.ops.iter().map(|op| op.reply.len()).sum::<usize>()
    }

    #[inline]
    pub fn front(&self) -> Option<&Op> {
        self.ops.front()
    }

    pub fn range(&self, positions: impl RangeBounds<usize>) -> Iter<'_, Op> {
        self.ops.range(positions)
    }

    #[inline]
    pub fn position(&self, op: OpId) -> usize {
        op.serial.wrapping_sub(self.first_serial) as usize
    }

    #[inline]
    pub fn id_at(&self, position: usize) -> OpId {
        OpId { client: self.client, serial: self.first_serial.wrapping_add(position as u32) }
    }

    /// The position of the oldest op in this state.
    pub fn first(&self, state: State) -> Option<usize> {
        self.has(state).then(|| self.ops.iter().position(|op| op.state == state))?
    }

    pub fn frame(&self, position: usize) -> &[u8] {
        self.stash.get(&self.ops[position].request)
    }

    pub fn request(&self, position: usize) -> OwnedRequest {
        OwnedRequest::from_frame(self.stash.to_bytes(&self.ops[position].request)).expect("it was scanned when it came")
    }

    /// Adds a small reply of the proxy's own. Those that follow each other share an op.
    pub fn push_answered(&mut self, reply: &[u8], now: Micros) {
        let last = self.ops.back_mut().filter(|op| op.way == Way::Local && op.taken_at == now);
        if !last.is_some_and(|op| self.stash.extend(&mut op.reply, reply)) {
            let (state, way, reply) = (State::Answered, Way::Local, self.stash.keep(reply, None));
            self.push(Op { state, way, only_reads: true, taken_at: now, reply, ..Op::BLANK }, &[], None);
        }
    }

    /// Gives its position. `shared`, if given, holds the same as `frame`.
    #[inline]
    pub fn push(&mut self, op: Op, frame: &[u8], shared: Option<&Bytes>) -> usize {
        self.counts[op.state as usize] += 1;
        self.request_bytes += frame.len();
        self.ops.push_back(Op { request: self.stash.keep(frame, shared), ..op });
        self.len() - 1
    }

    /// Adds sent ops for the small requests at the start of `input`, while `send` takes them, and gives their length.
    /// It gets the rest of the input, and gives a request's command, slot and length.
    #[inline(always)]
    pub fn push_run(
        &mut self,
        input: &[u8],
        now: Micros,
        mut send: impl FnMut(&[u8], OpId) -> Option<(&'static Command, u16, usize)>,
    ) -> usize {
        let input = &input[..input.len().min(BY_REFERENCE_BYTES - 1).min(WINDOW_BYTES - self.request_bytes)];
        let (queued_before, stashed_before, mut taken) = (self.len(), self.stash.len(), 0);
        for position in queued_before..self.window {
            let Some((command, slot, len)) = send(&input[taken..], self.id_at(position)) else { break };
            // Filled in where it lies: copying an op that was only just made would take a third of this loop's time.
            let op = self.ops.push_back_mut(Op::BLANK);
            (op.command, op.slot, op.taken_at) = (command, slot, now);
            op.request = Kept::Copied { start: (stashed_before + taken) as u32, len: len as u32 };
            taken += len;
        }
        self.stash.keep(&input[..taken], None);
        self.counts[State::Sent as usize] += (self.len() - queued_before) as u32;
        self.request_bytes += taken;
        taken
    }

    /// An op that was answered loses its reply.
    pub fn set_state(&mut self, position: usize, state: State) {
        let op = &mut self.ops[position];
        self.counts[op.state as usize] -= 1;
        self.counts[state as usize] += 1;
        (op.state, op.reply) = (state, Kept::NOTHING);
        op.is_shed &= state == State::Held;
    }

    #[inline(always)]
    pub fn answer(&mut self, position: usize, reply: &[u8], shared: Option<&Bytes>) {
        self.adapt_window(reply.len());
        let op = &mut self.ops[position];
        self.counts[op.state as usize] -= 1;
        self.counts[State::Answered as usize] += 1;
        (op.state, op.is_shed, op.reply) = (State::Answered, false, self.stash.keep(reply, shared));
    }

    #[inline]
    pub fn adapt_window(&mut self, reply_bytes: usize) {
        if reply_bytes * (self.window + 1) <= WINDOW_BYTES {
            self.window = (self.window + 1).min(self.max_window);
        } else {
            self.window = (WINDOW_BYTES / reply_bytes).max(LEAST_WINDOW).min(self.window);
        }
    }

    pub fn narrow_window(&mut self) {
        self.window = self.window.min(LEAST_WINDOW);
    }

    /// Moves the next replies whose turn has come to `output`. Those that took the same time go together.
    #[inline]
    pub fn deliver(
        &mut self,
        output: &mut OutputQueue,
        spreads: &mut SpreadPool,
        stats: &Recorder,
    ) -> Option<Delivered> {
        let &Op { state: State::Answered, command, taken_at, .. } = self.ops.front()? else { return None };
        let is_alike =
            |op: &mut Op| op.state == State::Answered && op.taken_at == taken_at && op.command.id == command.id;
        let (mut taken, mut count, mut errors, mut has_met_full_server) = (0, 0, 0, false);
        while let Some(op) = self.ops.pop_front_if(is_alike) {
            if !op.silent {
                self.stash.append(&op.reply, output);
            }
            taken += 1;
            if op.way == Way::Local {
                continue;
            } else if let reply @ [b'-', error @ ..] = self.stash.get(&op.reply) {
                errors += 1;
                stats.count_error_kind(reply);
                has_met_full_server |= command.control == Control::Exec && error.starts_with(&exec_aborted(b"OOM"));
            } else if command.control == Control::Exec {
                errors += record_errors_in(self.stash.get(&op.reply), stats);
            }
            count += 1;
            self.request_bytes -= op.request.len();
            op.spread.into_iter().for_each(|spread| spreads.give_back(spread));
        }
        self.first_serial = self.first_serial.wrapping_add(taken);
        self.counts[State::Answered as usize] -= taken;
        Some(Delivered { command, taken_at, count, errors, has_met_full_server })
    }

    /// Drops the bytes of the ops that have been delivered.
    #[inline]
    pub fn tidy(&mut self) {
        self.stash.tidy(self.ops.iter_mut());
    }

    /// Gives back its memory, if it is empty.
    pub fn release(&mut self) {
        if self.is_empty() {
            (self.ops, self.stash) = Default::default();
        }
    }
}

/// Counts the errors among the replies of a block.
fn record_errors_in(replies: &[u8], stats: &Recorder) -> u32 {
    let errors = value::elements(replies).filter(|reply| reply.starts_with(b"-"));
    errors.inspect(|error| stats.count_error_kind(error)).count() as u32
}
