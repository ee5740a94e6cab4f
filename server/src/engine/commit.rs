//! Making known what a command, a MULTI block or a script has done.

use kiloslot_proto::link::{self, Topic};
use kiloslot_proto::resp::{Limits, Request, RequestScanner};
use kiloslot_proto::slot::SlotSet;
use kiloslot_store::Key;

use super::{Engine, Source, hooks};
use crate::db::{Events, Journal, Listeners, Record};

impl Engine {
    /// Empties the journal into the log, the watches and the subscribers, and serves the clients that it unblocks.
    #[inline]
    pub fn commit(&mut self) {
        self.commit_journal();
        if self.waiters.has_ready() {
            self.serve_waiters();
        }
    }

    /// [`Engine::commit`] for a client's own request, which client-side caching may not want to tell it of.
    #[inline]
    pub fn commit_for(&mut self, session: &super::Session) {
        self.tracking.writer = session.client_id;
        self.commit();
        self.tracking.writer = 0;
    }

    #[inline]
    pub(super) fn commit_journal(&mut self) {
        self.stats.changes += std::mem::take(&mut self.db.journal.changes);
        if self.db.journal.has_records() {
            self.commit_records();
        }
    }

    fn commit_records(&mut self) {
        let mut journal = std::mem::take(&mut self.db.journal);
        if self.db.listeners.effects {
            self.log_effects(&journal);
        }
        for record in journal.records() {
            match record {
                Record::Key { db, key, class, event, changed } => {
                    if changed {
                        self.watches.void_key(db, key);
                        self.waiters.signal(db, key);
                    }
                    if self.db.listeners.events.intersects(class) {
                        self.publish_event(db, key, event);
                    }
                }
                Record::Slots { db, slots } => self.slots_replaced(db, slots),
                Record::Message { topic, channel, payload } => self.deliver(topic, channel, payload),
                Record::Effect { .. } => {}
            }
        }
        hooks::committed(self, &journal);
        journal.clear();
        self.db.journal = journal;
    }

    /// Any key of these slots may have changed, as by FLUSHDB or a full sync.
    pub fn slots_replaced(&mut self, db: usize, slots: &SlotSet) {
        self.watches.void_replaced(db, slots, &self.db.keyspace[db]);
        self.waiters.signal_all(db);
    }

    fn log_effects(&mut self, journal: &Journal) {
        let is_block = journal.effects().nth(1).is_some();
        if let Some((db, _)) = journal.effects().next().filter(|_| is_block) {
            self.log.select(db);
            self.log.append_command(&[b"MULTI"]);
        }
        for (db, frame, scope) in journal.scoped_effects() {
            self.log.select(db);
            // Stock Redis can follow, unless a move has put keys here that the command must spare.
            match scope.filter(|scope| self.has_keys_outside(scope)) {
                Some(scope) => self.log.append(|batch| write_scoped(batch, scope, frame)),
                None => self.log.append(|batch| batch.extend_from_slice(frame)),
            }
        }
        if is_block {
            self.log.append_command(&[b"EXEC"]);
        }
    }

    fn has_keys_outside(&self, scope: &SlotSet) -> bool {
        self.db.keyspace.databases().iter().flat_map(|database| database.slots()).any(|(slot, _)| !scope.contains(slot))
    }

    fn publish_event(&mut self, db: usize, key: Key, event: &str) {
        let events = self.db.listeners.events;
        if events.contains(Events::KEYSPACE) {
            let channel = [format!("__keyspace@{db}__:").as_bytes(), key.name].concat();
            self.deliver(Topic::Channel, &channel, event.as_bytes());
        }
        if events.contains(Events::KEYEVENT) {
            self.deliver(Topic::Channel, format!("__keyevent@{db}__:{event}").as_bytes(), key.name);
        }
    }

    /// Tells the keyspace what is worth recording now.
    pub fn refresh_listeners(&mut self) {
        let events = self.db.config.notify_keyspace_events;
        let is_heard = events.intersects(Events::CHANNELS) && self.is_announcing();
        self.db.listeners = Listeners {
            keys: !self.watches.is_empty() || !self.waiters.is_empty() || hooks::wants_changed_keys(self),
            // A replica's log is its primary's, byte for byte.
            effects: self.log.is_read()
                && !self.gates.replica
                && !matches!(self.applying, Some(Source::File | Source::Primary)),
            events: if is_heard { events } else { Events::empty() },
        };
    }

    /// Whether changes cause events and messages. In a cluster, only the server that first makes a change tells of it.
    pub(crate) fn is_announcing(&self) -> bool {
        match self.applying {
            None | Some(Source::Transaction) => true,
            Some(Source::Primary) => !self.is_grouped(),
            Some(Source::File | Source::Move) => false,
        }
    }
}

/// Writes an effect on the whole keyspace so that it applies to these slots alone.
pub fn write_scoped(out: &mut Vec<u8>, scope: &SlotSet, frame: &[u8]) {
    let mut spans = Vec::new();
    if RequestScanner::default().scan(frame, &Limits::DEFAULT, &mut spans).is_ok() {
        link::write_part(out, scope, &Request::new(frame, &spans));
    }
}
