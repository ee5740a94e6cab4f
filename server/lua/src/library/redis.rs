//! The `redis` table, which Valkey calls `server`.

use kiloslot_proto::client::{REDIS_VERSION, REDIS_VERSION_NUMBER};
use kiloslot_proto::commands::{self, Command, Flags, Renamed};
use kiloslot_proto::number::format_double;
use kiloslot_proto::resp::{Protocol, Reply, Request, Span, write_bulk, write_header};

use super::Globals;
use super::register;
use crate::convert::{push_reply, with_code};
use crate::vm::{Frame, Kind, Native, Outcome, Raise, Stack, Task};
use crate::{Destinations, Host, Sha};

/// A buffer that one big call has grown beyond this is given back.
const KEPT_BYTES: usize = 64 * 1024;

const LOG_LEVELS: &[(&str, u32)] = &[("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3)];
const REPLICATION: &[(&str, u32)] =
    &[("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];

const WHILE_RUNNING: &[(&str, Native)] = &[
    ("call", |stack| call(stack, true)),
    ("pcall", |stack| call(stack, false)),
    ("setresp", set_protocol),
    ("set_repl", set_replication),
    ("acl_check_cmd", check_permission),
    ("sha1hex", sha1_hex),
    ("error_reply", |stack| make_reply(stack, "err", |text| with_code(text.strip_prefix(b"-").unwrap_or(text)))),
    ("status_reply", |stack| make_reply(stack, "ok", <[u8]>::to_vec)),
];

/// These do in Redis 7.0 what they do here, as long as its debugger is off.
const IN_SCRIPTS: &[(&str, Native)] = &[
    ("replicate_commands", |stack| give_boolean(stack, true)),
    ("breakpoint", |stack| give_boolean(stack, false)),
    ("debug", |_| Ok(0)),
];

pub fn push_redis(stack: &mut Stack, globals: Globals) {
    let table = stack.push_table(0);
    let define = |stack: &mut Stack, constants: &[(&str, u32)]| {
        for &(name, value) in constants {
            stack.push_number(value.into());
            stack.set_field(table, name);
        }
    };
    define(stack, LOG_LEVELS);
    let name = |stack: &mut Stack, field, text: &str| {
        stack.push_bytes(text.as_bytes());
        stack.set_field(table, field);
    };
    define(stack, &[("REDIS_VERSION_NUM", REDIS_VERSION_NUMBER)]);
    name(stack, "REDIS_VERSION", REDIS_VERSION);
    if globals != Globals::LoadingAtFirstLevel {
        define(stack, &[("VALKEY_VERSION_NUM", 0x09_01_00)]);
        name(stack, "VALKEY_VERSION", "9.1.0");
        name(stack, "SERVER_NAME", "redis");
    }
    register(stack, table, &[("log", log)]);
    if globals.is_loading() {
        return register(stack, table, &[("register_function", super::register::register_function)]);
    }
    define(stack, REPLICATION);
    register(stack, table, WHILE_RUNNING);
    if globals == Globals::Script {
        register(stack, table, IN_SCRIPTS);
    }
}

fn give_boolean(stack: &mut Stack, value: bool) -> Outcome {
    stack.push_boolean(value);
    Ok(1)
}

fn outside_a_run() -> Raise {
    Raise::error("redis.call/pcall can only be called inside a script invocation")
}

fn call(stack: &mut Frame, raises: bool) -> Outcome {
    let Task::Running { read_only, protocol } = *stack.context().task.borrow() else { return Err(outside_a_run()) };
    let (frame, spans, answer) = &mut *stack.context().scratch.borrow_mut();
    match encode_arguments(stack, frame, spans) {
        Err(Raise::Reply(text)) if !raises => {
            stack.push_record("err", |stack| stack.push_bytes(&text));
            return Ok(1);
        }
        outcome => outcome?,
    }
    stack.clear();
    answer.clear();
    let request = Request::new(frame, spans);
    let reply = &mut Reply::new(answer, protocol);
    let outcome = stack.context().with_host(|host| {
        let renamed = rename(host, &request);
        let (command, request) = identify(&renamed, request);
        match admit(command, &request, read_only) {
            Ok(command) => host.call(command, request, reply),
            Err(error) => {
                host.refused(command, error.as_bytes());
                reply.error(error);
                Ok(())
            }
        }
    });
    outcome.ok_or_else(outside_a_run)?.map_err(Raise::Stop)?;
    let is_error = answer.starts_with(b"-");
    let pushed = push_reply(stack, &mut &answer[..]);
    for buffer in [frame, answer] {
        buffer.clear();
        buffer.shrink_to(KEPT_BYTES);
    }
    pushed.and(if is_error && raises { Err(Raise::Top) } else { Ok(1) })
}

fn rename(host: &dyn Host, request: &Request) -> Renamed {
    host.renames().map_or(Renamed::No, |renames| renames.translate(request))
}

/// The command, and the request with its original name.
fn identify<'a>(renamed: &'a Renamed, request: Request<'a>) -> (Option<&'static Command>, Request<'a>) {
    let request = match renamed {
        Renamed::No => request,
        Renamed::Away => return (None, request),
        Renamed::To(original) => original.request(),
    };
    (commands::identify(&request).filter(|command| !command.is(Flags::INTERNAL)), request)
}

fn admit(
    command: Option<&'static Command>,
    request: &Request,
    read_only: bool,
) -> Result<&'static Command, &'static str> {
    match command {
        None => Err("ERR Unknown Redis command called from script"),
        Some(command) if !command.accepts(request.len()) => {
            Err("ERR Wrong number of args calling Redis command from script")
        }
        Some(command) if command.is(Flags::NO_SCRIPT) => Err("ERR This Redis command is not allowed from script"),
        Some(command) if read_only && command.is(Flags::WRITE | Flags::MAY_REPLICATE) => {
            Err("ERR Write commands are not allowed from read-only scripts.")
        }
        Some(command) => Ok(command),
    }
}

fn encode_arguments(stack: &Stack, frame: &mut Vec<u8>, spans: &mut Vec<Span>) -> Result<(), Raise> {
    if stack.argument_count() == 0 {
        return Err(Raise::error("Please specify at least one argument for this redis lib call"));
    }
    frame.clear();
    spans.clear();
    write_header(frame, b'*', stack.argument_count() as usize);
    for index in 1..=stack.argument_count() {
        // Lua's own way to print a number keeps only 14 digits.
        let number = (stack.kind(index) == Kind::Number).then(|| stack.number(index).map(format_double)).transpose()?;
        let bytes = number.as_ref().map_or_else(|| stack.string(index), |number| Ok(number.as_bytes()));
        let bytes = bytes.map_err(|_| Raise::error("Lua redis lib command arguments must be strings or integers"))?;
        // One string can be passed thousands of times.
        stack.check_room(frame.len() + bytes.len())?;
        if frame.len() + bytes.len() > i32::MAX as usize {
            return Err(Raise::error("a command from a script must be shorter than 2 GB"));
        }
        write_bulk(frame, bytes);
        spans.push(Span { start: (frame.len() - bytes.len() - 2) as u32, len: bytes.len() as u32 });
    }
    Ok(())
}

fn check_permission(stack: &mut Frame) -> Outcome {
    let (mut frame, mut spans) = (Vec::new(), Vec::new());
    encode_arguments(stack, &mut frame, &mut spans)?;
    let request = Request::new(&frame, &spans);
    let renamed = stack.context().with_host(|host| rename(host, &request)).ok_or_else(outside_a_run)?;
    let (command, request) = identify(&renamed, request);
    let command = command.ok_or_else(|| Raise::error("Invalid command passed to redis.acl_check_cmd()"))?;
    let is_permitted = stack.context().with_host(|host| host.permits(command, request)).ok_or_else(outside_a_run)?;
    give_boolean(stack, is_permitted)
}

fn set_protocol(stack: &mut Frame) -> Outcome {
    let Task::Running { protocol, .. } = &mut *stack.context().task.borrow_mut() else { return Err(outside_a_run()) };
    *protocol = match (stack.argument_count(), stack.integer(1)) {
        (1, Ok(2)) => Protocol::Resp2,
        (1, Ok(3)) => Protocol::Resp3,
        (1, _) => return Err(Raise::error("RESP version must be 2 or 3.")),
        _ => return Err(Raise::error("redis.setresp() requires one argument.")),
    };
    Ok(0)
}

fn set_replication(stack: &mut Frame) -> Outcome {
    match (stack.argument_count(), stack.integer(1).unwrap_or(0)) {
        (1, flags @ 0..=3) => {
            let destinations = Destinations { aof: flags & 1 != 0, replicas: flags & 2 != 0 };
            stack.context().with_host(|host| host.set_destinations(destinations)).map(|()| 0).ok_or_else(outside_a_run)
        }
        (1, _) => Err(Raise::error("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")),
        _ => Err(Raise::error("redis.set_repl() requires two arguments.")),
    }
}

fn sha1_hex(stack: &mut Frame) -> Outcome {
    if stack.argument_count() != 1 {
        return Err(Raise::error("wrong number of arguments"));
    }
    stack.give_bytes(Sha::of(stack.string(1).unwrap_or_default()).as_bytes())
}

fn make_reply(stack: &mut Stack, field: &str, shape: fn(&[u8]) -> Vec<u8>) -> Outcome {
    let (field, text) = match (stack.argument_count(), stack.argument_kind(1)) {
        (1, Kind::String) => (field, shape(stack.string(1)?)),
        _ => ("err", b"ERR wrong number or type of arguments".into()),
    };
    stack.push_record(field, |stack| stack.push_bytes(&text));
    Ok(1)
}

fn log(stack: &mut Frame) -> Outcome {
    const MOST_BYTES: usize = 4096;
    if stack.argument_count() < 2 {
        return Err(Raise::error("redis.log() requires two arguments or more."));
    }
    let level = stack.integer(1).map_err(|_| Raise::error("First argument must be a number (log level)."))?;
    let words = (2..=stack.argument_count()).filter_map(|index| stack.string(index).ok());
    let bytes: Vec<u8> = words.flat_map(|word| b" ".iter().chain(word)).take(MOST_BYTES).copied().collect();
    // A script must not forge log lines or drive the operator's terminal.
    let text = String::from_utf8_lossy(&bytes).replace(char::is_control, " ");
    match level {
        0 => tracing::trace!("script:{text}"),
        1 => tracing::debug!("script:{text}"),
        2 => tracing::info!("script:{text}"),
        3 => tracing::warn!("script:{text}"),
        _ => return Err(Raise::error("Invalid debug level.")),
    }
    Ok(0)
}
