//! Taking and giving up a branch's locks.
//!
//! A transaction waits only for a younger one, so no cycle can form, and the oldest never gives way. Two cases differ.
//! One that holds nothing may wait for anybody. One that locks all waits for every holder of a key, and in turn no
//! holder of a key waits for it: the driver sees to it that such a transaction holds no single keys.

use kiloslot_proto::link::Refusal;
use kiloslot_proto::slot::SlotSet;
use kiloslot_store::Key;

use super::wire::{self, Answer, Run};
use crate::db::Holder;
use crate::engine::{Engine, Session, Ticket};

pub(super) struct Parked {
    pub ticket: Ticket,
    pub session: Session,
    pub run: Run,
}

/// Why a run has not got its locks.
pub(super) enum Setback {
    WaitsFor(Holder),
    Answer(Answer),
    Refused(Refusal),
}

impl Engine {
    fn is_older(&self, run: &Run, other: Holder) -> bool {
        self.transactions.branches.get(&other).is_some_and(|other| (run.age, run.tx) < (other.age, other.tx))
    }

    fn give_way(&mut self, name: Option<&[u8]>) -> Setback {
        self.transactions.conflicts += 1;
        Setback::Answer(Answer::Conflict(name.map(|name| name.to_vec().into())))
    }

    /// Keeps the locks that it gets, so that a steady stream of others cannot starve it.
    pub(super) fn lock_keys<'a>(
        &mut self,
        holder: Holder,
        run: &Run,
        names: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), Setback> {
        let mut awaited = None;
        for key in names.map(Key::new) {
            match self.db.locks.holder(key.hash) {
                Some(other) if other == holder => {
                    if !self.ownership.owned().contains(key.slot) {
                        return Err(Setback::Refused(Refusal::Moved));
                    }
                }
                Some(other) if run.is_empty_handed => awaited = Some(other),
                Some(other) if self.is_older(run, other) && self.db.locks.whole_holder() != Some(other) => {
                    awaited = Some(other)
                }
                Some(_) => return Err(self.give_way(Some(key.name))),
                None => {
                    self.check_lockable(key.slot)?;
                    self.db.locks.lock(key, holder);
                    if let Some(branch) = self.transactions.branches.get_mut(&holder) {
                        branch.names.push(key.name.to_vec().into());
                    }
                }
            }
        }
        awaited.map_or(Ok(()), |other| Err(Setback::WaitsFor(other)))
    }

    /// Shuts new lockers out at once, and then waits for those that are in.
    pub(super) fn lock_all(&mut self, holder: Holder, run: &Run, slots: &[u8]) -> Result<(), Setback> {
        match self.db.locks.whole_holder() {
            Some(other) if other == holder => {}
            Some(other) if run.is_empty_handed || self.is_older(run, other) => return Err(Setback::WaitsFor(other)),
            Some(_) => return Err(self.give_way(None)),
            None if SlotSet::from_bytes(slots) != Some(self.ownership.owned()) => {
                return Err(Setback::Refused(Refusal::Moved));
            }
            None => {
                self.ownership.owned().iter().try_for_each(|slot| self.check_lockable(slot))?;
                self.db.locks.set_whole_holder(Some(holder));
            }
        }
        self.db.locks.holders().find(|&other| other != holder).map_or(Ok(()), |other| Err(Setback::WaitsFor(other)))
    }

    fn check_lockable(&self, slot: u16) -> Result<(), Setback> {
        let closing = self.ownership.closing.contains(slot).then_some(Refusal::Sealed);
        self.ownership.refusal(slot, true).or(closing).map_or(Ok(()), |refusal| Err(Setback::Refused(refusal)))
    }

    pub(super) fn unlock(&mut self, holder: Holder, names: &[wire::Blob], databases: &[usize]) {
        for key in names.iter().map(|name| Key::new(name)) {
            self.db.locks.unlock(key.hash);
            databases.iter().for_each(|&db| self.waiters.hint_used(db, key.hash));
        }
        if self.db.locks.whole_holder() == Some(holder) {
            self.db.locks.set_whole_holder(None);
        }
        self.signal_stalled_waiters();
        self.clients.wake_parked();
    }

    /// Gives those that waited for a holder their turn, the oldest first.
    pub(super) fn resume_parked(&mut self, holder: Holder) {
        let mut parked = self.transactions.parked.remove(&holder).unwrap_or_default();
        parked.sort_unstable_by_key(|parked| (parked.run.age, parked.run.tx));
        for mut parked in parked {
            match self.try_run(&mut parked.session, &parked.run) {
                Ok(answer) | Err(Setback::Answer(answer)) => {
                    self.answer_as(parked.ticket, parked.run.votes, |out| out.bulk(wire::encode(&answer)));
                }
                Err(Setback::Refused(refusal)) => self.refuse(parked.ticket, refusal),
                Err(Setback::WaitsFor(other)) => self.transactions.parked.entry(other).or_default().push(parked),
            }
        }
    }
}
