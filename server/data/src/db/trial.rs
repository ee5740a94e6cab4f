//! Running commands so that they can be taken back.
//!
//! In a trial, commands change the real keyspace, and each key is copied before its first change; that is cheap, since
//! a copy shares all of a big value. Nothing else runs meanwhile, so nobody sees the changes. Afterwards the trial is
//! kept, or its copies are swapped in again, which leaves the *changed* values in hand as a transaction's private ones.

use std::cell::{Cell, RefCell};

use kiloslot_proto::slot::SlotSet;
use kiloslot_store::Key;

use super::copies::Copies;
use super::locks::{Holder, Locks};

/// Which keys a trial may touch.
#[derive(Clone, Copy)]
pub enum Reach {
    /// The unlocked keys of these slots. `whole` allows commands on the keyspace as a whole.
    Unlocked { slots: SlotSet, whole: bool },
    /// The keys that this transaction holds.
    HeldBy(Holder),
}

/// What a trial wanted beyond its reach. Such keys seemed absent to its commands, so their results are worthless.
#[derive(Default)]
pub struct Missing {
    pub keys: Vec<(usize, Vec<u8>)>,
    pub whole: bool,
}

pub struct Trial {
    reach: Reach,
    pub(super) before: Copies,
    missing_keys: RefCell<Vec<(usize, Vec<u8>)>>,
    missing_whole: Cell<bool>,
}

impl Trial {
    pub(super) fn new(reach: Reach, before: Copies) -> Trial {
        Trial { reach, before, missing_keys: RefCell::default(), missing_whole: Cell::new(false) }
    }

    pub(super) fn reaches(&self, db: usize, key: Key, locks: &Locks) -> bool {
        let reaches = match self.reach {
            Reach::Unlocked { slots, .. } => slots.contains(key.slot) && locks.holder(key.hash).is_none(),
            Reach::HeldBy(holder) => locks.holder(key.hash) == Some(holder),
        };
        if !reaches {
            self.missing_keys.borrow_mut().push((db, key.name.to_vec()));
        }
        reaches
    }

    pub(super) fn reaches_whole(&self, locks: &Locks) -> bool {
        let reaches = match self.reach {
            Reach::Unlocked { whole, .. } => whole && locks.is_empty(),
            Reach::HeldBy(holder) => locks.whole_holder() == Some(holder),
        };
        self.missing_whole.set(self.missing_whole.get() || !reaches);
        reaches
    }

    pub(super) fn give_up(&self) {
        self.missing_whole.set(true);
    }

    pub(super) fn has_missed(&self) -> bool {
        self.missing_whole.get() || !self.missing_keys.borrow().is_empty()
    }

    pub(super) fn finish(self) -> (Copies, Missing) {
        (self.before, Missing { keys: self.missing_keys.into_inner(), whole: self.missing_whole.get() })
    }
}
