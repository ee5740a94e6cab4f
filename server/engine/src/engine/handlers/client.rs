//! What a client says of itself with CLIENT, and CLIENT PAUSE.

use std::time::Duration;

use bytes::Bytes;
use kiloslot_proto::client::{self, Library};
use kiloslot_proto::tracking::{self, Options};

use super::prelude::*;
use crate::engine::describe_client;
use crate::ids::ConnectionId;

pub(super) const HANDLERS: &[(&str, Handler)] = &[
    ("client|id", id),
    ("client|getname", getname),
    ("client|setname", setname),
    ("client|setinfo", setinfo),
    ("client|info", info),
    ("client|reply", reply),
    ("client|no-evict", no_evict),
    ("client|no-touch", no_touch),
    ("client|capa", capabilities),
    ("client|import-source", import_source),
    ("client|pause", pause),
    ("client|unpause", unpause),
    ("client|caching", answer_on_tracking),
    ("client|getredir", answer_on_tracking),
    ("client|trackinginfo", answer_on_tracking),
];

fn id(_: &mut Engine, Call { session, out, .. }: Call) -> Result<()> {
    out.count(session.connection.number as usize);
    Ok(())
}

fn getname(_: &mut Engine, Call { session, out, .. }: Call) -> Result<()> {
    out.bulk_or_null(Some(&session.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(_: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    session.name = Bytes::copy_from_slice(client::checked_name(args.bytes()?).map_err(Error::with_code)?);
    out.ok();
    Ok(())
}

fn setinfo(_: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    match client::parse_set_info(&args.request()).map_err(Error::with_code)? {
        Library::Name(name) => session.library.get_or_insert_default().0 = Bytes::copy_from_slice(name),
        Library::Version(version) => session.library.get_or_insert_default().1 = Bytes::copy_from_slice(version),
    }
    out.ok();
    Ok(())
}

fn info(engine: &mut Engine, Call { session, out, .. }: Call) -> Result<()> {
    out.verbatim(describe_client(engine, session).to_string());
    Ok(())
}

fn reply(_: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    if session.is_link() {
        return Err(Error::fixed("ERR a link needs its replies"));
    }
    session.replies.set(args.bytes()?).map_err(Error::fixed)?;
    out.ok();
    Ok(())
}

fn no_evict(_: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    session.no_evict = client::parse_switch(&args.request()).map_err(Error::with_code)?;
    out.ok();
    Ok(())
}

fn no_touch(_: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    session.no_touch = client::parse_switch(&args.request()).map_err(Error::with_code)?;
    out.ok();
    Ok(())
}

fn capabilities(_: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    session.follows_redirects |= client::follows_redirects(&args.request());
    out.ok();
    Ok(())
}

fn import_source(_: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
    client::check_import_source(&args.request()).map(|()| out.ok()).map_err(Error::with_code)
}

fn pause(engine: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
    let (milliseconds, writes_only) = client::parse_pause(&args.request()).map_err(Error::with_code)?;
    engine.shard.pause(Duration::from_millis(milliseconds), writes_only);
    out.ok();
    Ok(())
}

fn unpause(engine: &mut Engine, Call { out, .. }: Call) -> Result<()> {
    engine.shard.change_gates(|gates| gates.pause = None);
    out.ok();
    Ok(())
}

fn answer_on_tracking(engine: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    engine.trackers.answer(session.connection, &args.request(), out).map_err(Error::fixed)
}

/// CLIENT TRACKING. `others` are the connections that it may redirect to.
pub fn switch_tracking(
    engine: &mut Engine,
    others: impl Iterator<Item = ConnectionId>,
    Call { session, args, out, .. }: Call,
) -> Result<()> {
    let id = session.connection;
    match Options::parse(&args.request()).map_err(Error::fixed)? {
        _ if session.kind != Kind::Client => return Err(Error::fixed("ERR a link cannot track keys")),
        None => engine.trackers.disable(id),
        Some(options) => {
            let all = others.chain([id]);
            let find = |number| { all }.find(|id| id.number == number).ok_or(Error::fixed(tracking::NO_SUCH_TARGET));
            let target = options.redirect.map(find).transpose()?;
            engine.trackers.enable(id, id.number, options, target).map_err(Error::with_code)?;
        }
    }
    engine.review_tracking();
    out.ok();
    Ok(())
}
