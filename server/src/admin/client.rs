//! CLIENT: naming, listing, pausing and ending connections.

use std::fmt::Write;
use std::time::Duration;

use bytes::Bytes;
use kiloslot_proto::link::{Cancel, Topic};

use super::access::user_name;
use crate::engine::prelude::*;
use crate::engine::{Ending, Replies};
use crate::net::Connection;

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
    ("client|pause", pause),
    ("client|unpause", unpause),
];

fn is_printable(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_graphic)
}

pub(super) fn checked_name(name: &[u8]) -> Result<Bytes> {
    const BAD: Error = Error::fixed("ERR Client names cannot contain spaces, newlines or special characters.");
    is_printable(name).then(|| Bytes::copy_from_slice(name)).ok_or(BAD)
}

fn id(_: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(session.connection.number as usize);
    Ok(())
}

fn getname(_: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.bulk_or_null(Some(&session.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(_: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    session.name = checked_name(args.bytes()?)?;
    out.ok();
    Ok(())
}

/// Libraries send this on connecting. Redis 7.0's CLIENT LIST has no place for it, so it is checked and not kept.
fn setinfo(_: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let attribute = args.peek().unwrap_or_default();
    if !args.flag("LIB-NAME") && !args.flag("LIB-VER") {
        return Err(Error::quoting("Unrecognized option '", attribute, "'"));
    } else if !is_printable(args.bytes()?) {
        return Err(Error::quoting("", attribute, " cannot contain spaces, newlines or special characters."));
    }
    out.ok();
    Ok(())
}

/// Every connection in the order of its id. The one that asks is out of the loop, and its buffers are not at hand.
fn everyone<'a>(engine: &'a Engine, asker: &'a Session) -> Vec<(&'a Session, Option<&'a Connection>)> {
    let others = engine.clients.iter().map(|connection| (&connection.session, Some(connection)));
    let others = others.chain(engine.replication.sessions().map(|session| (session, None)));
    let is_out = matches!(asker.kind, Kind::Client | Kind::Shared);
    let mut all = Vec::from_iter(others.chain(is_out.then_some((asker, None))));
    all.sort_unstable_by_key(|(session, _)| session.connection);
    all
}

fn describe(engine: &Engine, session: &Session, connection: Option<&Connection>, text: &mut String) {
    let flags = [
        (session.kind == Kind::Replica, 'S'),
        (session.kind == Kind::Log, 'M'),
        (session.subscriptions.is_monitor(), 'O'),
        (session.subscriptions.is_subscriber(), 'P'),
        (session.multi.is_some(), 'x'),
        (session.waiting || session.parked, 'b'),
        (session.watch.is_some_and(|watch| engine.watches.names(watch).is_none()), 'd'),
        (session.closing, 'c'),
        (session.no_evict, 'e'),
    ];
    let flags = String::from_iter(flags.iter().filter(|(is_set, _)| *is_set).map(|(_, letter)| letter));
    let (tracking_flags, redirect) = engine.tracking.clients.describe(session.connection);
    let flags = flags + &tracking_flags;
    let seconds_since = |then| (engine.clock.unix_ms() - then) / 1000;
    let (input, room, output) = connection.map_or((0, 0, 0), |it| (it.input.len(), it.input.room(), it.output.len()));
    let queued =
        session.multi.iter().flat_map(|block| &block.commands).map(|(_, request)| request.frame().len()).sum::<usize>();
    let subscribed = |topic| session.subscriptions.count(topic);
    let _ = writeln!(
        text,
        "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} ssub={} multi={} \
         qbuf={input} qbuf-free={room} argv-mem=0 multi-mem={queued} rbs=0 rbp=0 obl=0 oll=0 omem={output} tot-mem={} \
         events={} cmd={} user={} redir={redirect} resp={}",
        session.connection.number,
        session.addr.escape_ascii(),
        session.local_addr.escape_ascii(),
        session.descriptor,
        String::from_utf8_lossy(&session.name),
        seconds_since(session.opened_at),
        seconds_since(session.active_at),
        if flags.is_empty() { "N" } else { &flags },
        session.db,
        subscribed(Topic::Channel),
        subscribed(Topic::Pattern),
        subscribed(Topic::Shard),
        session.multi.as_ref().map_or(-1, |block| block.commands.len() as i64),
        size_of::<Connection>() + input + room + queued + output,
        if output > 0 { "rw" } else { "r" },
        session.last_command.map_or("NULL", |command| command.name),
        user_name(session).escape_ascii(),
        session.protocol as u8,
    );
}

/// A connection's line in CLIENT LIST.
pub(super) fn line_of(engine: &Engine, session: &Session) -> String {
    let mut text = String::new();
    describe(engine, session, None, &mut text);
    text
}

fn info(engine: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.verbatim(line_of(engine, session));
    Ok(())
}

type Filter<'a> = Box<dyn Fn(&Session) -> bool + 'a>;
type Field = fn(&Session) -> &[u8];

fn type_filter(args: &mut Args) -> Result<Filter<'static>> {
    let name = args.bytes()?;
    match name.to_ascii_lowercase().as_slice() {
        b"normal" => {
            Ok(Box::new(|it| !it.subscriptions.is_subscriber() && !matches!(it.kind, Kind::Log | Kind::Replica)))
        }
        b"pubsub" => Ok(Box::new(|session| session.subscriptions.is_subscriber())),
        b"master" => Ok(Box::new(|session| session.kind == Kind::Log)),
        b"replica" | b"slave" => Ok(Box::new(|session| session.kind == Kind::Replica)),
        _ => Err(Error::quoting("Unknown client type '", name, "'")),
    }
}

fn list(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let filter: Filter = if args.len() == 2 && args.flag("TYPE") {
        type_filter(args)?
    } else if args.option("ID", 1) {
        let ids = args.rest().map(kiloslot_proto::number::parse_integer).collect::<Option<Vec<_>>>();
        let ids = ids.ok_or(Error::fixed("ERR Invalid client ID"))?;
        Box::new(move |session| ids.contains(&(session.connection.number as i64)))
    } else {
        args.finish()?;
        Box::new(|_| true)
    };
    let mut text = String::new();
    for (session, connection) in everyone(engine, session).into_iter().filter(|(session, _)| filter(session)) {
        describe(engine, session, connection, &mut text);
    }
    out.verbatim(text);
    Ok(())
}

fn kill_filter<'a>(engine: &Engine, args: &mut Args<'a>) -> Result<Filter<'a>> {
    if args.option("ID", 1) {
        let id = args.integer_or(1..=i64::MAX, Error::fixed("ERR client-id should be greater than 0"))?;
        return Ok(Box::new(move |session| session.connection.number == id as u64));
    } else if args.option("TYPE", 1) {
        return type_filter(args);
    }
    let fields: [(&str, Field); 3] =
        [("ADDR", |session| &session.addr), ("LADDR", |session| &session.local_addr), ("USER", user_name)];
    let (word, field) = fields.into_iter().find(|(word, _)| args.option(word, 1)).ok_or(Error::SYNTAX)?;
    let wanted = args.bytes()?;
    if word == "USER" && engine.access.users().get(wanted).is_none() {
        return Err(Error::quoting("No such user '", wanted, "'"));
    }
    Ok(Box::new(move |session| field(session) == wanted))
}

fn kill(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (is_old_form, mut filters) = (args.len() == 1, Vec::<Filter>::new());
    let mut spares_asker = !is_old_form;
    if is_old_form {
        let addr = args.bytes()?;
        filters.push(Box::new(move |session| session.addr == addr));
    }
    while !args.is_empty() {
        if args.option("SKIPME", 1) {
            spares_asker = yes_or_no(args, "YES", "NO")?;
        } else {
            filters.push(kill_filter(engine, args)?);
        }
    }
    let all = everyone(engine, session).into_iter().map(|(session, _)| session);
    let matching = all.filter(|session| filters.iter().all(|filter| filter(session))).map(|session| session.connection);
    let doomed = Vec::from_iter(matching.filter(|&id| !(spares_asker && id == session.connection)));
    for &id in &doomed {
        if id == session.connection {
            session.closing = true
        } else {
            engine.kill(id)
        }
        engine.kill_link(id);
    }
    match doomed.len() {
        0 if is_old_form => return Err(Error::fixed("ERR No such client")),
        _ if is_old_form => out.ok(),
        count => out.count(count),
    }
    Ok(())
}

fn yes_or_no(args: &mut Args, yes: &str, no: &str) -> Result<bool> {
    [(yes, true), (no, false)]
        .into_iter()
        .find(|(word, _)| args.flag(word))
        .map(|(_, answer)| answer)
        .ok_or(Error::SYNTAX)
}

fn unblock(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if args.len() > 2 {
        return Err(args.unknown_usage());
    }
    let how = args.request().get(3).map_or(Some(Cancel::Timeout), Cancel::parse);
    let how = how.ok_or(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?;
    let number = args.integer()?;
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

/// Clients are never evicted, so the flag only shows in CLIENT LIST.
fn no_evict(_: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    session.no_evict = yes_or_no(args, "ON", "OFF")?;
    out.ok();
    Ok(())
}

fn pause(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if args.len() > 2 {
        return Err(args.unknown_usage());
    }
    let milliseconds = args.integer().map_err(|_| Error::fixed("ERR timeout is not an integer or out of range"));
    let bad_mode = |_| Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL");
    let writes_only = !args.is_empty() && yes_or_no(args, "WRITE", "ALL").map_err(bad_mode)?;
    engine.pause(crate::args::timeout_of(milliseconds?)?.unwrap_or(Duration::ZERO), writes_only);
    out.ok();
    Ok(())
}

fn unpause(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    engine.change_gates(|gates| gates.pause = None);
    out.ok();
    Ok(())
}
