//! The engine's side of [`Db`]: starting and ending a command, trials, and keys that go by themselves.

use std::sync::Arc;

use kiloslot_proto::resp::Request;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::Level;
use kiloslot_store::{Entry, Key, Keyspace, UnixMs};

use super::trial::Trial;
use super::{Copies, Db, Events, Freer, Missing, Reach, Wait, usage};
use crate::config::Config;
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

pub struct Suspended {
    journal: super::Journal,
    trial: Option<Box<Trial>>,
    index: usize,
    now: UnixMs,
    expiry: Expiry,
}

/// What the running handler has done so far.
#[derive(Default)]
pub(super) struct Step {
    pub changed: bool,
    pub emitted: bool,
    pub wait: Option<Box<Wait>>,
    /// The database and hash of a collection that was made and has not been reported as changed.
    made: Option<(usize, u64)>,
    made_name: Vec<u8>,
}

impl Step {
    pub fn made(&mut self, db: usize, key: Key) {
        self.made = Some((db, key.hash));
        self.made_name.clear();
        self.made_name.shrink_to(1024);
        self.made_name.extend_from_slice(key.name);
    }

    #[inline]
    pub fn keep_made(&mut self, db: usize, key: Key) -> bool {
        self.made.take_if(|made| *made == (db, key.hash)).is_some()
    }
}

impl Db {
    pub fn new(config: Arc<Config>) -> std::io::Result<Db> {
        Ok(Db {
            keyspace: Keyspace::new(config.databases),
            config,
            journal: Default::default(),
            locks: Default::default(),
            freer: Freer::start()?,
            counters: Default::default(),
            usage: usage::Usage::Recency,
            reads_touch: true,
            level: Level::TOP,
            expiry: Expiry::Delete,
            listeners: Default::default(),
            scope: SlotSet::ALL,
            woken_by: None,
            caller: Default::default(),
            index: 0,
            now: 0,
            step: Step::default(),
            trial: None,
            noticed: Default::default(),
        })
    }

    #[inline]
    pub fn set_now(&mut self, now: UnixMs) {
        self.now = now;
    }

    #[inline]
    pub fn select(&mut self, index: usize) {
        self.index = index;
    }

    /// Ends a handler's run, logging `request` if it changed something. Gives what it asked to wait for.
    #[inline]
    pub fn finish_command(&mut self, request: Request) -> Option<Box<Wait>> {
        if let Some((db, _)) = self.step.made.take() {
            self.keyspace[db].remove(Key::new(&self.step.made_name));
        }
        self.settle_noticed();
        if self.step.changed && !self.step.emitted && self.wants_effects() {
            self.journal.push_request(self.index, request);
        }
        (self.step.changed, self.step.emitted) = (false, false);
        self.step.wait.take()
    }

    /// Ends work that is no command, and has emitted its own effects.
    pub fn finish_step(&mut self) {
        self.settle_noticed();
        (self.step.changed, self.step.emitted) = (false, false);
    }

    /// Sets a script that is half done aside, so that commands which change no key can run.
    pub fn suspend(&mut self) -> Suspended {
        let expiry = std::mem::replace(&mut self.expiry, Expiry::Hide);
        Suspended {
            journal: std::mem::take(&mut self.journal),
            trial: self.trial.take(),
            index: self.index,
            now: self.now,
            expiry,
        }
    }

    pub fn resume(&mut self, suspended: Suspended) {
        Suspended { journal: self.journal, trial: self.trial, index: self.index, now: self.now, expiry: self.expiry } =
            suspended;
    }

    /// Starts a trial. `before` holds the versions that an earlier part of the same trial kept.
    pub fn begin_trial(&mut self, reach: Reach, before: Copies) {
        self.trial = Some(Box::new(Trial::new(reach, before)));
    }

    /// Whether the trial has wanted something beyond its reach, and so must be taken back.
    pub fn trial_has_missed(&self) -> bool {
        self.trial.as_ref().is_some_and(|trial| trial.has_missed())
    }

    /// Ends the trial and leaves its changes in place. Gives the versions from before it.
    pub fn end_trial(&mut self) -> (Copies, Missing) {
        self.trial.take().map(|trial| trial.finish()).unwrap_or_default()
    }

    /// Whether the key may be touched: outside a trial, the engine has made sure of that.
    #[inline]
    pub fn reaches(&self, key: Key) -> bool {
        self.trial.as_ref().is_none_or(|trial| trial.reaches(self.index, key, &self.locks))
    }

    #[inline]
    pub(super) fn has_expired(&self, entry: &Entry) -> bool {
        entry.is_expired(self.now) && self.expiry != Expiry::Ignore
    }

    /// Whether the command comes from a log.
    pub fn is_replaying(&self) -> bool {
        self.expiry == Expiry::Ignore
    }

    /// Refuses what would put something in the log that a server of level 1 could not apply.
    pub fn needs_second_level(&self, what: impl std::fmt::Display) -> Result<()> {
        let is_allowed = self.level >= Level::SECOND || self.is_replaying();
        if is_allowed { Ok(()) } else { Err(Error::with_code(self.level.refusal(what))) }
    }

    /// Whether a client is reading a replica, whose data only the primary's log may change.
    pub fn is_copy(&self) -> bool {
        self.expiry == Expiry::Hide
    }

    /// Whether a deadline that a command sets means "delete now". A log's deadlines are kept as they are.
    pub fn is_past(&self, deadline: UnixMs) -> bool {
        deadline <= self.now && self.expiry != Expiry::Ignore
    }

    #[cold]
    pub(super) fn notice(&self, key: Key, what: Noticed) {
        self.noticed.borrow_mut().push((self.index, key.name.to_vec(), what));
    }

    /// Deletes the expired keys that reads came across. It comes before anything else that the command logs, so that
    /// a replica finds them absent too.
    #[inline]
    pub(super) fn settle_noticed(&mut self) {
        if !self.noticed.get_mut().is_empty() {
            self.settle_each_noticed();
        }
    }

    #[cold]
    fn settle_each_noticed(&mut self) {
        for (db, name, what) in self.noticed.take() {
            self.in_database(db, |db| match what {
                Noticed::Expired if db.read_may_expire(Key::new(&name)) => db.before_write(Key::new(&name)),
                Noticed::Expired => {}
                Noticed::Miss => db.notify(Key::new(&name), Events::KEY_MISS, "keymiss"),
            });
        }
    }

    /// Whether a read may delete what has expired of this key. A transaction may hold a copy from before the deadline.
    pub(super) fn read_may_expire(&self, key: Key) -> bool {
        self.expiry == Expiry::Delete && (self.trial.is_some() || self.locks.holder(key.hash).is_none())
    }

    #[inline]
    pub(super) fn before_write(&mut self, key: Key) {
        self.settle_noticed();
        if let Some(trial) = &mut self.trial {
            trial.reaches(self.index, key, &self.locks);
            trial.before.keep_key(&self.keyspace, self.index, key);
        }
        let slot = self.keyspace[self.index].slot(key.slot);
        if !slot.deadlines().is_empty() && slot.get(key).is_some_and(|entry| self.has_expired(entry)) {
            self.expire(key);
        }
    }

    /// Deletes a key of the selected database because its deadline has passed.
    pub fn expire(&mut self, key: Key) {
        self.counters.expired += 1;
        self.drop_key(key, Events::EXPIRED, "expired");
    }

    /// Deletes a key of the selected database to make room.
    pub fn evict(&mut self, key: Key) {
        self.counters.evicted += 1;
        self.drop_key(key, Events::EVICTED, "evicted");
    }

    fn drop_key(&mut self, key: Key, class: Events, event: &'static str) {
        let Some(entry) = self.keyspace[self.index].remove(key) else { return };
        self.freer.entry(entry);
        self.record_change(key, class, event);
        if self.listeners.effects {
            self.journal.push_command(self.index, &[b"DEL", key.name]);
        }
    }
}
