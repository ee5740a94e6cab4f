//! Changes to Lua's standard library, so that no script can reach outside or bring the process down.

use std::sync::LazyLock;

use kiloslot_host::time::Instant;

use super::{guard, pattern, register};
use crate::vm::{Failure, Frame, Index, Kind, MOST_SOURCE_BYTES, Outcome, Raise, Stack};

pub fn install(stack: &mut Stack, globals: Index) {
    stack.push_nil();
    stack.set_field(globals, "print");
    register(stack, globals, &[("pcall", pcall), ("loadstring", load_string), ("load", load)]);
    guard(stack, globals, &[("unpack", check_range), ("collectgarbage", note_collector_setting)]);
    stack.push_record("clock", |stack| stack.push_native(clock));
    stack.set_field(globals, "os");
    stack.get_field(globals, "string");
    guard(stack, stack.top(), pattern::GUARDS);
    stack.pop(1);
}

/// `os.clock`, for timing a part of a script. It counts the seconds that pass, not only those of the processor.
fn clock(stack: &mut Frame) -> Outcome {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    stack.push_number(START.elapsed().as_secs_f64());
    Ok(1)
}

/// Gives the text of an error table, as scripts written before Redis 7.0 expect.
fn pcall(stack: &mut Frame) -> Outcome {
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

fn load_string(stack: &mut Frame) -> Outcome {
    let ([code, name], stack) = stack.strings([1, if stack.is_given(2) { 2 } else { 1 }])?;
    compile(stack, code, name)
}

/// Gathers all the pieces first: a reader that ran during parsing could collect what the parser is using.
fn load(stack: &mut Frame) -> Outcome {
    stack.expect(1, Kind::Function)?;
    let ([name], stack) = if stack.is_given(2) { stack.strings([2])? } else { ([&b"=(load)"[..]], &mut **stack) };
    let mut code = Vec::new();
    loop {
        stack.push_copy(1);
        if stack.call(0, Some(1), None).is_err() {
            return give_failure(stack);
        }
        match stack.bytes(-1).map(|piece| (code.extend_from_slice(piece), piece.len()).1) {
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

fn compile(stack: &mut Stack, code: &[u8], name: &[u8]) -> Outcome {
    match stack.compile(code, name) {
        Ok(()) => Ok(1),
        Err(Failure::OutOfMemory) => Err(Raise::OutOfMemory),
        Err(Failure::Raised) => give_failure(stack),
    }
}

/// Returns nil and the error at the top.
fn give_failure(stack: &mut Stack) -> Outcome {
    stack.push_nil();
    stack.push_copy(-2);
    Ok(2)
}

/// `unpack` works out its count in 32 bits, where a wide range overflows.
fn check_range(stack: &mut Frame) -> Outcome {
    stack.expect(1, Kind::Table)?;
    let (first, last) = (stack.integer_or(2, 1)? as i32, stack.integer_or(3, stack.length(1) as i64)? as i32);
    if i64::from(last) - i64::from(first) >= 1 << 20 {
        Err(Raise::message("too many results to unpack"))
    } else {
        Ok(0)
    }
}

fn note_collector_setting(stack: &mut Frame) -> Outcome {
    if matches!(stack.string(1).map(crate::until_nul), Ok(b"stop" | b"setpause" | b"setstepmul")) {
        stack.context().settings_changed.set(true);
    }
    Ok(0)
}
