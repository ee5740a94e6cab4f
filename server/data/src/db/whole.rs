//! What commands on the keyspace as a whole need. They cover the slots in [`View::scope`](super::View).

use kiloslot_proto::slot::SlotSet;
use kiloslot_store::{Entry, Key, Slot};

use super::lifecycle::Noticed;
use super::{Db, Record};

impl Db<'_> {
    /// The slots that the command covers; none in a trial that may not see the whole keyspace.
    pub fn covered(&self) -> SlotSet {
        let allowed = self.data.trial.as_ref().is_none_or(|trial| trial.reaches_whole(&self.data.locks));
        if allowed { *self.view.scope } else { SlotSet::EMPTY }
    }

    /// The covered slots of the selected database that hold any key, expired or not.
    pub fn slots(&self) -> impl Iterator<Item = (u16, &Slot)> {
        let covered = self.covered();
        self.data.keyspace[self.view.index].slots().filter(move |&(number, _)| covered.contains(number))
    }

    /// Whether an entry that was found by walking a slot has not expired.
    pub fn is_live(&self, entry: &Entry) -> bool {
        !self.has_expired(entry)
    }

    /// Like [`Db::is_live`], and has an expired key deleted when the command ends.
    pub fn check_live(&self, entry: &Entry) -> bool {
        if self.has_expired(entry) {
            self.notice(Key::new(entry.key()), Noticed::Expired);
        }
        self.is_live(entry)
    }

    /// Empties the covered slots of a database, freeing them in the background.
    pub fn flush(&mut self, db: usize) {
        let slots = self.before_slots_change(db);
        let old: Vec<Slot> =
            slots.iter().map(|number| self.data.keyspace[db].replace_slot(number, Slot::new())).collect();
        self.data.journal.changes += old.iter().map(|slot| slot.len() as u64).sum::<u64>();
        self.data.freer.slots(old);
    }

    /// Follows FLUSHALL.
    pub fn note_if_emptied(&mut self) {
        self.data.journal.emptied |= self.data.keyspace.is_empty();
    }

    /// Trades the covered slots of two databases.
    pub fn swap(&mut self, first: usize, second: usize) {
        self.before_slots_change(first);
        for number in self.before_slots_change(second).iter().filter(|_| first != second) {
            let slot = self.data.keyspace[first].replace_slot(number, Slot::new());
            let slot = self.data.keyspace[second].replace_slot(number, slot);
            self.data.keyspace[first].replace_slot(number, slot);
        }
        self.data.journal.changes += 1;
    }

    fn before_slots_change(&mut self, db: usize) -> SlotSet {
        self.settle_noticed();
        let slots = self.covered();
        if let Some(trial) = &mut self.data.trial {
            trial.before.keep_slots(&self.data.keyspace, db, &slots);
        }
        self.step.changed = true;
        self.data.journal.push(Record::Slots { db, slots: &slots });
        slots
    }
}
