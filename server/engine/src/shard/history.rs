//! Which log this server's data is a prefix of.
//!
//! An id names the log of one primary, so an id and an offset name one state of the data. A replica that is promoted
//! at offset 500 takes a new id and remembers that up to 500 its log is also the old one: a sibling at 480 can go on
//! from there, while one at 520 has writes that this server never saw.

use std::fmt;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LogId([u8; 40]);

impl LogId {
    pub const NONE: Self = Self([b'0'; 40]);

    pub fn random() -> Self {
        Self(kiloslot_host::process::random::<40>().map(|byte| b"0123456789abcdef"[usize::from(byte & 15)]))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        text.try_into().ok().filter(|_| text.iter().all(u8::is_ascii_alphanumeric)).map(Self)
    }

    pub fn as_bytes(&self) -> &[u8; 40] {
        &self.0
    }
}

impl fmt::Display for LogId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

pub struct History {
    pub id: LogId,
    /// The log that this one branched from, and the offset up to which the two are the same.
    pub parent: Option<(LogId, u64)>,
}

impl History {
    pub fn new(id: LogId) -> Self {
        Self { id, parent: None }
    }

    pub fn branch(&mut self, id: LogId, offset: u64) {
        self.parent = Some((std::mem::replace(&mut self.id, id), offset));
    }

    /// Why a copy at `offset` of the log `id` is not a prefix of this log, if it is not.
    pub fn mismatch(&self, id: LogId, offset: u64) -> Option<String> {
        match self.parent {
            _ if id == self.id => None,
            Some((parent, fork)) if id == parent => {
                (offset > fork).then(|| format!("it has {} bytes from the former primary that we lack", offset - fork))
            }
            _ => Some(format!("it has a copy of the log {id}, and ours is {}", self.id)),
        }
    }
}
