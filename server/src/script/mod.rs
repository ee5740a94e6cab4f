//! Scripts and functions: their commands, and the engine as the interpreter's host.

mod cache;
mod functions;
mod local;
mod run;

use std::sync::Arc;

use kiloslot_lua::{Interpreter, Libraries, Script, Scripts};
use kiloslot_proto::resp::write_command;

pub use run::Run;

use crate::admin::info::Info;
use crate::engine::prelude::*;
use crate::rdb;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("eval", local::run),
    ("eval_ro", local::run),
    ("evalsha", local::run),
    ("evalsha_ro", local::run),
    ("fcall", local::run),
    ("fcall_ro", local::run),
    ("script|kill", local::kill),
    ("script|load", cache::load),
    ("script|exists", cache::exists),
    ("script|flush", cache::flush),
    ("script|debug", cache::debug),
    ("script|show", cache::show),
    ("ks.script", cache::source),
    ("function|kill", local::kill),
    ("function|load", functions::load),
    ("function|delete", functions::delete),
    ("function|flush", functions::flush),
    ("function|dump", functions::dump),
    ("function|restore", functions::restore),
    ("function|list", functions::list),
    ("function|stats", functions::stats),
];

/// The auxiliary field of a snapshot that holds a loaded script. Redis 7.0 skips it.
const SCRIPT_FIELD: &str = "lua";

#[derive(Default)]
pub struct Scripting {
    pub scripts: Scripts,
    pub libraries: Libraries,
    /// Made at the first use, and taken out while it runs.
    interpreter: Option<Box<Interpreter>>,
    /// The script that has made the server busy.
    busy: Option<local::Busy>,
    has_warned_of_set_repl: bool,
}

impl Engine {
    fn interpreter(&mut self) -> &mut Interpreter {
        let interpreter = self.scripting.interpreter.get_or_insert_default();
        interpreter.set_memory_limit(self.db.config.script_max_memory);
        interpreter
    }

    /// Adds the libraries to a snapshot. In a cluster the loaded scripts go too, so that they outlive a failover.
    pub fn save_scripting(&self, snapshot: &mut rdb::Snapshot) {
        snapshot.functions.extend(self.scripting.libraries.iter().map(|library| library.source.to_vec()));
        for script in self.scripting.scripts.loaded().filter(|_| self.is_grouped()) {
            snapshot.aux.push(SCRIPT_FIELD, &script.source[..]);
        }
    }

    /// Writes commands that give another server these libraries and loaded scripts.
    pub fn write_scripting(&self, out: &mut Vec<u8>) {
        write_command(out, &[b"FUNCTION", b"RESTORE", &self.dump_libraries(), b"FLUSH"]);
        self.scripting.scripts.loaded().for_each(|script| write_command(out, &[b"SCRIPT", b"LOAD", &script.source]));
    }

    /// Takes a snapshot's libraries in place of those here. After an error nothing has changed.
    pub fn load_scripting(&mut self, snapshot: &rdb::Snapshot) -> Result<()> {
        self.scripting.libraries = self.compile_libraries(&snapshot.functions, None)?;
        for script in snapshot.aux.all(SCRIPT_FIELD).filter_map(|source| Script::parse(source).ok()) {
            self.scripting.scripts.load(Arc::new(script));
        }
        Ok(())
    }
}

/// For INFO's section on memory.
pub fn section(engine: &Engine, info: &mut Info) {
    let Scripting { scripts, libraries, interpreter, .. } = &engine.scripting;
    let interpreter_bytes = interpreter.as_ref().map_or(0, |interpreter| interpreter.used_bytes());
    let library_bytes: usize = libraries.iter().map(|library| library.source.len()).sum();
    info.field("used_memory_lua", interpreter_bytes);
    info.field("used_memory_vm_total", interpreter_bytes);
    info.field("used_memory_scripts_eval", scripts.bytes());
    info.field("used_memory_functions", library_bytes);
    info.field("used_memory_scripts", scripts.bytes() + library_bytes);
    info.field("number_of_cached_scripts", scripts.count());
    info.field("number_of_functions", libraries.function_count());
    info.field("number_of_libraries", libraries.iter().len());
}

/// The argument of SCRIPT FLUSH and FUNCTION FLUSH. Both ways free at once here.
fn flush_mode(args: &mut Args, error: &'static str) -> Result<()> {
    let _ = args.flag("SYNC") || args.flag("ASYNC");
    args.finish().map_err(|_| Error::fixed(error))
}
