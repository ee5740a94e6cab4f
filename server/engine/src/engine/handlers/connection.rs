//! What a client says about its own connection.

use bytes::Bytes;
use kiloslot_proto::client::Hello;
use kiloslot_proto::resp::Protocol;
use kiloslot_proto::session::{Replies, parse_database};

use super::prelude::*;

pub(super) const HANDLERS: &[(&str, Handler)] = &[
    ("ping", ping),
    ("echo", echo),
    ("select", select),
    ("hello", hello),
    ("reset", reset),
    ("quit", quit),
    ("time", time),
    ("readonly", read_only),
];

fn ping(_: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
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

fn echo(_: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
    out.bulk(args.bytes()?);
    Ok(())
}

fn select(engine: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    session.db = parse_database(args.bytes()?, engine.config().databases).map_err(Error::fixed)?;
    out.ok();
    Ok(())
}

fn hello(engine: &mut Engine, mut call: Call) -> Result<()> {
    let request = call.args.request();
    let hello = Hello::parse(&request, call.session.protocol).map_err(Error::with_code)?;
    hello.login.map_or(Ok(()), |(user, password)| super::acl::log_in(engine, &mut call, user, password))?;
    let Call { session, out, .. } = call;
    if !session.authenticated {
        return Err(Error::fixed(kiloslot_proto::acl::NO_AUTH_IN_HELLO));
    }
    session.name = hello.name.map_or_else(|| session.name.clone(), Bytes::copy_from_slice);
    session.protocol = hello.protocol;
    hello.reply(
        out,
        session.connection.number,
        "standalone",
        if engine.shard.gates().replica { "replica" } else { "master" },
    );
    Ok(())
}

fn reset(engine: &mut Engine, Call { session, out, .. }: Call) -> Result<()> {
    if session.kind != Kind::Client {
        return Err(Error::fixed("ERR can only reset normal client connections"));
    }
    engine.close_session(session);
    (session.db, session.protocol, session.replies, session.no_evict) = (0, Protocol::Resp2, Replies::On, false);
    (session.user, session.name, session.no_touch) = Default::default();
    engine.open_session(session);
    out.simple("RESET");
    Ok(())
}

fn quit(_: &mut Engine, Call { session, out, .. }: Call) -> Result<()> {
    session.closing = true;
    out.ok();
    Ok(())
}

fn time(engine: &mut Engine, Call { out, .. }: Call) -> Result<()> {
    let micros = engine.shard.clock_mut().read() / 1000;
    out.array(2);
    out.bulk_integer(micros / 1_000_000);
    out.bulk_integer(micros % 1_000_000);
    Ok(())
}

fn read_only(_: &mut Engine, Call { session, out, .. }: Call) -> Result<()> {
    if !session.is_link() {
        return Err(Error::fixed("ERR This instance has cluster support disabled"));
    }
    session.reads_replica = true;
    out.ok();
    Ok(())
}
