//! When two replies count as the same. Whatever Redis leaves open, such as the order of a set, is all that may differ.

use std::collections::BTreeMap;

use kiloslot_testkit::{Client, Value};

use super::generate::Step;
use crate::target::same_type;

/// The two servers run a step at different times, and the pools' times to live are further apart than this.
const CLOCK_SLACK_SECONDS: u64 = 300;

pub fn agree(step: &Step, theirs: &Value, ours: &Value) -> bool {
    if theirs == ours || theirs.is_error() || !same_type(theirs, ours) {
        return theirs == ours;
    }
    let same = |view: &dyn Fn(&Value) -> Value| view(theirs) == view(ours);
    let is_near = |unit: u64| {
        theirs.integer().min(ours.integer()) >= 0
            && theirs.integer().abs_diff(ours.integer()) < CLOCK_SLACK_SECONDS * unit
    };
    match step.command.name {
        "keys" | "smembers" | "sinter" | "sunion" | "sdiff" | "hkeys" | "hvals" => same(&|it| it.clone().sorted()),
        "hgetall" => same(&in_pairs),
        "ttl" | "expiretime" => is_near(1),
        "pttl" | "pexpiretime" => is_near(1000),
        "spop" | "srandmember" | "hrandfield" | "zrandmember" | "randomkey" => same(&outline),
        "dump" | "object|encoding" | "object|refcount" | "object|idletime" => true,
        "scan" | "sscan" | "hscan" | "zscan" => {
            let is_whole = |reply: &Value| reply.items()[0].bytes() == b"0";
            !is_whole(theirs) || !is_whole(ours) || same(&|it| it.items()[1].clone().sorted())
        }
        "xpending" | "xinfo|consumers" | "xinfo|stream" => same(&|it| timeless(it, step.command.name == "xpending")),
        _ if step.command.family == "geo" && matches!(theirs, Value::Array(_)) && step.command.name.len() > 7 => {
            !step.has("asc") && !step.has("desc") && same(&|it| it.clone().sorted())
        }
        _ => false,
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
    let field = |name: &Value, value| {
        let value = if is_masked(name) { Value::Null } else { timeless(value, *name == Value::Bulk("pending".into())) };
        (timeless(name, false), value)
    };
    match reply {
        Value::Map(pairs) => Value::Map(pairs.iter().map(|(name, value)| field(name, value)).collect()),
        Value::Array(items) => match &items[..] {
            [start @ .., Value::Integer(_), count @ Value::Integer(_)] if is_pending => {
                Value::Array([start, std::slice::from_ref(count)].concat())
            }
            [Value::Bulk(_), ..] if items.len() % 2 == 0 => {
                Value::Map(items.chunks(2).map(|pair| field(&pair[0], &pair[1])).collect())
            }
            _ => Value::Array(items.iter().map(|item| timeless(item, is_pending)).collect()),
        },
        other => other.clone(),
    }
}

/// By database and key: whether it expires, and its value.
pub fn contents(client: &mut Client) -> BTreeMap<(u8, Vec<u8>), (bool, Value)> {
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
                "hash" => in_pairs(&ask("HGETALL", "")),
                "zset" => ask("ZRANGE", "0 -1 WITHSCORES"),
                _ => timeless(&ask("XINFO STREAM", "FULL COUNT 0"), false),
            };
            found.insert((db, key.to_vec()), (ask("TTL", "").integer() >= 0, value));
        }
    }
    found
}
