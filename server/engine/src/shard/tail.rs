//! The writes to moving slots since their snapshot, picked out of the journal.
//!
//! Most effects are passed on as they are. One that also involves a key which is not moving, such as `SUNIONSTORE`
//! from another slot, would do something else on the target. The keys that it changed are then sent by value.

use std::collections::{BTreeSet, HashSet, VecDeque};

use kiloslot_data::db::{Journal, Record, entry_bytes};
use kiloslot_data::pieces::PIECE_BYTES;
use kiloslot_proto::commands::{self, Across, Effect, Touches};
use kiloslot_proto::link::write_part;
use kiloslot_proto::resp::{Limits, Request, RequestScanner, Span, write_command};
use kiloslot_proto::slot::{SlotSet, slot_of};
use kiloslot_store::{Entry, Key, Keyspace, Slot};

/// A tail longer than this puts on the brake.
pub const LONGEST_TAIL_BYTES: u64 = 32 << 20;
const MOST_CREDIT_BYTES: i64 = 1 << 20;
const NO_LIMITS: Limits = Limits::new(u32::MAX as usize);

/// Something to send. Keys and slots are copies that share their data with the keyspace.
pub enum Piece {
    Commands(Batch),
    Key { db: usize, entry: Entry },
    Slot { db: usize, slot: Slot },
}

/// Commands in the log's format. A batch selects its database itself.
#[derive(Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    db: Option<usize>,
}

impl Batch {
    /// Where to write a command for this database.
    #[inline]
    pub fn in_database(&mut self, db: usize) -> &mut Vec<u8> {
        if self.db.replace(db) != Some(db) {
            write_command(&mut self.bytes, &[b"SELECT", itoa::Buffer::new().format(db).as_bytes()]);
        }
        &mut self.bytes
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= PIECE_BYTES
    }
}
pub struct Tail {
    slots: SlotSet,
    pieces: VecDeque<Piece>,
    /// About how many bytes the pieces will take to send.
    bytes: u64,
    /// Those of them that are commands, and so no copies that share their memory with the keyspace.
    command_bytes: usize,
    /// While the brake is on: how much more writers may add. Every two bytes sent earn them one.
    credit: Option<i64>,
    spans: Vec<Span>,
}

impl Tail {
    pub fn new(slots: SlotSet) -> Self {
        Self { slots, pieces: VecDeque::new(), bytes: 0, command_bytes: 0, credit: None, spans: Vec::new() }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn command_bytes(&self) -> usize {
        self.command_bytes
    }

    pub fn set_brake(&mut self, is_on: bool) {
        self.credit = is_on.then(|| self.credit.unwrap_or(0));
    }

    pub fn note_sent(&mut self, bytes: u64) {
        self.credit = self.credit.map(|credit| (credit + bytes as i64 / 2).min(MOST_CREDIT_BYTES));
    }

    /// The slots whose writers must wait for the copy.
    pub fn throttled(&self) -> SlotSet {
        if self.credit.is_some_and(|credit| credit < 0) { self.slots } else { SlotSet::EMPTY }
    }

    pub fn take(&mut self) -> VecDeque<Piece> {
        (self.bytes, self.command_bytes) = (0, 0);
        std::mem::take(&mut self.pieces)
    }

    /// Takes what concerns the slots from a journal that has just been committed to `keyspace`.
    pub(super) fn tap(&mut self, journal: &Journal, keyspace: &Keyspace) {
        let (mut spans, before) = (std::mem::take(&mut self.spans), self.bytes);
        let mut by_value = HashSet::new();
        let mut has_whole_slots = false;
        for (db, frame, scope) in journal.scoped_effects() {
            spans.clear();
            if RequestScanner::default().scan(frame, &NO_LIMITS, &mut spans).is_err() {
                continue;
            }
            has_whole_slots |= scope.is_some();
            match scope {
                Some(scope) => self.on_slots(db, *scope, Request::new(frame, &spans)),
                None => self.on_keys(db, Request::new(frame, &spans), &mut by_value),
            }
        }
        self.spans = spans;
        if !by_value.is_empty() {
            self.send_by_value(&by_value, journal, keyspace, has_whole_slots);
        }
        let spent = self.credit.map(|credit| credit - (self.bytes - before) as i64);
        self.credit = spent.or((self.bytes > LONGEST_TAIL_BYTES).then_some(0));
    }

    fn on_keys(&mut self, db: usize, request: Request, by_value: &mut HashSet<Vec<u8>>) {
        let Some(command) = commands::identify(&request) else { return };
        let slots = self.slots;
        let is_moving = |key: &&[u8]| slots.contains(slot_of(key));
        let keys = || command.keys(&request).map(|key| request.arg(key.position));
        match command.across {
            _ if command.effect == Effect::Delete => {
                keys().filter(is_moving).for_each(|key| self.push(db, |out| write_command(out, &[b"DEL", key])))
            }
            Across::Split(_) | Across::SetIfNone if command.key_step() == 2 => {
                let pairs = (1..request.len() - 1).step_by(2).map(|at| (request.arg(at), request.arg(at + 1)));
                for (key, value) in pairs.filter(|(key, _)| is_moving(key)) {
                    self.push(db, |out| write_command(out, &[b"SET", key, value]));
                }
            }
            _ if !keys().any(|key| is_moving(&key)) => {}
            _ if keys().all(|key| is_moving(&key) && !by_value.contains(key))
                && command.touches == Touches::NamedKeys =>
            {
                self.push(db, |out| out.extend_from_slice(request.frame()));
            }
            _ => {
                let written = command.keys(&request).filter(|key| key.written).map(|key| request.arg(key.position));
                by_value.extend(written.filter(is_moving).map(<[u8]>::to_vec));
            }
        }
    }

    fn on_slots(&mut self, db: usize, covered: SlotSet, request: Request) {
        let ours = self.slots & covered;
        if !ours.is_empty() {
            self.push(db, |out| write_part(out, &ours, &request));
        }
    }

    fn send_by_value(&mut self, names: &HashSet<Vec<u8>>, journal: &Journal, keyspace: &Keyspace, in_every_db: bool) {
        let changed = journal.records().filter_map(|record| match record {
            Record::Key { db, key, changed: true, .. } if names.contains(key.name) => Some((db, key.name)),
            _ => None,
        });
        let mut places: BTreeSet<(usize, &[u8])> = changed.collect();
        // A SWAPDB that came after the change took the target's outdated value to another database.
        if in_every_db {
            places.extend((0..keyspace.databases().len()).flat_map(|db| names.iter().map(move |name| (db, &name[..]))));
        }
        for (db, name) in places {
            match keyspace[db].get(Key::new(name)) {
                None => self.push(db, |out| write_command(out, &[b"DEL", name])),
                Some(entry) => {
                    self.bytes += entry_bytes(entry) as u64;
                    self.pieces.push_back(Piece::Key { db, entry: entry.clone() });
                }
            }
        }
    }

    fn push(&mut self, db: usize, write: impl FnOnce(&mut Vec<u8>)) {
        if !matches!(self.pieces.back(), Some(Piece::Commands(batch)) if !batch.is_full()) {
            self.pieces.push_back(Piece::Commands(Batch::default()));
        }
        if let Some(Piece::Commands(batch)) = self.pieces.back_mut() {
            let (before, room) = (batch.bytes.len(), batch.bytes.capacity());
            write(batch.in_database(db));
            self.bytes += (batch.bytes.len() - before) as u64;
            self.command_bytes += batch.bytes.capacity() - room;
        }
    }
}
