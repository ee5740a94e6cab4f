//! Which slots this server answers for, and whether a request's keys are within them.

use kiloslot_host::time::Instant;
use kiloslot_proto::commands::{Command, Flags, id};
use kiloslot_proto::link::{MAX_AGE_MICROS, Notice, Refusal};
use kiloslot_proto::slot::{SLOT_COUNT, SlotSet, slot_of};
use kiloslot_store::{Key, hash_of};

use super::Stop;
use super::prelude::*;

pub struct Ownership {
    owned: SlotSet,
    /// Owned and not sealed.
    served: SlotSet,
    /// Slots in which transactions get no new locks, because they are about to be sealed.
    pub closing: SlotSet,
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

    pub fn served(&self) -> &SlotSet {
        &self.served
    }

    pub fn sealed(&self) -> SlotSet {
        self.owned - self.served
    }

    pub(super) fn writable(&self) -> SlotSet {
        self.served - self.throttled
    }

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

    pub fn stamp(&mut self, slots: impl Iterator<Item = u16>) {
        let now = Some(Instant::now());
        slots.for_each(|slot| self.stamps[usize::from(slot)] = now);
    }
}

/// The slots that refusing a request bars on a shared link. A message keeps its place by its channel's slot.
pub(super) fn barred_by(command: &Command, request: Request) -> SlotSet {
    let channel = request.get(1).filter(|_| command.is(Flags::PUBSUB));
    command.keys(&request).map(|key| request.arg(key.position)).chain(channel).map(slot_of).collect()
}

impl Engine {
    /// Sets what the group owns, and which of those slots are sealed. A replica is told too, for its readers.
    pub fn set_ownership(&mut self, owned: SlotSet, sealed: SlotSet) {
        let (before, served) = (self.ownership.served, owned - sealed);
        let gone = self.ownership.owned - owned;
        (self.ownership.owned, self.ownership.served, self.db.scope) = (owned, served, owned);
        self.ownership.stamp((served - before).iter());
        self.watches.void_slots(&gone);
        if !(before - served).is_empty() || !gone.is_empty() {
            self.hand_back_waiters();
        }
        self.retry_stalled_waiters();
        self.clients.wake_parked();
    }

    /// Holds off writes to these slots, and lets them into all others.
    pub fn set_throttled(&mut self, slots: SlotSet) {
        self.ownership.throttled = slots;
        self.retry_stalled_waiters();
        self.clients.wake_parked();
    }

    /// The server has begun or ceased to act as a primary.
    pub(super) fn role_changed(&mut self, leads: bool) {
        if self.is_grouped() {
            self.ownership.stamp(SlotSet::ALL.iter());
            self.watches.void_slots(&SlotSet::ALL);
            self.reset_branches();
        }
        if !leads {
            self.hand_back_waiters();
        }
    }

    /// Checks the keys that a request names. Tells a proxy that splits a read how young the slots' stamps are.
    #[inline]
    pub(super) fn admit(
        &mut self,
        session: &Session,
        command: &'static Command,
        request: Request,
        key: Option<Key>,
        out: &mut Reply,
    ) -> Result<(), Stop> {
        const SPLIT_READS: [usize; 2] = [id("mget"), id("exists")];
        match key {
            Some(key) => self.admit_key(session, key.slot, || key.hash, command.is(Flags::WRITE), true),
            None if session.refused.as_ref().is_some_and(|refused| barred_by(command, request).intersects(refused)) => {
                Err(Refusal::Order.into())
            }
            None if !self.is_grouped() => Ok(()),
            None => {
                self.admit_keys(session, command, request, &mut true)?;
                if session.is_link() && SPLIT_READS.contains(&command.id) {
                    self.report_age(request, out);
                }
                Ok(())
            }
        }
    }

    /// `is_first` holds until a key has been seen: the one by which the proxy chose this server.
    pub(super) fn admit_keys(
        &mut self,
        session: &Session,
        command: &Command,
        request: Request,
        is_first: &mut bool,
    ) -> Result<(), Stop> {
        command.keys(&request).try_for_each(|key| {
            let name = request.arg(key.position);
            let (writes, is_first) = (command.is(Flags::WRITE), std::mem::take(is_first));
            match self.admit_key(session, slot_of(name), || hash_of(name), writes, is_first) {
                // If the lock's holder changes the key, that voids the watch.
                Err(Stop::Refused(Refusal::Locked)) if command.name.ends_with("watch") => Ok(()),
                outcome => outcome,
            }
        })
    }

    #[inline]
    fn admit_key(
        &mut self,
        session: &Session,
        slot: u16,
        hash: impl Fn() -> u64,
        writes: bool,
        is_first: bool,
    ) -> Result<(), Stop> {
        if session.refused.as_ref().is_some_and(|refused| refused.contains(slot)) {
            return Err(Refusal::Order.into());
        }
        match self.ownership.refusal(slot, writes) {
            Some(Refusal::Moved) if !is_first => Err(Stop::Beyond),
            Some(refusal) => Err(refusal.into()),
            None if !self.db.locks.is_empty() && self.db.locks.holder(hash()).is_some() => Err(Refusal::Locked.into()),
            None => Ok(()),
        }
    }

    fn report_age(&self, request: Request, out: &mut Reply) {
        let stamps = request.skip(1).args().filter_map(|name| self.ownership.stamps[usize::from(slot_of(name))]);
        let age = stamps.max().map(|youngest| youngest.elapsed().as_micros() as u64);
        if let Some(micros) = age.filter(|&micros| micros <= MAX_AGE_MICROS) {
            let mut notice = Vec::new();
            Notice::Age { micros }.write(&mut notice);
            out.raw(&notice);
        }
    }
}
