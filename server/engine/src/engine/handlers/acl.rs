//! AUTH and ACL.

use std::path::PathBuf;

use kiloslot_proto::acl::{self, DEFAULT_USER, Edit, Place, Refused, Users};

use super::prelude::*;
use crate::access::{USERS_ARE_THE_CLUSTERS, configured_users};
use crate::shard::Event;

pub(super) const HANDLERS: &[(&str, Handler)] = &[
    ("auth", auth),
    ("acl|cat", answer),
    ("acl|dryrun", answer),
    ("acl|genpass", answer),
    ("acl|getuser", answer),
    ("acl|list", answer),
    ("acl|log", answer),
    ("acl|users", answer),
    ("acl|whoami", answer),
    ("acl|setuser", edit),
    ("acl|deluser", edit),
    ("acl|load", load),
    ("acl|save", save),
];

/// For AUTH and HELLO.
pub(super) fn log_in(engine: &mut Engine, call: &mut Call, name: &[u8], password: &[u8]) -> Result<()> {
    if !engine.access.log_in(call.session, name, password) {
        let place = if call.origin.is_nested() { Place::Multi } else { Place::TopLevel };
        engine.log_refusal(call.session, Refused::login(name, &call.args.request(), place));
        return Err(Error::fixed(acl::WRONG_PASSWORD));
    }
    Ok(())
}

fn auth(engine: &mut Engine, mut call: Call) -> Result<()> {
    let args = &mut *call.args;
    if args.len() == 1 && engine.access.users().default_user().needs_no_password() {
        return Err(Error::fixed(acl::NO_PASSWORD_SET));
    }
    let (name, password) = (if args.len() > 1 { args.bytes()? } else { DEFAULT_USER.as_bytes() }, args.bytes()?);
    args.finish()?;
    log_in(engine, &mut call, name, password).map(|()| call.out.ok())
}

fn answer(engine: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    engine.access.answer(session, args.command(), args.request(), out);
    Ok(())
}

fn edit(engine: &mut Engine, Call { session, args, out, .. }: Call) -> Result<()> {
    let mut users = engine.access.users().clone();
    let edit = Edit::apply(&mut users, &args.request()).map_err(Error::with_code)?;
    replace_users(engine, session, users)?;
    edit.write_to(out);
    Ok(())
}

fn replace_users(engine: &mut Engine, session: &mut Session, users: Users) -> Result<()> {
    if engine.shard.is_grouped() {
        return Err(Error::new(USERS_ARE_THE_CLUSTERS));
    }
    engine.set_users(users);
    session.closing |= !engine.access.may_stay(session);
    Ok(())
}

fn file_of(engine: &Engine) -> Result<PathBuf> {
    engine.config().aclfile.as_ref().map(|name| engine.config().path(name)).ok_or(Error::fixed(
            "ERR This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL \
             SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order \
             to store users in the Redis configuration.",
    ))
}

fn load(engine: &mut Engine, Call { session, out, .. }: Call) -> Result<()> {
    file_of(engine)?;
    let users = configured_users(engine.config())
        .map_err(|error| Error::new(format_args!("{error:#}; no user has changed")))?;
    replace_users(engine, session, users)?;
    // The file may have changed any password, so all but `default` log in again.
    engine.shard.outbox_mut().push(Event::UsersChanged { logs_out: true });
    session.closing |= session.user.is_some();
    out.ok();
    Ok(())
}

fn save(engine: &mut Engine, Call { out, .. }: Call) -> Result<()> {
    let text = String::from_iter(engine.access.users().lines().map(|line| line + "\n"));
    kiloslot_data::config::replace_file(&file_of(engine)?, &text)
        .map_err(|error| Error::new(format_args!("{error:#}")))?;
    out.ok();
    Ok(())
}
