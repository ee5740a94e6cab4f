//! A request on its way, and where its bytes are kept meanwhile.

use bytes::Bytes;
use kiloslot_proto::buffer::{BY_REFERENCE_BYTES, OutputQueue};
use kiloslot_proto::commands::{self, Command, Control, Flags};
use kiloslot_proto::slot::SlotSet;

use super::spread::Spread;
use crate::clock::Micros;

/// It fits one cache line: with thousands in flight, misses are most of what a request costs outside the kernel.
pub struct Op {
    pub command: &'static Command,
    /// Only its queue changes this.
    pub state: State,
    /// The reply is dropped: CLIENT REPLY.
    pub silent: bool,
    /// The first key's slot.
    pub slot: u16,
    /// How often it has run into a transaction.
    pub conflicts: u8,
    /// It is held because its reply was dropped for want of room.
    pub is_shed: bool,
    pub way: Way,
    /// It writes nothing, though its command's row does not say so.
    pub only_reads: bool,
    pub taken_at: Micros,
    /// Kept until the reply has left, since the request may have to be sent again.
    pub request: Kept,
    pub reply: Kept,
    /// Only for a request with several keys.
    pub spread: Option<Box<Spread>>,
}

const _: () = assert!(size_of::<Op>() <= 64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// With a server, on a shared link.
    Sent,
    /// It waits to be sent again.
    Held,
    /// It has not been sent yet, since it needs a call or stands behind one that does.
    Queued,
    InTask,
    Answered,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Shared,
    Call,
    /// The proxy has answered it, and it only keeps the place of one or more replies.
    Local,
}

impl Op {
    pub const BLANK: Self = Self {
        command: &commands::ALL[0],
        state: State::Sent,
        silent: false,
        slot: 0,
        conflicts: 0,
        is_shed: false,
        way: Way::Shared,
        only_reads: false,
        taken_at: 0,
        request: Kept::NOTHING,
        reply: Kept::NOTHING,
        spread: None,
    };

    /// Whether it is safe to run twice.
    #[inline]
    pub fn is_read(&self) -> bool {
        self.command.is(Flags::READONLY) || self.only_reads
    }

    pub fn is_message(&self) -> bool {
        matches!(self.command.control, Control::Publish(_))
    }

    /// Its spread, if it travels in parts.
    #[inline]
    pub fn split(&mut self) -> Option<&mut Spread> {
        self.spread.as_deref_mut().filter(|spread| spread.is_split())
    }

    pub fn is_split_read(&self) -> bool {
        self.spread.as_ref().is_some_and(|spread| spread.is_split()) && self.is_read()
    }

    pub fn slots(&self) -> SlotSet {
        self.spread.iter().flat_map(|spread| spread.slots()).chain([self.slot]).collect()
    }
}

pub enum Kept {
    /// In the queue's [`Stash`].
    Copied {
        start: u32,
        len: u32,
    },
    Shared(Box<Bytes>),
}

impl Kept {
    pub const NOTHING: Self = Self::Copied { start: 0, len: 0 };

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Copied { len, .. } => *len as usize,
            Self::Shared(bytes) => bytes.len(),
        }
    }

    #[cold]
    fn big(bytes: &[u8], shared: Option<&Bytes>) -> Self {
        Self::Shared(Box::new(shared.cloned().unwrap_or_else(|| Bytes::copy_from_slice(bytes))))
    }
}

/// The small requests and replies of one queue, one after the other. It is emptied whenever the queue is.
#[derive(Default)]
pub struct Stash {
    bytes: Vec<u8>,
    /// How much was in use after the last compaction.
    compacted_len: usize,
}

impl Stash {
    /// Where the next bytes will be kept.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// `shared`, if given, holds the same as `bytes`.
    #[inline(always)]
    pub fn keep(&mut self, bytes: &[u8], shared: Option<&Bytes>) -> Kept {
        if bytes.len() >= BY_REFERENCE_BYTES {
            return Kept::big(bytes, shared);
        }
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(bytes);
        Kept::Copied { start, len: bytes.len() as u32 }
    }

    /// Adds to what was kept last, while that stays small. Says whether it has.
    pub fn extend(&mut self, kept: &mut Kept, bytes: &[u8]) -> bool {
        let Kept::Copied { start, len } = kept else { return false };
        let fits = (*start + *len) as usize == self.bytes.len() && *len as usize + bytes.len() < BY_REFERENCE_BYTES;
        if fits {
            self.bytes.extend_from_slice(bytes);
            *len += bytes.len() as u32;
        }
        fits
    }

    #[inline]
    pub fn get<'a>(&'a self, kept: &'a Kept) -> &'a [u8] {
        match kept {
            Kept::Copied { start, len } => &self.bytes[*start as usize..][..*len as usize],
            Kept::Shared(bytes) => bytes,
        }
    }

    #[inline]
    pub fn append(&self, kept: &Kept, output: &mut OutputQueue) {
        match kept {
            Kept::Copied { .. } => output.extend(self.get(kept)),
            Kept::Shared(bytes) => output.push(Bytes::clone(bytes)),
        }
    }

    pub fn to_bytes(&self, kept: &Kept) -> Bytes {
        match kept {
            Kept::Copied { .. } => Bytes::copy_from_slice(self.get(kept)),
            Kept::Shared(bytes) => Bytes::clone(bytes),
        }
    }

    /// Drops what `ops` no longer refer to: at once if there are none, and otherwise when that is worth a copy.
    #[inline]
    pub fn tidy<'a>(&mut self, ops: impl ExactSizeIterator<Item = &'a mut Op>) {
        if ops.len() == 0 {
            self.bytes.clear();
            self.compacted_len = 0;
        } else if self.bytes.len() > 2 * self.compacted_len + 4 * BY_REFERENCE_BYTES {
            self.compact(ops);
        }
    }

    #[cold]
    fn compact<'a>(&mut self, ops: impl Iterator<Item = &'a mut Op>) {
        let old = std::mem::take(self);
        self.bytes.reserve(old.bytes.len());
        for kept in ops.flat_map(|op| [&mut op.request, &mut op.reply]) {
            if let Kept::Copied { len: 1.., .. } = kept {
                *kept = self.keep(old.get(kept), None);
            }
        }
        self.compacted_len = self.bytes.len();
    }
}
