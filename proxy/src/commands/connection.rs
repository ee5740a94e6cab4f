//! What clients send on connecting.

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_proto::client::Hello;
use kiloslot_proto::commands;
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{Reply, Request};

use crate::client::{ClientId, Session};
use crate::errand::{Errand, value};
use crate::failure::{NOT_AN_INTEGER, Result};
use crate::subscriptions::Confirmations;
use crate::worker::Worker;

pub fn describe(_: &mut Worker, _: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    commands::describe(commands::resolve_public(request)?, request, out);
    Ok(())
}

pub fn ping(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    match request.get(1) {
        _ if request.len() > 2 => return Err("ERR wrong number of arguments for 'ping' command".into()),
        message if worker.clients[id].session.is_subscribed() && !out.is_resp3() => {
            out.bulks([b"pong", message.unwrap_or_default()]);
        }
        Some(message) => out.bulk(message),
        None => out.raw(b"+PONG\r\n"),
    }
    Ok(())
}

pub fn echo(_: &mut Worker, _: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    out.bulk(request.arg(1));
    Ok(())
}

pub fn hello(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    let hello = Hello::parse(request, out.protocol())?;
    if let Some((user, password)) = hello.login {
        worker.log_in(id, request, user, password)?;
    } else if !worker.clients[id].session.login.is_authenticated {
        return Err(kiloslot_proto::acl::NO_AUTH_IN_HELLO.into());
    }
    if let Some(name) = hello.name {
        worker.rename_client(id, name);
    }
    let (mode, session) = (worker.shared.config.redis_mode(), &mut worker.clients[id].session);
    session.protocol = hello.protocol;
    hello.reply(out, session.id, mode, "master");
    Ok(())
}

pub fn select(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    worker.clients[id].session.db = database(request.arg(1), worker.view.limits.databases)?;
    out.ok();
    Ok(())
}

pub fn database(argument: &[u8], databases: u32) -> Result<u32> {
    let number = parse_integer(argument).ok_or(NOT_AN_INTEGER)?;
    let number = i32::try_from(number)
        .map_err(|_| "ERR value is out of range, value must between -2147483648 and 2147483647")?;
    Ok(u32::try_from(number).ok().filter(|&db| db < databases).ok_or("ERR DB index is out of range")?)
}

pub async fn reset(errand: Errand) -> Result<Bytes> {
    let confirmations = {
        let (mut worker, id) = (errand.worker(), errand.client);
        let confirmations = worker.forget_session(id);
        worker.rename_client(id, b"");
        let session = &mut worker.clients[id].session;
        let old = std::mem::replace(session, Session::new(session.id));
        (session.library_name, session.library_version) = (old.library_name, old.library_version);
        (session.last_command, session.written) = (old.last_command, old.written);
        worker.log_out(id);
        confirmations
    };
    join_all(confirmations).await;
    errand.reply(|out| out.simple("RESET"))
}

pub async fn quit(errand: Errand) -> Result<Bytes> {
    errand.worker().close_intake(errand.client);
    let confirmations = errand.worker().forget_session(errand.client);
    join_all(confirmations).await;
    Ok(value::OK)
}

impl Worker {
    /// Ends all that servers keep for a client.
    pub fn forget_session(&mut self, id: ClientId) -> Confirmations {
        self.discard_transaction(id);
        self.stop_tracking(id);
        self.unsubscribe_from_all(id)
    }
}
