//! Pub/sub and MONITOR. A proxy's link subscribes once for all its clients, and says how many those are.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bytes::Bytes;
use kiloslot_proto::glob;
use kiloslot_proto::link::{Notice, Topic};
use kiloslot_proto::resp::{Protocol, Reply};

use crate::audience::Audience;
use crate::ids::ConnectionId;
const TOPICS: [Topic; 5] = [Topic::Channel, Topic::Pattern, Topic::Shard, Topic::Monitor, Topic::Changes];

/// For each topic and name, the connections that listen and how many clients each stands for.
#[derive(Default)]
pub struct Subscriptions([HashMap<Vec<u8>, BTreeMap<ConnectionId, usize>>; TOPICS.len()]);

/// What one connection listens to.
#[derive(Default)]
pub struct Subscribed(Option<Box<Names>>);

#[derive(Default)]
struct Names {
    by_topic: [BTreeSet<Vec<u8>>; TOPICS.len()],
    /// The sum of their [`cost_of`].
    bytes: usize,
}

/// About the memory of one subscription, which holds its name twice.
pub(crate) fn cost_of(name: &[u8]) -> usize {
    400 + 2 * name.len()
}

impl Subscriptions {
    /// How many names of a topic have listeners.
    pub fn names(&self, topic: Topic) -> usize {
        self.0[topic as usize].len()
    }

    #[inline]
    pub fn has_monitors(&self) -> bool {
        !self.0[Topic::Monitor as usize].is_empty()
    }

    pub fn listeners(&self, topic: Topic, name: &[u8]) -> Vec<ConnectionId> {
        self.0[topic as usize].get(name).into_iter().flat_map(BTreeMap::keys).copied().collect()
    }

    pub(crate) fn clients(&self, topic: Topic, name: &[u8]) -> usize {
        self.0[topic as usize].get(name).map_or(0, |listeners| listeners.values().sum())
    }

    pub(crate) fn channels(&self, topic: Topic) -> impl Iterator<Item = &Vec<u8>> {
        self.0[topic as usize].keys()
    }

    /// How many clients a message would reach.
    pub(crate) fn receivers(&self, topic: Topic, channel: &[u8]) -> usize {
        self.reached(topic, channel).flat_map(|(_, _, listeners)| listeners.values()).sum()
    }

    pub(crate) fn deliver(&self, topic: Topic, channel: &[u8], payload: &[u8], audience: &mut impl Audience) {
        for (topic, name, listeners) in self.reached(topic, channel) {
            let mut encoded: [Option<Bytes>; 4] = Default::default();
            for &id in listeners.keys() {
                let Some(recipient) = audience.recipient(id) else { continue };
                let form = (!recipient.is_link).then_some(recipient.protocol);
                let message = &mut encoded[form.map_or(0, |protocol| protocol as usize)];
                audience.push(id, message.get_or_insert_with(|| encode(form, topic, name, channel, payload)));
            }
        }
    }

    pub(crate) fn remove_all(&mut self, id: ConnectionId, subscribed: &mut Subscribed) {
        for topic in TOPICS {
            subscribed.names(topic).iter().for_each(|name| self.set(id, subscribed, topic, name, 0));
        }
    }

    /// The subscriptions that a message reaches: to its own channel, then to patterns.
    fn reached(
        &self,
        topic: Topic,
        channel: &[u8],
    ) -> impl Iterator<Item = (Topic, &[u8], &BTreeMap<ConnectionId, usize>)> {
        let named = self.0[topic as usize].get_key_value(channel).map(|(name, listeners)| (topic, name, listeners));
        let patterns = (topic == Topic::Channel).then_some(&self.0[Topic::Pattern as usize]).into_iter().flatten();
        let matching = patterns.filter(move |(pattern, _)| glob::matches(pattern, channel));
        let matching = matching.map(|(pattern, listeners)| (Topic::Pattern, pattern, listeners));
        named.into_iter().chain(matching).map(|(topic, name, listeners)| (topic, name.as_slice(), listeners))
    }

    pub(crate) fn set(
        &mut self,
        id: ConnectionId,
        subscribed: &mut Subscribed,
        topic: Topic,
        name: &[u8],
        clients: usize,
    ) {
        let (all, own) = (&mut self.0[topic as usize], subscribed.0.get_or_insert_default());
        if clients > 0 {
            all.entry(name.to_vec()).or_default().insert(id, clients);
            own.bytes += if own.by_topic[topic as usize].insert(name.to_vec()) { cost_of(name) } else { 0 };
        } else if own.by_topic[topic as usize].remove(name) {
            own.bytes -= cost_of(name);
            if all.get_mut(name).is_some_and(|to| to.remove(&id).is_some() && to.is_empty()) {
                all.remove(name);
            }
        }
        subscribed.0.take_if(|own| own.bytes == 0);
    }
}

impl Subscribed {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn count(&self, topic: Topic) -> usize {
        self.0.as_ref().map_or(0, |own| own.by_topic[topic as usize].len())
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |own| own.bytes)
    }

    pub fn is_monitor(&self) -> bool {
        self.count(Topic::Monitor) > 0
    }

    pub fn is_subscriber(&self) -> bool {
        self.count(Topic::Channel) + self.count(Topic::Pattern) + self.count(Topic::Shard) > 0
    }

    pub fn names(&self, topic: Topic) -> Vec<Vec<u8>> {
        self.0.iter().flat_map(|own| &own.by_topic[topic as usize]).cloned().collect()
    }
}

/// A message as a link gets it (`None`), or a client that speaks this protocol.
fn encode(form: Option<Protocol>, topic: Topic, name: &[u8], channel: &[u8], payload: &[u8]) -> Bytes {
    let mut bytes = Vec::with_capacity(name.len() + channel.len() + payload.len() + 64);
    if form.is_none() {
        Notice::Push.write(&mut bytes);
    }
    let mut out = Reply::new(&mut bytes, form.unwrap_or(Protocol::Resp3));
    let parts: &[&[u8]] = match topic {
        Topic::Channel => &[b"message", channel, payload],
        Topic::Changes => &[b"unread", payload],
        Topic::Shard => &[b"smessage", channel, payload],
        Topic::Pattern => &[b"pmessage", name, channel, payload],
        Topic::Monitor if form.is_none() && name.is_empty() => &[b"monitor", payload],
        Topic::Monitor if form.is_none() => &[b"monitor", payload, name],
        Topic::Monitor => {
            out.simple(payload);
            return bytes.into();
        }
    };
    out.push(parts.len());
    parts.iter().for_each(|part| out.bulk(part));
    bytes.into()
}
