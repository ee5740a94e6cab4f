//! What fills each place in a command's syntax. The pools are small, so that commands meet each other's data.

use fastrand::Rng;
use kiloslot_proto::commands::Command;
use kiloslot_testkit::{Client, words};

use super::oracle::Oracle;

pub const FAMILIES: &[&str] =
    &["string", "list", "set", "sorted-set", "hash", "stream", "bitmap", "geo", "hyperloglog", "generic"];

/// What a damaged command gets in any place. None of them is a time to live that could end during the test.
#[rustfmt::skip]
pub const ODDITIES: &[&str] = &[
    "", "x", "0", "-1", "-0", "+1", "01", " 1", "1 ", "1.5", "1e3", "0x10", "nan", "inf", "-inf", "1e400", "(", "[",
    "9223372036854775807", "9223372036854775808", "-9223372036854775808", "18446744073709551616", "\0",
];

const INTEGERS: &str =
    "0 1 -1 2 7 -128 127 128 4095 4096 32767 -32769 2147483648 9223372036854775807 -9223372036854775808";
const FLOATS: &str = "0 1 -1 2 3 1.5 -2.25 0.5 1e3 1e17 1e-2 3.0e0 inf -inf";
/// Counts of elements on both sides of where Redis or we change a collection's encoding.
const SIZES: &[usize] = &[1, 2, 3, 3, 5, 5, 8, 8, 12, 20, 127, 128, 129, 511, 513];
const LENGTHS: &[usize] = &[11, 12, 44, 45, 63, 64, 65, 255, 256, 4200, 8200];

/// A sorted set that only ranges by member use.
pub const EQUAL_SCORES: &str = "equal-scores";

pub struct Values {
    rng: Rng,
    oracle: Oracle,
    /// Those of the commonest strings.
    digests: Vec<Vec<u8>>,
    /// The time part of the last stream id that was added.
    clock: u64,
    payloads: Vec<Vec<u8>>,
}

impl Values {
    pub fn new(rng: Rng, oracle: Oracle, redis: &mut Client) -> Self {
        let mut values = Self { rng, oracle, digests: Vec::new(), clock: 0, payloads: vec![b"no payload".into()] };
        for family in FAMILIES {
            redis.pipeline_args(&values.filling(family));
        }
        for key in redis.call("KEYS *").sorted().items() {
            values.payloads.push(redis.call_args(&[b"DUMP", key.bytes()]).bytes().to_vec());
        }
        for text in ["a", "b", "1", "2"].iter().filter(|_| oracle == Oracle::Redis8) {
            values.digests.push(redis.expect(&[(&format!("SET it {text}"), "OK")]).call("DIGEST it").bytes().to_vec());
        }
        values
    }

    /// Commands that give one of the family's keys some data.
    pub fn filling(&mut self, family: &str) -> Vec<Vec<Vec<u8>>> {
        let key = format!("{family}{}", self.rng.u8(..2));
        let (verb, names): (_, &[_]) = match family {
            "string" | "bitmap" => return vec![vec!["SET".into(), key.into(), self.element()]],
            "list" => ("RPUSH", &["element"]),
            "set" => ("SADD", &["member"]),
            "hyperloglog" => ("PFADD", &["element"]),
            "sorted-set" => ("ZADD", &["score", "member"]),
            "hash" => ("HSET", &["field", "value"]),
            "geo" => ("GEOADD", &["longitude", "latitude", "member"]),
            "stream" => {
                let mut lines = Vec::from_iter((0..self.size()).map(|_| format!("XADD {key} {} f v", self.new_id())));
                lines.push(format!("XGROUP CREATE {key} g0 0"));
                lines.push(format!("XREADGROUP GROUP g0 c0 COUNT 4 STREAMS {key} >"));
                return lines.iter().map(|line| words(line)).collect();
            }
            _ => {
                return vec![
                    words("MSET w_1 3 w_2 1 w_7 2"),
                    words("HSET h_1 f 9"),
                    words("RPUSH generic0 2 1 7 -1 2"),
                ];
            }
        };
        let command = kiloslot_proto::commands::lookup(verb.as_bytes()).unwrap();
        let mut args = vec![verb.into(), key.into()];
        let (size, has_only_integers) = (self.size(), self.rng.u8(..3) == 0);
        for number in 0..size {
            args.extend(names.iter().map(|&name| match name {
                "member" | "field" | "element" if has_only_integers || number > 12 => number.to_string().into(),
                _ => self.named(command, name),
            }));
        }
        if family == "hash" && self.oracle == Oracle::Redis8 {
            let expiring = words(&format!("HPEXPIREAT {family}{} 9000100000000 FIELDS 3 a 1 2", self.rng.u8(..2)));
            return vec![args, expiring];
        } else if family != "sorted-set" {
            return vec![args];
        }
        let pairs = args.chunks(2).skip(1).flat_map(|pair| ["0".into(), pair[1].clone()]);
        vec![["ZADD".into(), EQUAL_SCORES.into()].into_iter().chain(pairs).collect(), args]
    }

    pub fn named(&mut self, command: &Command, name: &str) -> Vec<u8> {
        let (family, verb) = (command.family, command.name);
        let text = match name {
            "key" | "key1" | "key2" | "newkey" | "source" | "src" | "sourcekey" => self.key(family),
            "destination" | "dst" | "destkey" => self.key(family),
            "serialized-value" => return self.rng.choice(&self.payloads).unwrap().clone(),
            "value" | "increment" if family == "bitmap" => self.pick(INTEGERS),
            "member" | "member1" | "member2" if family == "geo" => self.pick("a b c d e 1"),
            "value" | "element" | "pivot" | "member" | "field" => return self.element(),
            "increment" if verb.ends_with("float") || family == "sorted-set" => self.pick(FLOATS),
            "increment" | "decrement" => self.pick(INTEGERS),
            "score" | "weight" => self.pick(FLOATS),
            "min" | "max" if verb.ends_with("lex") => self.pick("- + [a (a [b (c [1 (7 ["),
            "min" | "max" => self.pick("-inf +inf 0 1 (1 2 (3 -1 1.5 1000"),
            "start" | "stop" if verb == "zrange" && self.rng.u8(..4) == 0 => self.pick("-inf +inf (1 - + [a (c"),
            "seconds" if verb == "restore" => self.pick("0 5"),
            "seconds" => self.pick("-5 0 100000 200000 300000"),
            "milliseconds" | "ttl" => self.pick("-5 0 0 150000000 250000000"),
            "unix-time-seconds" => self.pick("0 1 9000000000 9000100000"),
            "unix-time-milliseconds" if family == "stream" => self.pick("1 1000"),
            "unix-time-milliseconds" => self.pick("0 1 9000000000000 9000200000000"),
            "timeout" => self.pick("0 0.5 1"),
            "db" | "destination-db" | "index1" | "index2" => self.pick("0 0 1 16"),
            "index" if verb == "select" => self.pick("0 0 0 1 16"),
            "pattern" if verb.starts_with("sort") => self.pick("w_* h_*->f # nosort"),
            "pattern" => self.pick("* ? *1 [a-c]* s* \\a [^1]"),
            "type" => self.pick("string list set zset hash stream"),
            "cursor" => "0".into(),
            "digest" => return self.rng.choice(&self.digests).unwrap().clone(),
            "comparison-value" => return self.element(),
            "float" => self.pick(FLOATS),
            "bound" => self.pick("-100 -1 0 1 3 10 128 2.5 9223372036854775807"),
            "pid" => self.pick("p0 p1"),
            // The entries' ids are far in the past, so when these are forgotten is up to the clock.
            "iid" => self.rng.u64(..).to_string(),
            "duration" => self.pick("0 1000 86400"),
            "maxsize" => self.pick("0 1 2 100"),
            "encoding" => self.pick("u1 u8 i5 i8 u31 i32 u63 i64 u64"),
            "offset" if verb.starts_with("bitfield") => self.pick("0 3 8 100 #0 #2"),
            "offset" if !family.contains("set") && !verb.starts_with("sort") => self.pick("0 1 7 8 13 64 500"),
            "bit" => self.pick("0 1"),
            "longitude" => format!("{:.5}", 13.0 + self.rng.f64() * 3.0),
            "latitude" => format!("{:.5}", 37.0 + self.rng.f64() * 2.0),
            "radius" | "width" | "height" => self.pick("0 50 120 300 90000"),
            "group" | "groupname" => self.pick("g0 g0 g0 g1"),
            "consumer" | "consumername" => self.pick("c0 c1"),
            "min-idle-time" => self.pick("0 0 900000000"),
            "ms" => self.pick("0 5000 1000000000"),
            "id" if verb == "xadd" && self.rng.u8(..5) > 0 => self.new_id(),
            "id" if verb == "xreadgroup" && self.rng.bool() => ">".into(),
            "id" if verb == "xread" && self.oracle == Oracle::Redis8 && self.rng.bool() => "+".into(),
            "start" | "end" if family == "stream" && self.rng.bool() => self.pick("- + (0 (5-0"),
            "threshold" if self.rng.bool() => self.pick("0 1 3 100"),
            "id" | "last-id" | "max_deleted_entry_id" | "threshold" => self.old_id(),
            "start" | "end" if family == "stream" => self.old_id(),
            "count" | "limit" | "len" | "num-matches" | "entries_read" | "entries_added" | "frequency" => {
                self.pick("0 1 1 2 2 3 5 10 200 -1 -3")
            }
            "start" | "end" | "stop" | "index" | "offset" | "rank" => {
                self.pick("0 0 1 2 3 -1 -1 -2 -5 10 127 -200 600")
            }
            _ => panic!("no values are known for {name} in {verb}"),
        };
        let is_a_bit = verb == "setbit" && name == "value";
        if is_a_bit { self.pick("0 1") } else { text }.into()
    }

    fn key(&mut self, family: &str) -> String {
        let is_own = family != "generic" && self.rng.u8(..12) > 0;
        // A sorted set of random scores would put geo members at equal distances, whose order is left to chance.
        let others = FAMILIES.iter().filter(|other| family != "geo" || **other != "sorted-set").copied();
        let family = if is_own { family } else { self.rng.choice(Vec::from_iter(others)).unwrap() };
        format!("{family}{}", self.pick("0 0 1 1 2"))
    }

    fn element(&mut self) -> Vec<u8> {
        match self.rng.u8(..20) {
            0 => Vec::new(),
            1 => b"\0\xff\r\n".into(),
            2 => vec![b'v'; *self.rng.choice(LENGTHS).unwrap()],
            3 | 4 => self.pick(INTEGERS).into(),
            5 => self.pick("1.5 007 -0 1e3 +1").into(),
            6..11 => self.pick("1 2 7").into(),
            _ => self.pick("a b c ab abcab").into(),
        }
    }

    fn new_id(&mut self) -> String {
        self.clock += self.rng.u64(..2);
        format!("{}-*", self.clock)
    }

    fn old_id(&mut self) -> String {
        let time = (self.clock + 1).saturating_sub(self.rng.u64(..12));
        match self.rng.u8(..6) {
            0 => "0".into(),
            1 => time.to_string(),
            _ => format!("{time}-{}", self.rng.u8(..2)),
        }
    }

    fn size(&mut self) -> usize {
        *self.rng.choice(SIZES).unwrap()
    }

    fn pick(&mut self, pool: &str) -> String {
        self.rng.choice(Vec::from_iter(pool.split(' '))).unwrap().into()
    }
}
