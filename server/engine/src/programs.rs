//! The scripts and function libraries that a server knows, and the interpreter that runs them on the keyspace thread.

use std::sync::Arc;
use std::time::Duration;

use kiloslot_data::error::{Error, Result};
use kiloslot_data::rdb;
use kiloslot_lua::{Interpreter, Libraries, Library, Script, ScriptFlags, Scripts, Sha};
use kiloslot_proto::commands::{Command, ScriptBy};
use kiloslot_proto::resp::{Request, write_command};
use kiloslot_proto::topology::Level;

use crate::info::Info;

/// The auxiliary field of a snapshot that holds a loaded script. Redis 7.0 skips it.
const SCRIPT_FIELD: &str = "lua";
const LOAD_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Programs {
    pub(crate) scripts: Scripts,
    pub(crate) libraries: Libraries,
    /// Made at the first use, and taken out while it runs.
    interpreter: Option<Box<Interpreter>>,
    memory_limit: usize,
}

/// Whose library is being loaded.
#[derive(Clone, Copy)]
pub(crate) enum Author {
    /// It enters the log, so every server of a cluster at this level must be able to load it.
    Client(Level),
    /// What a log or a snapshot holds has been loaded once, and must not fail on a slower machine.
    Log,
}

impl Programs {
    pub(crate) fn set_memory_limit(&mut self, bytes: usize) {
        self.memory_limit = bytes;
    }

    fn interpreter(&mut self) -> &mut Interpreter {
        let interpreter = self.interpreter.get_or_insert_default();
        interpreter.set_memory_limit(self.memory_limit);
        interpreter
    }

    pub(crate) fn take_interpreter(&mut self) -> Box<Interpreter> {
        self.interpreter();
        self.interpreter.take().unwrap_or_default()
    }

    pub(crate) fn return_interpreter(&mut self, interpreter: Box<Interpreter>) {
        self.interpreter = Some(interpreter);
    }

    /// Frees what was compiled for scripts and libraries that are gone.
    pub(crate) fn sweep(&mut self) {
        self.interpreter().sweep();
    }

    /// The script with this source, compiled and remembered.
    pub(crate) fn script_of(&mut self, source: &[u8]) -> Result<Arc<Script>> {
        if let Some(script) = self.scripts.get(&Sha::of(source)) {
            return Ok(script.clone());
        }
        let script = Arc::new(Script::parse(source).map_err(Error::with_code)?);
        self.interpreter().compile(&script).map_err(Error::with_code)?;
        self.scripts.remember(script.clone());
        Ok(script)
    }

    /// Whether the request names a script or a function that is not here. Another group may have it.
    pub(crate) fn lacks(&self, command: &Command, request: Request) -> bool {
        match command.script {
            Some(ScriptBy::Sha) => Sha::parse(request.arg(1)).is_some_and(|sha| self.scripts.get(&sha).is_none()),
            Some(ScriptBy::FunctionName) => self.libraries.function(request.arg(1)).is_none(),
            Some(ScriptBy::Source) | None => false,
        }
    }

    /// Whether the request runs a script or a function that declares `no-writes`.
    #[cold]
    pub(crate) fn declares_no_writes(&self, command: &Command, request: Request) -> bool {
        let name = request.get(1).unwrap_or_default();
        let declared = command.script.and_then(|by| match by {
            ScriptBy::Source => Script::parse(name).ok().and_then(|script| script.flags),
            ScriptBy::Sha => Sha::parse(name).and_then(|sha| self.scripts.get(&sha)?.flags),
            ScriptBy::FunctionName => {
                self.libraries.function(name).map(|(library, index)| library.functions[*index].flags)
            }
        });
        declared.is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES))
    }

    pub(crate) fn compile_libraries(&mut self, sources: &[Vec<u8>], author: Author) -> Result<Libraries> {
        let mut libraries = Libraries::default();
        for source in sources {
            let library = self.compile_library(source, author)?;
            if libraries.contains(&library.name) {
                return Err(Error::new(format_args!("Library '{}' already exists", library.name)));
            }
            libraries.insert(library).map_err(Error::with_code)?;
        }
        Ok(libraries)
    }

    pub(crate) fn compile_library(&mut self, source: &[u8], author: Author) -> Result<Arc<Library>> {
        let timeout = matches!(author, Author::Client(_)).then_some(LOAD_TIMEOUT);
        let library = self.interpreter().load_library(source, timeout).map_err(Error::with_code)?;
        match author {
            Author::Client(level)
                if level < Level::SECOND && !self.interpreter().loads_at_first_level(source, timeout) =>
            {
                Err(Error::with_code(level.refusal("a library that uses Valkey's names while it loads")))
            }
            _ => Ok(library),
        }
    }

    /// The payload for FUNCTION RESTORE. The same libraries give the same bytes.
    pub(crate) fn dump_libraries(&self) -> Vec<u8> {
        rdb::dump_functions(self.libraries.iter().map(|library| &library.source), true)
    }

    /// Writes commands that give another server these libraries and loaded scripts.
    pub fn write_commands(&self, out: &mut Vec<u8>) {
        write_command(out, &[b"FUNCTION", b"RESTORE", &self.dump_libraries(), b"FLUSH"]);
        self.scripts.loaded().for_each(|script| write_command(out, &[b"SCRIPT", b"LOAD", &script.source]));
    }

    /// Adds the libraries to a snapshot. In a cluster the loaded scripts go too, so that they outlive a failover.
    pub(crate) fn save(&self, snapshot: &mut rdb::Snapshot, with_scripts: bool) {
        snapshot.functions.extend(self.libraries.iter().map(|library| library.source.to_vec()));
        for script in self.scripts.loaded().filter(|_| with_scripts) {
            snapshot.aux.push(SCRIPT_FIELD, &script.source[..]);
        }
    }

    /// Takes a snapshot's libraries, compiled, in place of those here, and adds its scripts.
    pub(crate) fn load(&mut self, libraries: Libraries, aux: &rdb::Aux) {
        self.libraries = libraries;
        for script in aux.all(SCRIPT_FIELD).filter_map(|source| Script::parse(source).ok()) {
            self.scripts.load(Arc::new(script));
        }
    }

    /// For INFO's section on memory.
    pub fn write_info(&self, info: &mut Info) {
        let Programs { scripts, libraries, interpreter, .. } = self;
        let interpreter_bytes = interpreter.as_ref().map_or(0, |interpreter| interpreter.used_bytes());
        let library_bytes: usize = libraries.iter().map(|library| library.source.len()).sum();
        info.size("used_memory_lua", interpreter_bytes);
        // Functions run in the scripts' interpreter.
        info.field("used_memory_vm_eval", interpreter_bytes);
        info.field("used_memory_vm_functions", 0);
        info.size("used_memory_vm_total", interpreter_bytes);
        info.field("used_memory_scripts_eval", scripts.bytes());
        info.field("used_memory_functions", library_bytes);
        info.size("used_memory_scripts", scripts.bytes() + library_bytes);
        info.field("number_of_cached_scripts", scripts.count());
        info.field("number_of_functions", libraries.function_count());
        info.field("number_of_libraries", libraries.iter().len());
    }
}
