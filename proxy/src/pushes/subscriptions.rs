//! Who listens to what. A worker subscribes at every server, replicas included, so that a promotion leaves no gap.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use bytes::Bytes;
use kiloslot_proto::link::{self, Topic};
use kiloslot_proto::resp::OwnedRequest;
use tokio::sync::oneshot;
use tracing::warn;

use crate::clock::{Micros, SECOND};
use crate::ids::{ClientId, LinkId};
use crate::links::{Call, Confirmation, Links, Receipts};
use crate::routes::Routes;
use crate::session::TOPICS;

#[derive(Default)]
pub struct Subscriptions {
    listeners: [HashMap<Bytes, BTreeSet<ClientId>>; TOPICS.len()],
    /// The call links on which messages may have been missed.
    gaps: BTreeMap<LinkId, Gap>,
    routes: Rc<Routes>,
}

#[derive(Clone, Copy)]
enum Gap {
    Open,
    /// The link came back to a server that is said to be a primary. If the topology still says so at this time,
    /// it was not merely behind on a failover.
    Suspected(Micros),
}

impl Subscriptions {
    pub fn set_routes(&mut self, routes: Rc<Routes>) {
        self.routes = routes;
    }

    pub fn is_empty(&self) -> bool {
        self.listeners.iter().all(HashMap::is_empty)
    }

    pub fn listeners(&self, topic: Topic, name: &[u8]) -> impl Iterator<Item = ClientId> {
        self.listeners[topic as usize].get(name).into_iter().flatten().copied()
    }

    /// Gives the primaries' confirmations.
    pub fn add(&mut self, id: ClientId, topic: Topic, name: Bytes, links: &mut Links) -> Vec<Confirmation> {
        self.listeners[topic as usize].entry(name.clone()).or_default().insert(id);
        self.announce(topic, &name, links)
    }

    pub fn remove(&mut self, id: ClientId, topic: Topic, name: &[u8], links: &mut Links) -> Vec<Confirmation> {
        let listeners = &mut self.listeners[topic as usize];
        if listeners.get_mut(name).is_some_and(|clients| clients.remove(&id) && clients.is_empty()) {
            listeners.remove(name);
        }
        if self.is_empty() {
            (self.listeners, self.gaps) = Default::default();
        }
        self.announce(topic, name, links)
    }

    /// Tells every server how many of this worker's clients listen to a name.
    fn announce(&mut self, topic: Topic, name: &[u8], links: &mut Links) -> Vec<Confirmation> {
        let (request, mut confirmations) = (self.request(topic, name), Vec::new());
        for link in self.routes.clone().call_links() {
            let _ = links.prepare(link);
            if links.is_closed(link) {
                self.note_gap(link);
            } else {
                let confirmation = send(link, request.clone(), links);
                confirmations.extend(self.publishes(link, links).then_some(confirmation));
            }
        }
        confirmations
    }

    /// Tells a server that has just been connected to about all subscriptions.
    pub fn announce_all(&self, link: LinkId, links: &mut Links) {
        for topic in TOPICS {
            self.listeners[topic as usize].keys().for_each(|name| drop(send(link, self.request(topic, name), links)));
        }
    }

    fn request(&self, topic: Topic, name: &[u8]) -> OwnedRequest {
        let count = self.listeners[topic as usize].get(name).map_or(0, BTreeSet::len).to_string();
        OwnedRequest::from_args([link::SUB, topic.word().as_bytes(), name, count.as_bytes()])
    }

    /// Whether messages are published at this link's server.
    fn publishes(&self, link: LinkId, links: &Links) -> bool {
        self.routes.owns_slots(links.group(link)) && self.routes.is_to_primary(link, links)
    }

    pub fn note_gap(&mut self, link: LinkId) {
        if !self.is_empty() {
            self.gaps.insert(link, Gap::Open);
        }
    }

    pub fn forget_link(&mut self, link: LinkId) {
        self.gaps.remove(&link);
    }

    /// Keeps a link open to every server. Gives the subscribers, if they may have missed messages.
    pub fn check(&mut self, now: Micros, links: &mut Links) -> BTreeSet<ClientId> {
        if self.is_empty() {
            return BTreeSet::new();
        }
        self.routes.call_links().for_each(|link| _ = links.prepare(link));
        let mut missed = None;
        for (link, gap) in std::mem::take(&mut self.gaps) {
            let next = match gap {
                Gap::Open if !links.is_open(link) && !links.is_cut_off(link) => Gap::Open,
                _ if !self.publishes(link, links) => continue,
                Gap::Open => Gap::Suspected(now + SECOND),
                Gap::Suspected(until) if now < until => gap,
                Gap::Suspected(_) => {
                    missed = Some(link);
                    continue;
                }
            };
            self.gaps.insert(link, next);
        }
        let Some(link) = missed else { return BTreeSet::new() };
        warn!("closing subscribers: they may have missed messages from {}", links.addr(link));
        self.listeners.iter().flat_map(HashMap::values).flatten().copied().collect()
    }
}

fn send(link: LinkId, request: OwnedRequest, links: &mut Links) -> Confirmation {
    let (done, confirmation) = oneshot::channel();
    links.call(link, None, Call { request, deadlines: links.usual_deadlines(), receipts: Receipts::Never, done });
    confirmation
}
