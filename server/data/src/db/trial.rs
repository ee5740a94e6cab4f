//! Running commands so that they can be taken back.
//!
//! In a trial, commands change the real keyspace, and each key is copied before its first change; that is cheap, since
//! a copy shares all of a big value. Nothing else runs meanwhile, so nobody sees the changes. Afterwards the trial is
//! kept, or its copies are swapped in again, which leaves the *changed* values in hand as a transaction's private ones.

use std::cell::{Cell, RefCell};

use kiloslot_proto::slot::SlotSet;
use kiloslot_store::{Entry, Item, Key, Keyspace, Slot, Table};

use super::locks::{Holder, Locks};

/// Up to this many copies are found without an index.
const FEW_KEYS: usize = 16;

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

    pub(super) fn has_missed(&self) -> bool {
        self.missing_whole.get() || !self.missing_keys.borrow().is_empty()
    }

    pub(super) fn finish(self) -> (Copies, Missing) {
        (self.before, Missing { keys: self.missing_keys.into_inner(), whole: self.missing_whole.get() })
    }
}

/// Another version of some keys and of some whole slots. No key is in both.
#[derive(Default)]
pub struct Copies {
    keys: Vec<KeyCopy>,
    /// Finds a copy among `keys`, once there are too many to look through.
    index: Table<Place>,
    slots: Vec<(usize, u16, Slot)>,
    /// For each database, the slots that are in `slots`.
    whole: Vec<SlotSet>,
}

struct KeyCopy {
    db: usize,
    name: Box<[u8]>,
    slot: u16,
    hash: u64,
    entry: Option<Entry>,
}

impl KeyCopy {
    fn key(&self) -> Key<'_> {
        Key { name: &self.name, slot: self.slot, hash: self.hash }
    }

    fn trade(&mut self, slot: &mut Slot) {
        self.entry = match self.entry.take() {
            Some(entry) => slot.insert(self.key(), entry),
            None => slot.remove(self.key()),
        };
    }
}

#[derive(Clone)]
struct Place {
    hash: u64,
    position: usize,
}

impl Item for Place {
    fn hash(&self) -> u64 {
        self.hash
    }
}

impl Copies {
    fn has_slot(&self, db: usize, slot: u16) -> bool {
        self.whole.get(db).is_some_and(|slots| slots.contains(slot))
    }

    /// Keeps the key as it is now, unless a version of it is kept already.
    pub(super) fn keep_key(&mut self, keyspace: &Keyspace, db: usize, key: Key) {
        let is_it = |copy: &KeyCopy| copy.hash == key.hash && copy.db == db && *copy.name == *key.name;
        let is_kept = if self.keys.len() <= FEW_KEYS {
            self.keys.iter().any(is_it)
        } else {
            for (position, &KeyCopy { hash, .. }) in self.keys.iter().enumerate().skip(self.index.len()) {
                self.index.insert(hash, Place { hash, position });
            }
            self.index.find(key.hash, |place| is_it(&self.keys[place.position])).is_some()
        };
        if !is_kept && !self.has_slot(db, key.slot) {
            let entry = keyspace[db].get(key).cloned();
            self.keys.push(KeyCopy { db, name: key.name.into(), slot: key.slot, hash: key.hash, entry });
        }
    }

    /// Keeps the slots as they are now, apart from the keys of which a version is kept already.
    pub(super) fn keep_slots(&mut self, keyspace: &Keyspace, db: usize, slots: &SlotSet) {
        self.whole.resize(self.whole.len().max(db + 1), SlotSet::EMPTY);
        let (new, first) = (*slots - self.whole[db], self.slots.len());
        self.whole[db] |= new;
        self.slots.extend(new.iter().map(|number| (db, number, keyspace[db].slot(number).clone())));
        let added = &mut self.slots[first..];
        self.index = Table::new();
        self.keys.retain_mut(|copy| {
            let found = added.binary_search_by_key(&(copy.db, copy.slot), |&(db, number, _)| (db, number));
            found.map(|index| copy.trade(&mut added[index].2)).is_err()
        });
    }

    /// Trades versions with the keyspace.
    pub fn swap(&mut self, keyspace: &mut Keyspace) {
        for (db, number, slot) in &mut self.slots {
            *slot = keyspace[*db].replace_slot(*number, std::mem::take(slot));
        }
        for copy in &mut self.keys {
            keyspace[copy.db].change_slot(copy.slot, |slot| copy.trade(slot));
        }
    }

    /// Frees the versions, the big ones in the background. `keyspace` is what remains in use.
    pub fn discard(self, keyspace: &Keyspace, freer: &super::Freer) {
        let Copies { keys, slots, .. } = self;
        freer.slots(slots.into_iter().map(|(_, _, slot)| slot).collect());
        // A version of a collection that still exists usually shares all but a few segments with it.
        let length = |entry: Option<&Entry>| match entry.map(Entry::held) {
            Some(kiloslot_store::Held::Collection(value)) => value.len(),
            _ => 0,
        };
        let is_apart = |copy: &KeyCopy| length(copy.entry.as_ref()) > 2 * length(keyspace[copy.db].get(copy.key()));
        keys.into_iter().filter(is_apart).filter_map(|copy| copy.entry).for_each(|entry| freer.entry(entry));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contents(keyspace: &Keyspace) -> Vec<(Vec<u8>, Vec<u8>)> {
        let entries = keyspace[0].slots().flat_map(|(_, slot)| slot.entries().iter());
        let mut all = Vec::from_iter(entries.map(|it| (it.key().to_vec(), crate::db::as_string(it).unwrap().to_vec())));
        all.sort();
        all
    }

    #[test]
    fn swapping_trades_all_that_a_trial_changed() {
        for seed in 0..40 {
            let (mut rng, mut keyspace, mut copies) =
                (fastrand::Rng::with_seed(seed), Keyspace::new(1), Copies::default());
            let mut change = |keyspace: &mut Keyspace, copies: &mut Copies| {
                let name = rng.u8(..60).to_string();
                let key = Key::new(name.as_bytes());
                match rng.u8(..40) {
                    0 => {
                        let slots = SlotSet::from_range(0..=key.slot);
                        copies.keep_slots(keyspace, 0, &slots);
                        slots.iter().for_each(|slot| drop(keyspace[0].replace_slot(slot, Slot::new())));
                    }
                    choice => {
                        copies.keep_key(keyspace, 0, key);
                        keyspace[0].remove(key);
                        (choice > 10).then(|| keyspace[0].insert(key, Entry::string(key.name, &[choice], None)));
                    }
                }
            };
            (0..100).for_each(|_| change(&mut keyspace, &mut Copies::default()));
            let before = contents(&keyspace);
            (0..seed * 3).for_each(|_| change(&mut keyspace, &mut copies));
            let after = contents(&keyspace);
            for expected in [before, after] {
                copies.swap(&mut keyspace);
                assert_eq!(contents(&keyspace), expected, "seed {seed}");
            }
        }
    }
}
