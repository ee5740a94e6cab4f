//! FUNCTION: the libraries. They are part of the data, so their changes are logged and saved.

use kiloslot_data::rdb::{self, Fault, ReadOptions};
use kiloslot_lua::{Libraries, Library};
use kiloslot_proto::glob;

use super::prelude::*;
use crate::programs::Author;
use crate::shard::Origin;

pub(super) const HANDLERS: &[(&str, Handler)] = &[
    ("function|load", load),
    ("function|delete", delete),
    ("function|flush", flush),
    ("function|dump", dump),
    ("function|restore", restore),
    ("function|list", list),
    ("function|stats", stats),
];

fn author(engine: &Engine, session: &Session) -> Author {
    if session.kind == Kind::Log { Author::Log } else { Author::Client(engine.shard.data().level()) }
}

fn log_change(engine: &mut Engine, session: &Session, origin: Origin, effect: &[&[u8]]) {
    engine.programs.sweep();
    engine.shard.journal().changes += 1;
    engine.shard.open(origin, session.db, Default::default()).emit(effect);
}
fn load(engine: &mut Engine, Call { session, origin, args, out }: Call) -> Result<()> {
    let replaces = args.len() > 1;
    while args.len() > 1 {
        if !args.flag("REPLACE") {
            return Err(Error::quoting("Unknown option given: ", args.bytes()?, ""));
        }
    }
    let source = args.bytes()?;
    let (name, _) = Library::read_header(source).map_err(Error::with_code)?;
    if !replaces && engine.programs.libraries.contains(&name) {
        return Err(Error::new(format_args!("Library '{name}' already exists")));
    }
    let library = engine.programs.compile_library(source, author(engine, session))?;
    engine.programs.libraries.insert(library).map_err(Error::with_code)?;
    log_change(engine, session, origin, &Vec::from_iter(args.request().args()));
    out.bulk(name);
    Ok(())
}

fn delete(engine: &mut Engine, Call { session, origin, args, out }: Call) -> Result<()> {
    if !engine.programs.libraries.remove(&String::from_utf8_lossy(args.bytes()?)) {
        return Err(Error::fixed("ERR Library not found"));
    }
    log_change(engine, session, origin, &Vec::from_iter(args.request().args()));
    out.ok();
    Ok(())
}

fn flush(engine: &mut Engine, Call { session, origin, args, out }: Call) -> Result<()> {
    if args.len() > 1 {
        return Err(args.unknown_usage());
    }
    super::scripts::flush_mode(args, "ERR FUNCTION FLUSH only supports SYNC|ASYNC option")?;
    engine.programs.libraries = Libraries::default();
    log_change(engine, session, origin, &Vec::from_iter(args.request().args()));
    out.ok();
    Ok(())
}

fn dump(engine: &mut Engine, Call { out, .. }: Call) -> Result<()> {
    out.bulk(engine.programs.dump_libraries());
    Ok(())
}

fn restore(engine: &mut Engine, Call { session, origin, args, out }: Call) -> Result<()> {
    if args.len() > 2 {
        return Err(args.unknown_usage());
    }
    let payload = args.bytes()?;
    let flushes = args.flag("FLUSH");
    let replaces = args.flag("REPLACE");
    if !args.is_empty() && !args.flag("APPEND") {
        return Err(Error::fixed("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE."));
    } else if !rdb::is_sealed(payload) {
        return Err(Error::fixed("ERR DUMP payload version or checksum are wrong"));
    }
    let max_string_bytes = engine.shard.open(origin, session.db, Default::default()).max_string_bytes();
    let options = ReadOptions { max_string_bytes, ..ReadOptions::default() };
    let sources = rdb::restore_functions(payload, options).map_err(|fault| match fault {
        Fault::Corrupt(what) => Error::new(what),
        other => Error::new(other),
    })?;
    let given = engine.programs.compile_libraries(&sources, author(engine, session))?;
    let mut libraries = if flushes { Libraries::default() } else { engine.programs.libraries.clone() };
    if let Some(library) = given.iter().find(|library| libraries.remove(&library.name) && !replaces) {
        return Err(Error::new(format_args!("Library {} already exists", library.name)));
    }
    given.iter().try_for_each(|library| libraries.insert(library.clone())).map_err(Error::with_code)?;
    engine.programs.libraries = libraries;
    // The payload may name a version that a reader of the log would refuse.
    let payload = rdb::dump_functions(&sources, true);
    let request =
        Vec::from_iter([&b"FUNCTION"[..], b"RESTORE", &payload].into_iter().chain(args.request().skip(3).args()));
    log_change(engine, session, origin, &request);
    out.ok();
    Ok(())
}

fn list(engine: &mut Engine, Call { args, out, .. }: Call) -> Result<()> {
    let (mut with_code, mut pattern) = (false, None);
    while let Some(word) = args.peek() {
        if !with_code && args.flag("WITHCODE") {
            with_code = true;
        } else if pattern.is_none() && args.flag("LIBRARYNAME") {
            pattern = Some(args.bytes().map_err(|_| Error::fixed("ERR library name argument was not given"))?);
        } else {
            return Err(Error::quoting("Unknown argument ", word, ""));
        }
    }
    let is_wanted = |name: &str| pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, name.as_bytes()));
    let libraries = engine.programs.libraries.iter().filter(|library| is_wanted(&library.name));
    out.array(libraries.clone().count());
    libraries.for_each(|library| describe(library, with_code, out));
    Ok(())
}

fn describe(library: &Library, with_code: bool, out: &mut Reply) {
    out.map(3 + usize::from(with_code));
    ["library_name", &library.name, "engine", "LUA", "functions"].iter().for_each(|text| out.bulk(text));
    out.array(library.functions.len());
    for function in &library.functions {
        out.map(3);
        ["name", &function.name, "description"].iter().for_each(|text| out.bulk(text));
        out.bulk_or_null(function.description.as_ref());
        out.bulk("flags");
        out.set(function.flags.names().count());
        function.flags.names().for_each(|name| out.simple(name));
    }
    if with_code {
        out.bulk("library_code");
        out.bulk(&library.source);
    }
}

fn stats(engine: &mut Engine, Call { out, .. }: Call) -> Result<()> {
    out.map(2);
    out.bulk("running_script");
    match &engine.scripts.busy {
        None => out.null(),
        Some(busy) if !busy.is_function() => return Err(busy.error()),
        Some(busy) => {
            out.map(3);
            [b"name", busy.program.name(), b"command"].iter().for_each(|text| out.bulk(text));
            out.bulks(busy.request.request().args());
            out.bulk("duration_ms");
            out.count(busy.started.elapsed().as_millis() as usize);
        }
    }
    out.bulk("engines");
    out.map(1);
    out.bulk("LUA");
    out.map(2);
    out.bulk("libraries_count");
    out.count(engine.programs.libraries.iter().len());
    out.bulk("functions_count");
    out.count(engine.programs.libraries.function_count());
    Ok(())
}
