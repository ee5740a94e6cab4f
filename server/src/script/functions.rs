//! FUNCTION: the libraries. They are part of the data, so their changes are logged and saved.

use std::sync::Arc;
use std::time::Duration;

use kiloslot_lua::{Libraries, Library};
use kiloslot_proto::glob;

use crate::engine::prelude::*;
use crate::rdb::{self, Fault, ReadOptions};

const LOAD_TIMEOUT: Duration = Duration::from_millis(500);

impl Engine {
    pub(super) fn compile_libraries(&mut self, sources: &[Vec<u8>], timeout: Option<Duration>) -> Result<Libraries> {
        let mut libraries = Libraries::default();
        for source in sources {
            let library = self.load_library(source, timeout)?;
            if libraries.contains(&library.name) {
                return Err(Error::new(format_args!("Library '{}' already exists", library.name)));
            }
            libraries.insert(library).map_err(Error::with_code)?;
        }
        Ok(libraries)
    }

    /// A client's library, which has a timeout, enters the log. So every server of the cluster must be able to load it.
    fn load_library(&mut self, source: &[u8], timeout: Option<Duration>) -> Result<Arc<Library>> {
        let library = self.interpreter().load_library(source, timeout).map_err(Error::with_code)?;
        if timeout.is_some()
            && let Err(refusal) = self.db.needs_second_level("a library that uses Valkey's names while it loads")
            && !self.interpreter().loads_at_first_level(source, timeout)
        {
            return Err(refusal);
        }
        Ok(library)
    }

    fn libraries_changed(&mut self, effect: &[&[u8]]) {
        self.interpreter().sweep();
        self.db.journal.changes += 1;
        self.db.emit(effect);
    }
}

/// What a log holds has been loaded once, and must not fail on a slower machine.
fn timeout_for(session: &Session) -> Option<Duration> {
    (session.kind != Kind::Log).then_some(LOAD_TIMEOUT)
}

pub(super) fn load(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let replaces = args.len() > 1;
    while args.len() > 1 {
        if !args.flag("REPLACE") {
            return Err(Error::quoting("Unknown option given: ", args.bytes()?, ""));
        }
    }
    let source = args.bytes()?;
    let (name, _) = Library::read_header(source).map_err(Error::with_code)?;
    if !replaces && engine.scripting.libraries.contains(&name) {
        return Err(Error::new(format_args!("Library '{name}' already exists")));
    }
    let library = engine.load_library(source, timeout_for(session))?;
    engine.scripting.libraries.insert(library).map_err(Error::with_code)?;
    engine.libraries_changed(&Vec::from_iter(args.request().args()));
    out.bulk(name);
    Ok(())
}

pub(super) fn delete(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if !engine.scripting.libraries.remove(&String::from_utf8_lossy(args.bytes()?)) {
        return Err(Error::fixed("ERR Library not found"));
    }
    engine.libraries_changed(&Vec::from_iter(args.request().args()));
    out.ok();
    Ok(())
}

pub(super) fn flush(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if args.len() > 1 {
        return Err(args.unknown_usage());
    }
    super::flush_mode(args, "ERR FUNCTION FLUSH only supports SYNC|ASYNC option")?;
    engine.scripting.libraries = Libraries::default();
    engine.libraries_changed(&Vec::from_iter(args.request().args()));
    out.ok();
    Ok(())
}

pub(super) fn dump(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.bulk(engine.dump_libraries());
    Ok(())
}

impl Engine {
    /// The payload for FUNCTION RESTORE. The same libraries give the same bytes.
    pub(super) fn dump_libraries(&self) -> Vec<u8> {
        rdb::dump_functions(self.scripting.libraries.iter().map(|library| &library.source), true)
    }
}

pub(super) fn restore(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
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
    let options = ReadOptions { max_string_bytes: engine.db.max_string_bytes(), ..ReadOptions::default() };
    let sources = rdb::restore_functions(payload, options).map_err(|fault| match fault {
        Fault::Corrupt(what) => Error::new(what),
        other => Error::new(other),
    })?;
    let given = engine.compile_libraries(&sources, timeout_for(session))?;
    let mut libraries = if flushes { Libraries::default() } else { engine.scripting.libraries.clone() };
    if let Some(library) = given.iter().find(|library| libraries.remove(&library.name) && !replaces) {
        return Err(Error::new(format_args!("Library {} already exists", library.name)));
    }
    given.iter().try_for_each(|library| libraries.insert(library.clone())).map_err(Error::with_code)?;
    engine.scripting.libraries = libraries;
    // The payload may name a version that a reader of the log would refuse.
    let payload = rdb::dump_functions(&sources, true);
    let request =
        Vec::from_iter([&b"FUNCTION"[..], b"RESTORE", &payload].into_iter().chain(args.request().skip(3).args()));
    engine.libraries_changed(&request);
    out.ok();
    Ok(())
}

pub(super) fn list(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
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
    let libraries = engine.scripting.libraries.iter().filter(|library| is_wanted(&library.name));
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

pub(super) fn stats(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.map(2);
    out.bulk("running_script");
    match &engine.scripting.busy {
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
    out.count(engine.scripting.libraries.iter().len());
    out.bulk("functions_count");
    out.count(engine.scripting.libraries.function_count());
    Ok(())
}
