//! `redis.register_function`.

use crate::functions::{BAD_NAME, valid_name};
use crate::vm::{Frame, Index, Kind, Outcome, REGISTRY, Raise, Stack, Task};
use crate::{Function, ScriptFlags};

/// The functions of the library that is being loaded, in the order in which it registered them.
pub const CALLBACKS: &str = "callbacks";

#[derive(Default)]
struct Given {
    name: Option<Vec<u8>>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

pub fn register_function(stack: &mut Frame) -> Outcome {
    let Task::Loading { functions, .. } = &mut *stack.context().task.borrow_mut() else {
        return Err(Raise::error("redis.register_function can only be called on FUNCTION LOAD command"));
    };
    stack.get_field(REGISTRY, CALLBACKS);
    let callbacks = stack.top();
    let given = match stack.argument_count() {
        1 => named(stack),
        2 => positional(stack),
        _ => Err("wrong number of arguments to redis.register_function"),
    };
    let Given { name, description, flags } = given.map_err(Raise::error)?;
    let name = valid_name(&name.unwrap_or_default()).ok_or_else(|| Raise::error(BAD_NAME))?;
    if functions.iter().any(|function| function.name.eq_ignore_ascii_case(&name)) {
        return Err(Raise::error("Function already exists in the library"));
    }
    functions.push(Function { name, description, flags });
    stack.set_item(callbacks, functions.len() as Index);
    Ok(0)
}

/// Reads `(name, callback)`, and pushes the callback.
fn positional(stack: &mut Stack) -> Result<Given, &'static str> {
    let name = stack.to_bytes(1).ok_or("first argument to redis.register_function must be a string")?;
    if stack.kind(2) != Kind::Function {
        return Err("second argument to redis.register_function must be a function");
    }
    stack.push_copy(2);
    Ok(Given { name: Some(name), ..Given::default() })
}

/// Reads `{function_name = …, callback = …}`, and pushes the callback.
fn named(stack: &mut Stack) -> Result<Given, &'static str> {
    if stack.kind(1) != Kind::Table {
        return Err("calling redis.register_function with a single argument is only applicable to Lua table \
                    (representing named arguments).");
    }
    let (mut given, mut callback) = (Given::default(), None);
    stack.for_each(1, |stack| {
        stack.push_copy(-2);
        let key = stack.to_bytes(-1).ok_or("named argument key given to redis.register_function is not a string")?;
        stack.pop(1);
        match (&key.to_ascii_lowercase()[..], stack.kind(-1)) {
            (b"function_name", Kind::String | Kind::Number) => given.name = stack.to_bytes(-1),
            (b"function_name", _) => {
                return Err("function_name argument given to redis.register_function must be a string");
            }
            (b"description", Kind::String | Kind::Number) => given.description = stack.to_bytes(-1),
            (b"description", _) => {
                return Err("description argument given to redis.register_function must be a string");
            }
            (b"callback", Kind::Function) => callback = Some(key),
            (b"callback", _) => return Err("callback argument given to redis.register_function must be a function"),
            (b"flags", Kind::Table) => given.flags = flags(stack, stack.top()).ok_or("unknown flag given")?,
            (b"flags", _) => {
                return Err("flags argument to redis.register_function must be a table representing function flags");
            }
            _ => return Err("unknown argument given to redis.register_function"),
        }
        Ok(())
    })?;
    given.name.as_ref().ok_or("redis.register_function must get a function name argument")?;
    stack.push_bytes(&callback.ok_or("redis.register_function must get a callback argument")?);
    // A table with weak values may have lost it since.
    if stack.get(1) == Kind::Function { Ok(given) } else { Err("redis.register_function must get a callback argument") }
}

fn flags(stack: &mut Stack, list: Index) -> Option<ScriptFlags> {
    let (mut flags, mut position) = (ScriptFlags::empty(), 1);
    while stack.get_item(list, position) != Kind::Nil {
        position += 1;
        flags |= ScriptFlags::named(&stack.to_bytes(-1)?.to_ascii_lowercase())?;
        stack.pop(1);
    }
    stack.pop(1);
    Some(flags)
}
