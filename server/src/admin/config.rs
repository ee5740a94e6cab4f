//! CONFIG.

use kiloslot_proto::acl::Users;
use kiloslot_proto::topology::Level;

use kiloslot_data::config::{Config, Directive};
use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::{Call, Engine};
pub fn get(engine: &Engine, Call { args, out, .. }: Call) -> Result<()> {
    let found = engine.config().matching(args.rest());
    out.map(found.len());
    found.iter().flat_map(|(name, value)| [name, value]).for_each(|text| out.bulk(text));
    Ok(())
}

/// The settings that CONFIG SET asks for.
pub fn changed(engine: &Engine, Call { session, args, .. }: &mut Call) -> Result<Config> {
    let words = Vec::from_iter(args.rest());
    let (changes, []) = words.as_chunks() else { return Err(Error::SYNTAX) };
    let changed = engine.config().changed(changes, session.from_this_machine && !session.is_link());
    let config = changed.map_err(Error::with_code)?;
    // A proxy asks one server, and then stores the change for all of them.
    let mut named = changes.iter().filter_map(|[name, _]| Directive::find(name));
    if let Some(directive) = named.find(|directive| config.needs_second_level(directive))
        && session.is_link()
        && engine.shard.data().level() < Level::SECOND
    {
        return Err(Error::with_code(
            engine.shard.data().level().refusal(format_args!("this value of {}", directive.name)),
        ));
    }
    Ok(config)
}

pub fn rewrite(engine: &Engine, Call { out, .. }: Call) -> Result<()> {
    let mut config = Config::clone(engine.config());
    if config.aclfile.is_none() && !engine.shard.is_grouped() {
        let mut implied = Users::default();
        implied.require_password(config.requirepass.as_deref().unwrap_or_default().as_bytes());
        let users = engine.access().users().iter().filter(|user| *user != implied.default_user());
        let lines = users.map(|user| format!("{} {}", user.name(), user.describe()));
        config.users = lines.map(|line| line.split(' ').map(Into::into).collect()).collect();
    }
    config.rewrite().map_err(Error::with_code)?;
    out.ok();
    Ok(())
}
