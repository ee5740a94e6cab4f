//! How a handler says what it has done. It all goes into the [journal](super::Journal).

use std::time::Duration;

use kiloslot_store::{Entry, Held, Key};

use super::{Db, Events, Record, Wait};

impl Db<'_> {
    /// The key has changed: the command is logged, WATCHes are voided, waiters are woken and the event is published.
    /// With an empty `class` there is no event.
    #[inline]
    pub fn changed(&mut self, key: Key, class: Events, event: &'static str) {
        if self.step.keep_made(self.view.index, key) {
            self.notify(key, Events::NEW, "new");
        }
        self.step.changed = true;
        self.record_change(key, class, event);
    }

    /// Like [`Db::changed`], and deletes the collection if it is now empty.
    pub fn shrunk(&mut self, key: Key, class: Events, event: &'static str) {
        self.changed(key, class, event);
        self.drop_if_empty(key);
    }

    pub fn drop_if_empty(&mut self, key: Key) {
        let held = self.data.keyspace[self.view.index].get(key).map(Entry::held);
        if matches!(held, Some(Held::Collection(value)) if value.is_empty()) {
            self.data.keyspace[self.view.index].remove(key);
            self.notify(key, Events::GENERIC, "del");
        }
    }

    /// Has the change that was just reported count as this many, which for `save` rules is one for each element.
    #[inline]
    pub fn count_as(&mut self, changes: usize) {
        self.data.journal.changes = self.data.journal.changes + changes as u64 - 1;
    }

    /// Like [`Db::changed`] for a stream's consumer groups, whose changes void no WATCH and wake nobody.
    pub fn amended(&mut self, key: Key, class: Events, event: &'static str) {
        self.step.changed = true;
        self.data.journal.changes += 1;
        self.notify(key, class, event);
    }

    /// A further event for a key, which is no change by itself.
    #[inline]
    pub fn notify(&mut self, key: Key, class: Events, event: &str) {
        if self.view.listeners.events.intersects(class) {
            self.data.journal.push(Record::Key { db: self.view.index, key, class, event, changed: false });
        }
    }

    #[inline]
    pub fn notify_overwritten(&mut self, key: Key, has_other_type: bool) {
        self.notify(key, Events::OVERWRITTEN, "overwritten");
        if has_other_type {
            self.notify(key, Events::TYPE_CHANGED, "type_changed");
        }
    }

    /// Whether anything reads the effects. A handler may skip building costly ones when nothing does.
    #[inline]
    pub fn wants_effects(&self) -> bool {
        self.view.listeners.effects && !self.view.caller.is_unlogged
    }

    /// Logs this command in place of the request, because the request would not do the same on a copy of the data.
    /// It may be called more than once.
    #[inline]
    pub fn emit(&mut self, command: &[&[u8]]) {
        self.step.emitted = true;
        if self.wants_effects() {
            self.settle_noticed();
            self.data.journal.push_command(self.view.index, command);
        }
    }

    /// After a change, logs what the key holds now, for a command that Redis 7.0 could not repeat. It has no deadline.
    pub fn emit_value(&mut self, key: Key) {
        if !self.step.changed {
            return;
        }
        match self.data.keyspace[self.view.index].get(key).filter(|_| self.wants_effects()).map(Entry::held) {
            Some(held) => self.emit(&[b"RESTORE", key.name, b"0", &crate::rdb::dump(held, false), b"REPLACE"]),
            None => self.emit(&[b"DEL", key.name]),
        }
    }

    /// Asks to wait. Where that is not allowed, as inside MULTI, the reply that the handler wrote stands; otherwise
    /// it is taken back, and a timeout answers with a null array.
    pub fn block(&mut self, keys: &[Key], type_name: Option<&'static str>, timeout: Option<Duration>) -> &mut Wait {
        let keys = keys.iter().map(|key| key.name.to_vec()).collect();
        self.step.wait.insert(Box::new(Wait { keys, type_name, timeout, retry: None, recheck: None }))
    }

    #[inline]
    pub(super) fn record_change(&mut self, key: Key, class: Events, event: &'static str) {
        self.data.journal.changes += 1;
        if self.view.listeners.keys || self.view.listeners.events.intersects(class) {
            self.data.journal.push(Record::Key { db: self.view.index, key, class, event, changed: true });
        }
    }
}
