//! What a client says about its own connection.

use bytes::Bytes;
use kiloslot_proto::client::Hello;
use kiloslot_proto::resp::Protocol;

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
    let request = args.request();
    let hello = Hello::parse(&request, session.protocol).map_err(Error::with_code)?;
    hello.login.map_or(Ok(()), |(user, password)| engine.log_in(session, request, user, password))?;
    if !session.authenticated {
        return Err(Error::fixed(kiloslot_proto::acl::NO_AUTH_IN_HELLO));
    }
    session.name = hello.name.map_or_else(|| session.name.clone(), Bytes::copy_from_slice);
    session.protocol = hello.protocol;
    hello.reply(out, session.connection.number, "standalone", if engine.gates.replica { "replica" } else { "master" });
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
    (session.user, session.name, session.no_touch) = Default::default();
    crate::engine::hooks::connected(engine, session);
    out.simple("RESET");
    Ok(())
}

fn quit(_: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    session.closing = true;
    out.ok();
    Ok(())
}
