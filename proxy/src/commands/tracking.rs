//! Client-side caching. Each worker remembers what its clients have read, and hears from every server of each key that
//! changes. So no server holds a client's state, and a move or a failover has none to lose.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_proto::commands::{self, Command};
use kiloslot_proto::link::{self, Topic};
use kiloslot_proto::resp::{Protocol, Reply, Request};
use kiloslot_proto::topology::Topology;
use kiloslot_proto::tracking::{self, Options, Tracker};

use crate::client::{ClientId, Intake};
use crate::dispatch::Flow;
use crate::errand::{Errand, value};
use crate::failure::Result;
use crate::worker::Worker;

/// Beyond this many keys, a client that is waiting for replies is told to drop all that it has.
const MOST_DELAYED_KEYS: usize = 10_000;

/// A client of any worker.
#[derive(Clone, Copy)]
pub struct Address {
    worker: usize,
    client: ClientId,
    number: u64,
}

/// `None` stands for all keys.
type Keys = Option<Vec<Bytes>>;

#[derive(Default)]
pub struct Tracking {
    pub clients: Tracker<ClientId, Address>,
    /// News of a change comes by another link than the reply to a read, and may overtake it. Then it waits here, and
    /// the client's next request with it, until that reply has gone.
    delayed: BTreeMap<ClientId, Keys>,
}

/// CLIENT TRACKING. It is answered once every primary has promised its changes.
pub async fn switch(errand: Errand) -> Result<Bytes> {
    let Some(options) = Options::parse(&errand.args())? else {
        errand.worker().stop_tracking(errand.client);
        return Ok(value::OK);
    };
    let target = match options.redirect {
        Some(number) => {
            let (shared, find) = (errand.shared(), move |worker: &mut Worker| worker.address_of(number));
            Some(shared.ask_all(find).await.into_iter().flatten().next().ok_or(tracking::NO_SUCH_TARGET)?)
        }
        None => None,
    };
    let confirmations = {
        let (number, id) = (errand.session().id, errand.client);
        let mut worker = errand.worker();
        worker.tracking.clients.enable(id, number, options, target)?;
        let skips_own_writes = worker.tracking.clients.get(id).is_some_and(|client| client.skips_own_writes());
        let session = &mut worker.clients[id].session;
        (session.is_tracking, session.signs_requests) = (true, skips_own_writes);
        worker.subscribe(id, Topic::Changes, b"")
    };
    join_all(confirmations).await;
    Ok(value::OK)
}

/// CLIENT CACHING, GETREDIR and TRACKINGINFO.
pub fn answer(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    Ok(worker.tracking.clients.answer(id, request, out)?)
}

impl Worker {
    pub fn stop_tracking(&mut self, id: ClientId) {
        let session = &mut self.clients[id].session;
        (session.is_tracking, session.signs_requests) = (false, false);
        self.tracking.clients.disable(id);
        self.tracking.delayed.remove(&id);
        self.unsubscribe(id, Topic::Changes, b"");
    }

    /// Dispatches a request of a client that has tracking on.
    #[cold]
    pub fn dispatch_tracked(&mut self, id: ClientId, request: &Request, shared: Option<&Bytes>) -> Flow {
        self.release_invalidations();
        if self.tracking.delayed.contains_key(&id) {
            return Flow::Wait;
        }
        let command = commands::resolve_public(request).ok();
        if let Some(block) = &self.clients[id].session.transaction
            && command.is_some_and(|command| command.name == "exec")
        {
            for (command, request) in &block.queued {
                self.tracking.clients.note_read(id, command, &request.request());
            }
        }
        let flow = self.dispatch_untracked(id, request, shared);
        if let Some(command) = command.filter(|_| flow == Flow::Taken && self.clients[id].session.transaction.is_none())
        {
            self.note_taken(id, command, request);
        }
        flow
    }

    fn note_taken(&mut self, id: ClientId, command: &Command, request: &Request) {
        // News of a key's changes is not for a user who may not read it.
        let session = &self.clients[id].session;
        if session.login.check(command, request, session.db as usize).is_ok() {
            self.tracking.clients.note_read(id, command, request);
        }
        self.tracking.clients.end_command(id, command);
        let excess = self.tracking.clients.excess(self.view.limits.tracked_keys);
        excess.iter().for_each(|key| self.invalidate(key, 0));
    }

    /// A server's push: `changed <writer> <key>`, or just `changed` for all keys.
    pub fn hear_of_change(&mut self, writer: &[u8], key: Option<&[u8]>) {
        match key {
            Some(key) => self.invalidate(key, link::number(writer).unwrap_or(0)),
            None => self.invalidate_all(),
        }
    }

    /// A failover may undo writes, and the news of a slot's last changes may be lost with its old owner.
    pub fn follow_owners(&mut self, old: &Topology, new: &Topology) {
        let owners = |topology: &Topology| {
            let epoch_of = |group| topology.groups.get(&group).map(|group| group.epoch);
            Vec::from_iter(topology.slots_by_group().into_iter().map(|(group, slots)| (group, slots, epoch_of(group))))
        };
        if !self.tracking.clients.is_empty() && owners(old) != owners(new) {
            self.invalidate_all();
        }
    }

    fn invalidate(&mut self, key: &[u8], writer: u64) {
        for id in self.tracking.clients.changed(key, writer) {
            let delayed = self.tracking.delayed.entry(id).or_insert(Some(Vec::new()));
            delayed.iter_mut().for_each(|keys| keys.push(Bytes::copy_from_slice(key)));
            delayed.take_if(|keys| keys.len() > MOST_DELAYED_KEYS);
        }
    }

    fn invalidate_all(&mut self) {
        self.tracking.delayed.extend(self.tracking.clients.all_changed().into_iter().map(|id| (id, None)));
    }

    /// Sends the news that no reply must precede any more.
    #[inline]
    pub fn release_invalidations(&mut self) {
        if self.tracking.delayed.is_empty() {
            return;
        }
        let is_ready = |&id: &ClientId, _: &mut Keys| self.clients[id].is_settled() || self.clients[id].is_blocked();
        for (id, keys) in Vec::from_iter(self.tracking.delayed.extract_if(.., is_ready)) {
            let Some(tracked) = self.tracking.clients.get(id) else { continue };
            let sender = Address { worker: self.index, client: id, number: self.clients[id].session.id };
            let (target, batches) = (tracked.target, keys.map(|keys| tracked.batches(keys)));
            for keys in batches.map_or(vec![None], |batches| batches.into_iter().map(Some).collect()) {
                match target {
                    None if self.clients[id].session.protocol == Protocol::Resp3 => self.send_invalidation(id, &keys),
                    None => {}
                    Some(target) => {
                        self.shared.workers[target.worker].post(move |worker| worker.redirect(sender, target, &keys));
                    }
                }
            }
        }
    }

    fn redirect(&mut self, sender: Address, target: Address, keys: &Keys) {
        if !self.has(target) {
            return self.shared.workers[sender.worker].post(move |worker| worker.break_redirect(sender, target));
        }
        let session = &self.clients[target.client].session;
        if session.protocol == Protocol::Resp3 || session.is_subscribed() {
            self.send_invalidation(target.client, keys);
        }
    }

    fn break_redirect(&mut self, sender: Address, target: Address) {
        let is_here = self.has(sender);
        let tracked =
            self.tracking.clients.get_mut(sender.client).filter(|it| is_here && it.redirect() == target.number);
        let Some(tracked) = tracked else { return };
        tracked.is_target_gone = true;
        if self.clients[sender.client].session.protocol == Protocol::Resp3 {
            self.send_unasked(sender.client, b"", tracking::broken_redirect(target.number).into());
        }
    }

    fn send_invalidation(&mut self, id: ClientId, keys: &Keys) {
        let message = tracking::invalidation(keys.as_deref(), self.clients[id].session.protocol);
        self.send_unasked(id, b"", message.into());
    }

    fn has(&self, address: Address) -> bool {
        self.clients
            .get(address.client)
            .is_some_and(|it| it.session.id == address.number && it.intake != Intake::Closed)
    }

    fn address_of(&self, number: u64) -> Option<Address> {
        let mut all = self.clients.iter().map(|(client, _)| Address { worker: self.index, client, number });
        all.find(|&address| self.has(address))
    }
}
