//! The hot path: requests that travel on shared links, many at a time, with their replies put back in order.
//!
//! Each such request is an [`Op`] in its client's [`Pipeline`]. Three rules keep a client's order on each key:
//!
//! 1. Its unanswered requests for a slot use one link, so after a change of routes it waits for them first.
//! 2. Once one of its requests is refused, it sends nothing until all that it has sent is answered or refused. Then
//!    the refused ones go again, in order. (The server sees to it that none was overtaken meanwhile.)
//! 3. A read that is split over groups may have to be repeated as a whole, so only reads may follow it until it is
//!    answered, and they are repeated with it.

mod forward;
mod op;
mod recover;
mod run;
mod settle;
mod shed;
mod split;

use std::collections::VecDeque;

pub use self::op::OpId;
use self::op::{Op, Stash};
pub use self::settle::Answer;
pub use self::split::Spreads;
use crate::client::ClientId;
use crate::worker::{Micros, Worker};

/// How many requests a new client may have in flight before the size of its replies is known.
const FIRST_WINDOW: usize = 16;
/// The window is kept so that requests in flight, and their replies, each come to about this much.
const WINDOW_BYTES: usize = 4 * 1024 * 1024;

/// One client's requests that have been taken and not yet answered, oldest first.
#[derive(Default)]
pub struct Pipeline {
    queue: VecDeque<Op>,
    first_serial: u32,
    stash: Stash,
    /// How many of them are with a server, and how many wait to be sent again.
    sent: usize,
    held: usize,
    split_reads: usize,
    request_bytes: usize,
    window: usize,
    max_window: usize,
    /// The way that the sent ones took.
    lane: Lane,
    retry: Retry,
}

/// Requests that differ in this might overtake each other, so they are not in flight together.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Lane {
    routes_generation: u32,
    to_replicas: bool,
    /// Under strict ordering, the one slot. Even on one link, a request may run while an earlier one is refused.
    slot: u16,
}

/// The client's present run of refusals.
#[derive(Clone, Copy, Default)]
struct Retry {
    since: Option<Micros>,
    attempts: u32,
    is_napping: bool,
}

impl Pipeline {
    pub fn new(max_window: usize) -> Self {
        Self { window: FIRST_WINDOW.min(max_window), max_window, ..Self::default() }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    #[inline]
    pub fn has_held(&self) -> bool {
        self.held > 0
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.queue.len() < self.window && self.held == 0 && self.request_bytes < WINDOW_BYTES
    }

    /// The size of the requests and the replies that it keeps.
    pub fn held_bytes(&self) -> usize {
        self.request_bytes + self.queue.iter().map(|op| op.reply.len()).sum::<usize>()
    }

    /// Gives back its memory, if it is empty.
    pub fn release(&mut self) {
        if self.is_empty() {
            (self.queue, self.stash) = Default::default();
        }
    }

    #[inline]
    fn position(&self, op: OpId) -> usize {
        op.serial.wrapping_sub(self.first_serial) as usize
    }

    #[inline]
    fn id_at(&self, client: ClientId, position: usize) -> OpId {
        OpId { client: client as u32, serial: self.first_serial.wrapping_add(position as u32) }
    }

    #[inline]
    fn adapt_window(&mut self, reply_bytes: usize) {
        if reply_bytes * (self.window + 1) <= WINDOW_BYTES {
            self.window = (self.window + 1).min(self.max_window);
        } else {
            self.window = (WINDOW_BYTES / reply_bytes).max(2).min(self.window);
        }
    }
}

impl Worker {
    #[inline]
    fn pipeline_of(&mut self, op: OpId) -> &mut Pipeline {
        &mut self.clients[op.client()].pipeline
    }

    #[inline]
    fn op(&mut self, op: OpId) -> &mut Op {
        let pipeline = self.pipeline_of(op);
        let position = pipeline.position(op);
        &mut pipeline.queue[position]
    }
}

/// How long to wait before attempt number `attempts + 1`. A lock is usually gone within one round trip.
pub fn backoff(attempts: u32) -> Micros {
    match attempts {
        0..2 => 0,
        _ => (250 << attempts.min(8)).min(20_000),
    }
}
