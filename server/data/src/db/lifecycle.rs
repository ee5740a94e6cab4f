//! The end of a command, and keys that go by themselves.

use kiloslot_proto::resp::Request;
use kiloslot_proto::topology::Level;
use kiloslot_store::{Entry, Key, UnixMs};

use super::{Data, Db, Events, Wait};
use crate::error::{Error, Result};
/// What becomes of a key whose deadline has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// On a primary: it is deleted, and the deletion is logged.
    Delete,
    /// For a replica's clients: it seems absent, and stays until the primary says so.
    Hide,
    /// While a log is applied: it is there, as it was for whoever wrote the log.
    Ignore,
}

pub(super) enum Noticed {
    Expired,
    Miss,
}

/// What the running handler has done so far.
#[derive(Default)]
pub(super) struct Step {
    pub changed: bool,
    pub emitted: bool,
    pub wait: Option<Box<Wait>>,
    /// The database and hash of a collection that was made and has not been reported as changed.
    made: Option<(usize, u64)>,
}

impl Step {
    pub fn made(&mut self, name: &mut Vec<u8>, db: usize, key: Key) {
        self.made = Some((db, key.hash));
        name.clear();
        name.shrink_to(1024);
        name.extend_from_slice(key.name);
    }
    #[inline]
    pub fn keep_made(&mut self, db: usize, key: Key) -> bool {
        self.made.take_if(|made| *made == (db, key.hash)).is_some()
    }
}

impl Data {
    #[cold]
    fn remove_made(&mut self, db: usize) {
        self.keyspace[db].remove(Key::new(&self.made_name));
    }
}

impl Db<'_> {
    /// Ends a handler's run, logging `request` if it changed something. Gives what it asked to wait for.
    #[inline(always)]
    pub fn finish_command(mut self, request: Request) -> Option<Box<Wait>> {
        if let Some((db, _)) = self.step.made {
            self.data.remove_made(db);
        }
        self.settle_noticed();
        if self.step.changed && !self.step.emitted && self.wants_effects() {
            self.data.journal.push_request(self.view.index, request);
        }
        self.step.wait
    }

    /// Ends work that is no command, and has emitted its own effects.
    pub fn finish(mut self) {
        self.settle_noticed();
    }
    /// Whether the key may be touched: outside a trial, the engine has made sure of that.
    #[inline]
    pub fn reaches(&self, key: Key) -> bool {
        self.data.trial.as_ref().is_none_or(|trial| trial.reaches(self.view.index, key, &self.data.locks))
    }

    #[inline]
    pub(super) fn has_expired(&self, entry: &Entry) -> bool {
        entry.is_expired(self.view.now) && self.view.expiry != Expiry::Ignore
    }

    /// Whether the command comes from a log.
    pub fn is_replaying(&self) -> bool {
        self.view.expiry == Expiry::Ignore
    }

    /// Refuses what would put something in the log that a server of level 1 could not apply.
    pub fn needs_second_level(&self, what: impl std::fmt::Display) -> Result<()> {
        let is_allowed = self.data.level >= Level::SECOND || self.is_replaying();
        if is_allowed { Ok(()) } else { Err(Error::with_code(self.data.level.refusal(what))) }
    }

    /// Whether a client is reading a replica, whose data only the primary's log may change.
    pub fn is_copy(&self) -> bool {
        self.view.expiry == Expiry::Hide
    }

    /// Whether a deadline that a command sets means "delete now". A log's deadlines are kept as they are.
    pub fn is_past(&self, deadline: UnixMs) -> bool {
        deadline <= self.view.now && self.view.expiry != Expiry::Ignore
    }

    #[cold]
    pub(super) fn notice(&self, key: Key, what: Noticed) {
        self.data.noticed.borrow_mut().push((self.view.index, key.name.to_vec(), what));
    }

    /// Deletes the expired keys that reads came across. It comes before anything else that the command logs, so that
    /// a replica finds them absent too.
    #[inline]
    pub(super) fn settle_noticed(&mut self) {
        if !self.data.noticed.get_mut().is_empty() {
            self.settle_each_noticed();
        }
    }

    #[cold]
    fn settle_each_noticed(&mut self) {
        for (db, name, what) in self.data.noticed.take() {
            self.in_database(db, |db| match what {
                Noticed::Expired if db.read_may_expire(Key::new(&name)) => db.before_write(Key::new(&name)),
                Noticed::Expired => {}
                Noticed::Miss => db.notify(Key::new(&name), Events::KEY_MISS, "keymiss"),
            });
        }
    }

    /// Whether a read may delete what has expired of this key. A transaction may hold a copy from before the deadline.
    pub(super) fn read_may_expire(&self, key: Key) -> bool {
        self.view.expiry == Expiry::Delete && (self.data.trial.is_some() || self.data.locks.holder(key.hash).is_none())
    }

    #[inline]
    pub(super) fn before_write(&mut self, key: Key) {
        self.settle_noticed();
        if let Some(trial) = &mut self.data.trial {
            trial.reaches(self.view.index, key, &self.data.locks);
            trial.before.keep_key(&self.data.keyspace, self.view.index, key);
        }
        let slot = self.data.keyspace[self.view.index].slot(key.slot);
        if slot.needs_sweep(self.view.now) && slot.get(key).is_some_and(|entry| self.has_expired(entry)) {
            self.expire(key);
        }
    }

    /// Deletes a key of the selected database because its deadline has passed.
    pub fn expire(&mut self, key: Key) {
        self.data.counters.expired += 1;
        self.drop_key(key, Events::EXPIRED, "expired");
    }

    /// Deletes a key of the selected database to make room.
    pub fn evict(&mut self, key: Key) {
        self.data.counters.evicted += 1;
        self.drop_key(key, Events::EVICTED, "evicted");
    }

    fn drop_key(&mut self, key: Key, class: Events, event: &'static str) {
        let Some(entry) = self.data.keyspace[self.view.index].remove(key) else { return };
        self.data.freer.entry(entry);
        self.record_change(key, class, event);
        if self.view.listeners.effects {
            self.data.journal.push_command(self.view.index, &[b"DEL", key.name]);
        }
    }
}
