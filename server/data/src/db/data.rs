//! What outlasts a command: the keys, their locks, and the journal of what has not been made known yet.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use kiloslot_proto::topology::Level;
use kiloslot_store::Keyspace;

use super::lifecycle::Noticed;
use super::trial::Trial;
use super::{Copies, Db, Freer, Journal, Locks, Missing, Reach, View};
use crate::config::{Config, EvictionPolicy};
use crate::error::{Error, Result};
use crate::usage::Usage;

pub struct Data {
    pub keyspace: Keyspace,
    pub journal: Journal,
    pub locks: Locks,
    pub(super) config: Arc<Config>,
    pub(super) freer: Freer,
    pub(super) counters: Counters,
    pub(super) usage: Usage,
    /// False where eviction goes by the last change to a key.
    pub(super) reads_touch: bool,
    /// The cluster's. It bounds what may enter the log.
    pub(super) level: Level,
    pub(super) trial: Option<Box<Trial>>,
    /// What reads came across and could not deal with through `&self`.
    pub(super) noticed: RefCell<Vec<(usize, Vec<u8>, Noticed)>>,
    /// Room for the name of a collection that a command has made.
    pub(super) made_name: Vec<u8>,
}

#[derive(Default)]
pub struct Counters {
    pub hits: Cell<u64>,
    pub misses: Cell<u64>,
    pub expired: u64,
    pub expired_fields: u64,
    pub evicted: u64,
}

/// The work of a script that is half done.
pub struct Suspended(Journal, Option<Box<Trial>>);

impl Data {
    pub fn new(config: Arc<Config>) -> std::io::Result<Data> {
        Ok(Data { freer: Freer::start()?, ..Data::scratch(config) })
    }

    /// One that holds a few keys for a moment. It has no thread of its own.
    pub fn scratch(config: Arc<Config>) -> Data {
        let mut data = Data {
            keyspace: Keyspace::new(config.databases),
            journal: Journal::default(),
            locks: Locks::default(),
            config: config.clone(),
            freer: Freer::default(),
            counters: Counters::default(),
            usage: Usage::Recency,
            reads_touch: true,
            level: Level::TOP,
            trial: None,
            noticed: RefCell::default(),
            made_name: Vec::new(),
        };
        data.set_config(config);
        data
    }

    #[inline]
    pub fn open<'a>(&'a mut self, view: View<'a>) -> Db<'a> {
        Db { data: self, view, step: Default::default() }
    }

    #[inline]
    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    pub fn set_config(&mut self, config: Arc<Config>) {
        use EvictionPolicy::{AllKeysLfu, AllKeysLrm, VolatileLfu, VolatileLrm};
        self.usage = match config.maxmemory_policy {
            VolatileLfu | AllKeysLfu => {
                Usage::Frequency { log_factor: config.lfu_log_factor, decay_minutes: config.lfu_decay_time }
            }
            _ => Usage::Recency,
        };
        self.reads_touch = !matches!(config.maxmemory_policy, VolatileLrm | AllKeysLrm);
        self.config = config;
    }

    pub fn level(&self) -> Level {
        self.level
    }

    pub fn set_level(&mut self, level: Level) {
        self.level = level;
    }

    pub fn usage(&self) -> Usage {
        self.usage
    }

    pub fn freer(&self) -> &Freer {
        &self.freer
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    pub fn reset_counters(&mut self) {
        self.counters = Counters::default();
        self.freer.backlog().freed_objects.store(0, Ordering::Relaxed);
    }

    /// Checks a client's database number.
    pub fn database_number(&self, number: i64) -> Result<usize> {
        usize::try_from(number)
            .ok()
            .filter(|&index| index < self.keyspace.databases().len())
            .ok_or(Error::NO_SUCH_DATABASE)
    }

    /// Sets a script that is half done aside, so that commands which change no key can run.
    pub fn suspend(&mut self) -> Suspended {
        Suspended(std::mem::take(&mut self.journal), self.trial.take())
    }

    pub fn resume(&mut self, suspended: Suspended) {
        Suspended(self.journal, self.trial) = suspended;
    }

    /// Starts a trial. `before` holds the versions that an earlier part of the same trial kept.
    pub fn begin_trial(&mut self, reach: Reach, before: Copies) {
        self.trial = Some(Box::new(Trial::new(reach, before)));
    }

    /// Whether the trial has wanted something beyond its reach, and so must be taken back.
    #[inline]
    pub fn trial_has_missed(&self) -> bool {
        self.trial.as_ref().is_some_and(|trial| trial.has_missed())
    }

    /// Has the trial taken back, as if it had wanted something beyond its reach.
    pub fn give_up_trial(&self) {
        self.trial.iter().for_each(|trial| trial.give_up());
    }

    /// Ends the trial and leaves its changes in place. Gives the versions from before it.
    pub fn end_trial(&mut self) -> (Copies, Missing) {
        self.trial.take().map(|trial| trial.finish()).unwrap_or_default()
    }
}
