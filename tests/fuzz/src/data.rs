//! Values and commands. A value that parses can still break a rule that commands count on, so commands are run on it.

use std::cell::RefCell;
use std::sync::Arc;

use kiloslot_proto::commands;
use kiloslot_proto::resp::{OwnedRequest, Protocol, Reply, ReplyScanner, split_words};
use kiloslot_server::args::Args;
use kiloslot_server::commands::handler_of;
use kiloslot_server::config::Config;
use kiloslot_server::db::{Data, Listeners, View, type_name};
use kiloslot_server::rdb::{self, ReadOptions};
use kiloslot_store::{Entry, Key, Keyspace};

use crate::Target;

pub const RESTORE: Target = Target {
    name: "restore",
    run: restore,
    seeds: || {
        let ziplist = b"\x17\x17\0\0\0\x13\0\0\0\x04\0\0\x01a\x03\xf3\x02\x02bb\x04\xfe\x80\xff";
        let old = [&b"\x0a"[..], b"\x0c", b"\x0d", b"\x0e\x01"].map(|start| [start, ziplist].concat());
        let others = crate::seeds(&[b"\x09\x09\x01\x01f\x01\x02v..\xff", b"\x03\x02\x01a\x031.5\x01b\xff"]);
        let sample = sample();
        let dumps = entries(&sample).map(|entry| rdb::dump(entry.held(), false));
        dumps.map(|payload| payload[..payload.len() - 10].to_vec()).chain(old).chain(others).collect()
    },
};

pub const COMMANDS: Target = Target {
    name: "commands",
    run: |input| {
        let mut keyspace = sample();
        run_all(&mut keyspace, input);
        entries(&keyspace).for_each(check_round_trip);
    },
    seeds: || {
        let lines = USES.iter().flat_map(|(key, uses)| uses.split(';').map(move |line| line.replace('@', key)));
        // Mutation seldom spells the ends of a range.
        let ends = [i64::MAX.to_string(), i64::MIN.to_string(), u64::MAX.to_string()];
        let extremes =
            ends.map(|end| format!("LRANGE list {end} {end};HINCRBY hash f {end};XSETID stream {end}-{end}"));
        lines.chain(extremes).map(String::into_bytes).collect()
    },
};

const SAMPLE: &str = "SET string aaaaaaaaaaaaaaaaaaaaaaaaaaaaaa PX 5000;RPUSH list a 1 -5000 b;SADD set a b;SADD integers 1 70000;\
    HSET hash f 1 g v;ZADD zset 1.5 a 2 b;GEOADD places 13 38 a 14 39 b;PFADD counter a b c;BF.RESERVE MBbloom-- 0.1 2;\
    BF.MADD MBbloom-- a b c d;XADD stream 1-1 f 1;XADD stream 1-2 f 2;XADD stream 2-0 g 3;XDEL stream 1-2;\
    XGROUP CREATE stream g 0;XREADGROUP GROUP g c COUNT 1 STREAMS stream >";

/// For each type, commands on the key `@`.
const USES: &[(&str, &str)] = &[
    (
        "string",
        "PFCOUNT @;PFMERGE other @ counter;PFADD @ x;GETRANGE @ 1 -2;BITPOS @ 1 2 -1 BIT;BITCOUNT @ 0 5;\
        BITFIELD @ OVERFLOW SAT INCRBY i5 #1 9;INCRBYFLOAT @ 1;SETRANGE @ 3 x;LCS @ @ IDX;GETEX @ EX 5;EXPIRE @ 9 GT",
    ),
    (
        "list",
        "LRANGE @ 0 -1;SORT @ ALPHA LIMIT 1 2 GET #;LINSERT @ BEFORE a z;LPOS @ a RANK -1 COUNT 0;LREM @ -1 a;\
        LSET @ -1 x;LMOVE @ other LEFT RIGHT;LTRIM @ 1 -1;LMPOP 1 @ RIGHT COUNT 2",
    ),
    ("set", "SMEMBERS @;SSCAN @ 0 MATCH * COUNT 1;SRANDMEMBER @ -3;SINTERCARD 2 @ set LIMIT 1;SADD @ 5 x;SPOP @ 2"),
    ("hash", "HGETALL @;HSCAN @ 0;HRANDFIELD @ -3 WITHVALUES;HINCRBY @ f 1;HINCRBYFLOAT @ f 0.5;HDEL @ f g"),
    (
        "zset",
        "ZRANGE @ 0 -1 WITHSCORES;ZRANGE @ [a + BYLEX LIMIT 0 2;ZRANGEBYSCORE @ (1 inf;ZRANK @ a;ZINCRBY @ 1 a;\
        GEOSEARCH @ FROMLONLAT 13 38 BYRADIUS 500 km ASC WITHDIST;GEOPOS @ a;GEOHASH @ a;ZRANDMEMBER @ -2;\
        ZUNIONSTORE other 2 @ zset WEIGHTS 2 0 AGGREGATE MAX;ZREMRANGEBYLEX @ - [a;ZPOPMAX @ 2",
    ),
    (
        "stream",
        "XINFO STREAM @ FULL;XINFO GROUPS @;XINFO CONSUMERS @ g;XREVRANGE @ + - COUNT 9;XPENDING @ g;\
        XPENDING @ g IDLE 1 - + 9;XREADGROUP GROUP g c STREAMS @ 0;XREADGROUP GROUP g d STREAMS @ >;\
        XCLAIM @ g e 0 1-1 RETRYCOUNT 2 FORCE;XAUTOCLAIM @ g d 0 0 COUNT 2;XACK @ g 1-1;XADD @ MAXLEN ~ 2 * f 9;XDEL @ 2-0;\
        XGROUP DELCONSUMER @ g d;XSETID @ 9-9 ENTRIESADDED 7;XTRIM @ MINID 2;XGROUP SETID @ g $ ENTRIESREAD 1;XINFO GROUPS @",
    ),
    ("MBbloom--", "BF.INFO @;BF.EXISTS @ a;BF.MADD @ x y z;BF.CARD @"),
];

thread_local! {
    /// One for all inputs, since each has a thread.
    static DATA: RefCell<Data> = {
        let mut config = Config::default();
        (config.proto_max_bulk_len, config.databases) = (1 << 20, 2);
        RefCell::new(Data::new(Arc::new(config)).unwrap())
};
    static SAMPLED: Keyspace = {
        let mut keyspace = Keyspace::new(2);
        assert_eq!(run_all(&mut keyspace, SAMPLE.as_bytes()), 0);
        keyspace
    };
}

/// A key of each type.
pub fn sample() -> Keyspace {
    SAMPLED.with(Keyspace::clone)
}

fn entries(keyspace: &Keyspace) -> impl Iterator<Item = &Entry> {
    keyspace[0].slots().flat_map(|(_, slot)| slot.entries().iter())
}

fn restore(input: &[u8]) {
    let Ok(entry) = rdb::restore(&[input, &[0; 10]].concat(), b"@", None, ReadOptions::default()) else { return };
    let (mut keyspace, key) = (Keyspace::new(2), Key::new(b"@"));
    let (_, uses) = USES.iter().find(|(name, _)| *name == type_name(&entry)).expect("each type has its commands");
    check_round_trip(&entry);
    keyspace[0].insert(key, entry);
    run_all(&mut keyspace, uses.as_bytes());
    keyspace[0].get(key).into_iter().for_each(check_round_trip);
}

/// A value that could be saved but not loaded would stop the next start.
fn check_round_trip(entry: &Entry) {
    let again = rdb::restore(&rdb::dump(entry.held(), true), b"", None, ReadOptions::default());
    assert_eq!(again.as_ref().map(type_name).map_err(ToString::to_string), Ok(type_name(entry)));
}

/// Runs the data commands among those parted by `;`. Each must give one whole reply. Counts the errors.
fn run_all(keyspace: &mut Keyspace, script: &[u8]) -> usize {
    let (requests, mut errors) = (script.split(|&byte| byte == b';').filter_map(split_words).take(20), 0);
    DATA.with_borrow_mut(|data| {
        std::mem::swap(&mut data.keyspace, keyspace);
        for owned in requests.filter(|words| !words.is_empty()).map(OwnedRequest::from_args) {
            let Ok(command) = commands::resolve(&owned.request()) else { continue };
            let Some(handler) = handler_of(command) else { continue };
            let listeners = Listeners { effects: true, ..Listeners::default() };
            let (mut db, mut reply) = (data.open(View { listeners, ..View::new(0, 1_000) }), Vec::new());
            match handler(
                &mut db,
                &mut Args::new(command, owned.request(), None),
                &mut Reply::new(&mut reply, Protocol::Resp2),
            ) {
                Ok(()) => assert_eq!(ReplyScanner::default().scan(&reply), Ok(Some(reply.len()))),
                Err(_) => errors += 1,
            }
            db.finish_command(owned.request());
            data.journal.clear();
        }
        std::mem::swap(&mut data.keyspace, keyspace);
    });
    errors
}
