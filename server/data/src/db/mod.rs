//! The keyspace as a command's handler sees it: one selected database, at one instant.
//!
//! Expiry, usage, statistics, trials and the journal are looked after here, so that a handler need only say what it
//! changed. Reads take `&self`, so a handler can hold many values at once.

mod copies;
mod data;
mod fields;
mod free;
mod journal;
mod lifecycle;
mod limits;
mod locks;
mod report;
mod trial;
mod whole;

use std::ops::Range;
use std::time::Duration;

pub use copies::Copies;
pub use data::{Counters, Data, Suspended};
pub use free::{Freer, entry_bytes, slot_bytes};
pub use journal::{Journal, Record};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::SlotSet;
use kiloslot_store::{Collection, Entry, Held, Key, Keyspace, UnixMs};
pub use lifecycle::Expiry;
pub use locks::{Holder, Locks};
pub use trial::{Missing, Reach};

use crate::config::Config;
pub use crate::config::Events;
use crate::error::{Error, Result};
use crate::usage::Usage;

/// One command's hold on the [`Data`]. It ends with [`Db::finish_command`] or [`Db::finish`].
pub struct Db<'a> {
    data: &'a mut Data,
    view: View<'a>,
    step: lifecycle::Step,
}

/// How a command sees the data.
#[derive(Clone, Copy)]
pub struct View<'a> {
    /// The selected database.
    pub index: usize,
    pub now: UnixMs,
    pub expiry: Expiry,
    /// The slots that commands on the whole keyspace cover.
    pub scope: &'a SlotSet,
    pub listeners: Listeners,
    pub caller: Caller,
}

impl View<'_> {
    /// All of a primary's database, for a client, with nobody listening.
    pub fn new(index: usize, now: UnixMs) -> Self {
        let (listeners, caller) = Default::default();
        View { index, now, expiry: Expiry::Delete, scope: &SlotSet::ALL, listeners, caller }
    }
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
    /// For a blocked command that runs again: the hash of the key that woke it.
    pub woken_by: Option<u64>,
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
impl Db<'_> {
    /// The time at which the command runs. It stands still during a MULTI block or a script.
    #[inline]
    pub fn now(&self) -> UnixMs {
        self.view.now
    }

    /// The number of the selected database.
    #[inline]
    pub fn index(&self) -> usize {
        self.view.index
    }

    #[inline]
    pub fn config(&self) -> &Config {
        &self.data.config
    }

    pub fn caller(&self) -> Caller {
        self.view.caller
    }

    pub fn usage(&self) -> Usage {
        self.data.usage
    }

    /// Every key as it is stored, expired or not.
    pub fn keyspace(&self) -> &Keyspace {
        &self.data.keyspace
    }

    /// The key's entry, counting as neither a use nor a hit.
    #[inline]
    pub fn lookup_quietly(&self, key: Key) -> Option<&Entry> {
        if !self.reaches(key) {
            return None;
        }
        let entry = self.data.keyspace[self.view.index].get(key)?;
        if self.has_expired(entry) {
            self.notice(key, lifecycle::Noticed::Expired);
            return None;
        }
        Some(entry)
    }

    /// The key's entry, counting as a hit or a miss but not as a use: for TYPE, TTL and the like.
    #[inline]
    pub fn lookup_no_touch(&self, key: Key) -> Option<&Entry> {
        let entry = self.lookup_quietly(key);
        let counter = if entry.is_some() { &self.data.counters.hits } else { &self.data.counters.misses };
        counter.set(counter.get() + 1);
        if entry.is_none() && self.view.listeners.events.contains(Events::KEY_MISS) {
            self.notice(key, lifecycle::Noticed::Miss);
        }
        entry
    }

    /// The key's entry, counting as a use, and as a hit or a miss.
    #[inline]
    pub fn lookup(&self, key: Key) -> Option<&Entry> {
        let entry = self.lookup_no_touch(key)?;
        self.touch_for_read(entry);
        Some(entry)
    }

    #[inline(always)]
    fn touch_for_read(&self, entry: &Entry) {
        if self.data.reads_touch & !self.view.caller.no_touch {
            self.data.usage.touch(entry, self.view.now);
        }
    }

    #[inline]
    pub fn read<T: Collection>(&self, key: Key) -> Result<Option<&T>> {
        self.lookup(key).map(as_collection).transpose()
    }

    /// Like [`Db::read`], for a command that looks before it writes: no hit or miss is counted.
    #[inline]
    pub fn read_no_stats<T: Collection>(&self, key: Key) -> Result<Option<&T>> {
        self.lookup_quietly(key).inspect(|entry| self.touch_for_read(entry)).map(as_collection).transpose()
    }

    #[inline]
    pub fn read_string(&self, key: Key) -> Result<Option<&[u8]>> {
        self.lookup(key).map(as_string).transpose()
    }

    /// Starts loading these keys from memory, so that the waits for them overlap.
    pub fn prefetch(&self, keys: &[Key]) {
        keys.iter().for_each(|&key| self.data.keyspace[self.view.index].slot(key.slot).entries().prefetch(key.hash));
    }

    /// Whether a blocking command may take from this key: when it was woken, only from the key that woke it.
    pub fn may_serve(&self, key: Key) -> bool {
        self.view.caller.woken_by.is_none_or(|hash| hash == key.hash)
    }
}

/// Writing. After any change the handler calls [`Db::changed`] or [`Db::shrunk`].
impl Db<'_> {
    /// The caller may change the value, but must not replace the entry or give it another deadline.
    #[inline]
    pub fn lookup_mut(&mut self, key: Key) -> Option<&mut Entry> {
        self.before_write(key);
        let entry = self.data.keyspace[self.view.index].get_mut(key)?;
        if !self.view.caller.no_touch {
            self.data.usage.touch(entry, self.view.now);
        }
        Some(entry)
    }

    #[inline]
    pub fn write<T: Collection>(&mut self, key: Key) -> Result<Option<&mut T>> {
        self.lookup_mut(key).map(as_collection_mut).transpose()
    }

    /// A collection made here is removed again if the command ends without calling [`Db::changed`] for it.
    #[inline]
    pub fn write_or_new<T: Collection>(&mut self, key: Key) -> Result<&mut T> {
        self.before_write(key);
        let entry = match self.data.keyspace[self.view.index].get_mut_or_self(key) {
            Ok(entry) => {
                if !self.view.caller.no_touch {
                    self.data.usage.touch(entry, self.view.now);
                }
                entry
            }
            Err(database) => {
                self.step.made(&mut self.data.made_name, self.view.index, key);
                let entry = Entry::collection(key.name, T::default().into_value(), None);
                entry.set_usage(self.data.usage.first(self.view.now));
                database.insert_new(key, entry)
            }
        };
        as_collection_mut(entry)
    }

    /// Stores an entry in place of whatever the key holds.
    pub fn insert(&mut self, key: Key, entry: Entry) {
        self.before_write(key);
        if entry.usage() == 0 {
            entry.set_usage(self.data.usage.first(self.view.now));
        }
        let new_type = type_name(&entry);
        match self.data.keyspace[self.view.index].insert(key, entry) {
            Some(old) => {
                self.notify_overwritten(key, type_name(&old) != new_type);
                self.data.freer.entry(old);
            }
            None => self.notify(key, Events::NEW, "new"),
        }
    }

    /// Stores a string in place of whatever the key holds, with no allocation if its length stays the same.
    #[inline]
    pub fn set_string(&mut self, key: Key, value: &[u8], deadline: Option<UnixMs>) {
        let Some(entry) = self.lookup_mut(key) else {
            let entry = Entry::string(key.name, value, deadline);
            entry.set_usage(self.data.usage.first(self.view.now));
            self.data.keyspace[self.view.index].insert_new(key, entry);
            return self.notify(key, Events::NEW, "new");
        };
        let (replaced, has_deadline) =
            (entry.set_string(value), entry.deadline() == deadline || entry.postpone(deadline));
        let was_collection = replaced.as_ref().is_some_and(|old| matches!(old.held(), Held::Collection(_)));
        self.notify_overwritten(key, was_collection);
        if let Some(old) = replaced {
            if was_collection {
                self.relist(key);
            }
            self.data.freer.entry(old);
        }
        if !has_deadline {
            self.data.keyspace[self.view.index].set_deadline(key, deadline);
        }
    }

    /// Changes a string in place: within `ranges`, or by padding it with zeros. A key that is absent starts as the empty
    /// string.
    pub fn edit_string<R>(
        &mut self,
        key: Key,
        ranges: impl IntoIterator<Item = Range<usize>>,
        edit: impl FnOnce(&mut Vec<u8>) -> R,
    ) -> Result<R> {
        let is_on_trial = self.data.trial.is_some();
        match self.lookup_mut(key) {
            Some(entry) if !is_on_trial => return entry.edit_string(edit).ok_or(Error::WRONG_TYPE),
            Some(_) => {}
            None => self.set_string(key, b"", None),
        }
        let index = self.view.index;
        let edited = self.data.keyspace[index].get_mut(key).and_then(|entry| match &mut self.data.trial {
            Some(trial) => trial.before.edit_string(index, key, entry, ranges.into_iter(), edit),
            None => entry.edit_string(edit),
        });
        edited.ok_or(Error::WRONG_TYPE)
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
        self.data.keyspace[self.view.index].set_deadline(key, deadline);
    }

    /// Must follow a change to the deadlines of a hash's fields, or to a stream's idempotent ids or released entries.
    pub fn relist(&mut self, key: Key) {
        self.data.keyspace[self.view.index].change_slot(key.slot, |slot| slot.relist(key));
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: Key) -> bool {
        self.before_write(key);
        self.data.keyspace[self.view.index].remove(key).map(|entry| self.data.freer.entry(entry)).is_some()
    }

    /// Drops what may be big, without making anybody wait for it.
    pub fn free_later(&self, value: impl Send + 'static) {
        self.data.freer.other(value);
    }

    /// Runs `work` with another database selected, as MOVE needs.
    pub fn in_database<R>(&mut self, index: usize, work: impl FnOnce(&mut Db) -> R) -> R {
        let selected = std::mem::replace(&mut self.view.index, index);
        let result = work(self);
        self.view.index = selected;
        result
    }

    /// Checks a client's database number.
    pub fn database_number(&self, number: i64) -> Result<usize> {
        self.data.database_number(number)
    }
}
