//! The functions that scripts can call, beyond and in place of Lua's own.

mod bit;
mod json;
mod message_pack;
mod pattern;
mod random;
mod redis;
mod register;
mod standard;
mod structs;

pub use json::reset_settings;
#[cfg(test)]
pub use pattern::check_syntax;
pub use redis::push_redis;
pub use register::CALLBACKS;

use crate::vm::{Index, Native, Stack};

/// Which globals are behind the one front that all code has for its environment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Globals {
    Script,
    Function,
    /// A library's source sees little but `redis.register_function`.
    Loading,
    /// The same without the names that a server of level 1 lacks.
    LoadingAtFirstLevel,
}

/// Adds the libraries to the standard globals, and takes out what is unsafe there.
pub fn install(stack: &mut Stack, globals: Index) {
    standard::install(stack, globals);
    for (name, natives) in [("bit", bit::NATIVES), ("cmsgpack", message_pack::NATIVES), ("struct", structs::NATIVES)] {
        let table = stack.push_table(0);
        register(stack, table, natives);
        stack.set_field(globals, name);
    }
    json::push_shared(stack);
    stack.set_field(globals, "cjson");
    stack.get_field(globals, "math");
    register(stack, stack.top(), random::NATIVES);
    stack.pop(1);
}

pub fn register(stack: &mut Stack, table: Index, natives: &[(&str, Native)]) {
    for (name, native) in natives {
        stack.push_native(*native);
        stack.set_field(table, name);
    }
}

/// Puts each guard in front of the standard function of its name.
pub fn guard(stack: &mut Stack, table: Index, guards: &[(&str, Native)]) {
    for (name, guard) in guards {
        stack.get_field(table, name);
        stack.push_guard(*guard);
        stack.set_field(table, name);
    }
}
