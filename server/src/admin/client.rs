//! CLIENT: naming, listing, pausing and ending connections.

use std::time::Duration;

use bytes::Bytes;
use kiloslot_proto::client::{self, Class, Filter, Library, Line, Scope};

use super::access::user_name;
use crate::engine::prelude::*;
use crate::engine::{Ending, Replies};
use crate::net::{Connection, ConnectionId};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("client|id", id),
    ("client|getname", getname),
    ("client|setname", setname),
    ("client|setinfo", setinfo),
    ("client|info", info),
    ("client|list", list),
    ("client|kill", kill),
    ("client|unblock", unblock),
    ("client|reply", reply),
    ("client|no-evict", no_evict),
    ("client|no-touch", no_touch),
    ("client|capa", capabilities),
    ("client|import-source", import_source),
    ("client|pause", pause),
    ("client|unpause", unpause),
];

fn id(_: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(session.connection.number as usize);
    Ok(())
}

fn getname(_: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.bulk_or_null(Some(&session.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(_: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    session.name = Bytes::copy_from_slice(client::checked_name(args.bytes()?).map_err(Error::with_code)?);
    out.ok();
    Ok(())
}

fn setinfo(_: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    match client::parse_set_info(&args.request()).map_err(Error::with_code)? {
        Library::Name(name) => session.library.get_or_insert_default().0 = Bytes::copy_from_slice(name),
        Library::Version(version) => session.library.get_or_insert_default().1 = Bytes::copy_from_slice(version),
    }
    out.ok();
    Ok(())
}

/// The connections that match, in the order of their ids. The one that asks is out of the loop, and its buffers are not
/// at hand.
fn select<'a>(engine: &'a Engine, asker: &'a Session, filter: &Filter) -> Vec<(ConnectionId, Line<'a>)> {
    let others = engine.clients.iter().map(|connection| (&connection.session, Some(connection)));
    let others = others.chain(engine.replication.sessions().map(|session| (session, None)));
    let is_out = matches!(asker.kind, Kind::Client | Kind::Shared);
    let mut all = Vec::from_iter(others.chain(is_out.then_some((asker, None))).filter_map(|(session, connection)| {
        let id = session.connection;
        Some((id, filter.matching(id.number, || describe(engine, session, connection))?))
    }));
    all.sort_unstable_by_key(|(id, _)| *id);
    all
}

fn describe<'a>(engine: &Engine, session: &'a Session, connection: Option<&Connection>) -> Line<'a> {
    let flags = Line::flags(&[
        ('S', session.kind == Kind::Replica),
        ('M', session.kind == Kind::Log),
        ('O', session.subscriptions.is_monitor()),
        ('P', session.subscriptions.is_subscriber()),
        ('x', session.multi.is_some()),
        ('b', session.waiting || session.parked),
        ('d', session.watch.is_some_and(|watch| engine.watches.names(watch).is_none())),
        ('c', session.closing),
        ('e', session.no_evict),
        ('T', session.no_touch),
    ]);
    let (tracking_flags, redirect) = engine.tracking.clients.describe(session.connection);
    let seconds_since = |then: i64| (engine.clock.unix_ms() - then).max(0) as u64 / 1000;
    let queued = session.multi.as_ref().map(|block| &block.commands);
    Line {
        id: session.connection.number,
        class: match session.kind {
            Kind::Log => Class::Primary,
            Kind::Replica => Class::Replica,
            _ if session.subscriptions.is_subscriber() => Class::Subscriber,
            _ => Class::Normal,
        },
        addr: session.addr.escape_ascii().to_string(),
        local_addr: session.local_addr.escape_ascii().to_string(),
        descriptor: session.descriptor,
        name: &session.name,
        age_seconds: seconds_since(session.opened_at),
        idle_seconds: seconds_since(session.active_at),
        flags: flags + &tracking_flags,
        db: session.db,
        subscriptions: Line::TOPICS.map(|topic| session.subscriptions.count(topic)),
        block: queued.map(|queued| (queued.len(), queued.iter().map(|(_, request)| request.frame().len()).sum())),
        input_bytes: connection.map_or(0, |it| it.input.len()),
        input_room: connection.map_or(0, |it| it.input.room()),
        output_bytes: connection.map_or(0, |it| it.output.len()),
        fixed_bytes: size_of::<Connection>(),
        last_command: session.last_command,
        user: user_name(session),
        redirect,
        protocol: session.protocol,
        follows_redirects: session.follows_redirects,
        library: session.library.as_ref().map(|library| (&library.0[..], &library.1[..])),
    }
}

/// A connection's line in CLIENT LIST.
pub(super) fn line_of(engine: &Engine, session: &Session) -> String {
    describe(engine, session, None).to_string()
}

fn info(engine: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.verbatim(line_of(engine, session));
    Ok(())
}

fn scope<'a>(engine: &'a Engine, asker: &Session) -> Scope<'a> {
    Scope { asker_id: asker.connection.number, users: engine.access.users(), databases: engine.config().databases }
}

fn list(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let filter = Filter::of_list(&args.request(), &scope(engine, session)).map_err(Error::with_code)?;
    out.verbatim(String::from_iter(select(engine, session, &filter).iter().map(|(_, line)| line.to_string())));
    Ok(())
}

fn kill(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let filter = Filter::of_kill(&args.request(), &scope(engine, session));
    let doomed = Vec::from_iter(select(engine, session, &filter.map_err(Error::with_code)?).iter().map(|(id, _)| *id));
    for &id in &doomed {
        if id == session.connection {
            session.closing = true
        } else {
            engine.kill(id)
        }
        engine.kill_link(id);
    }
    out.raw(Filter::kill_reply(&args.request(), doomed.len()).map_err(Error::with_code)?.as_bytes());
    Ok(())
}

fn unblock(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (number, how) = client::parse_unblock(&args.request()).map_err(Error::with_code)?;
    let blocked = engine.clients.iter().filter(|connection| connection.session.waiting);
    let id = blocked.map(|connection| connection.session.connection).find(|id| id.number as i64 == number);
    let ticket = id.and_then(|id| engine.deferred_of(id).pop());
    out.count(ticket.is_some_and(|ticket| engine.end_deferred(ticket, Ending::Cancelled(how))).into());
    Ok(())
}

fn reply(_: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    session.replies = match session.replies {
        _ if session.is_link() => return Err(Error::fixed("ERR a link needs its replies")),
        _ if args.flag("ON") => Replies::On,
        Replies::Off if args.flag("SKIP") => Replies::Off,
        _ if args.flag("SKIP") => Replies::SkipNext,
        _ if args.flag("OFF") => Replies::Off,
        _ => return Err(Error::SYNTAX),
    };
    out.ok();
    Ok(())
}

fn no_evict(_: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    session.no_evict = client::parse_switch(&args.request()).map_err(Error::with_code)?;
    out.ok();
    Ok(())
}

fn no_touch(_: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    session.no_touch = client::parse_switch(&args.request()).map_err(Error::with_code)?;
    out.ok();
    Ok(())
}

fn capabilities(_: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    session.follows_redirects |= client::follows_redirects(&args.request());
    out.ok();
    Ok(())
}

fn import_source(_: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    client::check_import_source(&args.request()).map(|()| out.ok()).map_err(Error::with_code)
}

fn pause(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (milliseconds, writes_only) = client::parse_pause(&args.request()).map_err(Error::with_code)?;
    engine.pause(Duration::from_millis(milliseconds), writes_only);
    out.ok();
    Ok(())
}

fn unpause(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    engine.change_gates(|gates| gates.pause = None);
    out.ok();
    Ok(())
}
