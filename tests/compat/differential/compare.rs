//! When two replies count as the same. Whatever Redis leaves open, such as the order of a set, is all that may differ.

use std::collections::BTreeMap;

use kiloslot_testkit::{Client, Value};

use super::generate::Step;
use super::oracle::Oracle;
use crate::target::same_type;

/// The two servers run a step at different times, and the pools' times to live are further apart than this.
const CLOCK_SLACK_SECONDS: u64 = 300;

/// Where Redis 8 has another name than Redis 7.0, whose names we keep.
const ENCODINGS_OF_REDIS_8: [[&str; 2]; 3] =
    [["listpack", "hashtable"], ["listpack", "quicklist"], ["listpackex", "listpack"]];

/// Redis 8 chooses the first of each pair by the number of a command's arguments, and Redis 7.0 by the elements left.
const PRESIZED_ENCODINGS: [[&str; 2]; 3] =
    [["skiplist", "listpack"], ["hashtable", "listpack"], ["hashtable", "intset"]];
/// Fewer arguments than this fit in any compact form.
const PRESIZING_ARGUMENTS: usize = 128;

/// Redis keeps the first of each pair for a value that has once needed it. After DUMP and RESTORE it has the second.
const FORGOTTEN_ENCODINGS: [[&str; 2]; 7] = [
    ["raw", "embstr"],
    ["raw", "int"],
    ["skiplist", "listpack"],
    ["hashtable", "listpack"],
    ["hashtable", "listpackex"],
    ["hashtable", "intset"],
    ["listpack", "intset"],
];

/// The pairs of Redis's encoding and ours that may stand for each other.
pub struct Encodings(Vec<[&'static str; 2]>);

impl Encodings {
    pub fn after(steps: &[Step], oracle: Oracle, values_travel: bool) -> Self {
        let mut pairs = if oracle == Oracle::Redis8 { ENCODINGS_OF_REDIS_8.to_vec() } else { Vec::new() };
        if oracle == Oracle::Redis8 && steps.iter().any(|step| step.args.len() > PRESIZING_ARGUMENTS) {
            pairs.extend(PRESIZED_ENCODINGS);
        }
        if values_travel {
            pairs.extend(FORGOTTEN_ENCODINGS);
        } else if steps.iter().any(|step| step.command.name.starts_with("sort")) {
            // Redis unpacks a sorted set to sort it.
            pairs.push(["skiplist", "listpack"]);
        }
        // docs/types.md names this difference.
        pairs.extend(steps.iter().any(|step| step.command.name == "incrbyfloat").then_some(["embstr", "int"]));
        Self(pairs)
    }

    fn agree(&self, theirs: &str, ours: &str) -> bool {
        theirs == ours || self.0.contains(&[theirs, ours])
    }
}

#[derive(Debug)]
pub struct Stored {
    expires: bool,
    encoding: String,
    value: Value,
}

impl Stored {
    pub fn agrees(&self, ours: &Self, encodings: &Encodings) -> bool {
        (self.expires, &self.value) == (ours.expires, &ours.value) && encodings.agree(&self.encoding, &ours.encoding)
    }
}

pub fn agree(oracle: Oracle, encodings: &Encodings, step: &Step, theirs: &Value, ours: &Value) -> bool {
    // An old call keeps the words of Redis 7.0's errors.
    if oracle == Oracle::Redis8 && !step.is_new() && theirs.is_error() {
        return ours.is_error();
    } else if theirs == ours || theirs.is_error() || !same_type(theirs, ours) {
        return theirs == ours;
    }
    let same = |view: &dyn Fn(&Value) -> Value| view(theirs) == view(ours);
    match step.command.name {
        _ if oracle == Oracle::Redis8 && step.command.family == "sorted-set" && same(&by_value) => true,
        "keys" | "smembers" | "sinter" | "sunion" | "sdiff" | "hkeys" | "hvals" => same(&|it| it.clone().sorted()),
        "hgetall" => same(&in_pairs),
        "ttl" | "expiretime" | "httl" | "hexpiretime" => is_near(theirs, ours, 1),
        "pttl" | "pexpiretime" | "hpttl" | "hpexpiretime" => is_near(theirs, ours, 1000),
        "spop" | "srandmember" | "hrandfield" | "zrandmember" | "randomkey" => same(&outline),
        "object|encoding" => encodings.agree(&theirs.text(), &ours.text()),
        // Redis shares the small integers.
        "object|refcount" => theirs.integer() == i64::from(i32::MAX) && ours.integer() == 1,
        // A shared integer's is that of its last use under any key.
        "object|idletime" => (0..CLOCK_SLACK_SECONDS as i64).contains(&ours.integer()),
        // The bytes may differ in order and in packing. tests/disk/dump.rs has Redis restore them.
        "dump" => oracle == Oracle::Redis8 || same(&format_version),
        "scan" | "sscan" | "hscan" | "zscan" => {
            let is_whole = |reply: &Value| reply.items()[0].bytes() == b"0";
            let elements = |it: &Value| if oracle == Oracle::Redis8 { by_value(it) } else { it.clone() }.sorted();
            let [all, some] =
                if is_whole(theirs) { [theirs, ours] } else { [ours, theirs] }.map(|it| elements(&it.items()[1]));
            // Where a walk stands after some steps is each server's own affair.
            let is_first_step = step.args.get(if step.command.has_keys() { 2 } else { 1 }).is_some_and(|it| it == b"0");
            match (is_whole(theirs), is_whole(ours)) {
                (true, true) => all == some,
                (false, false) => true,
                _ => !is_first_step || some.items().iter().all(|element| all.items().contains(element)),
            }
        }
        "xreadgroup" if step.has("claim") => same(&without_idle_times),
        "xinfo|groups" | "xinfo|stream" if oracle == Oracle::Redis8 => same(&|it| without_lag(timeless(it, false))),
        "xpending" | "xinfo|consumers" | "xinfo|stream" => same(&|it| timeless(it, step.command.name == "xpending")),
        _ if step.command.family == "geo" && matches!(theirs, Value::Array(_)) && step.command.name.len() > 7 => {
            !step.has("asc") && !step.has("desc") && same(&|it| it.clone().sorted())
        }
        _ => false,
    }
}

/// For a time, or a list of them, in units of which a second has so many.
fn is_near(theirs: &Value, ours: &Value, unit: u64) -> bool {
    match (theirs, ours) {
        (Value::Array(theirs), Value::Array(ours)) => {
            theirs.len() == ours.len() && theirs.iter().zip(ours).all(|(theirs, ours)| is_near(theirs, ours, unit))
        }
        (Value::Integer(theirs @ 0..), Value::Integer(ours @ 0..)) => {
            theirs.abs_diff(*ours) < CLOCK_SLACK_SECONDS * unit
        }
        _ => theirs == ours,
    }
}

/// What XREADGROUP gives with CLAIM, without how long each entry was idle. COUNT shows their order, where that is sure.
fn without_idle_times(reply: &Value) -> Value {
    match reply {
        Value::Map(pairs) => Value::Map(pairs.iter().map(|(key, it)| (key.clone(), without_idle_times(it))).collect()),
        Value::Array(items) => Value::Array(match &items[..] {
            [id, fields, Value::Integer(_), count] => vec![id.clone(), fields.clone(), count.clone()],
            entries @ [Value::Array(first), ..] if first.len() == 4 => {
                return Value::Array(entries.iter().map(without_idle_times).collect()).sorted();
            }
            items => items.iter().map(without_idle_times).collect(),
        }),
        other => other.clone(),
    }
}

/// Spells each fraction or huge number in one way. We print scores as Redis 7.0 does, and Redis 8 has fewer digits.
fn by_value(reply: &Value) -> Value {
    let respelled = |text: &str| {
        text.parse().ok().filter(|_| text.contains('.') || text.len() > 4).map(|it: f64| format!("{it:e}"))
    };
    match reply {
        Value::Array(items) => Value::Array(items.iter().map(by_value).collect()),
        Value::Map(pairs) => Value::Map(pairs.iter().map(|(key, value)| (key.clone(), by_value(value))).collect()),
        Value::Double(text) => Value::Double(respelled(text).unwrap_or(text.clone())),
        Value::Bulk(text) => {
            Value::Bulk(str::from_utf8(text).ok().and_then(respelled).map_or(text.clone(), Into::into))
        }
        other => other.clone(),
    }
}

/// The two bytes before a DUMP's checksum.
fn format_version(payload: &Value) -> Value {
    Value::Bulk(payload.bytes().iter().rev().skip(8).take(2).copied().collect())
}

fn in_pairs(reply: &Value) -> Value {
    Value::Map(reply.pairs()).sorted()
}

/// The reply with its strings emptied.
fn outline(reply: &Value) -> Value {
    match reply {
        Value::Array(items) | Value::Set(items) => Value::Array(items.iter().map(outline).collect()),
        Value::Bulk(_) => Value::Bulk(Vec::new()),
        Value::Double(_) => Value::Double(String::new()),
        other => other.clone(),
    }
}

/// A description of a stream without its times, and without the shape of Redis's radix tree.
fn timeless(reply: &Value, is_pending: bool) -> Value {
    let is_masked = |name: &Value| {
        ["idle", "seen-time", "radix-tree-keys", "radix-tree-nodes"].iter().any(|it| *name == Value::Bulk((*it).into()))
    };
    // Redis 7.0 lacks these. We give those about idempotence and releases only for a stream that has used them.
    let is_new = |name: &Value| {
        let starts = ["inactive", "active-time", "idmp-", "pids-", "iids-", "nacked-"];
        matches!(name, Value::Bulk(name) if starts.iter().any(|start| name.starts_with(start.as_bytes())))
    };
    let field = |name: &Value, value| {
        let value = if is_masked(name) { Value::Null } else { timeless(value, *name == Value::Bulk("pending".into())) };
        (timeless(name, false), value)
    };
    match reply {
        Value::Map(pairs) => {
            Value::Map(pairs.iter().filter(|pair| !is_new(&pair.0)).map(|(name, value)| field(name, value)).collect())
        }
        Value::Array(items) => match &items[..] {
            [start @ .., Value::Integer(_), count @ Value::Integer(_)] if is_pending => {
                Value::Array([start, std::slice::from_ref(count)].concat())
            }
            [Value::Bulk(_), ..] if items.len() % 2 == 0 => Value::Map(
                items.chunks(2).filter(|pair| !is_new(&pair[0])).map(|pair| field(&pair[0], &pair[1])).collect(),
            ),
            _ => Value::Array(items.iter().map(|item| timeless(item, is_pending)).collect()),
        },
        other => other.clone(),
    }
}

/// Redis 8 estimates how far a group has read in another way than Redis 7.0, whose figures we keep.
fn without_lag(description: Value) -> Value {
    let is_kept = |(name, _): &(Value, Value)| !name.matches(r#""lag""#) && !name.matches(r#""entries-read""#);
    match description {
        Value::Map(pairs) => {
            Value::Map(pairs.into_iter().filter(is_kept).map(|it| (it.0, without_lag(it.1))).collect())
        }
        Value::Array(items) => Value::Array(items.into_iter().map(without_lag).collect()),
        other => other,
    }
}

/// Redis 7.0 has none, and answers with an error.
fn expiring_fields(client: &mut Client, key: &[u8], hash: &Value) -> Value {
    let fields = Vec::from_iter(hash.pairs().into_iter().map(|(field, _)| field));
    let count = fields.len().to_string();
    let args = [b"HTTL", key, b"FIELDS", count.as_bytes()].into_iter().chain(fields.iter().map(Value::bytes));
    let reply = client.call_args(&Vec::from_iter(args));
    let times = if reply.is_error() { &[] } else { reply.items() };
    Value::Array(fields.iter().zip(times).filter(|(_, time)| time.integer() >= 0).map(|it| it.0.clone()).collect())
}

/// By database and key.
pub fn contents(oracle: Oracle, client: &mut Client) -> BTreeMap<(u8, Vec<u8>), Stored> {
    let mut found = BTreeMap::new();
    for db in 0..2 {
        client.expect(&[(&format!("SELECT {db}"), "OK")]);
        for key in client.call("KEYS *").items().iter().map(Value::bytes) {
            let mut ask = |before: &str, after: &str| {
                let words = |text: &str| kiloslot_testkit::words(text);
                client.call_args(&[words(before), vec![key.to_vec()], words(after)].concat())
            };
            let value = match ask("TYPE", "").text().as_str() {
                "string" => ask("GET", ""),
                "list" => ask("LRANGE", "0 -1"),
                "set" => ask("SMEMBERS", "").sorted(),
                "hash" => {
                    let pairs = in_pairs(&ask("HGETALL", ""));
                    Value::Array(vec![expiring_fields(client, key, &pairs), pairs])
                }
                "zset" => by_value(&ask("ZRANGE", "0 -1 WITHSCORES")),
                _ => timeless(&ask("XINFO STREAM", "FULL COUNT 0"), false),
            };
            let value = if oracle == Oracle::Redis8 { without_lag(value) } else { value };
            let encoding = client.call_args(&[b"OBJECT", &b"ENCODING"[..], key]).text();
            let expires = client.call_args(&[b"TTL", key]).integer() >= 0;
            found.insert((db, key.to_vec()), Stored { expires, encoding, value });
        }
    }
    found
}
