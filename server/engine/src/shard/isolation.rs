//! Work that nobody sees until it is kept: trials, and the locks and private copies of transactions.

use kiloslot_data::db::{Copies, Holder, Journal, Locks, Reach, Suspended};
use kiloslot_proto::link::Refusal;
use kiloslot_store::{Key, hash_of};

use super::commit::write_scoped;
use super::{Shard, Stop};
use crate::codec::Blob;

/// What a transaction has done to the keys that it holds, and what it would make known.
#[derive(Default)]
pub struct PrivateCopies {
    copies: Copies,
    journal: Journal,
}

impl PrivateCopies {
    pub fn has_changes(&self) -> bool {
        self.journal.changes > 0
    }

    pub fn has_effects(&self) -> bool {
        self.journal.effects().next().is_some()
    }

    /// Each a database and a command, which does the same on any copy of the data.
    pub fn effects(&self) -> Vec<(usize, Blob)> {
        let effects = self.journal.scoped_effects().map(|(db, frame, scope)| {
            let mut effect = Vec::new();
            match scope {
                Some(scope) => write_scoped(&mut effect, scope, frame),
                None => effect.extend_from_slice(frame),
            }
            (db, effect.into())
        });
        effects.collect()
    }
}

/// Trials.
impl Shard {
    /// Comes before work that may touch any key. Returns false if every key is free, so that no trial is needed, unless
    /// the work `may_give_up`.
    #[inline]
    pub(crate) fn begin_trial(&mut self, is_link: bool, may_give_up: bool) -> bool {
        if self.ownership.serves_all() && self.data.locks.is_empty() && !may_give_up {
            return false;
        }
        // To a direct client, the whole keyspace is what this server owns.
        let slots = self.ownership.writable();
        let whole = if is_link { self.ownership.serves_all() } else { slots == self.ownership.owned() };
        self.data.begin_trial(Reach::Unlocked { slots, whole }, Copies::default());
        true
    }

    /// Keeps the work, or takes it back if it wanted a key that is locked or not served here.
    pub(crate) fn end_trial(&mut self, is_link: bool) -> Result<(), Stop> {
        let (mut before, missing) = self.data.end_trial();
        let has_missed = missing.whole || !missing.keys.is_empty();
        if has_missed {
            before.swap(&mut self.data.keyspace);
            self.data.journal.clear();
        }
        before.discard(&self.data.keyspace, self.data.freer());
        let is_foreign = |(_, name): &(usize, Vec<u8>)| !self.ownership.owned().contains(Key::new(name).slot);
        match has_missed {
            false => Ok(()),
            true if is_link || missing.keys.iter().any(is_foreign) => Err(Stop::Beyond),
            true => Err(Refusal::Locked.into()),
        }
    }

    /// Sets a script that is half done aside, so that commands which change no key can run.
    pub(crate) fn suspend(&mut self) -> Suspended {
        self.data.suspend()
    }

    pub(crate) fn resume(&mut self, suspended: Suspended) {
        self.data.resume(suspended);
    }
}

/// Transactions.
impl Shard {
    #[inline]
    pub fn locks(&self) -> &Locks {
        &self.data.locks
    }

    pub fn lock(&mut self, key: Key, holder: Holder) {
        self.data.locks.lock(key, holder);
    }

    pub fn lock_all(&mut self, holder: Holder) {
        self.data.locks.set_whole_holder(Some(holder));
    }

    /// `databases` are those in which the holder has had its turn at the keys.
    pub fn unlock(&mut self, holder: Holder, names: &[Blob], databases: &[usize]) {
        for key in names.iter().map(|name| Key::new(name)) {
            self.data.locks.unlock(key.hash);
            databases.iter().for_each(|&db| self.waiters.end_promise((db, key.hash)));
        }
        if self.data.locks.whole_holder() == Some(holder) {
            self.data.locks.set_whole_holder(None);
        }
        self.unblock();
    }

    /// Puts a transaction's copies in the keyspace, and its journal in place of the shard's. Nothing else may run until
    /// [`Shard::leave_private`]. With `names`, it will touch no other key.
    pub fn enter_private<'a>(
        &mut self,
        holder: Holder,
        private: &mut PrivateCopies,
        names: Option<impl Iterator<Item = &'a [u8]>>,
    ) {
        private.copies.swap_in(&mut self.data.keyspace, names.map(|names| names.map(hash_of)));
        self.data.begin_trial(Reach::HeldBy(holder), std::mem::take(&mut private.copies));
        std::mem::swap(&mut self.data.journal, &mut private.journal);
    }

    pub fn leave_private(&mut self, private: &mut PrivateCopies) {
        std::mem::swap(&mut self.data.journal, &mut private.journal);
        private.copies = self.data.end_trial().0;
        private.copies.swap_out(&mut self.data.keyspace);
    }

    /// Makes the copies real, for the next commit to tell of. `private` is left with the old versions.
    pub fn make_real(&mut self, private: &mut PrivateCopies) {
        private.copies.swap(&mut self.data.keyspace);
        std::mem::swap(&mut self.data.journal, &mut private.journal);
    }

    pub fn discard(&self, private: PrivateCopies) {
        private.copies.discard(&self.data.keyspace, self.data.freer());
    }

    /// Tells split reads that a write across groups has committed in the slots of what `holder` holds.
    pub fn stamp(&mut self, holder: Holder, names: &[Blob]) {
        match self.data.locks.whole_holder() == Some(holder) {
            true => self.ownership.stamp(self.ownership.owned().iter()),
            false => self.ownership.stamp(names.iter().map(|name| Key::new(name).slot)),
        }
    }
}
