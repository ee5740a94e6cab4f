//! What clients send on connecting.

use kiloslot_proto::client::Hello;
use kiloslot_proto::commands;
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::session::parse_database;

use super::access::{log_in, log_out};
use super::handler::Env;
use crate::clients::Client;
use crate::failure::Result;
use crate::links::{Confirmation, Links};
use crate::pushes::Pushes;
pub fn describe(_: &mut Client, _: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    commands::describe(commands::resolve_public(request)?, request, out);
    Ok(())
}

pub fn ping(client: &mut Client, _: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    match request.get(1) {
        _ if request.len() > 2 => return Err("ERR wrong number of arguments for 'ping' command".into()),
        message if client.session.topics.is_subscribed() && !out.is_resp3() => {
            out.bulks([b"pong", message.unwrap_or_default()]);
        }
        Some(message) => out.bulk(message),
        None => out.raw(b"+PONG\r\n"),
    }
    Ok(())
}

pub fn echo(_: &mut Client, _: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    out.bulk(request.arg(1));
    Ok(())
}

pub fn hello(client: &mut Client, env: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    let hello = Hello::parse(request, out.protocol())?;
    if let Some((user, password)) = hello.login {
        log_in(client, env, request, user, password)?;
    } else if !client.session.login().is_authenticated() {
        return Err(kiloslot_proto::acl::NO_AUTH_IN_HELLO.into());
    }
    if let Some(name) = hello.name {
        client.session.set_name(name);
    }
    client.session.protocol = hello.protocol;
    hello.reply(out, client.session.number(), env.process.config.redis_mode(), "master");
    Ok(())
}

pub fn select(client: &mut Client, env: &Env, request: &Request, out: &mut Reply) -> Result<()> {
    client.session.db = parse_database(request.arg(1), env.view.limits.databases as usize)? as u32;
    out.ok();
    Ok(())
}

pub fn reset(
    client: &mut Client,
    env: &Env,
    pushes: &mut Pushes,
    links: &mut Links,
    _: &Request,
    out: &mut Reply,
) -> Result<Vec<Confirmation>> {
    client.session.drop_watches(links);
    let confirmations = pushes.forget(client, links);
    client.session.reset();
    log_out(&mut client.session, env.view, env.process);
    out.simple("RESET");
    Ok(confirmations)
}

pub fn quit(
    client: &mut Client,
    _: &Env,
    pushes: &mut Pushes,
    links: &mut Links,
    _: &Request,
    out: &mut Reply,
) -> Result<Vec<Confirmation>> {
    client.close_intake();
    client.session.drop_watches(links);
    out.ok();
    Ok(pushes.forget(client, links))
}
