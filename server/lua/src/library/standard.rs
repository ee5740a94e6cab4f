//! Changes to Lua's standard library, so that no script can reach outside or bring the process down.

use super::{guard, register};
use crate::vm::{Failure, Index, Kind, Native, Outcome, Raise, Stack};

/// The matcher recurses once for each repetition in a pattern, and has no limit of its own.
const MOST_REPETITIONS: usize = 2000;
/// The lexer counts in 32 bits.
const MOST_SOURCE_BYTES: usize = 512 << 20;

pub fn install(stack: &Stack, globals: Index) {
    // `newproxy` is the only way to a finaliser, which would run code in the middle of any allocation.
    for name in ["dofile", "loadfile", "print", "newproxy"] {
        stack.push_nil();
        stack.set_field(globals, name);
    }
    register(stack, globals, &[("pcall", pcall), ("loadstring", load_string), ("load", load)]);
    guard(stack, globals, &[("unpack", check_range), ("collectgarbage", note_collector_setting)]);
    stack.get_field(globals, "string");
    let matchers = ["find", "match", "gmatch", "gfind", "gsub"];
    guard(
        stack,
        stack.top(),
        &matchers.map(|name| (name, if name == "find" { check_find } else { check_pattern as Native })),
    );
    stack.pop(1);
}

/// Gives the text of an error table, as scripts written before Redis 7.0 expect.
fn pcall(stack: &mut Stack) -> Outcome {
    let count = stack.argument_count();
    if count == 0 {
        return Err(Raise::Argument(1, "value expected".into()));
    }
    stack.release_arguments();
    stack.push_boolean(true);
    stack.insert(1);
    if stack.call(count - 1, None, None).is_ok() {
        return Ok(stack.top() as usize);
    }
    stack.push_boolean(false);
    if stack.kind(2) != Kind::Table {
        stack.push_copy(2);
    } else if !matches!(stack.get_field(2, "err"), Kind::String | Kind::Number) {
        stack.pop(1);
        stack.push_copy(2);
    }
    Ok(2)
}

fn load_string(stack: &mut Stack) -> Outcome {
    let code = stack.string(1)?;
    compile(stack, code, if stack.is_given(2) { stack.string(2)? } else { code })
}

/// Gathers all the pieces first: a reader that ran during parsing could collect what the parser is using.
fn load(stack: &mut Stack) -> Outcome {
    stack.expect(1, Kind::Function)?;
    let name = if stack.is_given(2) { stack.string(2)? } else { b"=(load)" };
    let mut code = Vec::new();
    loop {
        stack.push_copy(1);
        if stack.call(0, Some(1), None).is_err() {
            return give_failure(stack);
        }
        match stack.with_bytes(-1, |piece| (code.extend_from_slice(piece), piece.len()).1) {
            Some(1..) if code.len() <= MOST_SOURCE_BYTES => stack.check_room(code.len())?,
            None if stack.kind(-1) != Kind::Nil => {
                stack.push_bytes(b"reader function must return a string");
                return give_failure(stack);
            }
            _ => return compile(stack, &code, name),
        }
        stack.pop(1);
    }
}

fn compile(stack: &Stack, code: &[u8], name: &[u8]) -> Outcome {
    if code.len() > MOST_SOURCE_BYTES {
        return Err(Raise::message("the source is longer than 512 MB"));
    }
    match stack.compile(code, name) {
        Ok(()) => Ok(1),
        Err(Failure::OutOfMemory) => Err(Raise::OutOfMemory),
        Err(Failure::Raised) => give_failure(stack),
    }
}

/// Returns nil and the error at the top.
fn give_failure(stack: &Stack) -> Outcome {
    stack.push_nil();
    stack.push_copy(-2);
    Ok(2)
}

/// `unpack` works out its count in 32 bits, where a wide range overflows.
fn check_range(stack: &mut Stack) -> Outcome {
    stack.expect(1, Kind::Table)?;
    let (first, last) = (stack.integer_or(2, 1)? as i32, stack.integer_or(3, stack.length(1) as i64)? as i32);
    if i64::from(last) - i64::from(first) >= 1 << 20 {
        Err(Raise::message("too many results to unpack"))
    } else {
        Ok(0)
    }
}

fn note_collector_setting(stack: &mut Stack) -> Outcome {
    if matches!(stack.string(1).map(crate::until_nul), Ok(b"stop" | b"setpause" | b"setstepmul")) {
        stack.context.settings_changed.set(true);
    }
    Ok(0)
}

fn check_find(stack: &mut Stack) -> Outcome {
    if stack.is_given(4) && stack.is_true(4) { Ok(0) } else { check_pattern(stack) }
}

fn check_pattern(stack: &mut Stack) -> Outcome {
    let pattern = stack.string(2).unwrap_or_default();
    let repetitions = || pattern.iter().filter(|byte| b"?*+-".contains(byte)).count();
    if pattern.len() > MOST_REPETITIONS && repetitions() > MOST_REPETITIONS {
        return Err(Raise::message("pattern too complex"));
    }
    Ok(0)
}
