//! Keeps clients' sessions, the subscriptions and the tracking in step, and hands out what servers push.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use kiloslot_proto::link::{self, Topic};
use kiloslot_proto::topology::Topology;
use kiloslot_proto::tracking::Options;

use super::subscriptions::Subscriptions;
use super::tracking::Tracking;
use crate::clients::{Client, Clients};
use crate::clock::Micros;
use crate::failure::Result;
use crate::ids::ClientRef;
use crate::links::{Confirmation, Event, Links};
use crate::mail::Mailboxes;
use crate::routes::Routes;
use crate::session::TOPICS;
use crate::value;

/// A change gives the primaries' confirmations. The command that made it is answered only after those, since the next
/// request may go by another link and overtake it.
pub struct Pushes {
    subscriptions: Subscriptions,
    tracking: Tracking,
    /// How many clients of the whole proxy run MONITOR.
    monitors: Arc<AtomicUsize>,
}

impl Pushes {
    pub fn new(worker: usize, workers: Mailboxes, monitors: Arc<AtomicUsize>) -> Self {
        Self { subscriptions: Subscriptions::default(), tracking: Tracking::new(worker, workers), monitors }
    }

    pub fn follow(&mut self, routes: Rc<Routes>, old: &Topology, new: &Topology) {
        self.subscriptions.set_routes(routes);
        self.tracking.follow_owners(old, new);
    }

    pub fn has_subscriptions(&self) -> bool {
        !self.subscriptions.is_empty()
    }

    pub fn tracking(&self) -> &Tracking {
        &self.tracking
    }

    #[inline]
    pub fn tracking_mut(&mut self) -> &mut Tracking {
        &mut self.tracking
    }

    pub fn subscribe(
        &mut self,
        client: &mut Client,
        topic: Topic,
        name: &[u8],
        links: &mut Links,
    ) -> Vec<Confirmation> {
        let name = Bytes::copy_from_slice(name);
        if !client.session.topics.names_mut(topic).insert(name.clone()) {
            return Vec::new();
        }
        self.monitors.fetch_add(usize::from(topic == Topic::Monitor), Relaxed);
        self.subscriptions.add(client.id(), topic, name, links)
    }

    pub fn unsubscribe(
        &mut self,
        client: &mut Client,
        topic: Topic,
        name: &[u8],
        links: &mut Links,
    ) -> Vec<Confirmation> {
        if !client.session.topics.names_mut(topic).remove(name) {
            return Vec::new();
        }
        self.monitors.fetch_sub(usize::from(topic == Topic::Monitor), Relaxed);
        self.subscriptions.remove(client.id(), topic, name, links)
    }

    pub fn start_tracking(
        &mut self,
        client: &mut Client,
        options: Options,
        target: Option<ClientRef>,
        links: &mut Links,
    ) -> Result<Vec<Confirmation>> {
        self.tracking.enable(client, options, target)?;
        Ok(self.subscribe(client, Topic::Changes, b"", links))
    }

    pub fn stop_tracking(&mut self, client: &mut Client, links: &mut Links) {
        self.tracking.disable(client);
        self.unsubscribe(client, Topic::Changes, b"", links);
    }

    /// Ends all of a client's pushes.
    pub fn forget(&mut self, client: &mut Client, links: &mut Links) -> Vec<Confirmation> {
        self.stop_tracking(client, links);
        let mut confirmations = Vec::new();
        for topic in TOPICS {
            while let Some(name) = client.session.topics.names(topic).first().cloned() {
                confirmations.extend(self.unsubscribe(client, topic, &name, links));
            }
        }
        confirmations
    }

    /// Acts on the news from links.
    pub fn take_events(&mut self, clients: &mut Clients, links: &mut Links) {
        let events = links.take_events();
        let is_gone = |link| events.iter().any(|event| matches!(event, Event::Removed(id) if *id == link));
        for event in &events {
            match *event {
                Event::Push(ref push) => self.deliver(push, clients),
                Event::Who { wire, request, client } => {
                    let Some(Client { session, .. }) = clients.at(client) else { continue };
                    links.tell_wire(
                        wire,
                        &[link::WHO, request.to_string().as_bytes(), session.address().as_bytes(), session.name()],
                    );
                }
                Event::Connecting(link) if is_gone(link) || links.is_closed(link) => {}
                Event::Connecting(link) => self.subscriptions.announce_all(link, links),
                Event::Closed(link) => self.subscriptions.note_gap(link),
                Event::Removed(link) => self.subscriptions.forget_link(link),
            }
        }
    }

    /// Drops the subscribers if they may have missed messages.
    pub fn check(&mut self, now: Micros, clients: &mut Clients, links: &mut Links) {
        self.take_events(clients, links);
        self.subscriptions.check(now, links).into_iter().for_each(|id| clients.disconnect(id));
    }

    fn deliver(&mut self, push: &Bytes, clients: &mut Clients) {
        let mut fields = value::elements(push).map(value::text);
        let (kind, subject) = (fields.next().unwrap_or_default(), fields.next().unwrap_or_default());
        let topic = match (kind, fields.next()) {
            (b"message", _) => Topic::Channel,
            (b"pmessage", _) => Topic::Pattern,
            (b"smessage", _) => Topic::Shard,
            (b"monitor", name) => return self.deliver_monitor_line(subject, name.unwrap_or_default(), clients),
            (b"unread", _) => return self.tracking.take_back_script(link::number(subject).unwrap_or(0)),
            (b"changed", Some(key)) => return self.tracking.invalidate(key, link::number(subject).unwrap_or(0)),
            (b"changed", None) => return self.tracking.invalidate_all(),
            _ => return,
        };
        for id in self.subscriptions.listeners(topic, subject) {
            clients[id].push(push);
            clients.wake(id);
        }
    }

    fn deliver_monitor_line(&self, line: &[u8], name: &[u8], clients: &mut Clients) {
        let line = Bytes::from([line, b"\r\n"].concat());
        for id in self.subscriptions.listeners(Topic::Monitor, name) {
            clients[id].send_unasked(b"+", line.clone());
            clients.wake(id);
        }
    }
}
