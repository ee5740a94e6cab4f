//! What commands have done to the keyspace, kept until it is made known.
//!
//! Handlers only write here. When a command, a MULTI block or a script has ended, the engine reads the journal to feed
//! the log, void WATCHes, wake blocked clients and publish. A dropped trial clears it, and nobody hears a thing.

use std::ops::Range;

use kiloslot_proto::commands::Audit;
use kiloslot_proto::link::Topic;
use kiloslot_proto::resp::{Request, write_command};
use kiloslot_proto::slot::SlotSet;
use kiloslot_store::Key;

use super::Events;

/// A journal that grew beyond this gives its memory back.
const KEPT_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub struct Journal {
    /// How many changes there were, as `save` rules count them.
    pub changes: u64,
    /// FLUSHALL has left the server with no key.
    pub emptied: bool,
    /// Keys, channels, messages and effects, which records point into.
    bytes: Vec<u8>,
    records: Vec<Stored>,
}

#[derive(Clone)]
enum Stored {
    Key { db: usize, name: Range<usize>, slot: u16, hash: u64, class: Events, event: Range<usize>, changed: bool },
    Slots { db: usize, slots: Box<SlotSet> },
    Effect { db: usize, frame: Range<usize> },
    Message { topic: Topic, channel: Range<usize>, payload: Range<usize> },
    Audited { audit: Audit, message: Range<usize> },
}

#[derive(Clone, Copy)]
pub enum Record<'a> {
    /// Something happened to a key. `changed` is false for an event that is only news, such as a miss.
    Key {
        db: usize,
        key: Key<'a>,
        class: Events,
        event: &'a str,
        changed: bool,
    },
    /// Any key of these slots may have changed.
    Slots {
        db: usize,
        slots: &'a SlotSet,
    },
    /// A command, as a RESP array, that repeats a change on a copy of the data.
    Effect {
        db: usize,
        frame: &'a [u8],
    },
    Message {
        topic: Topic,
        channel: &'a [u8],
        payload: &'a [u8],
    },
    /// A command that operators get an event about.
    Audited {
        audit: Audit,
        message: &'a [u8],
    },
}

impl Journal {
    #[inline]
    pub fn has_records(&self) -> bool {
        !self.records.is_empty()
    }

    pub fn push(&mut self, record: Record) {
        let stored = match record {
            Record::Key { db, key, class, event, changed } => {
                let event = self.keep(event.as_bytes());
                Stored::Key { db, name: self.keep(key.name), slot: key.slot, hash: key.hash, class, event, changed }
            }
            Record::Slots { db, slots } => Stored::Slots { db, slots: Box::new(*slots) },
            Record::Effect { db, frame } => Stored::Effect { db, frame: self.keep(frame) },
            Record::Message { topic, channel, payload } => {
                Stored::Message { topic, channel: self.keep(channel), payload: self.keep(payload) }
            }
            Record::Audited { audit, message } => Stored::Audited { audit, message: self.keep(message) },
        };
        self.records.push(stored);
    }

    pub fn push_command(&mut self, db: usize, args: &[&[u8]]) {
        self.push_effect(db, |bytes| write_command(bytes, args));
    }

    pub fn push_request(&mut self, db: usize, request: Request) {
        self.push_effect(db, |bytes| request.write_to(bytes));
    }

    fn push_effect(&mut self, db: usize, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.records.push(Stored::Effect { db, frame: start..self.bytes.len() });
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> + Clone {
        let bytes = |range: &Range<usize>| &self.bytes[range.clone()];
        self.records.iter().map(move |stored| match stored {
            &Stored::Key { db, ref name, slot, hash, class, ref event, changed } => {
                let event = std::str::from_utf8(bytes(event)).unwrap_or_default();
                Record::Key { db, key: Key { name: bytes(name), slot, hash }, class, event, changed }
            }
            Stored::Slots { db, slots } => Record::Slots { db: *db, slots },
            Stored::Effect { db, frame } => Record::Effect { db: *db, frame: bytes(frame) },
            Stored::Message { topic, channel, payload } => {
                Record::Message { topic: *topic, channel: bytes(channel), payload: bytes(payload) }
            }
            Stored::Audited { audit, message } => Record::Audited { audit: *audit, message: bytes(message) },
        })
    }

    /// The effects in order, each with its database.
    pub fn effects(&self) -> impl Iterator<Item = (usize, &[u8])> + Clone {
        self.records().filter_map(|record| match record {
            Record::Effect { db, frame } => Some((db, frame)),
            _ => None,
        })
    }

    /// The effect with its database, if there is no other record. That is all that most writes leave.
    #[inline]
    pub fn lone_effect(&self) -> Option<(usize, &[u8])> {
        let [Stored::Effect { db, frame }] = &self.records[..] else { return None };
        Some((*db, &self.bytes[frame.clone()]))
    }

    /// Like [`Journal::effects`]. An effect on the whole keyspace comes with the slots that it covered.
    pub fn scoped_effects(&self) -> impl Iterator<Item = (usize, &[u8], Option<&SlotSet>)> {
        let mut scope = None;
        self.records().filter_map(move |record| match record {
            Record::Effect { db, frame } => Some((db, frame, scope.take())),
            Record::Slots { slots, .. } => scope.replace(slots).and(None),
            _ => None,
        })
    }

    #[inline]
    pub fn clear(&mut self) {
        (self.changes, self.emptied) = (0, false);
        self.bytes.clear();
        self.records.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        self.records.shrink_to(KEPT_BYTES / size_of::<Stored>());
    }

    fn keep(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }
}
