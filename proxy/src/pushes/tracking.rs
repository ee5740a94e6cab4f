//! Client-side caching. Each worker remembers what its clients have read, and hears from every server of each key that
//! changes. So no server holds a client's state, and a move or a failover has none to lose.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use kiloslot_proto::commands::Command;
use kiloslot_proto::resp::{Protocol, Reply, Request};
use kiloslot_proto::topology::Topology;
use kiloslot_proto::tracking::{self, Options, Tracker};

use crate::clients::{Client, Clients, Intake};
use crate::failure::Result;
use crate::ids::{ClientId, ClientRef};
use crate::mail::{Mailboxes, Message};
use crate::session::TrackingMode;

/// Beyond this many keys, a client that is waiting for replies is told to drop all that it has.
const MOST_DELAYED_KEYS: usize = 10_000;

/// `None` stands for all keys.
type ChangedKeys = Option<Vec<Bytes>>;

pub struct Tracking {
    tracker: Tracker<ClientId, ClientRef>,
    /// News of a change comes by another link than the reply to a read, and may overtake it. Then it waits here, and
    /// the client's next request with it, until that reply has gone.
    delayed: BTreeMap<ClientId, ChangedKeys>,
    /// By the number of a client whose last command is a script: the keys that only this script has had tracked.
    scripts: BTreeMap<u64, (ClientId, BTreeSet<Bytes>)>,
    worker: usize,
    workers: Mailboxes,
}

impl Tracking {
    pub(super) fn new(worker: usize, workers: Mailboxes) -> Self {
        Self { tracker: Tracker::default(), delayed: BTreeMap::new(), scripts: BTreeMap::new(), worker, workers }
    }

    pub(super) fn enable(&mut self, client: &mut Client, options: Options, target: Option<ClientRef>) -> Result<()> {
        self.tracker.enable(client.id(), client.session.number(), options, target)?;
        let skips_own_writes = self.tracker.get(client.id()).is_some_and(|tracked| tracked.skips_own_writes());
        client.session.tracking = if skips_own_writes { TrackingMode::NoLoop } else { TrackingMode::On };
        Ok(())
    }

    pub(super) fn disable(&mut self, client: &mut Client) {
        client.session.tracking = TrackingMode::Off;
        self.tracker.disable(client.id());
        self.delayed.remove(&client.id());
        self.scripts.remove(&client.session.number());
    }

    /// CLIENT CACHING, GETREDIR and TRACKINGINFO.
    pub fn answer(&mut self, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
        Ok(self.tracker.answer(id, request, out)?)
    }

    /// The client's letters in CLIENT LIST, and its `redir` field.
    pub fn describe(&self, id: ClientId) -> (String, i64) {
        self.tracker.describe(id)
    }

    /// The fields of INFO.
    pub fn counts(&self) -> [(&'static str, usize); 4] {
        self.tracker.counts()
    }

    /// A command outside any MULTI block has been taken, and is about to be noted.
    pub fn begin_command(&mut self, id: ClientId, number: u64, command: &Command, request: &Request) {
        self.scripts.remove(&number);
        let is_broadcast = self.tracker.get(id).is_some_and(|tracked| tracked.is_broadcast());
        if command.is_script() && !is_broadcast {
            let keys = command.keys(request).map(|key| request.arg(key.position));
            let new = keys.filter(|key| !self.tracker.has_read(id, key)).map(Bytes::copy_from_slice).collect();
            self.scripts.insert(number, (id, new));
        }
    }

    /// The script that the client with this number waits for has read nothing.
    pub(super) fn take_back_script(&mut self, number: u64) {
        let Some((id, keys)) = self.scripts.remove(&number) else { return };
        keys.iter().for_each(|key| self.tracker.forget_read(id, key));
        if let Some(Some(delayed)) = self.delayed.get_mut(&id) {
            delayed.retain(|key| !keys.contains(key));
        }
    }

    pub fn note_read(&mut self, id: ClientId, command: &Command, request: &Request) {
        self.tracker.note_read(id, command, request);
    }

    /// A command outside any MULTI block has been taken. No more than `most_keys` are remembered.
    pub fn end_command(&mut self, id: ClientId, command: &Command, most_keys: usize) {
        self.tracker.end_command(id, command);
        self.trim(most_keys);
    }

    pub fn trim(&mut self, most_keys: usize) {
        self.tracker.excess(most_keys).iter().for_each(|key| self.invalidate(key, 0));
    }

    /// A failover may undo writes, and the news of a slot's last changes may be lost with its old owner.
    pub(super) fn follow_owners(&mut self, old: &Topology, new: &Topology) {
        let owners = |topology: &Topology| {
            let epoch_of = |group| topology.groups.get(&group).map(|group| group.epoch);
            Vec::from_iter(topology.slots_by_group().into_iter().map(|(group, slots)| (group, slots, epoch_of(group))))
        };
        if !self.tracker.is_empty() && owners(old) != owners(new) {
            self.invalidate_all();
        }
    }

    pub(super) fn invalidate(&mut self, key: &[u8], writer: u64) {
        for id in self.tracker.changed(key, writer) {
            let delayed = self.delayed.entry(id).or_insert(Some(Vec::new()));
            delayed.iter_mut().for_each(|keys| keys.push(Bytes::copy_from_slice(key)));
            delayed.take_if(|keys| keys.len() > MOST_DELAYED_KEYS);
        }
    }

    pub(super) fn invalidate_all(&mut self) {
        self.delayed.extend(self.tracker.all_changed().into_iter().map(|id| (id, None)));
    }

    pub fn has_news_for(&self, id: ClientId) -> bool {
        self.delayed.contains_key(&id)
    }

    /// Sends the news of the clients for which no reply must precede it any more.
    #[inline]
    pub fn release(&mut self, clients: &mut Clients, is_ready: impl Fn(ClientId) -> bool) {
        if self.delayed.is_empty() {
            return;
        }
        for id in Vec::from_iter(self.delayed.keys().copied().filter(|&id| is_ready(id))) {
            self.release_to(&mut clients[id]);
            clients.wake(id);
        }
    }

    pub fn release_to(&mut self, client: &mut Client) {
        let id = client.id();
        let (Some(keys), Some(tracked)) = (self.delayed.remove(&id), self.tracker.get(id)) else { return };
        let reader = ClientRef { worker: self.worker, id, number: client.session.number() };
        for keys in keys.map_or(vec![None], |keys| tracked.batches(keys).into_iter().map(Some).collect()) {
            match tracked.target {
                None if client.session.protocol == Protocol::Resp3 => send_invalidation(client, &keys),
                None => {}
                Some(target) => self.workers.post(target.worker, Message::Invalidate { reader, target, keys }),
            }
        }
    }

    /// The target, which is this worker's, gets another client's news.
    pub fn redirect(&self, reader: ClientRef, target: ClientRef, keys: &ChangedKeys, clients: &mut Clients) {
        let Some(client) = clients.get(target).filter(|client| client.intake() != Intake::Closed) else {
            return self.workers.post(reader.worker, Message::RedirectBroken { reader, target });
        };
        if client.session.protocol == Protocol::Resp3 || client.session.topics.is_subscribed() {
            send_invalidation(client, keys);
            clients.wake(target.id);
        }
    }

    pub fn break_redirect(&mut self, reader: ClientRef, target: ClientRef, clients: &mut Clients) {
        let Some(client) = clients.get(reader).filter(|client| client.intake() != Intake::Closed) else { return };
        let Some(tracked) = self.tracker.get_mut(reader.id).filter(|it| it.redirect() == target.number) else { return };
        tracked.is_target_gone = true;
        if client.session.protocol == Protocol::Resp3 {
            client.send_unasked(b"", tracking::broken_redirect(target.number).into());
            clients.wake(reader.id);
        }
    }
}

fn send_invalidation(client: &mut Client, keys: &ChangedKeys) {
    client.send_unasked(b"", tracking::invalidation(keys.as_deref(), client.session.protocol).into());
}
