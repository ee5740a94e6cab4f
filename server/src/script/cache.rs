//! SCRIPT: the cache of sources.
//!
//! In a cluster its changes are logged, as they are not in Redis: a failover must not lose what a client has loaded.

use kiloslot_lua::{Scripts, Sha};

use crate::engine::prelude::*;

pub(super) fn load(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let script = engine.script_of(args.bytes()?)?;
    out.bulk(script.sha.as_bytes());
    if engine.scripting.scripts.load(script.clone()) && engine.is_grouped() {
        engine.db.emit(&[b"SCRIPT", b"LOAD", &script.source]);
    }
    session.saw_data = true;
    Ok(())
}

pub(super) fn exists(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.array(args.len());
    for sha in args.rest().map(Sha::parse) {
        out.count(sha.is_some_and(|sha| engine.scripting.scripts.get(&sha).is_some()).into());
    }
    Ok(())
}

pub(super) fn flush(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    super::flush_mode(args, "ERR SCRIPT FLUSH only support SYNC|ASYNC option")?;
    engine.scripting.scripts = Scripts::default();
    engine.interpreter().sweep();
    if engine.is_grouped() {
        engine.db.emit(&[b"SCRIPT", b"FLUSH"]);
    }
    out.ok();
    Ok(())
}

pub(super) fn debug(_: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    match args.request().get(3) {
        Some(_) if args.len() > 2 => return Err(args.wrong_count()),
        Some(name) if !name.eq_ignore_ascii_case(b"lua") => {
            let name = name[..name.len().min(128)].escape_ascii();
            return Err(Error::new(format_args!("No scripting engine found with name '{name}' to enable debug")));
        }
        _ => {}
    }
    if args.flag("YES") || args.flag("SYNC") {
        return Err(Error::fixed(
            "ERR there is no Lua debugger, since it forks the server; step through on a real Redis",
        ));
    } else if !args.flag("NO") {
        return Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO"));
    }
    out.ok();
    Ok(())
}

pub(super) fn show(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let script = Sha::parse(args.bytes()?).and_then(|sha| engine.scripting.scripts.get(&sha));
    out.bulk(&script.ok_or(Error::fixed("NOSCRIPT No matching script."))?.source);
    Ok(())
}

/// `KS.SCRIPT sha1`
pub(super) fn source(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let script = Sha::parse(args.bytes()?).and_then(|sha| engine.scripting.scripts.get(&sha));
    out.bulk_or_null(script.map(|script| &script.source));
    Ok(())
}
