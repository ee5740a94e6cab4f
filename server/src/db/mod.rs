//! The keyspace as a command's handler sees it: one selected database, at one instant.
//!
//! Expiry, usage, statistics, trials and the journal are looked after here, so that a handler need only say what it
//! changed. Reads take `&self`, so a handler can hold many values at once.

mod fields;
mod free;
mod journal;
mod lifecycle;
mod limits;
mod locks;
mod report;
mod trial;
pub mod usage;
mod whole;

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::Level;
use kiloslot_store::{Collection, Entry, Held, Key, Keyspace, UnixMs};

pub use free::{Freer, entry_bytes, slot_bytes};
pub use journal::{Journal, Record};
pub use lifecycle::Expiry;
pub use locks::{Holder, Locks};
pub use trial::{Copies, Missing, Reach};

use crate::config::Config;
pub use crate::config::Events;
use crate::error::{Error, Result};

pub struct Db {
    pub config: Arc<Config>,
    pub keyspace: Keyspace,
    pub journal: Journal,
    pub locks: Locks,
    pub freer: Freer,
    pub counters: Counters,
    pub usage: usage::Usage,
    /// False where eviction goes by the last change to a key.
    pub reads_touch: bool,
    /// The cluster's. It bounds what may enter the log.
    pub level: Level,
    pub expiry: Expiry,
    pub listeners: Listeners,
    /// The slots that commands on the whole keyspace cover.
    pub scope: SlotSet,
    /// Set while a blocked command runs again: the hash of the key that woke it.
    pub woken_by: Option<u64>,
    pub caller: Caller,
    index: usize,
    now: UnixMs,
    step: lifecycle::Step,
    trial: Option<Box<trial::Trial>>,
    /// What reads came across and could not deal with through `&self`.
    noticed: RefCell<Vec<(usize, Vec<u8>, lifecycle::Noticed)>>,
}

/// What the journal must record. With nobody listening, a change costs one increment.
#[derive(Clone, Copy, Default)]
pub struct Listeners {
    /// Every changed key: for WATCH and blocked clients.
    pub keys: bool,
    pub effects: bool,
    pub events: Events,
}

/// The little that a few commands must know of who runs them.
#[derive(Clone, Copy, Default)]
pub struct Caller {
    /// XREAD refuses BLOCK, and SORT gives a set a repeatable order.
    pub is_script: bool,
    /// The user may not read every key, so SORT refuses BY and GET.
    pub has_key_limits: bool,
    /// A script has asked, with `redis.set_repl`, that its writes stay out of the log.
    pub is_unlogged: bool,
    /// After CLIENT NO-TOUCH, only TOUCH counts as a use of a key.
    pub no_touch: bool,
}

#[derive(Default)]
pub struct Counters {
    pub hits: Cell<u64>,
    pub misses: Cell<u64>,
    pub expired: u64,
    pub expired_fields: u64,
    pub evicted: u64,
}

/// What a blocking command waits for.
pub struct Wait {
    pub keys: Vec<Vec<u8>>,
    /// Run the command again when one of the keys holds this type; with `None`, whenever one of them changes.
    pub type_name: Option<&'static str>,
    pub timeout: Option<Duration>,
    /// What to run again in place of the request, such as XREAD with its `$` made into an id.
    pub retry: Option<OwnedRequest>,
    /// Run it again after this time even if no key has changed.
    pub recheck: Option<Duration>,
}

fn as_collection<T: Collection>(entry: &Entry) -> Result<&T> {
    match entry.held() {
        Held::Collection(value) => T::from_value(value).ok_or(Error::WRONG_TYPE),
        Held::String(_) => Err(Error::WRONG_TYPE),
    }
}

fn as_collection_mut<T: Collection>(entry: &mut Entry) -> Result<&mut T> {
    entry.collection_mut().and_then(T::from_value_mut).ok_or(Error::WRONG_TYPE)
}

#[inline]
pub fn as_string(entry: &Entry) -> Result<&[u8]> {
    match entry.held() {
        Held::String(bytes) => Ok(bytes),
        Held::Collection(_) => Err(Error::WRONG_TYPE),
    }
}

/// What TYPE answers.
pub fn type_name(entry: &Entry) -> &'static str {
    match entry.held() {
        Held::String(_) => "string",
        Held::Collection(value) => value.type_name(),
    }
}

/// Reading.
impl Db {
    /// The time at which the command runs. It stands still during a MULTI block or a script.
    #[inline]
    pub fn now(&self) -> UnixMs {
        self.now
    }

    /// The number of the selected database.
    #[inline]
    pub fn index(&self) -> usize {
        self.index
    }

    /// The key's entry, counting as neither a use nor a hit.
    #[inline]
    pub fn peek(&self, key: Key) -> Option<&Entry> {
        if !self.reaches(key) {
            return None;
        }
        let entry = self.keyspace[self.index].get(key)?;
        if self.has_expired(entry) {
            self.notice(key, lifecycle::Noticed::Expired);
            return None;
        }
        Some(entry)
    }

    /// The key's entry, counting as a hit or a miss but not as a use: for TYPE, TTL and the like.
    #[inline]
    pub fn inspect(&self, key: Key) -> Option<&Entry> {
        let entry = self.peek(key);
        let counter = if entry.is_some() { &self.counters.hits } else { &self.counters.misses };
        counter.set(counter.get() + 1);
        if entry.is_none() && self.listeners.events.contains(Events::KEY_MISS) {
            self.notice(key, lifecycle::Noticed::Miss);
        }
        entry
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<&Entry> {
        self.inspect(key).inspect(|entry| self.touch_for_read(entry))
    }

    #[inline]
    fn touch_for_read(&self, entry: &Entry) {
        if self.reads_touch & !self.caller.no_touch {
            self.usage.touch(entry, self.now);
        }
    }

    #[inline]
    pub fn read<T: Collection>(&self, key: Key) -> Result<Option<&T>> {
        self.get(key).map(as_collection).transpose()
    }

    /// Like [`Db::read`], for a command that looks before it writes: no hit or miss is counted.
    #[inline]
    pub fn look<T: Collection>(&self, key: Key) -> Result<Option<&T>> {
        self.peek(key).inspect(|entry| self.touch_for_read(entry)).map(as_collection).transpose()
    }

    #[inline]
    pub fn string(&self, key: Key) -> Result<Option<&[u8]>> {
        self.get(key).map(as_string).transpose()
    }

    /// Starts loading these keys from memory, so that the waits for them overlap.
    pub fn prefetch(&self, keys: &[Key]) {
        keys.iter().for_each(|&key| self.keyspace[self.index].slot(key.slot).entries().prefetch(key.hash));
    }

    /// Whether a blocking command may take from this key: when it was woken, only from the key that woke it.
    pub fn may_serve(&self, key: Key) -> bool {
        self.woken_by.is_none_or(|hash| hash == key.hash)
    }
}

/// Writing. After any change the handler calls [`Db::changed`] or [`Db::shrunk`].
impl Db {
    /// The caller may change the value, but must not replace the entry or give it another deadline.
    #[inline]
    pub fn get_mut(&mut self, key: Key) -> Option<&mut Entry> {
        self.before_write(key);
        let entry = self.keyspace[self.index].get_mut(key)?;
        if !self.caller.no_touch {
            self.usage.touch(entry, self.now);
        }
        Some(entry)
    }

    #[inline]
    pub fn write<T: Collection>(&mut self, key: Key) -> Result<Option<&mut T>> {
        self.get_mut(key).map(as_collection_mut).transpose()
    }

    /// A collection made here is removed again if the command ends without calling [`Db::changed`] for it.
    #[inline]
    pub fn write_or_new<T: Collection>(&mut self, key: Key) -> Result<&mut T> {
        self.before_write(key);
        let entry = match self.keyspace[self.index].get_mut_or_self(key) {
            Ok(entry) => {
                if !self.caller.no_touch {
                    self.usage.touch(entry, self.now);
                }
                entry
            }
            Err(database) => {
                self.step.made(self.index, key);
                let entry = Entry::collection(key.name, T::default().into_value(), None);
                entry.set_usage(self.usage.first(self.now));
                database.insert_new(key, entry)
            }
        };
        as_collection_mut(entry)
    }

    /// Stores an entry in place of whatever the key holds.
    pub fn insert(&mut self, key: Key, entry: Entry) {
        self.before_write(key);
        if entry.usage() == 0 {
            entry.set_usage(self.usage.first(self.now));
        }
        let new_type = type_name(&entry);
        match self.keyspace[self.index].insert(key, entry) {
            Some(old) => {
                self.notify_overwritten(key, type_name(&old) != new_type);
                self.freer.entry(old);
            }
            None => self.notify(key, Events::NEW, "new"),
        }
    }

    /// Stores a string in place of whatever the key holds, with no allocation if its length stays the same.
    #[inline]
    pub fn set_string(&mut self, key: Key, value: &[u8], deadline: Option<UnixMs>) {
        let Some(entry) = self.get_mut(key) else {
            let entry = Entry::string(key.name, value, deadline);
            entry.set_usage(self.usage.first(self.now));
            self.keyspace[self.index].insert_new(key, entry);
            return self.notify(key, Events::NEW, "new");
        };
        let (old_deadline, replaced) = (entry.deadline(), entry.set_string(value));
        let was_collection = replaced.as_ref().is_some_and(|old| matches!(old.held(), Held::Collection(_)));
        self.notify_overwritten(key, was_collection);
        if let Some(old) = replaced {
            if was_collection {
                self.relist(key);
            }
            self.freer.entry(old);
        }
        if old_deadline != deadline {
            self.keyspace[self.index].set_deadline(key, deadline);
        }
    }

    /// Changes a string in place. A key that is absent starts as the empty string.
    pub fn edit_string<R>(&mut self, key: Key, edit: impl FnOnce(&mut Vec<u8>) -> R) -> Result<R> {
        if self.get_mut(key).is_none() {
            self.set_string(key, b"", None);
        }
        self.keyspace[self.index].get_mut(key).and_then(|entry| entry.edit_string(edit)).ok_or(Error::WRONG_TYPE)
    }

    /// Stores the result of a command such as SINTERSTORE, and reports the change. An empty result deletes the key.
    pub fn store<T: Collection>(&mut self, key: Key, collection: T, class: Events, event: &'static str) {
        let value = collection.into_value();
        if !value.is_empty() {
            self.insert(key, Entry::collection(key.name, value, None));
            self.changed(key, class, event);
        } else if self.remove(key) {
            self.changed(key, Events::GENERIC, "del");
        }
    }

    pub fn set_deadline(&mut self, key: Key, deadline: Option<UnixMs>) {
        self.before_write(key);
        self.keyspace[self.index].set_deadline(key, deadline);
    }

    /// Must follow a change to the deadlines of a hash's fields, or to a stream's idempotent ids or released entries.
    pub fn relist(&mut self, key: Key) {
        self.keyspace[self.index].change_slot(key.slot, |slot| slot.relist(key));
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: Key) -> bool {
        self.before_write(key);
        self.keyspace[self.index].remove(key).map(|entry| self.freer.entry(entry)).is_some()
    }

    /// Runs `work` with another database selected, as MOVE needs.
    pub fn in_database<R>(&mut self, index: usize, work: impl FnOnce(&mut Db) -> R) -> R {
        let selected = std::mem::replace(&mut self.index, index);
        let result = work(self);
        self.index = selected;
        result
    }

    /// Checks a client's database number.
    pub fn database_number(&self, number: i64) -> Result<usize> {
        usize::try_from(number)
            .ok()
            .filter(|&index| index < self.keyspace.databases().len())
            .ok_or(Error::NO_SUCH_DATABASE)
    }
}
