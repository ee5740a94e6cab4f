//! What a worker does for other threads.

use kiloslot_proto::client::{Filter, Line};
use tracing::warn;

use super::passes::Worker;
use crate::census;
use crate::clients::Client;
use crate::ids::{ClientId, ClientRef};
use crate::links::Confirmation;
use crate::mail::Message;
use crate::stats::Counter;

impl Worker {
    /// An answer whose asker has gone is dropped.
    pub(super) fn handle(&mut self, message: Message) {
        match message {
            Message::Adopt(accepted, number) => self.adopt(accepted, number),
            Message::FollowView => self.follow_view(),
            Message::Drain => self.start_draining(),
            Message::Sync(answer) => _ = answer.send(()),
            Message::Stats(answer) => _ = answer.send(self.stats.snapshot()),
            Message::ResetStats => self.stats.reset(),
            Message::Monitor => self.dispatcher.traffic().show(),
            Message::Pause(pause) => {
                self.dispatcher.gates().pause(pause);
                self.tick_soon();
                self.clients.wake_all();
            }
            Message::Busy(client, error) => self.dispatcher.gates().set_busy(client, error),
            Message::HasWritesOut { asker, answer } => {
                let mut others = self.clients.iter().filter(|client| client.session.number() != asker).map(Client::id);
                _ = answer.send(others.any(|id| self.scheduler.has_write(id) && !self.tasks.is_blocked(id)));
            }
            Message::Count(answer) => _ = answer.send(self.figures()),
            Message::FindClient(number, answer) => _ = answer.send(self.find(number)),
            Message::ListClients(filter, answer) => {
                _ = answer.send(self.select(&filter).map(|(_, line)| (line.id, line.to_string())).collect());
            }
            Message::TakeCensus(query, answer) => {
                let is_slowed = |client: &Client| self.dispatcher.rate_limiter.holds_back(client.id());
                _ = answer.send(self.census.take(&query, &self.clients, is_slowed, self.clock.now()));
            }
            Message::Disconnect(number, answer) => {
                let found = self.find(number).map(|client| census::describe(&self.clients[client.id]));
                self.kill(&Filter::of_id(number), 0);
                _ = answer.send(found);
            }
            Message::KillClients { filter, asker, answer } => _ = answer.send(self.kill(&filter, asker)),
            Message::Unblock(number, how, answer) => {
                let unblocked = self.find(number).filter(|client| self.tasks.unblock(client.id, how, &mut self.links));
                _ = answer.send(unblocked.and_then(|client| self.tasks.end_of_wait(client.id)));
            }
            Message::MeasureClients(answer) => _ = answer.send(self.measure_clients()),
            Message::Evict(victim) => self.evict(victim),
            Message::Invalidate { reader, target, keys } => {
                self.pushes.tracking().redirect(reader, target, &keys, &mut self.clients);
            }
            Message::RedirectBroken { reader, target } => {
                self.pushes.tracking_mut().break_redirect(reader, target, &mut self.clients);
            }
        }
    }

    fn find(&self, number: u64) -> Option<ClientRef> {
        let client = self.clients.open().find(|client| client.session.number() == number)?;
        Some(ClientRef { worker: self.index, id: client.id(), number })
    }

    fn select(&self, filter: &Filter) -> impl Iterator<Item = (ClientId, Line<'_>)> {
        self.clients.open().filter_map(move |client: &Client| {
            let id = client.id();
            let line = || self.describe(client);
            Some((id, filter.matching(client.session.number(), line)?))
        })
    }

    fn describe<'a>(&self, client: &'a Client) -> Line<'a> {
        let id = client.id();
        let line = client.describe(self.clock.now(), self.tasks.is_blocked(id), self.pushes.tracking().describe(id));
        Line { thread: self.index, input_bytes: line.input_bytes + self.tasks.request_bytes(id), ..line }
    }

    /// Gives their number, and the confirmations that servers have let go of them.
    fn kill(&mut self, filter: &Filter, asker: u64) -> (usize, Vec<Confirmation>) {
        let (doomed, mut confirmations) = (Vec::from_iter(self.select(filter).map(|(id, _)| id)), Vec::new());
        for &id in &doomed {
            if self.clients[id].session.number() == asker {
                self.clients[id].close_intake();
            } else {
                self.clients.disconnect(id);
                confirmations.extend(self.tasks.end_of_wait(id));
            }
            confirmations.extend(self.pushes.forget(&mut self.clients[id], &mut self.links));
        }
        (doomed.len(), confirmations)
    }

    fn measure_clients(&mut self) -> Vec<(usize, ClientRef)> {
        let measured = self.clients.iter_mut().map(|client| {
            let (id, number) = (client.id(), client.session.number());
            (client.measure(self.scheduler.bytes(id)).0, ClientRef { worker: self.index, id, number })
        });
        measured.filter(|(bytes, _)| *bytes > 0).collect()
    }

    fn evict(&mut self, victim: ClientRef) {
        let Some(client) = self.clients.get(victim) else { return };
        let (bytes, _) = client.measure(self.scheduler.bytes(victim.id));
        warn!("closing client {}: its {bytes} bytes pass maxmemory-clients", client.session.address());
        self.stats.count(Counter::EvictedClients, 1);
        self.clients.disconnect(victim.id);
    }
}
