//! Who listens to what. A worker subscribes at every server, replicas included, so that a promotion leaves no gap.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use kiloslot_proto::link::{self, LinkKind, Topic};
use kiloslot_proto::resp::OwnedRequest;
use tokio::sync::oneshot;
use tracing::warn;

use crate::client::ClientId;
use crate::errand::value;
use crate::link::{LinkId, Outcome};
use crate::worker::{Micros, SECOND, Worker};

pub const TOPICS: [Topic; 5] = [Topic::Channel, Topic::Pattern, Topic::Shard, Topic::Monitor, Topic::Changes];

#[derive(Default)]
pub struct Subscriptions {
    listeners: [HashMap<Bytes, BTreeSet<ClientId>>; TOPICS.len()],
    /// The call links on which messages may have been missed.
    gaps: HashMap<LinkId, Gap>,
}

#[derive(Clone, Copy)]
enum Gap {
    Open,
    /// The link came back to a server that is said to be a primary. If the topology still says so at this time,
    /// it was not merely behind on a failover.
    Suspected(Micros),
}

impl Subscriptions {
    pub fn is_empty(&self) -> bool {
        self.listeners.iter().all(HashMap::is_empty)
    }

    pub fn note_gap(&mut self, link: LinkId) {
        if !self.is_empty() {
            self.gaps.insert(link, Gap::Open);
        }
    }

    pub fn forget_link(&mut self, link: LinkId) {
        self.gaps.remove(&link);
    }

    fn request(&self, topic: Topic, name: &[u8]) -> OwnedRequest {
        let count = self.listeners[topic as usize].get(name).map_or(0, BTreeSet::len).to_string();
        OwnedRequest::from_args([link::SUB, topic.word().as_bytes(), name, count.as_bytes()])
    }
}

/// Each resolves once a primary has heard of a change, or cannot be told. The command that made the change is answered
/// only then, since the next request may go by another link and overtake it.
pub type Confirmations = Vec<oneshot::Receiver<Outcome>>;

impl Worker {
    pub fn subscribe(&mut self, id: ClientId, topic: Topic, name: &[u8]) -> Confirmations {
        let name = Bytes::copy_from_slice(name);
        if !self.clients[id].session.names_mut(topic).insert(name.clone()) {
            return Vec::new();
        }
        self.shared.monitors.fetch_add(usize::from(topic == Topic::Monitor), Relaxed);
        self.subscriptions.listeners[topic as usize].entry(name.clone()).or_default().insert(id);
        self.announce(topic, &name)
    }

    pub fn unsubscribe(&mut self, id: ClientId, topic: Topic, name: &[u8]) -> Confirmations {
        if !self.clients[id].session.names_mut(topic).remove(name) {
            return Vec::new();
        }
        self.shared.monitors.fetch_sub(usize::from(topic == Topic::Monitor), Relaxed);
        let listeners = &mut self.subscriptions.listeners[topic as usize];
        if listeners.get_mut(name).is_some_and(|clients| clients.remove(&id) && clients.is_empty()) {
            listeners.remove(name);
        }
        if self.subscriptions.is_empty() {
            self.subscriptions = Subscriptions::default();
        }
        self.announce(topic, name)
    }

    pub fn unsubscribe_from_all(&mut self, id: ClientId) -> Confirmations {
        let mut confirmations = Vec::new();
        for topic in TOPICS {
            while let Some(name) = self.clients[id].session.names(topic).first().cloned() {
                confirmations.extend(self.unsubscribe(id, topic, &name));
            }
        }
        confirmations
    }

    /// Tells every server how many of this worker's clients listen to a name.
    fn announce(&mut self, topic: Topic, name: &[u8]) -> Confirmations {
        let (request, mut confirmations) = (self.subscriptions.request(topic, name), Vec::new());
        for link in self.call_links() {
            let _ = self.prepare_link(link);
            if !self.links[link].is_closed() {
                let (_, outcome) = self.send_call(link, &request, self.usual_patience());
                confirmations.extend(self.publishes(link).then_some(outcome));
            } else {
                self.subscriptions.note_gap(link);
            }
        }
        confirmations
    }

    /// Tells a server that has just been connected to about all subscriptions.
    pub fn resubscribe(&mut self, link: LinkId) {
        for topic in TOPICS {
            for name in Vec::from_iter(self.subscriptions.listeners[topic as usize].keys().cloned()) {
                self.send_call(link, &self.subscriptions.request(topic, &name), self.usual_patience());
            }
        }
    }

    fn call_links(&self) -> Vec<LinkId> {
        self.routes.servers.values().map(|links| links.call).collect()
    }

    /// Whether messages are published at this link's server.
    fn publishes(&self, link: LinkId) -> bool {
        let route = self.routes.of_group(self.links[link].group).filter(|route| !route.slots.is_empty());
        route.and_then(|route| route.primary).is_some_and(|primary| primary.call == link)
    }

    /// Keeps a link open to every server, and drops the subscribers if they may have missed messages.
    pub fn check_subscriptions(&mut self) {
        if self.subscriptions.is_empty() {
            return;
        }
        for link in self.call_links() {
            let _ = self.prepare_link(link);
        }
        let mut missed = None;
        for (link, gap) in std::mem::take(&mut self.subscriptions.gaps) {
            let is_back = self.links[link].is_open();
            let next = match gap {
                _ if self.links[link].kind == LinkKind::Shared => continue,
                Gap::Open if !is_back && !self.links[link].is_cut_off(self.now, self.request_timeout) => Gap::Open,
                _ if !self.publishes(link) => continue,
                Gap::Open => Gap::Suspected(self.now + SECOND),
                Gap::Suspected(until) if self.now < until => gap,
                Gap::Suspected(_) => {
                    missed = Some(link);
                    continue;
                }
            };
            self.subscriptions.gaps.insert(link, next);
        }
        if let Some(link) = missed {
            warn!("closing subscribers: they may have missed messages from {}", self.links[link].addr);
            let listeners = self.subscriptions.listeners.iter().flat_map(HashMap::values).flatten();
            BTreeSet::from_iter(listeners.copied()).into_iter().for_each(|id| self.disconnect(id));
        }
    }

    /// Hands a server's push to the clients that it is for.
    pub fn deliver_message(&mut self, push: &Bytes) {
        let mut fields = value::elements(push).map(value::text);
        let (topic, name) = match (fields.next().unwrap_or_default(), fields.next().unwrap_or_default()) {
            (b"message", channel) => (Topic::Channel, channel),
            (b"pmessage", pattern) => (Topic::Pattern, pattern),
            (b"smessage", channel) => (Topic::Shard, channel),
            (b"monitor", line) => return self.deliver_monitor_line(line),
            (b"changed", writer) => return self.hear_of_change(writer, fields.next()),
            _ => return,
        };
        let listeners = std::mem::take(&mut self.subscriptions.listeners[topic as usize]);
        listeners.get(name).into_iter().flatten().for_each(|&id| self.push(id, push));
        self.subscriptions.listeners[topic as usize] = listeners;
    }

    fn deliver_monitor_line(&mut self, line: &[u8]) {
        let line = Bytes::from([line, b"\r\n"].concat());
        for id in Vec::from_iter(self.subscriptions.listeners[Topic::Monitor as usize].values().flatten().copied()) {
            self.send_unasked(id, b"+", line.clone());
        }
    }
}
