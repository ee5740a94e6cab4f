//! The codecs that scripts have: cjson, cmsgpack and struct.

use std::cell::RefCell;
use std::sync::Arc;

use kiloslot_lua::{Host, Interpreter, Invocation, Program, Script, Stop};
use kiloslot_proto::commands::Command;
use kiloslot_proto::resp::{OwnedRequest, Protocol, Reply, ReplyScanner, Request};

use crate::{Target, seeds};

pub const JSON: Target = Target {
    name: "json",
    run: |input| run("local value = cjson.decode(ARGV[1]) return {cjson.decode(cjson.encode(value)), value}", input),
    seeds: || seeds(&[br#"{"a":[1,-2.5e3,null,true],"b\u00e9\ud83d\ude00\n":{}}"#, b" [0x10, inf, [[]]] "]),
};

pub const MESSAGE_PACK: Target = Target {
    name: "msgpack",
    run: |input| {
        let source = "pcall(cmsgpack.unpack_limit, ARGV[1], 2, #ARGV[1] % 7)
            return {cmsgpack.unpack(cmsgpack.pack(cmsgpack.unpack(ARGV[1])))}";
        run(source, input);
    },
    seeds: || {
        seeds(&[b"\x82\xa1a\x93\x01\xd0\xff\xc0\xcb\x3f\xf8\0\0\0\0\0\0\xdc\0\x01\xd9\x02hi\xcf\xff\0\0\0\0\0\0\x01"])
    },
};

pub const STRUCT: Target = Target {
    name: "struct",
    run: |input| {
        let source = "local format, bytes = string.match(ARGV[1], '([^;]*);?(.*)') pcall(struct.size, format)
            return struct.pack(format, struct.unpack(format, bytes, 1 + #bytes % 3))";
        run(source, input);
    },
    seeds: || seeds(&[b">!4bxHi3I8 c2;0123456789012345678901234", b"<Bc0sdfT;\x02abc\x00012345678901234567890123"]),
};

/// The scripts call no command.
struct Nobody;

impl Host for Nobody {
    fn call(&mut self, _: &'static Command, _: Request, _: &mut Reply) -> Result<(), Stop> {
        Err(Stop::Abort)
    }

    fn refused(&mut self, _: Option<&'static Command>, _: &[u8]) {}

    fn permits(&mut self, _: &'static Command, _: Request) -> bool {
        false
    }

    fn poll(&mut self) -> Result<(), Stop> {
        Ok(())
    }
}

thread_local! {
    static LUA: RefCell<Interpreter> = {
        let mut lua = Interpreter::default();
        lua.set_memory_limit(16 << 20);
        RefCell::new(lua)
    };
}

/// The script may fail, but must give one whole reply.
fn run(source: &str, input: &[u8]) {
    let program = Program::Script(Arc::new(Script::parse(source.as_bytes()).unwrap()));
    let (arguments, mut reply) = (OwnedRequest::from_args([input]), Vec::new());
    let invocation = Invocation { program: &program, arguments: arguments.request(), key_count: 0, read_only: true };
    LUA.with_borrow_mut(|lua| lua.run(invocation, &mut Nobody, &mut Reply::new(&mut reply, Protocol::Resp2)));
    assert_eq!(ReplyScanner::default().scan(&reply), Ok(Some(reply.len())));
}
