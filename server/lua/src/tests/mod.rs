//! What real Redis cannot show: stops, limits and the sandbox. tests/compat/lua.rs holds the rest against Redis.

mod depth;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use kiloslot_proto::commands::Command;
use kiloslot_proto::resp::{OwnedRequest, Protocol, Reply, Request};

use crate::*;

/// Answers ECHO, panics at TIME, aborts at any other command, and kills a script that is polled a hundred times.
#[derive(Default)]
struct Strict {
    echoes: usize,
    polls: usize,
}

impl Host for Strict {
    fn call(&mut self, command: &'static Command, request: Request, reply: &mut Reply) -> Result<(), Stop> {
        assert_ne!(command.name, "time", "a bug in the host");
        self.echoes += usize::from(command.name == "echo");
        if command.name == "echo" { Ok(request.arg(1)) } else { Err(Stop::Abort) }.map(|text| reply.bulk(text))
    }

    fn refused(&mut self, _: Option<&'static Command>, _: &[u8]) {}

    fn permits(&mut self, _: &'static Command, _: Request) -> bool {
        true
    }

    fn poll(&mut self) -> Result<(), Stop> {
        self.polls += 1;
        if self.polls < 100 { Ok(()) } else { Err(Stop::Killed) }
    }
}

fn run(lua: &mut Interpreter, program: &Program, arguments: &[&[u8]], host: &mut Strict) -> (Ending, String) {
    let (arguments, mut out) = (OwnedRequest::from_args(arguments), Vec::new());
    let invocation = Invocation { program, arguments: arguments.request(), key_count: 0, read_only: false };
    let ending = lua.run(invocation, host, &mut Reply::new(&mut out, Protocol::Resp2));
    (ending, String::from_utf8_lossy(&out).trim_end().replace("\r\n", " "))
}

fn script(source: &str) -> Program {
    Program::Script(Arc::new(Script::parse(source.as_bytes()).unwrap()))
}

fn eval(lua: &mut Interpreter, source: &str) -> String {
    run(lua, &script(source), &[], &mut Strict::default()).1
}

/// Ways to try to survive `BODY`.
const SHIELDS: [&str; 7] = [
    "BODY",
    "pcall(function() BODY end)",
    "while true do pcall(function() BODY end) end",
    "xpcall(function() BODY end, function() while true do end end)",
    "while true do coroutine.resume(coroutine.create(function() BODY end)) end",
    "pcall(coroutine.wrap(function() pcall(coroutine.wrap(function() BODY end)) redis.call('echo', 1) end))",
    "load(function() BODY end)",
];

#[test]
fn no_script_outlives_an_abort_or_a_kill() {
    let mut lua = Interpreter::default();
    for shield in SHIELDS {
        let shielded = |body| script(&format!("{} return redis.call('echo', 1)", shield.replace("BODY", body)));
        let mut host = Strict::default();
        assert_eq!(run(&mut lua, &shielded("redis.pcall('get', 'k')"), &[], &mut host), (Ending::Aborted, "".into()));
        let (_, reply) = run(&mut lua, &shielded("while true do end"), &[], &mut host);
        assert!(reply.starts_with("-ERR Script killed by user") && reply.ends_with("@user_script:1."), "{reply}");
        assert_eq!(host.echoes, 0, "{shield}");
        assert_eq!(eval(&mut lua, "return redis.call('echo', 'alive')"), "$5 alive");
    }
}

#[test]
fn a_panic_ends_the_script_and_leaves_the_interpreter_whole() {
    let mut lua = Interpreter::default();
    for shield in SHIELDS {
        let program = script(&format!("{} return redis.call('echo', 1)", shield.replace("BODY", "redis.call('time')")));
        let mut host = Strict::default();
        let panic = catch_unwind(AssertUnwindSafe(|| run(&mut lua, &program, &[], &mut host))).unwrap_err();
        assert!(panic.downcast::<String>().unwrap().contains("a bug in the host"));
        assert_eq!(host.echoes, 0, "{shield}");
        assert_eq!(eval(&mut lua, "pcall(error) collectgarbage() return redis.call('echo', 'alive')"), "$5 alive");
    }
}

/// Lua grows the coroutine's stack outside of any protected call, and ends the process at an error that nobody catches.
#[test]
fn memory_may_run_out_as_a_coroutine_is_resumed() {
    let mut lua = Interpreter::default();
    lua.set_memory_limit(2 << 20);
    for (make, resume) in [("create", "coroutine.resume(it, unpack(list))"), ("wrap", "it(unpack(list))")] {
        let source = format!(
            "local list, all = {{}}, {{}}
            for i = 1, 7000 do list[i] = i end
            for i = 1, 100 do all[i] = coroutine.{make}(function(...) coroutine.yield() end) end
            for _, it in ipairs(all) do {resume} end"
        );
        assert_eq!(eval(&mut lua, &source), "-ERR the script needs more memory than script-max-memory allows");
        assert_eq!(eval(&mut lua, "return coroutine.wrap(function(a, b) return a + b end)(1, 2)"), ":3");
    }
}

#[test]
fn the_memory_limit_holds_and_the_interpreter_recovers() {
    let mut lua = Interpreter::default();
    lua.set_memory_limit(2 << 20);
    let doubled = "local t = {string.rep('x', 1000)} for i = 1, 15 do t = {t, t} end";
    for source in [
        "return #string.rep('x', 2^30)",
        "local s = 'x' while true do s = s .. s end",
        "local t = {} for i = 1, 1e9 do t[i] = redis.call('echo', string.rep('x', 1e4) .. i) end",
        "local s = string.rep('x', 1e5) local t = {} for i = 1, 1000 do t[i] = s end return redis.call('del', unpack(t))",
        "return #cjson.decode('[' .. string.rep('{},', 1e5) .. '1]')",
        "return #cmsgpack.unpack('\\221\\255\\255\\255\\255' .. string.rep('\\128', 1e5))",
        &format!("{doubled} return t"),
        &format!("{doubled} return #cjson.encode(t)"),
        &format!("{doubled} return #cmsgpack.pack(t)"),
    ] {
        assert_eq!(
            eval(&mut lua, source),
            "-ERR the script needs more memory than script-max-memory allows",
            "{source}"
        );
        assert_eq!(eval(&mut lua, "return #string.rep('x', 1e5)"), ":100000", "after {source}");
    }
}

#[test]
fn a_script_leaves_nothing_for_the_next() {
    let mut lua = Interpreter::default();
    for source in [
        "x = 1",
        "string.len = nil",
        "rawset(_G, 'x', 1)",
        "rawset(redis, 'call', 1)",
        "table.insert(math, 1)",
        "setmetatable(string, nil)",
        "getmetatable('').__index.len = nil",
        "getmetatable('').__call = 1",
        "getfenv(0).x = 1",
        "getfenv(tostring).x = 1",
        "select(2, pairs(redis)).call = 1",
        "rawget(_G, '_G').x = 1",
        "loadstring('x = 1')()",
    ] {
        let reply = eval(&mut lua, source);
        assert!(reply.contains("Attempt to modify a readonly table"), "{source}: {reply}");
    }
    let drifter = script("local n = #KEYS setfenv(0, {}) setfenv(1, {}) return n");
    for _ in 0..2 {
        assert_eq!(run(&mut lua, &drifter, &[], &mut Strict::default()).1, ":0");
    }
    eval(&mut lua, "cjson.encode_number_precision(1) collectgarbage('stop')");
    assert_eq!(eval(&mut lua, "return loadstring('return cjson.encode(123)')()"), "$3 123");
}

#[test]
fn what_would_crash_stock_lua_is_an_error() {
    let mut lua = Interpreter::default();
    for (source, error) in [
        ("return assert(loadstring(string.dump(function() end)))", "unexpected symbol"),
        ("return unpack({}, -2^31, 2^31 - 1)", "too many results to unpack"),
        ("return string.find(('a'):rep(3e5), ('a?'):rep(3e5))", "pattern too complex"),
        ("return ('a'):rep(3e5):gsub(('a?'):rep(3e5), '')", "pattern too complex"),
        ("cjson.decode_max_depth(1e9) return cjson.decode(('['):rep(1e6))", "too many nested data structures"),
        ("cjson.encode_max_depth(1e9) local t = {} t[1] = t return cjson.encode(t)", "excessive nesting"),
        ("return cmsgpack.unpack(('\\145'):rep(1e6))", "stack overflow"),
        ("local t = {} t.map = {t} return t", "reached lua stack limit"),
        ("local function f() return cjson.encode(pcall(f)) end local function g() g() end g()", "stack overflow"),
        ("return newproxy(true)", "nonexistent global variable 'newproxy'"),
    ] {
        let reply = eval(&mut lua, source);
        assert!(reply.contains(error), "{source}: {reply}");
    }
}

#[test]
fn the_codecs_survive_any_input() {
    let mut lua = Interpreter::default();
    let decoder = script(
        "for _, decode in ipairs {cjson.decode, cmsgpack.unpack} do
            local ok, value = pcall(decode, ARGV[1])
            if ok then pcall(cjson.encode, value) cmsgpack.pack(value) end
        end
        pcall(struct.unpack, ARGV[2], ARGV[1], #ARGV[1] % 3) pcall(struct.size, ARGV[2])
        pcall(struct.pack, ARGV[2], 1, -2.5, ARGV[1], 1e300)
        return 1",
    );
    let pieces: Vec<_> =
        br#"{ } [ ] , : " "a" \ \u d83d \udc00 1e999 -0 0x nan null tru"#.split(|&byte| byte == b' ').collect();
    let mut rng = fastrand::Rng::with_seed(1024);
    for _ in 0..5_000 {
        let mut input = Vec::new();
        for _ in 0..rng.usize(..12) {
            if rng.u8(..4) == 0 { input.push(rng.u8(..)) } else { input.extend(*rng.choice(&pieces).unwrap()) }
        }
        let format: Vec<u8> = (0..rng.usize(..8)).map(|_| *rng.choice(b"bBhHlLTiIfdxcs<>! 01239").unwrap()).collect();
        assert_eq!(run(&mut lua, &decoder, &[&input, &format], &mut Strict::default()).1, ":1", "{input:?} {format:?}");
    }
}

#[test]
fn a_library_that_one_interpreter_loaded_runs_in_another() {
    let source = b"#!lua name=lib\nredis.register_function('twice', function(_, args) return args[1]:rep(2) end)";
    let library = Interpreter::default().load_library(source, None).unwrap();
    let other = std::thread::spawn(|| {
        run(&mut Interpreter::default(), &Program::Function(library, 0), &[b"ab"], &mut Strict::default()).1
    });
    assert_eq!(other.join().unwrap(), "$4 abab");
    let endless = Interpreter::default().load_library(b"#!lua name=lib\nwhile true do end", Some(Duration::ZERO));
    assert_eq!(endless.err().unwrap(), b"ERR Error registering functions: ERR FUNCTION LOAD timeout");
}

#[test]
fn what_was_compiled_goes_with_its_source() {
    let mut lua = Interpreter::default();
    let fresh = lua.used_bytes();
    for number in 0..3_000 {
        assert_eq!(eval(&mut lua, &format!("return {number}")), format!(":{number}"));
    }
    lua.sweep();
    assert!(lua.used_bytes() < fresh + 20_000, "{fresh} bytes became {}", lua.used_bytes());
}
