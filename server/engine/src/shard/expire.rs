//! Active expiry: passes over the deadlines, in slices short enough that no client notices.

use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::slot::{SLOT_COUNT, SlotSet};
use kiloslot_store::{Database, Keyspace, UnixMs};

/// Time spent looking and finding nothing is followed by this much more rest, so it costs at most 1% of a core.
const REST_FACTOR: u32 = 100;
/// About what deleting an expired key takes. That time earns no rest.
const DELETION: Duration = Duration::from_micros(2);
/// A slice that seems longer includes time in which the thread did not run, and that earns no rest either.
const LONGEST_SLICE: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Expirer {
    /// The next database and slot of the pass under way, as one number.
    position: Option<usize>,
    rest_until: Option<Instant>,
    spent: Duration,
    deleted: u32,

    /// The hashes with expired fields that have been found in the slot at `position`.
    due_hashes: Vec<u64>,
    is_past_fields: bool,
    is_past_keys: bool,
    is_off: bool,
}

/// What a step of the pass has found in a slot.
pub(super) enum Expired {
    Keys(Vec<Vec<u8>>),
    /// Some fields of the hash whose name has this hash.
    Fields(u64),
}

pub(super) fn has_deadlines(database: &Database) -> bool {
    database.deadline_count() + database.expiring_hash_count() > 0
}

impl Expirer {
    pub fn switch(&mut self, is_on: bool) {
        self.is_off = !is_on;
    }

    /// Returns whether a pass has begun.
    pub fn begin_if_due(&mut self) -> bool {
        let is_due = self.position.is_none() && self.rest_until.is_none_or(|until| until <= Instant::now());
        if is_due {
            (self.position, self.spent, self.deleted) = (Some(0), Duration::ZERO, 0);
        }
        is_due
    }

    /// Does a little work, and gives the database and slot with what it found there. `None` at the end of the pass.
    pub fn step(&mut self, keyspace: &mut Keyspace, served: &SlotSet, now: UnixMs) -> Option<(usize, u16, Expired)> {
        let end = keyspace.databases().len() * SLOT_COUNT;
        while let Some(position) = self.position.filter(|&position| position < end && !self.is_off) {
            let (db, slot) = (position / SLOT_COUNT, (position % SLOT_COUNT) as u16);
            let (keys, is_served, mut due) = (keyspace[db].slot(slot), served.contains(slot), Vec::new());
            let is_idle = slot == 0 && !has_deadlines(&keyspace[db]);
            if let Some(hash) = self.due_hashes.pop().filter(|_| is_served) {
                return Some((db, slot, Expired::Fields(hash)));
            } else if is_served && !is_idle && !self.is_past_fields && keys.needs_field_sweep(now) {
                self.is_past_fields =
                    keyspace[db].change_slot(slot, |keys| keys.sweep_fields(now, &mut self.due_hashes));
            } else if is_served && !is_idle && !self.is_past_keys && keys.needs_sweep(now) {
                self.is_past_keys = keyspace[db].change_slot(slot, |keys| keys.sweep(now, &mut due));
            } else {
                self.due_hashes.clear();
                self.position = Some(position + if is_idle { SLOT_COUNT } else { 1 });
                (self.is_past_fields, self.is_past_keys) = (false, false);
                continue;
            }
            return Some((db, slot, Expired::Keys(due)));
        }
        None
    }

    /// The hash may have more expired fields.
    pub fn come_back_to(&mut self, hash: u64) {
        self.due_hashes.push(hash);
    }

    pub fn end_slice(&mut self, took: Duration, deleted: usize, is_last: bool) {
        let took = took.min(LONGEST_SLICE);
        (self.spent, self.deleted) = (self.spent + took, self.deleted.saturating_add(deleted as u32));
        if is_last {
            self.due_hashes.clear();
            (self.position, self.is_past_fields, self.is_past_keys) = (None, false, false);
            self.rest_until = Some(Instant::now() + self.spent.saturating_sub(DELETION * self.deleted) * REST_FACTOR);
        }
    }
}
