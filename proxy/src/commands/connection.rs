//! What clients send on connecting.

use kiloslot_proto::commands;
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{Protocol, Reply, Request};

use super::clients::check_name;
use super::info::REDIS_VERSION;
use crate::client::{ClientId, Session};
use crate::failure::{Failure, NOT_AN_INTEGER, Result};
use crate::subscriptions::TOPICS;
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
    let protocol = match request.get(1).map(parse_integer) {
        None => out.protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
        Some(None) => return Err("ERR Protocol version is not an integer or out of range".into()),
    };
    let (mut login, mut name, mut at) = (None, None, 2);
    while at < request.len() {
        if request.arg_is(at, "auth") && at + 2 < request.len() {
            login = Some((request.arg(at + 1), request.arg(at + 2)));
            at += 3;
        } else if request.arg_is(at, "setname") && at + 1 < request.len() {
            name = Some(check_name(request.arg(at + 1))?);
            at += 2;
        } else {
            return Err(Failure::quoting("ERR Syntax error in HELLO option '", request.arg(at), "'"));
        }
    }
    if let Some((user, password)) = login {
        worker.log_in(id, request, user, password)?;
    } else if !worker.clients[id].session.login.is_authenticated {
        return Err(kiloslot_proto::acl::NO_AUTH_IN_HELLO.into());
    }
    if let Some(name) = name {
        worker.rename_client(id, name);
    }
    let (mode, session) = (worker.shared.config.redis_mode(), &mut worker.clients[id].session);
    session.protocol = protocol;
    out.set_protocol(protocol);
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| out.bulk(word));
    out.integer(protocol as i64);
    out.bulk("id");
    out.integer(session.id as i64);
    ["mode", mode, "role", "master", "modules"].iter().for_each(|word| out.bulk(word));
    out.array(0);
    Ok(())
}

pub fn select(worker: &mut Worker, id: ClientId, request: &Request, out: &mut Reply) -> Result<()> {
    worker.clients[id].session.db = database(request.arg(1), worker.shared.config.databases)?;
    out.ok();
    Ok(())
}

pub fn database(argument: &[u8], databases: u32) -> Result<u32> {
    let number = parse_integer(argument).ok_or(NOT_AN_INTEGER)?;
    let number = i32::try_from(number)
        .map_err(|_| "ERR value is out of range, value must between -2147483648 and 2147483647")?;
    Ok(u32::try_from(number).ok().filter(|&db| db < databases).ok_or("ERR DB index is out of range")?)
}

pub fn reset(worker: &mut Worker, id: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    worker.forget_session(id);
    worker.rename_client(id, b"");
    let session = &mut worker.clients[id].session;
    let old = std::mem::replace(session, Session::new(session.id));
    (session.library_name, session.library_version) = (old.library_name, old.library_version);
    (session.last_command, session.written) = (old.last_command, old.written);
    worker.log_out(id);
    out.simple("RESET");
    Ok(())
}

pub fn quit(worker: &mut Worker, id: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    worker.close_intake(id);
    out.ok();
    Ok(())
}

impl Worker {
    /// Ends all that servers keep for a client.
    pub fn forget_session(&mut self, id: ClientId) {
        self.discard_transaction(id);
        self.stop_tracking(id);
        for topic in TOPICS {
            while let Some(name) = self.clients[id].session.names(topic).first().cloned() {
                self.unsubscribe(id, topic, &name);
            }
        }
    }
}
