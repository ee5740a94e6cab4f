//! The fields of a hash: their expiry, and the events that name them.
//!
//! As in Redis, an expired field is hidden at once, and deleted when a command names it or the sweep comes to it. The
//! deletion is logged as HDEL, so a copy of the data never needs a clock.

use kiloslot_proto::link::Topic;
use kiloslot_store::{Element, Hash, Key};

use super::{Db, Events, Record, as_collection, as_collection_mut};

impl Db<'_> {
    #[inline]
    pub fn has_field_expired(&self, hash: &Hash, field: &[u8]) -> bool {
        hash.is_expired(field, self.view.now) && !self.is_replaying()
    }

    /// The field's value, unless it has expired.
    #[inline]
    pub fn field<'h>(&self, hash: &'h Hash, field: &[u8]) -> Option<Element<'h>> {
        hash.get(field).filter(|_| !self.has_field_expired(hash, field))
    }

    #[inline]
    pub fn expired_field_count(&self, hash: &Hash) -> usize {
        if self.is_replaying() { 0 } else { hash.expired_count(self.view.now) }
    }

    /// Deletes those of the fields that have expired, for a command that is about to write them.
    #[inline]
    pub fn expire_fields<'f>(&mut self, key: Key, fields: impl IntoIterator<Item = &'f [u8]>) {
        if let Some(hash) = self.expiring_hash(key) {
            let expired = fields.into_iter().filter(|field| self.has_field_expired(hash, field));
            self.drop_fields(key, expired.map(Vec::from).collect());
        }
    }

    /// Like [`Db::expire_fields`], for a read. That may have to leave them, so it must still go through [`Db::field`].
    #[inline]
    pub fn expire_read_fields<'f>(&mut self, key: Key, fields: impl IntoIterator<Item = &'f [u8]>) {
        if self.expiring_hash(key).is_some() && self.read_may_expire(key) {
            self.expire_fields(key, fields);
        }
    }

    /// Deletes up to `most` expired fields if a read may, and returns how many that were.
    pub fn expire_due_fields(&mut self, key: Key, most: usize) -> usize {
        let Some(hash) = self.expiring_hash(key).filter(|_| self.read_may_expire(key)) else { return 0 };
        let due = hash.deadlines().take(hash.expired_count(self.view.now).min(most));
        self.drop_fields(key, due.map(|(field, _)| field.to_vec()).collect())
    }

    /// Where a slot has no such hash, this costs no search.
    #[inline]
    fn expiring_hash(&self, key: Key) -> Option<&Hash> {
        if self.data.keyspace[self.view.index].slot(key.slot).expiring_hash_count() == 0 {
            return None;
        }
        as_collection::<Hash>(self.lookup_quietly(key)?).ok().filter(|hash| hash.has_deadlines())
    }

    fn drop_fields(&mut self, key: Key, mut fields: Vec<Vec<u8>>) -> usize {
        if fields.is_empty() {
            return 0;
        }
        self.before_write(key);
        let Some(Ok(hash)) = self.data.keyspace[self.view.index].get_mut(key).map(as_collection_mut::<Hash>) else {
            return 0;
        };
        fields.retain(|field| hash.remove(field));
        let fields = Vec::from_iter(fields.iter().map(Vec::as_slice));
        self.data.counters.expired_fields += fields.len() as u64;
        self.relist(key);
        self.record_change(key, Events::HASH, "hexpired");
        self.notify_fields(key, "hexpired", fields.iter().copied());
        self.drop_if_empty(key);
        if self.view.listeners.effects {
            self.data.journal.push_command(self.view.index, &[&[b"HDEL", key.name], &fields[..]].concat());
        }
        fields.len()
    }

    /// [`Db::changed`] for these fields of a hash.
    #[inline]
    pub fn fields_changed<'f>(&mut self, key: Key, event: &'static str, fields: impl IntoIterator<Item = &'f [u8]>) {
        self.changed(key, Events::HASH, event);
        self.notify_fields(key, event, fields);
    }

    /// Whether anybody may hear which fields have changed.
    #[inline]
    pub fn wants_fields(&self) -> bool {
        self.view.listeners.events.intersects(Events::FIELD_CHANNELS)
            && self.view.listeners.events.contains(Events::HASH)
    }

    #[inline]
    fn notify_fields<'f>(&mut self, key: Key, event: &str, fields: impl IntoIterator<Item = &'f [u8]>) {
        if self.wants_fields() {
            self.publish_fields(key.name, event.as_bytes(), &Vec::from_iter(fields));
        }
    }

    #[cold]
    fn publish_fields(&mut self, key: &[u8], event: &[u8], fields: &[&[u8]]) {
        let counted = |name: &[u8]| [format!("{}:", name.len()).as_bytes(), name].concat();
        let list = Vec::from_iter(fields.iter().map(|field| counted(field))).join(&b',');
        let mut publish = |kind: Events, prefix: &str, subject: &[&[u8]], payload: &[&[u8]]| {
            if self.view.listeners.events.contains(kind) {
                let channel = [format!("__{prefix}@{}__:", self.view.index).as_bytes(), &subject.concat()].concat();
                self.data.journal.push(Record::Message {
                    topic: Topic::Channel,
                    channel: &channel,
                    payload: &payload.concat(),
                });
            }
        };
        publish(Events::SUBKEYSPACE, "subkeyspace", &[key], &[event, b"|", &list]);
        publish(Events::SUBKEYEVENT, "subkeyevent", &[event], &[&counted(key), b"|", &list]);
        // A line break parts the key from the field, so a key that holds one cannot be told.
        for field in fields.iter().filter(|_| !key.contains(&b'\n')) {
            publish(Events::SUBKEYSPACE_ITEM, "subkeyspaceitem", &[key, b"\n", field], &[event]);
        }
        publish(Events::SUBKEYSPACE_EVENT, "subkeyspaceevent", &[event, b"|", key], &[&list]);
    }
}
