//! One numbered database: its slots, and counts that make a fair random pick cheap.

use kiloslot_proto::slot::SLOT_COUNT;

use super::{Key, Slot};
use crate::defrag::{Defrag, Pass};
use crate::table::pick_weighted;
use crate::{Entry, Held, UnixMs, Value};

/// Slots are counted in bands, so that a weighted pick reads 32 + 32 counts and not 1,024.
const BAND_SLOTS: usize = 32;
const BANDS: usize = SLOT_COUNT / BAND_SLOTS;

static EMPTY_SLOT: Slot = Slot::new();

/// Takes no memory until it is first written to.
#[derive(Clone, Default)]
pub struct Database(Option<Box<Slots>>);

#[derive(Clone)]
struct Slots {
    slots: Vec<Slot>,
    keys: [usize; BANDS],
    deadlines: [usize; BANDS],
    expiring_hashes: usize,
}

impl Database {
    #[inline]
    pub fn slot(&self, slot: u16) -> &Slot {
        self.0.as_ref().map_or(&EMPTY_SLOT, |all| &all.slots[usize::from(slot)])
    }

    /// The slots that hold any key, with their numbers.
    pub fn slots(&self) -> impl Iterator<Item = (u16, &Slot)> {
        (0..).zip(self.0.iter().flat_map(|all| &all.slots)).filter(|(_, slot)| !slot.is_empty())
    }

    pub fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |all| all.keys.iter().sum())
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many keys have a deadline.
    pub fn deadline_count(&self) -> usize {
        self.0.as_ref().map_or(0, |all| all.deadlines.iter().sum())
    }

    /// How many hashes have fields with deadlines.
    pub fn expiring_hash_count(&self) -> usize {
        self.0.as_ref().map_or(0, |all| all.expiring_hashes)
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<&Entry> {
        self.slot(key.slot).get(key)
    }

    /// The caller may change the entry's value, but not replace it by one with another key or deadline.
    #[inline]
    pub fn get_mut(&mut self, key: Key) -> Option<&mut Entry> {
        self.0.as_mut()?.slots[usize::from(key.slot)].get_mut(key)
    }

    /// [`get_mut`](Self::get_mut) for a caller that inserts what is missing, with one search.
    #[inline]
    pub fn get_mut_or_self(&mut self, key: Key) -> Result<&mut Entry, &mut Self> {
        match self.get_mut(key).map(std::ptr::from_mut) {
            // SAFETY: the entry is borrowed from `self`, which this arm does not use again. The borrow checker cannot
            // tell that the other arm holds no such borrow.
            Some(entry) => Ok(unsafe { &mut *entry }),
            None => Err(self),
        }
    }

    /// Stores `entry`, whose key is `key`, and gives the entry that it replaces.
    pub fn insert(&mut self, key: Key, entry: Entry) -> Option<Entry> {
        self.change_slot(key.slot, |slot| slot.insert(key, entry))
    }

    /// Stores an entry under a key that is known to be absent.
    pub fn insert_new(&mut self, key: Key, entry: Entry) -> &mut Entry {
        let (all, index) = (self.all(), usize::from(key.slot));
        all.keys[index / BAND_SLOTS] += 1;
        all.deadlines[index / BAND_SLOTS] += usize::from(entry.deadline().is_some());
        all.expiring_hashes +=
            usize::from(matches!(entry.held(), Held::Collection(Value::Hash(hash)) if hash.has_deadlines()));
        all.slots[index].insert_new(key, entry)
    }

    pub fn remove(&mut self, key: Key) -> Option<Entry> {
        self.0.as_ref()?;
        self.change_slot(key.slot, |slot| slot.remove(key))
    }

    pub fn set_deadline(&mut self, key: Key, deadline: Option<UnixMs>) {
        self.change_slot(key.slot, |slot| slot.set_deadline(key, deadline));
    }

    /// Swaps a whole slot in, in constant time, and gives the old one.
    pub fn replace_slot(&mut self, number: u16, new: Slot) -> Slot {
        if self.0.is_none() && new.is_empty() {
            return new;
        }
        self.change_slot(number, |slot| std::mem::replace(slot, new))
    }

    /// Lends a slot out for any change, and brings the counts up to date afterwards.
    #[inline]
    pub fn change_slot<R>(&mut self, number: u16, change: impl FnOnce(&mut Slot) -> R) -> R {
        let (all, index) = (self.all(), usize::from(number));
        let (slot, band) = (&mut all.slots[index], index / BAND_SLOTS);
        all.keys[band] -= slot.len();
        all.deadlines[band] -= slot.deadline_count();
        all.expiring_hashes -= slot.expiring_hash_count();
        let result = change(slot);
        all.expiring_hashes += slot.expiring_hash_count();
        all.keys[band] += slot.len();
        all.deadlines[band] += slot.deadline_count();
        result
    }

    /// Any entry with its slot, each as likely as the others.
    pub fn random(&self) -> Option<(u16, &Entry)> {
        let all = self.0.as_ref()?;
        let (number, slot) = all.random_slot(&all.keys, Slot::len)?;
        Some((number, slot.entries().random()?))
    }

    /// Any entry that has a deadline, with its slot, each as likely as the others.
    pub fn random_with_deadline(&self) -> Option<(u16, &Entry)> {
        let all = self.0.as_ref()?;
        let (number, slot) = all.random_slot(&all.deadlines, Slot::deadline_count)?;
        Some((number, slot.entries().random_with_deadline()?))
    }

    #[inline]
    fn all(&mut self) -> &mut Slots {
        self.0.get_or_insert_with(|| {
            let slots = vec![Slot::new(); SLOT_COUNT];
            Box::new(Slots { slots, keys: [0; BANDS], deadlines: [0; BANDS], expiring_hashes: 0 })
        })
    }
}

impl Slots {
    fn random_slot(&self, bands: &[usize; BANDS], weight: impl Fn(&Slot) -> usize) -> Option<(u16, &Slot)> {
        let band = pick_weighted(bands.iter().sum(), bands.iter().copied())?;
        let first = band * BAND_SLOTS;
        let index = first + pick_weighted(bands[band], self.slots[first..first + BAND_SLOTS].iter().map(weight))?;
        Some((index as u16, &self.slots[index]))
    }
}

impl Defrag for Database {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.iter_mut().for_each(|all| all.slots[..].defrag(pass));
    }
}
