//! Another version of some keys, which can be traded with the keyspace's.

use std::ops::Range;
use std::sync::Arc;

use kiloslot_proto::slot::SlotSet;
use kiloslot_store::{Entry, Item, Key, Keyspace, Slot, Table};

/// Up to this many copies are found without an index.
const FEW_KEYS: usize = 16;
/// A shorter string is copied whole when it is first edited.
const LEAST_PATCHED_BYTES: usize = 16 * 1024;

/// Another version of some keys and of some whole slots. No key is in both.
#[derive(Default)]
pub struct Copies {
    keys: Vec<KeyCopy>,
    /// Finds a copy among `keys`, once there are too many to look through.
    index: Table<Place>,
    slots: Vec<(usize, u16, Slot)>,
    /// For each database, the slots that are in `slots`.
    whole: Vec<SlotSet>,
    /// Between `swap_in` and `swap_out`: so many of `keys` have stayed here, but for those at these positions.
    stayed: usize,
    swapped: Vec<usize>,
}

struct KeyCopy {
    db: usize,
    name: Box<[u8]>,
    slot: u16,
    hash: u64,
    entry: Option<Entry>,
    /// While the entry shares a long string with the keyspace's: what makes that this version, the last first.
    patches: Vec<Patch>,
}

/// The length of a string's other version, and its bytes wherever the two may differ. Zeros are left out.
struct Patch {
    len: usize,
    pieces: Vec<(Range<usize>, Vec<u8>)>,
}

impl Patch {
    fn of(string: &[u8], ranges: impl Iterator<Item = Range<usize>>) -> Patch {
        let bytes =
            |range: &Range<usize>| string.get(range.start..range.end.min(string.len())).unwrap_or_default().to_vec();
        Patch { len: string.len(), pieces: ranges.map(|range| (range.clone(), bytes(&range))).collect() }
    }

    /// Makes the string the other version, and itself the way back.
    fn trade(&mut self, string: &mut Vec<u8>) {
        let other = std::mem::replace(self, Patch::of(string, self.pieces.iter().map(|(range, _)| range.clone())));
        string.resize(other.len, 0);
        for (range, bytes) in other.pieces.iter().filter(|(_, bytes)| !bytes.is_empty()) {
            string[range.start..][..bytes.len()].copy_from_slice(bytes);
        }
    }
}

fn share_a_string(one: &Entry, other: &Entry) -> bool {
    one.long_string().zip(other.long_string()).is_some_and(|(one, other)| Arc::ptr_eq(one, other))
}

/// Edits the string that `entry` shares with `other`, for both of them, with no copy.
fn edit_both<R>(entry: &mut Entry, other: &mut Option<Entry>, edit: impl FnOnce(&mut Vec<u8>) -> R) -> Option<R> {
    let deadline = other.take()?.deadline();
    let result = entry.edit_string(edit);
    *other = Some(entry.copy_as(entry.key(), deadline));
    result
}

impl KeyCopy {
    fn key(&self) -> Key<'_> {
        Key { name: &self.name, slot: self.slot, hash: self.hash }
    }

    fn trade_with(&mut self, keyspace: &mut Keyspace) {
        keyspace[self.db].change_slot(self.slot, |slot| self.trade(slot));
    }

    fn trade(&mut self, slot: &mut Slot) {
        if !self.patches.is_empty() {
            return self.trade_patched(slot);
        }
        self.entry = match self.entry.take() {
            Some(entry) => slot.insert(self.key(), entry),
            None => slot.remove(self.key()),
        };
    }

    #[cold]
    fn trade_patched(&mut self, slot: &mut Slot) {
        let outgoing = slot.remove(self.key());
        let Some(mut incoming) = std::mem::replace(&mut self.entry, outgoing) else { return };
        self.patches.reverse();
        let patch = |string: &mut Vec<u8>| self.patches.iter_mut().for_each(|patch| patch.trade(string));
        if self.entry.as_ref().is_some_and(|outgoing| share_a_string(outgoing, &incoming)) {
            edit_both(&mut incoming, &mut self.entry, patch);
        } else {
            incoming.edit_string(patch);
            self.patches.clear();
        }
        slot.insert(self.key(), incoming);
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

    fn update_index(&mut self) {
        for (position, &KeyCopy { hash, .. }) in self.keys.iter().enumerate().skip(self.index.len()) {
            self.index.insert(hash, Place { hash, position });
        }
    }

    fn position(&mut self, db: usize, key: Key) -> Option<usize> {
        let is_it = |copy: &KeyCopy| copy.hash == key.hash && copy.db == db && *copy.name == *key.name;
        if self.keys.len() <= FEW_KEYS {
            return self.keys.iter().position(is_it);
        }
        self.update_index();
        self.index.find(key.hash, |place| is_it(&self.keys[place.position])).map(|place| place.position)
    }

    /// Keeps the key as it is now, unless a version of it is kept already.
    pub(super) fn keep_key(&mut self, keyspace: &Keyspace, db: usize, key: Key) {
        if self.position(db, key).is_none() && !self.has_slot(db, key.slot) {
            let (entry, patches) = (keyspace[db].get(key).cloned(), Vec::new());
            self.keys.push(KeyCopy { db, name: key.name.into(), slot: key.slot, hash: key.hash, entry, patches });
        }
    }

    /// [`Entry::edit_string`] for a key that has been kept, at the cost of the `ranges` and not of the string.
    pub(super) fn edit_string<R>(
        &mut self,
        db: usize,
        key: Key,
        entry: &mut Entry,
        ranges: impl Iterator<Item = Range<usize>>,
        edit: impl FnOnce(&mut Vec<u8>) -> R,
    ) -> Option<R> {
        let is_long = entry.long_string().is_some_and(|string| string.len() >= LEAST_PATCHED_BYTES);
        match is_long.then(|| self.position(db, key)).flatten().map(|position| &mut self.keys[position]) {
            Some(copy) if copy.entry.as_ref().is_some_and(|kept| share_a_string(kept, entry)) => {
                copy.patches.push(Patch::of(entry.long_string()?, ranges));
                edit_both(entry, &mut copy.entry, edit)
            }
            _ => entry.edit_string(edit),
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
        self.keys.iter_mut().for_each(|copy| copy.trade_with(keyspace));
    }

    /// Like [`Copies::swap`]. With the `hashes` of all keys that will be touched until [`Copies::swap_out`], the others
    /// stay, so that a transaction's round costs what it names and not what came before it.
    pub fn swap_in(&mut self, keyspace: &mut Keyspace, hashes: Option<impl Iterator<Item = u64>>) {
        let Some(hashes) = hashes.filter(|_| self.keys.len() > FEW_KEYS && self.slots.is_empty()) else {
            return self.swap(keyspace);
        };
        self.update_index();
        for hash in hashes {
            self.index.find(hash, |place| {
                self.swapped.extend((place.hash == hash).then_some(place.position));
                false
            });
        }
        self.swapped.sort_unstable();
        self.swapped.dedup();
        self.stayed = self.keys.len();
        for &position in &self.swapped {
            self.keys[position].trade_with(keyspace);
        }
    }

    pub fn swap_out(&mut self, keyspace: &mut Keyspace) {
        match std::mem::take(&mut self.stayed) {
            0 => self.swap(keyspace),
            stayed => {
                for position in self.swapped.drain(..).chain(stayed..self.keys.len()) {
                    self.keys[position].trade_with(keyspace);
                }
            }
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

    #[test]
    fn a_round_that_names_its_keys_sees_and_keeps_the_private_versions() {
        let (mut rng, mut keyspace, mut copies) = (fastrand::Rng::with_seed(1), Keyspace::new(1), Copies::default());
        let mut private = std::collections::BTreeMap::new();
        for round in 0..200_u8 {
            let names = [(); 3].map(|()| rng.u8(..80).to_string());
            copies.swap_in(&mut keyspace, Some(names.iter().map(|name| Key::new(name.as_bytes()).hash)));
            for key in names.iter().map(|name| Key::new(name.as_bytes())) {
                let seen = keyspace[0].get(key).map(|entry| crate::db::as_string(entry).unwrap().to_vec());
                assert_eq!(seen, private.insert(key.name.to_vec(), vec![round]));
                copies.keep_key(&keyspace, 0, key);
                keyspace[0].insert(key, Entry::string(key.name, &[round], None));
            }
            copies.swap_out(&mut keyspace);
            assert_eq!(contents(&keyspace), []);
        }
        copies.swap(&mut keyspace);
        assert_eq!(contents(&keyspace), Vec::from_iter(private));
    }

    #[test]
    fn edits_of_a_long_string_are_traded_without_a_copy_of_it() {
        for seed in 0..200 {
            let (mut rng, mut keyspace, mut copies) =
                (fastrand::Rng::with_seed(seed), Keyspace::new(1), Copies::default());
            let (key, mut is_replaced) = (Key::new(b"k"), false);
            let mut versions = [(); 2].map(|()| (vec![7; LEAST_PATCHED_BYTES], Some(5)));
            keyspace[0].insert(key, Entry::string(key.name, &versions[0].0, Some(5)));
            for _ in 0..12 {
                copies.keep_key(&keyspace, 0, key);
                let [at, other] = [(); 2].map(|()| rng.usize(LEAST_PATCHED_BYTES - 9..LEAST_PATCHED_BYTES + 30));
                let byte = rng.u8(..);
                let edit = |string: &mut Vec<u8>| {
                    string.resize(string.len().max(at.max(other) + 3), 0);
                    [at, other].into_iter().for_each(|at| string[at..at + 3].fill(byte));
                };
                match rng.u8(..20) {
                    0 => {
                        (versions[0].0, is_replaced) = (vec![byte; LEAST_PATCHED_BYTES], true);
                        keyspace[0].insert(key, Entry::string(key.name, &versions[0].0, versions[0].1));
                    }
                    1..4 => {
                        versions[0].1 = rng.bool().then(|| rng.u8(1..).into());
                        keyspace[0].set_deadline(key, versions[0].1);
                    }
                    4..10 => {
                        copies.swap(&mut keyspace);
                        versions.reverse();
                    }
                    _ => {
                        edit(&mut versions[0].0);
                        let ranges = [at..at + 3, other..other + 3].into_iter();
                        copies.edit_string(0, key, keyspace[0].get_mut(key).unwrap(), ranges, edit);
                    }
                }
                let entry = keyspace[0].get(key).unwrap();
                assert!(
                    (crate::db::as_string(entry).unwrap(), entry.deadline()) == (&versions[0].0, versions[0].1),
                    "seed {seed}"
                );
                assert!(is_replaced || share_a_string(entry, copies.keys[0].entry.as_ref().unwrap()), "seed {seed}");
            }
        }
    }
}
