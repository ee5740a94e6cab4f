//! Client-side caching, for the server's own clients. A proxy keeps track of its clients itself, and only listens here
//! for the keys that change.

use std::collections::BTreeMap;

use bytes::Bytes;
use kiloslot_data::db::{Journal, Record};
use kiloslot_proto::link::Notice;
use kiloslot_proto::resp::{Protocol, Reply};
use kiloslot_proto::tracking::{self, Tracker};

use crate::audience::{Audience, Recipient};
use crate::ids::ConnectionId;

pub type Trackers = Tracker<ConnectionId, ConnectionId>;

/// One round of telling clients and proxies which keys have changed.
pub struct Invalidation<'a, A> {
    pub trackers: &'a mut Trackers,
    /// The links that listen for changes.
    pub proxies: Vec<ConnectionId>,
    pub audience: &'a mut A,
}

impl<A: Audience> Invalidation<'_, A> {
    /// `writer` is the id of the client that made the changes, or 0.
    pub fn of_journal(mut self, journal: &Journal, writer: u64) {
        if journal.records().any(|record| matches!(record, Record::Slots { .. })) {
            return self.of_all();
        }
        let mut changes = Vec::from_iter(journal.records().filter_map(|record| match record {
            Record::Key { key, changed: true, event: "expired" | "evicted", .. } => Some((key.name, 0)),
            Record::Key { key, changed: true, .. } => Some((key.name, writer)),
            _ => None,
        }));
        changes.dedup();
        changes.iter().for_each(|&(key, writer)| self.tell_proxies(&[writer.to_string().as_bytes(), key]));
        self.of_keys(changes.into_iter());
    }

    /// Any key may have changed.
    pub fn of_all(mut self) {
        self.tell_proxies(&[]);
        self.trackers.all_changed().into_iter().for_each(|id| self.send(id, None));
    }

    /// Tells this server's own clients. Each key comes with its writer.
    pub fn of_keys<'k>(mut self, changes: impl Iterator<Item = (&'k [u8], u64)>) {
        let mut by_client = BTreeMap::<_, Vec<_>>::new();
        for (key, writer) in changes {
            self.trackers.changed(key, writer).into_iter().for_each(|id| by_client.entry(id).or_default().push(key));
        }
        for (id, keys) in by_client {
            let batches = self.trackers.get(id).map(|client| client.batches(keys)).unwrap_or_default();
            batches.iter().for_each(|keys| self.send(id, Some(keys)));
        }
    }

    fn send(&mut self, id: ConnectionId, keys: Option<&[&[u8]]>) {
        let Some((target, redirect)) = self.trackers.get(id).map(|it| (it.target, it.redirect())) else { return };
        match self.audience.recipient(target.unwrap_or(id)) {
            Some(Recipient { protocol, is_subscriber, .. })
                if protocol == Protocol::Resp3 || (is_subscriber && target.is_some()) =>
            {
                self.audience.push(target.unwrap_or(id), &tracking::invalidation(keys, protocol).into());
            }
            None if target.is_some() => {
                self.trackers.get_mut(id).into_iter().for_each(|client| client.is_target_gone = true);
                if self.audience.recipient(id).is_some_and(|client| client.protocol == Protocol::Resp3) {
                    self.audience.push(id, &tracking::broken_redirect(redirect).into());
                }
            }
            _ => {}
        }
    }

    fn tell_proxies(&mut self, fields: &[&[u8]]) {
        if self.proxies.is_empty() {
            return;
        }
        let mut bytes = Vec::new();
        Notice::Push.write(&mut bytes);
        let mut out = Reply::new(&mut bytes, Protocol::Resp3);
        out.push(1 + fields.len());
        [&b"changed"[..]].iter().chain(fields).for_each(|field| out.bulk(field));
        let message = Bytes::from(bytes);
        self.proxies.iter().for_each(|&link| self.audience.push(link, &message));
    }
}
