//! Compiles and runs scripts and functions.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::resp::{Protocol, Reply, Request};

use crate::convert::{COUNTED, Returned, TooLarge, trim_line_ends};
use crate::sandbox::{self, Globals};
use crate::vm::{Failure, Frame, Index, Kind, Outcome, REGISTRY, Stack, Task, Vm};
use crate::{ErrorText, Function, Host, Library, Script, ScriptFlags, Stop, library, quoting, until_nul};

/// Keys in the registry. The items after these hold what has been compiled.
const ERROR_HANDLER: Index = 1;
const SCRIPT_GLOBALS: Index = 2;
const FRONT: Index = 3;
/// The functions of the library that is being loaded, in the order in which it registered them.
pub(crate) const CALLBACKS: &str = "callbacks";

const OUT_OF_MEMORY: &str = "the script needs more memory than script-max-memory allows";

/// A script, or a library's function by its index.
#[derive(Clone)]
pub enum Program {
    Script(Arc<Script>),
    Function(Arc<Library>, usize),
}

impl Program {
    /// The script's SHA-1 or the function's name.
    pub fn name(&self) -> &[u8] {
        match self {
            Self::Script(script) => script.sha.as_bytes(),
            Self::Function(library, index) => library.functions[*index].name.as_bytes(),
        }
    }

    /// `None` for a script that declares nothing.
    pub fn flags(&self) -> Option<ScriptFlags> {
        match self {
            Self::Script(script) => script.flags,
            Self::Function(library, index) => Some(library.functions[*index].flags),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Invocation<'a> {
    pub program: &'a Program,
    /// The keys, and then the other arguments.
    pub arguments: Request<'a>,
    pub key_count: usize,
    /// Whether it was called by a command that ends in `_RO`.
    pub read_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// One reply has been written, which may be an error.
    Replied,
    /// The reply is the error of one of the script's commands, so the statistics have it already.
    PassedOnError,
    /// The host said [`Stop::Abort`]. Nothing has been written.
    Aborted,
}

pub struct Interpreter {
    vm: Vm,
    globals: Option<Globals>,
    /// By the address of a script or a library, which the `Weak` keeps from being used again: its item in the registry.
    compiled: HashMap<usize, (Weak<dyn Send + Sync>, Index)>,
    free_items: Vec<Index>,
    /// The size of `compiled` at which to look for what nobody holds any more.
    next_sweep: usize,
}

impl Default for Interpreter {
    fn default() -> Self {
        let mut vm = Vm::new();
        vm.enter(|stack| {
            sandbox::build(stack);
            stack.push_native(note_error);
            stack.set_item(REGISTRY, ERROR_HANDLER);
            stack.get_field(REGISTRY, Globals::Script.key());
            stack.set_item(REGISTRY, SCRIPT_GLOBALS);
            sandbox::push_front(stack);
            stack.set_item(REGISTRY, FRONT);
        });
        Self { vm, globals: None, compiled: HashMap::new(), free_items: Vec::new(), next_sweep: 0 }
    }
}

impl Interpreter {
    /// Limits Lua's memory, together with the reply that a script is making. 0 means no limit.
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.vm.context().limit_bytes.set(if bytes == 0 { usize::MAX } else { bytes });
        self.vm.context().has_met_limit.set(false);
    }

    /// Whether the limit has refused anything since it was set. A script may have caught that.
    pub fn has_met_memory_limit(&self) -> bool {
        self.vm.context().has_met_limit.get()
    }

    pub fn used_bytes(&self) -> usize {
        self.vm.context().used_bytes()
    }

    /// Checks a script's syntax, and keeps the result for as long as anybody holds the script.
    pub fn compile(&mut self, script: &Arc<Script>) -> Result<(), ErrorText> {
        self.script_item(script).map(drop)
    }

    /// Runs a library's source to learn its functions.
    pub fn load_library(&mut self, source: &[u8], timeout: Option<Duration>) -> Result<Arc<Library>, ErrorText> {
        let (name, code) = Library::read_header(source)?;
        let item = self.free_item();
        let functions = self
            .register_functions(code, Globals::Loading, item, timeout)
            .inspect_err(|_| self.free_items.push(item))?;
        let library = Arc::new(Library { name, source: source.into(), functions });
        self.keep(&library, item);
        Ok(library)
    }

    /// Whether a server of level 1 could load the library.
    pub fn loads_at_first_level(&mut self, source: &[u8], timeout: Option<Duration>) -> bool {
        let Ok((_, code)) = Library::read_header(source) else { return false };
        let item = self.free_item();
        let outcome = self.register_functions(code, Globals::LoadingAtFirstLevel, item, timeout);
        self.free_items.push(item);
        outcome.is_ok()
    }

    /// Frees what was compiled from scripts and libraries that are gone.
    pub fn sweep(&mut self) {
        self.vm.enter(|stack| {
            for (_, (_, item)) in self.compiled.extract_if(|_, (source, _)| source.strong_count() == 0) {
                stack.push_boolean(false);
                stack.set_item(REGISTRY, item);
                self.free_items.push(item);
            }
            stack.collect_garbage();
        });
        self.next_sweep = self.compiled.len() * 2 + 256;
    }

    pub fn run(&mut self, invocation: Invocation, host: &mut dyn Host, out: &mut Reply) -> Ending {
        let Invocation { program, arguments, key_count, read_only } = invocation;
        let (item, globals) = match program {
            Program::Script(script) => (self.script_item(script), Globals::Script),
            Program::Function(library, _) => (self.library_item(library), Globals::Function),
        };
        let Ok(item) = item.inspect_err(|error| out.error(error)) else { return Ending::Replied };
        let read_only = read_only || program.flags().is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES));
        let task = Task::Running { read_only, protocol: Protocol::Resp2 };
        let (outcome, ending) = self.begin(globals, task, |stack| {
            stack.get_item(REGISTRY, item);
            let push_lists = |stack: &mut Stack| {
                push_list(stack, arguments.args().take(key_count));
                push_list(stack, arguments.args().skip(key_count));
            };
            let argument_count = if let Program::Function(_, index) = program {
                stack.get_item(2, *index as Index + 1);
                push_lists(stack);
                2
            } else {
                // An earlier run may have called `setfenv` on it.
                stack.get_item(REGISTRY, FRONT);
                stack.set_environment(2);
                stack.get_item(REGISTRY, SCRIPT_GLOBALS);
                push_lists(stack);
                stack.set_field(3, "ARGV");
                stack.set_field(3, "KEYS");
                stack.pop(1);
                0
            };
            let outcome = stack.context().lend(host, || stack.call(argument_count, Some(1), Some(1)));
            (outcome, conclude(stack, outcome, program.name(), out))
        });
        self.end(outcome);
        ending
    }

    #[cfg(test)]
    pub(crate) fn share_of_c_stack_used(&self) -> f64 {
        self.vm.share_of_c_stack_used()
    }

    /// Starts a task, and gives `work` the stack with the error handler at 1.
    fn begin<R>(&mut self, globals: Globals, task: Task, work: impl FnOnce(&mut Stack) -> R) -> R {
        self.vm.enter(|stack| {
            if self.globals.replace(globals) != Some(globals) {
                globals.select(stack);
            }
            stack.get_item(REGISTRY, FRONT);
            stack.replace(Stack::GLOBALS);
            stack.context().task.replace(task);
            stack.start_polling();
            stack.get_item(REGISTRY, ERROR_HANDLER);
            work(stack)
        })
    }

    fn end(&mut self, outcome: Result<(), Failure>) {
        let context = self.vm.context();
        context.task.take();
        context.place.take();
        let was_stopped = context.stop.take().is_some();
        // Lua 5.1 does not collect when an allocation fails, so garbage must not be left close to the limit.
        let is_cramped = context.used_bytes() > context.limit_bytes.get() / 2;
        if context.settings_changed.take() || is_cramped || (outcome == Err(Failure::OutOfMemory) && !was_stopped) {
            self.vm.enter(|stack| {
                library::reset_settings(stack);
                stack.collect_garbage();
            });
        }
    }

    fn script_item(&mut self, script: &Arc<Script>) -> Result<Index, ErrorText> {
        if let Some((_, item)) = self.compiled.get(&Arc::as_ptr(script).addr()) {
            return Ok(*item);
        }
        let item = self.free_item();
        let compiled = self.vm.enter(|stack| match stack.compile(script.code(), b"@user_script") {
            Ok(()) => {
                stack.set_item(REGISTRY, item);
                Ok(())
            }
            Err(failure) => Err((failure, complaint(stack, failure))),
        });
        if let Err((failure, complaint)) = compiled {
            self.free_items.push(item);
            self.end(Err(failure));
            return Err(quoting("Error compiling script (new function): ", &complaint, ""));
        }
        self.keep(script, item);
        Ok(item)
    }

    fn library_item(&mut self, library: &Arc<Library>) -> Result<Index, ErrorText> {
        if let Some((_, item)) = self.compiled.get(&Arc::as_ptr(library).addr()) {
            return Ok(*item);
        }
        let (_, code) = Library::read_header(&library.source)?;
        let item = self.free_item();
        let registered = self.register_functions(code, Globals::Loading, item, None).and_then(|functions| {
            let error = "ERR the library registers other functions each time that it is loaded";
            if functions == library.functions { Ok(item) } else { Err(error.into()) }
        });
        registered.inspect(|_| self.keep(library, item)).inspect_err(|_| self.free_items.push(item))
    }

    /// Runs a library's code, and leaves the list of its callbacks at `item`.
    fn register_functions(
        &mut self,
        code: &[u8],
        globals: Globals,
        item: Index,
        timeout: Option<Duration>,
    ) -> Result<Vec<Function>, ErrorText> {
        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        let task = Task::Loading { functions: Vec::new(), deadline };
        let (outcome, functions) = self.begin(globals, task, |stack| {
            stack.push_table(0);
            stack.push_copy(-1);
            stack.set_item(REGISTRY, item);
            stack.set_field(REGISTRY, CALLBACKS);
            let compiled = stack.compile(code, b"@user_function");
            let outcome = compiled.and_then(|()| stack.call(0, Some(0), None));
            let functions = match (outcome, stack.context().task.take()) {
                (Err(failure), _) if compiled.is_err() => {
                    Err(quoting("Error compiling function: ", &complaint(stack, failure), ""))
                }
                _ if stack.context().stop.get().is_some() => {
                    Err(b"ERR Error registering functions: ERR FUNCTION LOAD timeout".into())
                }
                (Err(failure), _) => Err(quoting("Error registering functions: ", &error_text(stack, failure), "")),
                (_, Task::Loading { functions, .. }) if !functions.is_empty() => Ok(functions),
                _ => Err(b"ERR No functions registered".into()),
            };
            (outcome, functions)
        });
        self.end(outcome);
        functions
    }

    fn free_item(&mut self) -> Index {
        if self.compiled.len() >= self.next_sweep {
            self.sweep();
        }
        self.free_items.pop().unwrap_or(FRONT + 1 + self.compiled.len() as Index)
    }

    fn keep<T: Send + Sync + 'static>(&mut self, source: &Arc<T>, item: Index) {
        self.compiled.insert(Arc::as_ptr(source).addr(), (Arc::<T>::downgrade(source), item));
    }
}

fn push_list<'a>(stack: &mut Stack, items: impl ExactSizeIterator<Item = &'a [u8]>) {
    let list = stack.push_table(items.len());
    for (position, item) in (1..).zip(items) {
        stack.push_bytes(item);
        stack.set_item(list, position);
    }
}

/// The error handler. It runs before the call stack unwinds, so it can still see where the error came from.
fn note_error(stack: &mut Frame) -> Outcome {
    stack.note_place(1);
    Ok(1)
}

/// Writes the reply for the result or the error at the top of the stack.
fn conclude(stack: &mut Stack, outcome: Result<(), Failure>, name: &[u8], out: &mut Reply) -> Ending {
    let (value, start) = (stack.top(), out.mark());
    let mut error = match (stack.context().stop.get(), outcome, &*stack.context().task.borrow()) {
        (Some(Stop::Abort), ..) => return Ending::Aborted,
        (Some(Stop::Killed), ..) => b"ERR Script killed by user with SCRIPT KILL...".to_vec(),
        (None, Ok(()), &Task::Running { protocol, .. }) => {
            match (Returned { out, protocol, start }).write(stack, value, 0) {
                Ok(()) => return ending(stack, value),
                Err(TooLarge) => error_text(stack, Failure::OutOfMemory),
            }
        }
        (None, outcome, _) => error_text(stack, outcome.err().unwrap_or(Failure::Raised)),
    };
    if let Some(place) = stack.context().place.take() {
        error = [&error, &b" script: "[..], name, b", on ", &place, b"."].concat();
    }
    out.truncate(start);
    out.error(trim_line_ends(&error));
    ending(stack, value)
}

fn ending(stack: &mut Stack, value: Index) -> Ending {
    let is_counted = stack.kind(value) == Kind::Table && stack.get_field(value, COUNTED) == Kind::Boolean;
    if is_counted && stack.is_true(-1) { Ending::PassedOnError } else { Ending::Replied }
}

/// The reply for the error at the top of the stack.
fn error_text(stack: &mut Stack, failure: Failure) -> ErrorText {
    if failure == Failure::Raised && stack.kind(-1) == Kind::Table {
        stack.get_field(-1, "err");
        return stack.bytes(-1).map_or(&b"ERR unknown error"[..], until_nul).to_vec();
    }
    quoting("", &complaint(stack, failure), "")
}

/// The error at the top of the stack, as text.
fn complaint(stack: &Stack, failure: Failure) -> Vec<u8> {
    match (failure, stack.kind(-1)) {
        (Failure::OutOfMemory, _) => OUT_OF_MEMORY.into(),
        (_, Kind::Boolean) => stack.is_true(-1).to_string().into(),
        (_, kind) => stack.to_bytes(-1).unwrap_or_else(|| kind.name().into()),
    }
}
