//! Client-side caching, for the server's own clients. A proxy keeps track of its clients itself, and only listens here
//! for the keys that change.

use std::collections::BTreeMap;

use bytes::Bytes;
use kiloslot_proto::commands::Command;
use kiloslot_proto::link::{Notice, Topic};
use kiloslot_proto::resp::Protocol;
use kiloslot_proto::tracking::{self, Options, Tracker};

use super::info::Info;
use crate::db::{Journal, Record};
use crate::engine::prelude::*;
use crate::net::ConnectionId;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("client|tracking", switch),
    ("client|caching", answer),
    ("client|getredir", answer),
    ("client|trackinginfo", answer),
];

#[derive(Default)]
pub struct Tracking {
    pub clients: Tracker<ConnectionId, ConnectionId>,
    /// The id of the client whose changes are being committed; 0 if they are nobody's.
    pub writer: u64,
    /// How the last client that ran a command can be told, since its session is out of reach while it runs.
    running: (ConnectionId, Protocol),
}

fn switch(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let id = session.connection;
    match Options::parse(&args.request()).map_err(Error::fixed)? {
        _ if session.kind != Kind::Client => return Err(Error::fixed("ERR a link cannot track keys")),
        None => engine.tracking.clients.disable(id),
        Some(options) => {
            let all = engine.clients.iter().map(|connection| connection.session.connection).chain([id]);
            let find = |number| { all }.find(|id| id.number == number).ok_or(Error::fixed(tracking::NO_SUCH_TARGET));
            let target = options.redirect.map(find).transpose()?;
            engine.tracking.clients.enable(id, id.number, options, target).map_err(Error::with_code)?;
        }
    }
    engine.refresh_listeners();
    out.ok();
    Ok(())
}

fn answer(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    engine.tracking.clients.answer(session.connection, &args.request(), out).map_err(Error::fixed)
}

pub fn section(engine: &Engine, info: &mut Info) {
    let [_, keys, prefixes] = engine.tracking.clients.counts();
    info.field("tracking_total_keys", keys);
    info.field("tracking_total_prefixes", prefixes);
}

impl Engine {
    /// Whether anybody wants to hear of changed keys.
    #[inline]
    pub fn is_tracking(&self) -> bool {
        !self.tracking.clients.is_empty() || self.subscriptions.names(Topic::Changes) > 0
    }

    /// A command has run, while some client has tracking on.
    #[cold]
    pub(crate) fn track_command(&mut self, session: &Session, command: &Command, request: Request) {
        self.tracking.running = (session.connection, session.protocol);
        self.tracking.clients.note_read(session.connection, command, &request);
        if !session.nested && session.multi.is_none() {
            self.tracking.clients.end_command(session.connection, command);
        }
        let excess = self.tracking.clients.excess(self.db.config.tracking_table_max_keys);
        self.invalidate(excess.iter().map(|key| (&key[..], 0)));
    }

    /// Tells of what has been committed.
    #[cold]
    pub(crate) fn track_changes(&mut self, journal: &Journal) {
        let writer = std::mem::take(&mut self.tracking.writer);
        if journal.records().any(|record| matches!(record, Record::Slots { .. })) {
            return self.invalidate_all();
        }
        let mut changes = Vec::from_iter(journal.records().filter_map(|record| match record {
            Record::Key { key, changed: true, event: "expired" | "evicted", .. } => Some((key.name, 0)),
            Record::Key { key, changed: true, .. } => Some((key.name, writer)),
            _ => None,
        }));
        changes.dedup();
        changes.iter().for_each(|&(key, writer)| self.tell_proxies(&[writer.to_string().as_bytes(), key]));
        self.invalidate(changes.into_iter());
    }

    /// Any key may have changed.
    pub(crate) fn invalidate_all(&mut self) {
        self.tell_proxies(&[]);
        self.tracking.clients.all_changed().into_iter().for_each(|id| self.send_invalidation(id, None));
    }

    fn invalidate<'a>(&mut self, changes: impl Iterator<Item = (&'a [u8], u64)>) {
        let mut by_client = BTreeMap::<_, Vec<_>>::new();
        for (key, writer) in changes {
            self.tracking
                .clients
                .changed(key, writer)
                .into_iter()
                .for_each(|id| by_client.entry(id).or_default().push(key));
        }
        for (id, keys) in by_client {
            let batches = self.tracking.clients.get(id).map(|client| client.batches(keys)).unwrap_or_default();
            batches.iter().for_each(|keys| self.send_invalidation(id, Some(keys)));
        }
    }

    fn send_invalidation(&mut self, id: ConnectionId, keys: Option<&[&[u8]]>) {
        let Some((target, redirect)) = self.tracking.clients.get(id).map(|it| (it.target, it.redirect())) else {
            return;
        };
        match self.manner_of(target.unwrap_or(id)) {
            Some((protocol, is_subscriber)) if protocol == Protocol::Resp3 || (is_subscriber && target.is_some()) => {
                self.clients.push(target.unwrap_or(id), &tracking::invalidation(keys, protocol).into());
            }
            None if target.is_some() => {
                self.tracking.clients.get_mut(id).into_iter().for_each(|client| client.is_target_gone = true);
                if matches!(self.manner_of(id), Some((Protocol::Resp3, _))) {
                    self.clients.push(id, &tracking::broken_redirect(redirect).into());
                }
            }
            _ => {}
        }
    }

    /// A connection's protocol and whether it is a subscriber, unless it is gone.
    fn manner_of(&mut self, id: ConnectionId) -> Option<(Protocol, bool)> {
        let (running, protocol) = self.tracking.running;
        let is_running = id == running && self.clients.contains(id);
        let session = self.clients.get_mut(id).map(|connection| &connection.session);
        session.map(|it| (it.protocol, it.subscriptions.is_subscriber())).or(is_running.then_some((protocol, false)))
    }

    fn tell_proxies(&mut self, fields: &[&[u8]]) {
        let links = if self.is_announcing() { self.subscriptions.listeners(Topic::Changes, b"") } else { Vec::new() };
        if links.is_empty() {
            return;
        }
        let mut bytes = Vec::new();
        Notice::Push.write(&mut bytes);
        let mut out = Reply::new(&mut bytes, Protocol::Resp3);
        out.push(1 + fields.len());
        [&b"changed"[..]].iter().chain(fields).for_each(|field| out.bulk(field));
        let message = Bytes::from(bytes);
        links.into_iter().for_each(|link| self.clients.push(link, &message));
    }
}
