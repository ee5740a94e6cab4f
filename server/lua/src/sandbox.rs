//! The globals that scripts see, and cannot change.
//!
//! Stock Lua has no read-only tables, so scripts hold *fronts*: empty tables whose metatables lead reads to the real
//! table and refuse writes. The registry maps each front to its real table. The raw functions of the standard library
//! are guarded, to look through a front or to refuse it.

use crate::library::{self, Globals};
use crate::vm::{Frame, Index, Kind, Native, Outcome, REGISTRY, Raise, Stack};

const FRONT: &str = "globals";
const FRONT_METATABLE: &str = "globals.metatable";
const READ_ONLY: &str = "Attempt to modify a readonly table";

impl Globals {
    /// The real table's key in the registry.
    pub fn key(self) -> &'static str {
        match self {
            Self::Script => "globals.script",
            Self::Function => "globals.function",
            Self::Loading => "globals.loading",
            Self::LoadingAtFirstLevel => "globals.loading.1",
        }
    }

    pub fn is_loading(self) -> bool {
        matches!(self, Self::Loading | Self::LoadingAtFirstLevel)
    }

    /// Puts these globals behind the front.
    pub fn select(self, stack: &mut Stack) {
        stack.get_field(REGISTRY, FRONT_METATABLE);
        stack.get_field(REGISTRY, self.key());
        stack.set_field(-2, "__index");
        push_front(stack);
        stack.get_field(REGISTRY, self.key());
        remember_front(stack);
        stack.pop(1);
    }
}

/// Pushes the table that scripts know as `_G`.
pub fn push_front(stack: &mut Stack) {
    stack.get_field(REGISTRY, FRONT);
}

/// Builds all sets of globals from the standard ones.
pub fn build(stack: &mut Stack) {
    stack.push_copy(Stack::GLOBALS);
    let standard = stack.top();
    library::install(stack, standard);
    guard_raw_access(stack, standard);

    let (front, metatable) = (stack.push_table(0), push_refusing_metatable(stack));
    stack.push_record("__index", |stack| stack.push_copy(front));
    seal(stack);
    stack.set_field(metatable, "__metatable");
    stack.push_copy(metatable);
    stack.set_field(REGISTRY, FRONT_METATABLE);
    stack.set_metatable(front);
    stack.set_field(REGISTRY, FRONT);

    for name in ["string", "table", "math", "coroutine", "cjson", "cmsgpack", "struct", "bit", "os"] {
        stack.get_field(standard, name);
        seal(stack);
        stack.set_field(standard, name);
    }
    hide_string_metatable(stack, standard);
    push_front(stack);
    stack.set_field(standard, "_G");

    for globals in [Globals::Script, Globals::Function, Globals::Loading, Globals::LoadingAtFirstLevel] {
        let table = stack.push_table(0);
        if !globals.is_loading() {
            copy_fields(stack, standard, table);
        }
        library::push_redis(stack, globals);
        if globals.is_loading() {
            refuse_unknown_names(stack, stack.top());
        }
        seal(stack);
        if globals != Globals::LoadingAtFirstLevel {
            stack.push_copy(-1);
            stack.set_field(table, "server");
        }
        stack.set_field(table, "redis");
        refuse_unknown_names(stack, table);
        stack.set_field(REGISTRY, globals.key());
    }
    stack.pop(1);
}

fn copy_fields(stack: &mut Stack, from: Index, to: Index) {
    let mut names = Vec::new();
    let listed = stack
        .for_each(from, |stack| String::from_utf8(stack.to_bytes(-2).unwrap_or_default()).map(|name| names.push(name)));
    assert!(listed.is_ok(), "the names of the standard globals are text");
    for name in names {
        stack.get_field(from, &name);
        stack.set_field(to, &name);
    }
}

/// Replaces the table at the top with a front for it.
fn seal(stack: &mut Stack) {
    let (real, front) = (stack.top(), stack.push_table(0));
    let metatable = push_refusing_metatable(stack);
    stack.push_copy(real);
    stack.set_field(metatable, "__index");
    stack.push_boolean(false);
    stack.set_field(metatable, "__metatable");
    stack.set_metatable(front);
    stack.push_copy(front);
    stack.push_copy(real);
    remember_front(stack);
    stack.replace(real);
}

/// Pops a real table and the front below it.
fn remember_front(stack: &mut Stack) {
    assert!(stack.set(REGISTRY).is_ok(), "a table is a valid key");
}

fn push_refusing_metatable(stack: &mut Stack) -> Index {
    stack.push_record("__newindex", |stack| stack.push_native(|_| Err(Raise::message(READ_ONLY))));
    stack.top()
}

fn refuse_unknown_names(stack: &mut Stack, table: Index) {
    stack.push_record("__index", |stack| {
        stack.push_native(|stack| {
            let name = crate::until_nul(stack.string(2)?);
            Err(Raise::message([b"Script attempted to access nonexistent global variable '", name, b"'"].concat()))
        });
    });
    stack.set_metatable(table);
}

/// Methods of strings still come straight from the real table, but `getmetatable("")` leads only to fronts.
fn hide_string_metatable(stack: &mut Stack, standard: Index) {
    stack.push_bytes(b"");
    let string = stack.top();
    stack.push_record("__index", |stack| {
        stack.get_field(standard, "string");
        stack.get(REGISTRY);
    });
    stack.push_record("__index", |stack| {
        stack.get_field(standard, "string");
    });
    seal(stack);
    stack.set_field(string + 1, "__metatable");
    stack.set_metatable(string);
    stack.pop(1);
}

fn guard_raw_access(stack: &mut Stack, standard: Index) {
    stack.get_field(standard, "next");
    stack.set_field(REGISTRY, "next.plain");
    let guards: [(&str, Native); 4] =
        [("rawset", refuse_front), ("setmetatable", refuse_front), ("rawget", look_through), ("next", look_through)];
    library::guard(stack, standard, &guards);
    stack.get_field(standard, "next");
    stack.set_field(REGISTRY, "next.guarded");
    library::register(stack, standard, &[("pairs", pairs)]);
    stack.get_field(standard, "table");
    library::guard(stack, stack.top(), &[("insert", refuse_front)]);
    stack.pop(1);
}

/// If the first argument is a front, pushes its real table.
fn push_real(stack: &mut Stack) -> bool {
    if stack.argument_kind(1) != Kind::Table {
        return false;
    }
    stack.push_copy(1);
    let is_front = stack.get(REGISTRY) == Kind::Table;
    if !is_front {
        stack.pop(1);
    }
    is_front
}

fn refuse_front(stack: &mut Frame) -> Outcome {
    if push_real(stack) { stack.give_bytes(READ_ONLY.as_bytes()).and(Err(Raise::Top)) } else { Ok(0) }
}

fn look_through(stack: &mut Frame) -> Outcome {
    if push_real(stack) {
        stack.release_arguments();
        stack.replace(1);
    }
    Ok(0)
}

/// A loop over an ordinary table gets the plain `next`, and so pays nothing for the guard.
fn pairs(stack: &mut Frame) -> Outcome {
    stack.expect(1, Kind::Table)?;
    let next = if push_real(stack) { "next.guarded" } else { "next.plain" };
    stack.get_field(REGISTRY, next);
    stack.push_copy(1);
    stack.push_nil();
    Ok(3)
}
