//! Whether a request may run now: the gates, the slots of its keys, and their locks.

use std::time::Duration;

use kiloslot_data::error::{Error, Result};
use kiloslot_host::time::Instant;
use kiloslot_proto::commands::{Command, Control, Flags};
use kiloslot_proto::link::Refusal;
use kiloslot_proto::resp::Request;
use kiloslot_proto::session::Pause;
use kiloslot_proto::slot::{SlotSet, slot_of};
use kiloslot_store::{Key, UnixMs, hash_of};

use super::{Alarm, Event, Gates, Obstacle, Origin, Shard, Stop};
use crate::session::Session;

/// Changing what is admitted.
impl Shard {
    /// Changes the gates, and lets waiting requests and blocked clients hear of it.
    pub fn change_gates(&mut self, change: impl FnOnce(&mut Gates)) {
        let was_leading = self.gates.leads();
        self.gates.change(change);
        self.unblock();
        self.outbox.push(Event::GatesChanged);
        let leads = self.gates.leads();
        if leads != was_leading && self.is_grouped() {
            self.ownership.stamp(SlotSet::ALL.iter());
            self.watches.void_slots(&SlotSet::ALL);
            self.outbox.push(Event::RoleChanged { leads });
        }
        if was_leading && !leads {
            self.hand_back_waiters();
        }
    }

    pub fn set_obstacle(&mut self, obstacle: Obstacle, error: Option<Error>) {
        if self.gates.obstacles[obstacle as usize] != error {
            self.change_gates(|gates| gates.obstacles[obstacle as usize] = error);
        }
    }

    /// CLIENT PAUSE.
    pub fn pause(&mut self, duration: Duration, writes_only: bool) {
        let until = Instant::now() + duration.min(Duration::from_secs(u32::MAX.into()));
        self.change_gates(|gates| gates.pause = Some(Pause { until, writes_only }.after(gates.pause)));
        self.timers.set(duration, Alarm::PauseOver);
    }

    /// Sets what the group owns, which of those slots are sealed, and which are about to be. A replica is told too, for its
    /// readers.
    pub fn set_ownership(&mut self, owned: SlotSet, sealed: SlotSet, closing: SlotSet) {
        self.ownership.set_closing(closing);
        if (self.ownership.owned(), self.ownership.sealed()) == (owned, sealed) {
            return;
        }
        let served_before = *self.ownership.served();
        let gone = self.ownership.set(owned, sealed);
        self.watches.void_slots(&gone);
        if !(served_before - *self.ownership.served()).is_empty() || !gone.is_empty() {
            self.hand_back_waiters();
        }
        self.unblock();
    }

    /// Holds off writes to moving slots while their tail asks for that.
    pub(super) fn review_throttle(&mut self) {
        if self.ownership.set_throttled(self.tail.as_ref().map_or(SlotSet::EMPTY, |tail| tail.throttled())) {
            self.unblock();
        }
    }

    /// Has whatever waits for a lock, a seal or a pause try again.
    pub(super) fn unblock(&mut self) {
        self.waiters.signal_stalled();
        self.outbox.push(Event::Unblocked);
    }
}

/// Asking.
impl Shard {
    /// Whether a command with these flags, or a MULTI block with their union, may run now. Makes room for it.
    #[inline(always)]
    pub fn check_gates(&mut self, session: &Session, flags: Flags) -> Result<Origin<'static>, Stop> {
        let is_out_of_memory = !self.make_room();
        if is_out_of_memory && flags.contains(Flags::DENY_OOM) {
            return Err(Error::OUT_OF_MEMORY.into());
        }
        self.gates.check(session, flags, self.config())?;
        Ok(Origin { is_out_of_memory, ..self.origin() })
    }

    /// Why no write may run now. Scripts ask this at their first write.
    pub fn write_error(&self) -> Option<Error> {
        self.gates.write_error(self.config())
    }

    /// `barred` are the slots that a shared link is refused until it resumes them. `is_first` holds until a key has been
    /// seen: the one by which the proxy chose this server.
    pub(crate) fn admit_keys(
        &self,
        barred: Option<&SlotSet>,
        command: &Command,
        request: Request,
        is_first: &mut bool,
    ) -> Result<(), Stop> {
        command.keys(&request).try_for_each(|key| {
            let name = request.arg(key.position);
            let (writes, is_first) = (command.is(Flags::WRITE), std::mem::take(is_first));
            match self.admit_key(barred, slot_of(name), || hash_of(name), writes, is_first) {
                // If the lock's holder changes the key, that voids the watch.
                Err(Stop::Refused(Refusal::Locked)) if command.control == Control::Watch => Ok(()),
                outcome => outcome,
            }
        })
    }

    #[inline]
    pub(crate) fn admit_key(
        &self,
        barred: Option<&SlotSet>,
        slot: u16,
        hash: impl Fn() -> u64,
        writes: bool,
        is_first: bool,
    ) -> Result<(), Stop> {
        if barred.is_some_and(|barred| barred.contains(slot)) {
            return Err(Refusal::Order.into());
        }
        match self.ownership.refusal(slot, writes) {
            Some(Refusal::Moved) if !is_first => Err(Stop::Beyond),
            Some(refusal) => Err(refusal.into()),
            None if !self.data.locks.is_empty() && self.data.locks.holder(hash()).is_some() => {
                Err(Refusal::Locked.into())
            }
            None => Ok(()),
        }
    }

    /// Adds keys to a watch.
    pub(crate) fn watch(&mut self, watch: u64, origin: Origin, index: usize, keys: &[Key]) -> Result<()> {
        // A key that has expired already goes now, so that its deletion voids nothing later.
        let db = self.open(origin, index, Default::default());
        let lasts_until = |&key| db.lookup_quietly(key).map(|entry| entry.deadline().unwrap_or(UnixMs::MAX));
        let deadlines = Vec::from_iter(keys.iter().map(lasts_until));
        db.finish();
        self.commit_journal(origin.source, 0);
        let limit = self.config().client_query_buffer_limit;
        keys.iter()
            .zip(deadlines)
            .try_for_each(|(&key, lasts_until)| self.watches.add(watch, index, key, lasts_until, limit))
    }

    /// Whether EXEC may go ahead. The watched keys must be served and unlocked for that to be known.
    pub(crate) fn watch_holds(&self, watch: u64, now: UnixMs) -> Result<bool, Refusal> {
        for key in self.watches.names(watch).into_iter().flatten().map(Key::new) {
            let locked = self.data.locks.holder(key.hash).map(|_| Refusal::Locked);
            self.ownership.refusal(key.slot, false).or(locked).map_or(Ok(()), Err)?;
        }
        Ok(self.watches.holds(watch, now))
    }
}
