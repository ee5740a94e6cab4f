//! A request on its way, and the pool that keeps such records and their buffers for the next.

use std::ops::{Index, IndexMut};

use bytes::Bytes;
use kiloslot_proto::buffer::OutputQueue;
use kiloslot_proto::commands::{self, Command};

use super::split::Spread;
use crate::client::ClientId;
use crate::worker::Micros;

/// A pooled buffer that has grown beyond this is given back after use.
const KEPT_BYTES: usize = 2048;
const KEPT_OPS: usize = 1024;

pub type OpId = u32;

pub struct Op {
    pub client: ClientId,
    pub command: &'static Command,
    pub state: State,
    /// The reply is dropped: CLIENT REPLY.
    pub silent: bool,
    /// The first key's slot.
    pub slot: u16,
    /// How often it has run into a transaction.
    pub conflicts: u8,
    pub taken_at: Micros,
    /// Kept until the reply comes, since a server may refuse it.
    pub request: Payload,
    /// A reply that came before an earlier request's.
    pub reply: Payload,
    /// Only for a request with several keys.
    pub spread: Option<Box<Spread>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Sent,
    Held,
    Answered,
}

pub enum Payload {
    Copied(Vec<u8>),
    Shared(Bytes),
}

impl Default for Payload {
    fn default() -> Self {
        Self::Copied(Vec::new())
    }
}

impl Payload {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Copied(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }

    /// `shared`, if given, holds the same as `bytes`.
    #[inline]
    pub fn set(&mut self, bytes: &[u8], shared: Option<&Bytes>) {
        match (shared, &mut *self) {
            (None, Self::Copied(own)) => {
                own.clear();
                own.extend_from_slice(bytes);
            }
            (None, Self::Shared(_)) => *self = Self::Copied(bytes.into()),
            (Some(shared), _) => *self = Self::Shared(shared.clone()),
        }
    }

    #[inline]
    pub fn append_to(&self, output: &mut OutputQueue) {
        match self {
            Self::Copied(bytes) => output.extend(bytes),
            Self::Shared(bytes) => output.push(bytes.clone()),
        }
    }

    #[inline]
    pub fn recycle(&mut self) {
        if !matches!(self, Self::Copied(own) if own.capacity() <= KEPT_BYTES) {
            *self = Self::default();
        }
    }
}

#[derive(Default)]
pub struct Ops {
    all: Vec<Op>,
    free: Vec<OpId>,
    #[expect(clippy::vec_box, reason = "the boxes move in and out of ops")]
    spreads: Vec<Box<Spread>>,
    most_in_use: usize,
}

impl Ops {
    /// The caller fills in every field but `reply` and `spread`.
    #[inline]
    pub(super) fn take(&mut self) -> OpId {
        let id = self.free.pop().unwrap_or_else(|| self.grow());
        self.most_in_use = self.most_in_use.max(self.all.len() - self.free.len());
        id
    }

    #[cold]
    fn grow(&mut self) -> OpId {
        self.all.push(Op {
            client: 0,
            command: &commands::ALL[0],
            state: State::Held,
            silent: false,
            slot: 0,
            conflicts: 0,
            taken_at: 0,
            request: Payload::default(),
            reply: Payload::default(),
            spread: None,
        });
        (self.all.len() - 1) as OpId
    }

    #[inline]
    pub(super) fn give_back(&mut self, id: OpId) {
        let op = &mut self[id];
        op.request.recycle();
        op.reply.recycle();
        if let Some(spread) = op.spread.take() {
            self.give_back_spread(spread);
        }
        self.free.push(id);
    }

    pub(super) fn take_spread(&mut self) -> Box<Spread> {
        self.spreads.pop().unwrap_or_default()
    }

    pub(super) fn give_back_spread(&mut self, mut spread: Box<Spread>) {
        if spread.recycle() {
            self.spreads.push(spread);
        }
    }

    /// Gives back what a burst has left: the records beyond twice the most that were in use since the last call.
    pub fn trim(&mut self) {
        let wanted = KEPT_OPS.max(2 * std::mem::take(&mut self.most_in_use));
        if self.all.len() > wanted {
            // The lowest ids are handed out first from now on, so that the end of the pool falls out of use.
            self.free.sort_unstable_by(|a, b| b.cmp(a));
            let unused_end = self.free.iter().zip((wanted..self.all.len()).rev());
            let count = unused_end.take_while(|(free, last)| **free as usize == *last).count();
            self.free.drain(..count);
            self.all.truncate(self.all.len() - count);
            self.all.shrink_to_fit();
            self.spreads.truncate(wanted);
        }
    }
}

impl Index<OpId> for Ops {
    type Output = Op;

    #[inline]
    fn index(&self, id: OpId) -> &Op {
        &self.all[id as usize]
    }
}

impl IndexMut<OpId> for Ops {
    #[inline]
    fn index_mut(&mut self, id: OpId) -> &mut Op {
        &mut self.all[id as usize]
    }
}
