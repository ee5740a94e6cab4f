//! The command table against the `COMMAND` replies of real Redis.

use std::collections::BTreeMap;

use kiloslot_proto::commands;
use kiloslot_proto::resp::{OwnedRequest, Protocol, Reply};
use kiloslot_testkit::{Redis, Value, words};

fn ours(line: &str) -> Value {
    let request = OwnedRequest::from_args(words(line));
    let (request, mut out) = (request.request(), Vec::new());
    let command = commands::resolve_public(&request).unwrap();
    commands::describe(command, &request, &mut Reply::new(&mut out, Protocol::Resp2));
    Value::read(&mut &out[..]).unwrap()
}

/// Each command and subcommand with its arity, flags, key range, categories and key specs. Tips and notes are prose
/// for clients of Redis Cluster, and are left out.
fn rows(listing: &Value) -> BTreeMap<String, Vec<Value>> {
    let mut found = BTreeMap::new();
    for row in listing.items() {
        let [name, facts @ .., _tips, specs, subcommands] = row.items() else { panic!("a short row: {row}") };
        let parts = ["flags", "begin_search", "find_keys"];
        let specs = specs.items().iter().flat_map(|spec| parts.map(|part| spec.field(part)));
        found.insert(name.text(), facts.iter().cloned().chain(specs).collect());
        found.extend(rows(subcommands));
    }
    found
}

#[test]
fn every_command_of_redis_has_the_same_row_here() {
    let (theirs, ours) = (rows(&Redis::start(&[]).client().call("COMMAND")), rows(&ours("COMMAND")));
    assert!(theirs.len() > 350, "Redis listed only {} commands", theirs.len());
    let differing = theirs.iter().filter(|(name, row)| ours.get(*name) != Some(row));
    let report: Vec<_> = differing.map(|(name, row)| format!("{name}\n  {row:?}\n  {:?}", ours.get(name))).collect();
    assert!(report.is_empty(), "Redis's rows, then ours:\n{}", report.join("\n"));
}

#[test]
fn keys_are_found_where_redis_finds_them() {
    let redis = Redis::start(&[]);
    let mut client = redis.client();
    for command in [
        "GET a",
        "GET",
        "PING",
        "NOPE a",
        "SET a 1",
        "SET a 1 GET",
        "MSET a 1 b 2 c 3",
        "BITFIELD a GET u8 0",
        "BITFIELD a GET u8 0 SET u8 0 1",
        "BITOP AND a b c",
        "BLPOP a b 0",
        "BLMPOP 0 2 a b LEFT",
        "EVAL script 2 a b c",
        "EVAL script 0 a",
        "ZUNIONSTORE a 2 b c WEIGHTS 1 2",
        "ZUNION 3 a b",
        "SORT a BY store LIMIT 0 1 STORE b",
        "GEORADIUS a 0 0 1 km STORE b",
        "GEORADIUSBYMEMBER a member 1 km STOREDIST b",
        "XREAD COUNT 1 STREAMS a b 0 0",
        "XREADGROUP GROUP g c STREAMS a >",
        "MIGRATE host 1 a 0 0",
        r#"MIGRATE host 1 "" 0 0 AUTH keys KEYS a b"#,
        "OBJECT ENCODING a",
    ] {
        for line in [format!("COMMAND GETKEYS {command}"), format!("COMMAND GETKEYSANDFLAGS {command}")] {
            if commands::resolve(&OwnedRequest::from_args(words(&line)).request()).is_ok() {
                assert_eq!(ours(&line), client.call(&line), "{line}");
            }
        }
    }
}
