//! Pub/sub and MONITOR. A proxy's link subscribes once for all its clients, and says how many those are.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::Write;

use bytes::Bytes;
use kiloslot_proto::glob;
use kiloslot_proto::link::{Notice, Topic, number};
use kiloslot_proto::resp::Protocol;

use super::Reader;
use super::prelude::*;
use crate::db::Record;
use crate::net::ConnectionId;

pub(super) const HANDLERS: &[(&str, Handler)] = &[
    ("subscribe", |engine, session, args, out| subscribe(engine, session, args, out, Topic::Channel)),
    ("psubscribe", |engine, session, args, out| subscribe(engine, session, args, out, Topic::Pattern)),
    ("ssubscribe", |engine, session, args, out| subscribe(engine, session, args, out, Topic::Shard)),
    ("unsubscribe", |engine, session, args, out| unsubscribe(engine, session, args, out, Topic::Channel)),
    ("punsubscribe", |engine, session, args, out| unsubscribe(engine, session, args, out, Topic::Pattern)),
    ("sunsubscribe", |engine, session, args, out| unsubscribe(engine, session, args, out, Topic::Shard)),
    ("publish", |engine, _, args, out| publish(engine, args, out, Topic::Channel)),
    ("spublish", |engine, _, args, out| publish(engine, args, out, Topic::Shard)),
    ("pubsub|channels", |engine, _, args, out| channels(engine, args, out, Topic::Channel)),
    ("pubsub|shardchannels", |engine, _, args, out| channels(engine, args, out, Topic::Shard)),
    ("pubsub|numsub", |engine, _, args, out| count_subscribers(engine, args, out, Topic::Channel)),
    ("pubsub|shardnumsub", |engine, _, args, out| count_subscribers(engine, args, out, Topic::Shard)),
    ("pubsub|numpat", count_patterns),
    ("monitor", monitor),
    ("ks.sub", subscribe_link),
];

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
fn cost_of(name: &[u8]) -> usize {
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

    fn clients(&self, topic: Topic, name: &[u8]) -> usize {
        self.0[topic as usize].get(name).map_or(0, |listeners| listeners.values().sum())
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

    fn set(&mut self, id: ConnectionId, subscribed: &mut Subscribed, topic: Topic, name: &[u8], clients: usize) {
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

fn confirm(session: &Session, args: &Args, topic: Topic, name: Option<&[u8]>, out: &mut Reply) {
    let count = |topic| session.subscriptions.count(topic);
    out.push(3);
    out.bulk(args.command().name);
    out.bulk_or_null(name);
    out.count(if topic == Topic::Shard { count(topic) } else { count(Topic::Channel) + count(Topic::Pattern) });
}

fn check_listener(session: &Session, args: &Args) -> Result<()> {
    let name = args.command().name.to_uppercase();
    // Redis lets SUBSCRIBE and PSUBSCRIBE into a MULTI block, for the sake of old clients.
    if session.kind != Kind::Client || (session.nested && matches!(name.as_str(), "SSUBSCRIBE" | "MONITOR")) {
        let article = if name == "MONITOR" { "" } else { "a " };
        return Err(Error::new(format_args!("{name} isn't allowed for {article}DENY BLOCKING client")));
    }
    Ok(())
}

fn subscribe(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply, topic: Topic) -> Result<()> {
    check_listener(session, args)?;
    let held = session.subscriptions.0.as_ref().map_or(0, |own| own.bytes);
    if held + { *args }.rest().map(cost_of).sum::<usize>() > engine.config().client_query_buffer_limit {
        return Err(Error::fixed("ERR the subscriptions take more than client-query-buffer-limit"));
    }
    for name in args.rest() {
        engine.subscriptions.set(session.connection, &mut session.subscriptions, topic, name, 1);
        confirm(session, args, topic, Some(name), out);
    }
    Ok(())
}

fn unsubscribe(
    engine: &mut Engine,
    session: &mut Session,
    args: &mut Args,
    out: &mut Reply,
    topic: Topic,
) -> Result<()> {
    let names = if args.is_empty() { session.subscriptions.names(topic) } else { args.rest().map(Vec::from).collect() };
    if names.is_empty() {
        confirm(session, args, topic, None, out);
    }
    for name in names {
        engine.subscriptions.set(session.connection, &mut session.subscriptions, topic, &name, 0);
        confirm(session, args, topic, Some(&name), out);
    }
    Ok(())
}

fn monitor(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    check_listener(session, args)?;
    if !session.subscriptions.is_monitor() {
        engine.subscriptions.set(session.connection, &mut session.subscriptions, Topic::Monitor, b"", 1);
        out.ok();
    }
    Ok(())
}

/// `KS.SUB topic name clients`
fn subscribe_link(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let topic = Topic::parse(args.bytes()?).ok_or(Error::SYNTAX)?;
    let (name, clients) = (args.bytes()?, number::<u32>(args.bytes()?).ok_or(Error::NOT_INTEGER)?);
    let link = engine.clients.get_mut(session.connection).ok_or(Error::fixed("ERR KS.SUB must be sent as a call"))?;
    let name = if topic == Topic::Monitor { b"" } else { name };
    engine.subscriptions.set(session.connection, &mut link.session.subscriptions, topic, name, clients as usize);
    engine.refresh_listeners();
    out.ok();
    Ok(())
}

/// The message leaves when the command, or its block or script, commits.
fn publish(engine: &mut Engine, args: &mut Args, out: &mut Reply, topic: Topic) -> Result<()> {
    let (channel, payload) = (args.bytes()?, args.bytes()?);
    if engine.is_announcing() {
        engine.db.journal.push(Record::Message { topic, channel, payload });
    }
    if !engine.is_grouped() && engine.log.is_read_by(Reader::Replicas) {
        engine.db.emit(&[args.request().arg(0), channel, payload]);
    }
    out.count(engine.subscriptions.reached(topic, channel).flat_map(|(_, _, listeners)| listeners.values()).sum());
    Ok(())
}

fn channels(engine: &mut Engine, args: &mut Args, out: &mut Reply, topic: Topic) -> Result<()> {
    if args.len() > 1 {
        return Err(args.unknown_usage());
    }
    let names = engine.subscriptions.0[topic as usize].keys();
    out.bulks(Vec::from_iter(names.filter(|name| args.peek().is_none_or(|pattern| glob::matches(pattern, name)))));
    Ok(())
}

fn count_subscribers(engine: &mut Engine, args: &mut Args, out: &mut Reply, topic: Topic) -> Result<()> {
    out.array(args.len() * 2);
    for name in args.rest() {
        out.bulk(name);
        out.count(engine.subscriptions.clients(topic, name));
    }
    Ok(())
}

fn count_patterns(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(engine.subscriptions.names(Topic::Pattern));
    Ok(())
}

/// A message as a link gets it (`None`), or a client that speaks this protocol.
fn encode(form: Option<Protocol>, topic: Topic, name: &[u8], channel: &[u8], payload: &[u8]) -> Bytes {
    let mut bytes = Vec::with_capacity(name.len() + channel.len() + payload.len() + 64);
    if form.is_none() {
        Notice::Push.write(&mut bytes);
    }
    let mut out = Reply::new(&mut bytes, form.unwrap_or(Protocol::Resp3));
    let parts: &[&[u8]] = match topic {
        Topic::Channel | Topic::Changes => &[b"message", channel, payload],
        Topic::Shard => &[b"smessage", channel, payload],
        Topic::Pattern => &[b"pmessage", name, channel, payload],
        Topic::Monitor if form.is_none() => &[b"monitor", payload],
        Topic::Monitor => {
            out.simple(payload);
            return bytes.into();
        }
    };
    out.push(parts.len());
    parts.iter().for_each(|part| out.bulk(part));
    bytes.into()
}

impl Engine {
    pub(super) fn deliver(&mut self, topic: Topic, channel: &[u8], payload: &[u8]) {
        for (topic, name, listeners) in self.subscriptions.reached(topic, channel) {
            let mut encoded: [Option<Bytes>; 4] = Default::default();
            for &id in listeners.keys() {
                // One that is running a command while it listens speaks RESP3, or is a monitor.
                let session = self.clients.get_mut(id).map(|connection| &connection.session);
                let form =
                    session.map_or(Some(Protocol::Resp3), |session| (!session.is_link()).then_some(session.protocol));
                let message = &mut encoded[form.map_or(0, |protocol| protocol as usize)];
                self.clients.push(id, message.get_or_insert_with(|| encode(form, topic, name, channel, payload)));
            }
        }
    }

    /// Shows a command to the monitors once it commits. A script calls this for itself, before its own commands.
    #[cold]
    pub fn show_monitors(&mut self, session: &Session, request: Request) {
        if !self.subscriptions.has_monitors() || !self.is_announcing() {
            return;
        }
        let micros = self.clock.unix_nanos() / 1000;
        let mut line = format!("{}.{:06} [{} ", micros / 1_000_000, micros % 1_000_000, session.db).into_bytes();
        line.extend_from_slice(if session.in_script { b"lua" } else { &session.addr });
        line.push(b']');
        for arg in crate::admin::without_secrets(request) {
            line.extend_from_slice(b" \"");
            for &byte in arg {
                let _ = match byte {
                    7 => write!(line, "\\a"),
                    8 => write!(line, "\\b"),
                    b'\'' => write!(line, "'"),
                    _ => write!(line, "{}", byte.escape_ascii()),
                };
            }
            line.push(b'"');
        }
        self.db.journal.push(Record::Message { topic: Topic::Monitor, channel: b"", payload: &line });
    }

    pub(crate) fn unsubscribe_all(&mut self, session: &mut Session) {
        for topic in TOPICS {
            for name in session.subscriptions.names(topic) {
                self.subscriptions.set(session.connection, &mut session.subscriptions, topic, &name, 0);
            }
        }
    }
}
