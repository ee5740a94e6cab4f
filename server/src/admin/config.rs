//! CONFIG.

use kiloslot_proto::acl::Users;
use kiloslot_proto::topology::Level;

use crate::config::{Config, Directive};
use crate::engine::prelude::*;

pub const HANDLERS: &[(&str, Handler)] =
    &[("config|get", get), ("config|set", set), ("config|rewrite", rewrite), ("config|resetstat", reset_stats)];

fn get(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let found = engine.config().matching(args.rest());
    out.map(found.len());
    found.iter().flat_map(|(name, value)| [name, value]).for_each(|text| out.bulk(text));
    Ok(())
}

fn set(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let words = Vec::from_iter(args.rest());
    let (changes, []) = words.as_chunks() else { return Err(Error::SYNTAX) };
    let changed = engine.config().changed(changes, session.from_this_machine && !session.is_link());
    let config = changed.map_err(Error::with_code)?;
    // A proxy asks one server, and then stores the change for all of them.
    let mut named = changes.iter().filter_map(|[name, _]| Directive::find(name));
    if let Some(directive) = named.find(|directive| config.needs_second_level(directive))
        && session.is_link()
        && engine.db.level < Level::SECOND
    {
        return Err(Error::with_code(engine.db.level.refusal(format_args!("this value of {}", directive.name))));
    }
    engine.set_config(config).map_err(Error::with_code)?;
    out.ok();
    Ok(())
}

fn rewrite(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    let mut config = Config::clone(engine.config());
    if config.aclfile.is_none() && !engine.is_grouped() {
        let mut implied = Users::default();
        implied.require_password(config.requirepass.as_deref().unwrap_or_default().as_bytes());
        let users = engine.access.users().iter().filter(|user| *user != implied.default_user());
        let lines = users.map(|user| format!("{} {}", user.name(), user.describe()));
        config.users = lines.map(|line| line.split(' ').map(Into::into).collect()).collect();
    }
    config.rewrite().map_err(Error::with_code)?;
    out.ok();
    Ok(())
}

fn reset_stats(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    engine.reset_stats();
    out.ok();
    Ok(())
}
