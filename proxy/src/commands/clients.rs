//! CLIENT. It sees the clients of this proxy, on all its workers.

use std::os::fd::AsRawFd;

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_proto::client::{self, Class, Filter, Library, Line, Scope, choice};
use kiloslot_proto::resp::{Reply, Request};

use crate::client::{Client, ClientId, Intake, Pause, Replies};
use crate::errand::{Errand, value};
use crate::failure::{Result, SYNTAX};
use crate::worker::{MILLISECOND, SECOND, Worker};

pub fn id(worker: &mut Worker, id: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    out.integer(worker.clients[id].session.id as i64);
    Ok(())
}

pub fn get_name(worker: &mut Worker, id: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    out.bulk_or_null(Some(&worker.clients[id].session.name).filter(|name| !name.is_empty()));
    Ok(())
}

pub fn set_name(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    worker.rename_client(id, client::checked_name(request.arg(2))?);
    out.ok();
    Ok(())
}

pub fn set_info(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    let session = &mut worker.clients[id].session;
    match client::parse_set_info(request)? {
        Library::Name(name) => session.library_name = name.into(),
        Library::Version(version) => session.library_version = version.into(),
    }
    out.ok();
    Ok(())
}

pub fn no_evict(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    worker.clients[id].session.no_evict = client::parse_switch(request)?;
    out.ok();
    Ok(())
}

pub fn no_touch(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    worker.clients[id].session.no_touch = client::parse_switch(request)?;
    worker.forget_speaker(worker.clients[id].session.id);
    out.ok();
    Ok(())
}

pub fn capabilities(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    worker.clients[id].session.follows_redirects |= client::follows_redirects(request);
    out.ok();
    Ok(())
}

pub fn import_source(_: &mut Worker, _: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    Ok(client::check_import_source(request).map(|()| out.ok())?)
}

pub fn reply_mode(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    let modes = [("on", Replies::On), ("off", Replies::Off), ("skip", Replies::SkipNext)];
    let (mode, replies) = (choice(request.arg(2), &modes).ok_or(SYNTAX)?, &mut worker.clients[id].session.replies);
    if mode == Replies::On {
        out.ok();
    }
    if (mode, *replies) != (Replies::SkipNext, Replies::Off) {
        *replies = mode;
    }
    Ok(())
}

pub fn info(worker: &mut Worker, id: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    out.verbatim(worker.describe_client(id).to_string());
    Ok(())
}

fn filter_of(errand: &Errand, parse: fn(&Request, &Scope) -> client::Result<Filter>) -> Result<Filter> {
    let asker_id = errand.session().id;
    let shared = errand.shared();
    let scope = Scope { asker_id, users: &shared.view.load().users, databases: shared.config.databases as usize };
    Ok(parse(&errand.args(), &scope)?)
}

pub async fn list(errand: Errand) -> Result<Bytes> {
    let filter = filter_of(&errand, Filter::of_list)?;
    let describe =
        move |worker: &mut Worker| Vec::from_iter(worker.select(&filter).map(|(_, line)| (line.id, line.to_string())));
    let mut lines = errand.shared().ask_all(describe).await.concat();
    lines.sort_unstable();
    errand.reply(|out| out.verbatim(String::from_iter(lines.into_iter().map(|(_, line)| line))))
}

pub async fn kill(errand: Errand) -> Result<Bytes> {
    let (args, own_id) = (errand.args(), errand.session().id);
    let filter = filter_of(&errand, Filter::of_kill)?;
    let close = move |worker: &mut Worker| {
        let doomed = Vec::from_iter(worker.select(&filter).map(|(id, _)| id));
        let mut confirmations = Vec::new();
        for &id in &doomed {
            if worker.clients[id].session.id == own_id {
                worker.close_intake(id);
            } else {
                worker.disconnect(id);
                confirmations.extend(worker.end_of_wait(id));
            }
            confirmations.extend(worker.unsubscribe_from_all(id));
        }
        (doomed.len(), confirmations)
    };
    let (counts, confirmations): (Vec<_>, Vec<_>) = errand.shared().ask_all(close).await.into_iter().unzip();
    join_all(confirmations.into_iter().flatten()).await;
    Ok(Filter::kill_reply(&args, counts.iter().sum())?.into())
}

pub async fn unblock(errand: Errand) -> Result<Bytes> {
    let (number, how) = client::parse_unblock(&errand.args())?;
    let end_wait = move |worker: &mut Worker| {
        let found = worker.open_clients().find(|(_, client)| client.session.id as i64 == number).map(|(id, _)| id);
        found.filter(|&id| worker.unblock(id, how)).and_then(|id| worker.end_of_wait(id))
    };
    let ended = join_all(errand.shared().ask_all(end_wait).await.into_iter().flatten()).await;
    errand.reply(|out| out.count(ended.len()))
}

pub async fn pause(errand: Errand) -> Result<Bytes> {
    let (milliseconds, writes_only) = client::parse_pause(&errand.args())?;
    let until = errand.worker().now.saturating_add(milliseconds.saturating_mul(MILLISECOND));
    let extend = move |worker: &mut Worker| {
        let old = worker.pause.unwrap_or(Pause { until, writes_only });
        worker.set_pause(Some(Pause { until: until.max(old.until), writes_only: writes_only && old.writes_only }));
    };
    errand.shared().ask_all(extend).await;
    Ok(value::OK)
}

pub async fn unpause(errand: Errand) -> Result<Bytes> {
    errand.shared().ask_all(|worker| worker.set_pause(None)).await;
    Ok(value::OK)
}

impl Worker {
    pub fn rename_client(&mut self, id: ClientId, name: &[u8]) {
        self.clients[id].session.name = name.into();
        self.forget_speaker(self.clients[id].session.id);
    }

    fn open_clients(&self) -> impl Iterator<Item = (ClientId, &Client)> {
        self.clients.iter().filter(|(_, client)| client.intake != Intake::Closed)
    }

    fn select(&self, filter: &Filter) -> impl Iterator<Item = (ClientId, Line<'_>)> {
        let line_of = |id, client: &Client| filter.matching(client.session.id, || self.describe_client(id));
        self.open_clients().filter_map(move |(id, client)| Some((id, line_of(id, client)?)))
    }

    pub fn describe_client(&self, id: ClientId) -> Line<'_> {
        let client = &self.clients[id];
        let (session, socket) = (&client.session, client.socket.as_ref());
        let flags = Line::flags(&[
            ('O', session.is_monitor()),
            ('P', session.is_subscribed()),
            ('x', session.transaction.is_some()),
            ('b', client.is_blocked()),
            ('U', client.peer.is_none()),
            ('e', session.no_evict),
            ('T', session.no_touch),
        ]);
        let (tracking_flags, redirect) = self.tracking.clients.describe(id);
        Line {
            id: session.id,
            class: if session.is_subscribed() { Class::Subscriber } else { Class::Normal },
            addr: client.address(),
            local_addr: socket.and_then(|socket| socket.local_addr()).map_or("unix:0".into(), |addr| addr.to_string()),
            descriptor: socket.map_or(-1, AsRawFd::as_raw_fd),
            name: &session.name,
            age_seconds: (self.now - client.connected_at) / SECOND,
            idle_seconds: (self.now - client.active_at) / SECOND,
            flags: flags + &tracking_flags,
            db: session.db as usize,
            subscriptions: Line::TOPICS.map(|topic| session.names(topic).len()),
            block: session.transaction.as_ref().map(|block| (block.len(), block.bytes)),
            input_bytes: client.input.len(),
            input_room: client.input.room(),
            output_bytes: client.output.len(),
            fixed_bytes: size_of::<Client>(),
            last_command: session.last_command,
            user: session.login.name().as_bytes(),
            redirect,
            protocol: session.protocol,
            follows_redirects: session.follows_redirects,
            library: Some((&session.library_name, &session.library_version)),
        }
    }
}
