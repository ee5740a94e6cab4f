//! The id of a stream's entry.

use std::fmt;

use crate::defrag::{Defrag, Pass};

/// A time in milliseconds, and a number that orders the entries of that millisecond.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    pub ms: u64,
    pub sequence: u64,
}

impl StreamId {
    pub const MIN: StreamId = StreamId { ms: 0, sequence: 0 };
    pub const MAX: StreamId = StreamId { ms: u64::MAX, sequence: u64::MAX };
    pub const ALL: std::ops::RangeInclusive<StreamId> = StreamId::MIN..=StreamId::MAX;

    pub fn next(self) -> Option<StreamId> {
        u128::from(self).checked_add(1).map(StreamId::from)
    }

    pub fn previous(self) -> Option<StreamId> {
        u128::from(self).checked_sub(1).map(StreamId::from)
    }

    /// `ms-sequence`, with no allocation.
    pub fn text(self) -> impl AsRef<[u8]> {
        let mut text = Text { bytes: [0; 41], len: 0 };
        for part in [itoa::Buffer::new().format(self.ms), "-", itoa::Buffer::new().format(self.sequence)] {
            text.bytes[text.len..][..part.len()].copy_from_slice(part.as_bytes());
            text.len += part.len();
        }
        text
    }
}

struct Text {
    bytes: [u8; 41],
    len: usize,
}

impl AsRef<[u8]> for Text {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl From<StreamId> for u128 {
    fn from(id: StreamId) -> u128 {
        u128::from(id.ms) << 64 | u128::from(id.sequence)
    }
}

impl From<u128> for StreamId {
    fn from(number: u128) -> StreamId {
        StreamId { ms: (number >> 64) as u64, sequence: number as u64 }
    }
}

impl fmt::Debug for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.sequence)
    }
}

impl Defrag for StreamId {
    fn defrag(&mut self, _: &mut Pass) {}
}
