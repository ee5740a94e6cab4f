//! When two replies count as the same. Whatever Redis leaves open, such as the order of a set, is all that may differ.

use std::collections::BTreeMap;

use kiloslot_testkit::{Client, Value};

use super::generate::Step;
use super::oracle::Oracle;
use crate::target::same_type;

/// The two servers run a step at different times, and the pools' times to live are further apart than this.
const CLOCK_SLACK_SECONDS: u64 = 300;

pub fn agree(oracle: Oracle, step: &Step, theirs: &Value, ours: &Value) -> bool {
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
        "dump" | "object|encoding" | "object|refcount" | "object|idletime" => true,
        "scan" | "sscan" | "hscan" | "zscan" => {
            let is_whole = |reply: &Value| reply.items()[0].bytes() == b"0";
            let elements = |it: &Value| if oracle == Oracle::Redis8 { by_value(it) } else { it.clone() }.sorted();
            !is_whole(theirs) || !is_whole(ours) || same(&|it| elements(&it.items()[1]))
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

/// By database and key: whether it expires, and its value.
pub fn contents(oracle: Oracle, client: &mut Client) -> BTreeMap<(u8, Vec<u8>), (bool, Value)> {
    let mut found = BTreeMap::new();
    for db in 0..2 {
        client.call(&format!("SELECT {db}"));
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
            found.insert((db, key.to_vec()), (client.call_args(&[b"TTL", key]).integer() >= 0, value));
        }
    }
    found
}
