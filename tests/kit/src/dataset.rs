//! Data of every type and encoding, and a way to compare all that two servers hold.

use std::collections::BTreeMap;

use crate::{Client, Value};

/// For each database and key: its type, its deadline and its value.
pub type Contents = BTreeMap<(i64, Value), Vec<Value>>;

/// Strings that take each of the ways in which the RDB format and listpacks store one.
fn awkward_strings() -> Vec<String> {
    let integers =
        [0, 12, 127, 128, 4095, 4096, 1 << 15, 1 << 23, 1 << 31, i64::MAX].into_iter().flat_map(|n| [n, -n - 1]);
    let texts = ["''", "007", "-0", "1.5", r#""\x00\xff\r\n""#].map(String::from);
    let mut random = fastrand::Rng::with_seed(1);
    let long = [63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 70_000].map(|len| match len % 2 {
        0 => "ab".repeat(len / 2),
        _ => (0..len).map(|_| random.alphanumeric()).collect(),
    });
    integers.map(|n| n.to_string()).chain(texts).chain(long).collect()
}

impl Client {
    /// Writes some sixty keys whose names start with `prefix`, in databases 0 and 3.
    #[track_caller]
    pub fn fill_with_every_type(&mut self, prefix: &str) {
        let strings = awkward_strings();
        let each =
            |items: &[String], form: &dyn Fn(&str) -> String| items.iter().map(|it| form(it)).collect::<String>();
        let (short, many) = (&strings[..25], Vec::from_iter((0..600).map(|n| format!("element-{n}"))));
        let mut lines = Vec::from_iter(strings.iter().enumerate().map(|(n, value)| format!("SET @string{n} {value}")));
        for (size, items) in [("short", short), ("long", &strings), ("many", &many)] {
            lines.push(format!("RPUSH @list-{size}{}", each(items, &|it| format!(" {it}"))));
            lines.push(format!("SADD @set-{size}{}", each(items, &|it| format!(" {it}"))));
            lines.push(format!("HSET @hash-{size}{}", each(items, &|it| format!(" {it} {it}"))));
            let scores = ["0.1", "-7", "inf", "-inf", "1e300", "9007199254740993", "5e-324"];
            lines.push(format!("ZADD @zset-{size}{}", each(items, &|it| format!(" {} {it}", scores[it.len() % 7]))));
        }
        lines.extend(
            (1..=600).map(|n| format!("XADD @stream {}-{} field {n} {} x", 1000 + n / 3, n, ["a", "b"][n / 7 % 2])),
        );
        let rest = "SADD @integers16 1 -2;SADD @integers32 1 70000;SADD @integers64 -5000000000 3;PFADD @counter a b c;\
            SETBIT @bits 1000 1;GEOADD @places 13.36 38.11 a;SET @expiring v PXAT 4102444800123;\
            PEXPIREAT @hash-many 4102444800456;XDEL @stream 1000-2 1100-300;XGROUP CREATE @stream group 0;\
            XREADGROUP GROUP group reader COUNT 5 STREAMS @stream >;XACK @stream group 1001-3;\
            XGROUP CREATECONSUMER @stream group idler;XGROUP CREATE @empty-stream group $ MKSTREAM;\
            SELECT 3;SET @string0 elsewhere;RPUSH @list a;SELECT 0";
        lines.extend(rest.split(';').map(String::from));
        let replies = self.pipeline(lines.iter().map(|line| line.replace('@', prefix)));
        let refused = lines.iter().zip(replies).find(|(_, reply)| reply.is_error());
        assert_eq!(refused.map(|(line, reply)| (&line[..line.len().min(80)], reply)), None);
    }

    /// Everything in databases 0 to 15, in a form that does not depend on the server. Leaves database 0 selected.
    #[track_caller]
    pub fn contents(&mut self) -> Contents {
        let mut contents = Contents::new();
        for db in (0..16).rev() {
            self.call(&format!("SELECT {db}"));
            let keys = self.call("KEYS *").items().to_vec();
            let command = |name: &str, key: &Value| {
                let words = name.split(' ').map(|word| if word == "@" { key.bytes() } else { word.as_bytes() });
                words.map(<[u8]>::to_vec).collect::<Vec<_>>()
            };
            let ask = |client: &mut Client, name| {
                client.pipeline_args(&Vec::from_iter(keys.iter().map(|key| command(name, key))))
            };
            let (types, deadlines) = (ask(self, "TYPE @"), ask(self, "PEXPIRETIME @"));
            let reads = keys.iter().zip(&types).map(|(key, kind)| match &*kind.text() {
                "string" => command("GET @", key),
                "list" => command("LRANGE @ 0 -1", key),
                "set" => command("SMEMBERS @", key),
                "hash" => command("HGETALL @", key),
                "zset" => command("ZRANGE @ 0 -1 WITHSCORES", key),
                "stream" => command("XINFO STREAM @ FULL COUNT 0", key),
                _ => command("DUMP @", key),
            });
            let values = self.pipeline_args(&Vec::from_iter(reads));
            let field_deadlines = self.field_deadlines(keys.iter().zip(&types).zip(&values));
            for (((key, kind), deadline), value) in keys.iter().zip(types).zip(deadlines).zip(values) {
                let with_deadline =
                    |(field, value): (Value, Value)| match field_deadlines.get(&(key.clone(), field.clone())) {
                        Some(deadline) => (field, Value::Array(vec![value, deadline.clone()])),
                        None => (field, value),
                    };
                let value = match &*kind.text() {
                    "set" => value.sorted(),
                    "hash" => Value::Map(BTreeMap::from_iter(value.pairs()).into_iter().map(with_deadline).collect()),
                    "stream" => without_internals(value),
                    _ => value,
                };
                contents.insert((db, key.clone()), vec![kind, deadline, value]);
            }
        }
        contents
    }

    /// By key and field, given each key with its type and value. Redis 7.0 has none, and answers with errors.
    fn field_deadlines<'a>(
        &mut self,
        keys: impl Iterator<Item = ((&'a Value, &'a Value), &'a Value)>,
    ) -> BTreeMap<(Value, Value), Value> {
        let hashes = keys.filter(|((_, kind), _)| kind.text() == "hash");
        let hashes = Vec::from_iter(hashes.map(|((key, _), value)| (key, value.pairs())));
        let questions = Vec::from_iter(hashes.iter().map(|(key, pairs)| {
            let start = ["HPEXPIRETIME".into(), key.bytes().to_vec(), "FIELDS".into(), pairs.len().to_string().into()];
            Vec::from_iter(start.into_iter().chain(pairs.iter().map(|(field, _)| field.bytes().to_vec())))
        }));
        let mut found = BTreeMap::new();
        for ((key, pairs), reply) in
            hashes.into_iter().zip(self.pipeline_args(&questions)).filter(|it| !it.1.is_error())
        {
            let deadlines = pairs.into_iter().zip(reply.items()).filter(|(_, deadline)| deadline.integer() >= 0);
            found.extend(deadlines.map(|((field, _), deadline)| ((key.clone(), field), deadline.clone())));
        }
        found
    }

    /// Fails with the first key at which this server differs.
    #[track_caller]
    pub fn expect_contents(&mut self, expected: &Contents) {
        let found = self.contents();
        if let Some(key) = expected.keys().chain(found.keys()).find(|key| expected.get(key) != found.get(key)) {
            let (expected, found) = (format!("{:?}", expected.get(key)), format!("{:?}", found.get(key)));
            let same = expected.bytes().zip(found.bytes()).take_while(|(a, b)| a == b).count();
            let near = |text: &str| text.chars().skip(same.saturating_sub(100)).take(300).collect::<String>();
            panic!("{key:?} differs\nexpected: {}\n   found: {}", near(&expected), near(&found));
        }
    }
}

/// Drops the fields of XINFO that depend on the layout in memory, or on when a log was applied, or that
/// not every server has.
fn without_internals(value: Value) -> Value {
    let Value::Array(items) = value else { return value };
    const INTERNAL: &[&str] = &["radix-", "seen-time", "active-time", "idmp-", "pids-", "iids-", "nacked-"];
    let is_internal =
        |item: &Value| matches!(item, Value::Bulk(name) if INTERNAL.iter().any(|it| name.starts_with(it.as_bytes())));
    let kept = (0..items.len()).filter(|&at| !items[at.saturating_sub(1)..=at].iter().any(is_internal));
    Value::Array(kept.map(|at| without_internals(items[at].clone())).collect())
}
