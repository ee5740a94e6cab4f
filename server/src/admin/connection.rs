//! What a client says about its own connection.

use kiloslot_proto::resp::Protocol;

use super::REDIS_VERSION;
use super::client::checked_name;
use crate::engine::Replies;
use crate::engine::prelude::*;

pub const HANDLERS: &[(&str, Handler)] =
    &[("ping", ping), ("echo", echo), ("select", select), ("hello", hello), ("reset", reset), ("quit", quit)];

fn ping(_: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    match args.peek() {
        _ if args.len() > 1 => return Err(args.wrong_count()),
        text if session.subscriptions.is_subscriber() && !out.is_resp3() => {
            out.bulks([b"pong", text.unwrap_or_default()])
        }
        Some(text) => out.bulk(text),
        None => out.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(_: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.bulk(args.bytes()?);
    Ok(())
}

fn select(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    session.db = engine.db.database_number(args.small_integer()?)?;
    out.ok();
    Ok(())
}

fn hello(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let not_a_version = |_| Error::fixed("ERR Protocol version is not an integer or out of range");
    let protocol = match args.peek().map(|_| args.integer()).transpose().map_err(not_a_version)? {
        None => session.protocol,
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        Some(_) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
    };
    let (mut login, mut name) = (None, None);
    while let Some(option) = args.peek() {
        if args.option("AUTH", 2) {
            login = Some((args.bytes()?, args.bytes()?));
        } else if args.option("SETNAME", 1) {
            name = Some(checked_name(args.bytes()?)?);
        } else {
            return Err(Error::quoting("Syntax error in HELLO option '", option, "'"));
        }
    }
    login.map_or(Ok(()), |(user, password)| engine.log_in(session, args.request(), user, password))?;
    if !session.authenticated {
        return Err(Error::fixed(kiloslot_proto::acl::NO_AUTH_IN_HELLO));
    }
    session.name = name.unwrap_or_else(|| session.name.clone());
    session.protocol = protocol;
    out.set_protocol(protocol);
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| out.bulk(word));
    out.count(protocol as usize);
    out.bulk("id");
    out.count(session.connection.number as usize);
    let role = if engine.gates.replica { "replica" } else { "master" };
    ["mode", "standalone", "role", role, "modules"].iter().for_each(|word| out.bulk(word));
    out.array(0);
    Ok(())
}

fn reset(engine: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    if session.kind != Kind::Client {
        return Err(Error::fixed("ERR can only reset normal client connections"));
    }
    engine.discard(session);
    engine.unsubscribe_all(session);
    engine.tracking.clients.disable(session.connection);
    (session.db, session.protocol, session.replies, session.no_evict) = (0, Protocol::Resp2, Replies::On, false);
    (session.user, session.name) = Default::default();
    crate::engine::hooks::connected(engine, session);
    out.simple("RESET");
    Ok(())
}

fn quit(_: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    session.closing = true;
    out.ok();
    Ok(())
}
