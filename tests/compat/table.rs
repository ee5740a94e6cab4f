//! The command table against the `COMMAND` replies of real Redis.

use std::collections::BTreeMap;

use kiloslot_proto::commands::{self, OutOfScope};
use kiloslot_proto::resp::{OwnedRequest, Protocol, Reply};
use kiloslot_testkit::{Peer, Redis, Value, words};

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
    // These take more arguments than they did.
    let first_compared = |name: &str| usize::from(["zrank", "zrevrank", "script|debug"].contains(&name));
    let differing = theirs.iter().filter(|(name, row)| {
        ours.get(*name).is_none_or(|own| own[first_compared(name)..] != row[first_compared(name)..])
    });
    let report: Vec<_> = differing.map(|(name, row)| format!("{name}\n  {row:?}\n  {:?}", ours.get(name))).collect();
    assert!(report.is_empty(), "Redis's rows, then ours:\n{}", report.join("\n"));
}

/// Where both have a command that Redis 7.0 lacks, its row is Redis's.
#[test]
#[ignore = "needs the peers of `make compare`"]
fn every_newer_command_has_the_same_row_here_or_is_out_of_scope() {
    let (mut known, ours) = (rows(&Redis::start(&[]).client().call("COMMAND")), rows(&ours("COMMAND")));
    let mut report = Vec::new();
    for peer in [Peer::Redis8, Peer::Valkey9] {
        for (name, row) in rows(&peer.start(&[]).client().call("COMMAND")) {
            let is_new = known.insert(name.clone(), row.clone()).is_none();
            if is_new && OutOfScope::of(name.as_bytes()).is_none() && ours.get(&name) != Some(&row) {
                report.push(format!("{name}\n  {row:?}\n  {:?}", ours.get(&name)));
            }
        }
    }
    assert!(known.len() > 430, "they listed only {} commands", known.len());
    assert!(report.is_empty(), "their rows, then ours:\n{}", report.join("\n"));
}

/// Each keyword in their `COMMAND DOCS` is in the row's syntax, from which the differential test makes its calls.
#[test]
#[ignore = "needs the peers of `make compare`"]
fn every_option_of_the_peers_is_known() {
    fn keywords(part: &Value, found: &mut Vec<String>) {
        for (name, value) in part.pairs() {
            match &*name.text() {
                "token" => found.push(value.text().to_uppercase()),
                "arguments" => value.items().iter().for_each(|argument| keywords(argument, found)),
                _ => {}
            }
        }
    }
    let mut missing = Vec::new();
    for peer in [Peer::Redis8, Peer::Valkey9] {
        let server = peer.start(&[]);
        let mut client = server.client();
        for command in commands::public().filter(|command| command.family != "cluster") {
            let mut found = Vec::new();
            client
                .call(&format!("COMMAND DOCS {}", command.name))
                .pairs()
                .iter()
                .for_each(|it| keywords(&it.1, &mut found));
            let own = Vec::from_iter(command.syntax.split([' ', '[', ']', '<', '>', '|', '.']));
            found.retain(|word| !own.contains(&word.as_str()));
            missing.extend((!found.is_empty()).then(|| format!("{peer:?} {}: {found:?}", command.name)));
        }
    }
    assert!(missing.is_empty(), "{}", missing.join("\n"));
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
