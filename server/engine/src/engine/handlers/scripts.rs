//! SCRIPT: the cache of sources.
//!
//! In a cluster its changes are logged, as they are not in Redis: a failover must not lose what a client has loaded.

use kiloslot_lua::{Scripts, Sha};

use super::prelude::*;

pub(super) const HANDLERS: &[(&str, Handler)] = &[
    ("script|load", load),
    ("script|exists", exists),
    ("script|flush", flush),
    ("script|debug", debug),
    ("script|show", show),
    ("ks.script", source),
];

fn load(engine: &mut Engine, Call { session, origin, args, out }: Call) -> Result<()> {
    let script = engine.programs.script_of(args.bytes()?)?;
    out.bulk(script.sha.as_bytes());
    if engine.programs.scripts.load(script.clone()) && engine.shard.is_grouped() {
        engine.shard.open(origin, session.db, Default::default()).emit(&[b"SCRIPT", b"LOAD", &script.source]);
    }
    session.saw_data = true;
    Ok(())
}

fn exists(engine: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
    out.array(args.len());
    for sha in args.rest().map(Sha::parse) {
        out.count(sha.is_some_and(|sha| engine.programs.scripts.get(&sha).is_some()).into());
    }
    Ok(())
}

fn flush(engine: &mut Engine, Call { session, origin, args, out }: Call) -> Result<()> {
    flush_mode(args, "ERR SCRIPT FLUSH only support SYNC|ASYNC option")?;
    engine.programs.scripts = Scripts::default();
    engine.programs.sweep();
    if engine.shard.is_grouped() {
        engine.shard.open(origin, session.db, Default::default()).emit(&[b"SCRIPT", b"FLUSH"]);
    }
    out.ok();
    Ok(())
}

fn debug(_: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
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

fn show(engine: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
    let script = Sha::parse(args.bytes()?).and_then(|sha| engine.programs.scripts.get(&sha));
    out.bulk(&script.ok_or(Error::fixed("NOSCRIPT No matching script."))?.source);
    Ok(())
}

/// `KS.SCRIPT sha1`
fn source(engine: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
    let script = Sha::parse(args.bytes()?).and_then(|sha| engine.programs.scripts.get(&sha));
    out.bulk_or_null(script.map(|script| &script.source));
    Ok(())
}

/// The argument of SCRIPT FLUSH and FUNCTION FLUSH. Both ways free at once here.
pub(super) fn flush_mode(args: &mut Args, error: &'static str) -> Result<()> {
    let _ = args.flag("SYNC") || args.flag("ASYNC");
    args.finish().map_err(|_| Error::fixed(error))
}
