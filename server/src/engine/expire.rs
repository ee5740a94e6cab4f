//! Active expiry: passes over the deadlines, in slices short enough that no client notices.

use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::slot::SLOT_COUNT;
use kiloslot_store::{Deadline, Key};

use super::Engine;

const SLICE: Duration = Duration::from_micros(500);
/// Time spent looking and finding nothing is followed by this much more rest, so it costs at most 1% of a core.
const REST_FACTOR: u32 = 100;
/// About what deleting an expired key takes. That time earns no rest.
const DELETION: Duration = Duration::from_micros(2);

#[derive(Default)]
pub(super) struct Expirer {
    /// The next database and slot of the pass under way, as one number.
    position: Option<usize>,
    rest_until: Option<Instant>,
    spent: Duration,
    deleted: u32,
    due: Vec<Deadline>,
    is_off: bool,
}

impl Engine {
    /// DEBUG SET-ACTIVE-EXPIRE.
    pub fn set_active_expiry(&mut self, is_on: bool) {
        self.expirer.is_off = !is_on;
    }

    /// Whether somebody would hear of a key's expiry, and so notice if it came late.
    pub(super) fn is_expiry_watched(&self) -> bool {
        (!self.db.listeners.events.is_empty() || self.is_tracking())
            && self.db.keyspace.databases().iter().any(|database| database.deadline_count() > 0)
    }

    pub(super) fn expire_if_due(&mut self) {
        if self.expirer.position.is_none() && self.expirer.rest_until.is_none_or(|until| until <= Instant::now()) {
            (self.expirer.position, self.expirer.spent, self.expirer.deleted) = (Some(0), Duration::ZERO, 0);
            self.expire_slice();
        }
    }

    fn expire_slice(&mut self) {
        let (started, end) = (Instant::now(), self.db.keyspace.databases().len() * SLOT_COUNT);
        let mut position =
            self.expirer.position.filter(|_| self.gates.may_delete() && !self.expirer.is_off).unwrap_or(end);
        while position < end {
            let (db, slot) = (position / SLOT_COUNT, (position % SLOT_COUNT) as u16);
            if slot == 0 && self.db.keyspace[db].deadline_count() == 0 {
                position += SLOT_COUNT;
            } else if !self.db.keyspace[db].slot(slot).needs_sweep(self.db.now())
                || !self.ownership.served().contains(slot)
            {
                position += 1;
            } else {
                position += usize::from(self.sweep_segment(db, slot));
                if started.elapsed() > SLICE {
                    break;
                }
            }
        }
        let expirer = &mut self.expirer;
        expirer.spent += started.elapsed();
        expirer.position = (position < end).then_some(position);
        if position < end {
            self.after(Duration::ZERO, Engine::expire_slice);
        } else {
            expirer.rest_until =
                Some(Instant::now() + expirer.spent.saturating_sub(DELETION * expirer.deleted) * REST_FACTOR);
        }
    }

    /// Returns true at the end of the slot.
    fn sweep_segment(&mut self, db: usize, slot: u16) -> bool {
        let (mut due, now, mut name) = (std::mem::take(&mut self.expirer.due), self.db.now(), Vec::new());
        let is_done = self.db.keyspace[db].change_slot(slot, |slot| slot.sweep(now, &mut due));
        for deadline in due.drain(..) {
            let Some(entry) = self.db.keyspace[db].slot(slot).entry_with(deadline) else { continue };
            entry.key().clone_into(&mut name);
            let key = Key::new(&name);
            if self.db.locks.holder(key.hash).is_none() {
                self.db.select(db);
                self.db.expire(key);
                self.commit();
                self.expirer.deleted = self.expirer.deleted.saturating_add(1);
            }
        }
        self.expirer.due = due;
        is_done
    }
}
