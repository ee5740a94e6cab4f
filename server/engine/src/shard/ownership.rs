//! Which slots this server answers for.

use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::link::Refusal;
use kiloslot_proto::slot::{SLOT_COUNT, SlotSet};

pub struct Ownership {
    owned: SlotSet,
    /// Owned and not sealed.
    served: SlotSet,
    /// Slots in which transactions get no new locks, because they are about to be sealed.
    closing: SlotSet,
    /// Slots whose writes are held off for a moment, so that a move can catch up.
    throttled: SlotSet,
    /// When a cross-group write last committed in each slot, or the server began to serve it.
    stamps: Vec<Option<Instant>>,
}

impl Ownership {
    pub(super) fn new(owns_all: bool) -> Self {
        let owned = if owns_all { SlotSet::ALL } else { SlotSet::EMPTY };
        let (closing, throttled) = (SlotSet::EMPTY, SlotSet::EMPTY);
        Ownership { owned, served: owned, closing, throttled, stamps: vec![None; SLOT_COUNT] }
    }

    /// Keys of other slots may be in the keyspace, on their way in or out. No client sees them, and they do not expire.
    pub fn owned(&self) -> SlotSet {
        self.owned
    }

    #[inline]
    pub(super) fn scope(&self) -> &SlotSet {
        &self.owned
    }

    pub fn served(&self) -> &SlotSet {
        &self.served
    }

    pub fn sealed(&self) -> SlotSet {
        self.owned - self.served
    }

    pub(super) fn writable(&self) -> SlotSet {
        self.served - self.throttled
    }

    #[inline]
    pub(super) fn serves_all(&self) -> bool {
        self.writable() == SlotSet::ALL
    }

    /// Why a slot's keys cannot be used now.
    #[inline]
    pub fn refusal(&self, slot: u16, writes: bool) -> Option<Refusal> {
        if self.served.contains(slot) && !(writes && self.throttled.contains(slot)) {
            return None;
        }
        Some(if self.owned.contains(slot) { Refusal::Sealed } else { Refusal::Moved })
    }

    /// Why a transaction cannot lock a key of this slot now.
    pub fn lock_refusal(&self, slot: u16) -> Option<Refusal> {
        self.refusal(slot, true).or(self.closing.contains(slot).then_some(Refusal::Sealed))
    }

    /// Returns the slots that are no longer owned.
    pub(super) fn set(&mut self, owned: SlotSet, sealed: SlotSet) -> SlotSet {
        let (gone, served) = (self.owned - owned, owned - sealed);
        self.stamp((served - self.served).iter());
        (self.owned, self.served) = (owned, served);
        gone
    }

    pub(super) fn set_closing(&mut self, slots: SlotSet) {
        self.closing = slots;
    }

    /// Returns whether that changes anything.
    pub(super) fn set_throttled(&mut self, slots: SlotSet) -> bool {
        std::mem::replace(&mut self.throttled, slots) != slots
    }

    pub(super) fn stamp(&mut self, slots: impl Iterator<Item = u16>) {
        let now = Some(Instant::now());
        slots.for_each(|slot| self.stamps[usize::from(slot)] = now);
    }

    /// Of the youngest of these slots' stamps.
    pub fn stamp_age(&self, slots: impl Iterator<Item = u16>) -> Option<Duration> {
        slots.filter_map(|slot| self.stamps[usize::from(slot)]).max().map(|youngest| youngest.elapsed())
    }
}
