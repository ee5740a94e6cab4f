//! CPU time per request for commands of every family, on data that stays about the same while they run.

use anyhow::{Result, ensure};

use super::{each_server, print_with_ratio};
use crate::frame::{Load, Settings, Table};

const KEYS: usize = 10_000;
/// Each measurement takes a peer about so long.
const MICROS_EACH: usize = 100_000;

/// Collections have 10,000 elements, named as redis-benchmark draws them, or 100 or 500 where their name says so.
const FILL: &str = "
 local call = redis.call
 for n = 0, 9999 do
 local name = string.format('%012d', n)
 call('SET', 'key:' .. name, 'value:0123456789')
 call('HSET', 'hash', name, n)
 call('RPUSH', 'list', name)
 call('SADD', 'set', name)
 call('SADD', 'set2', string.format('%012d', n + 5000))
 call('ZADD', 'zset', n, name)
 call('ZADD', 'zset2', n + 0.5, string.format('%012d', n + 5000))
 call('GEOADD', 'geo', n % 100 / 100, n / 10000, name)
 call('XADD', 'stream', n + 1, 'field', name)
 call('PFADD', 'hll', name)
 call('PFADD', 'hll2', n)
 if n < 100 then
 call('HSET', 'hash100', name, n)
 call('RPUSH', 'list100', n * 7919 % 100)
 call('SADD', 'set100', name)
 call('ZADD', 'zset100', n, name)
 end
 if n < 500 then
 call('SADD', 'ints500', n * 2)
 call('SADD', 'other500', n * 3)
 end
 end
 call('SET', 'bits', string.rep('abcdefgh', 131072))
 call('SET', 'bits2', string.rep('12345678', 131072))
 call('SETBIT', 'zeros', 8388607, 1)
 call('SET', 'text', string.rep('abcdefghij', 20))
 call('SET', 'text2', string.rep('acegibdfhj', 20))
 return 1";

/// `@` stands for a random name.
#[rustfmt::skip]
const COMMANDS: &[&str] = &[
    "MGET key:@ key:@ key:@ key:@ key:@ key:@ key:@ key:@", "MSET key:@ VALUE key:@ VALUE key:@ VALUE key:@ VALUE",
    "APPEND log VALUE", "SETRANGE key:@ 4 ab", "INCRBYFLOAT float:@ 0.25", "LCS text text2 LEN",
    "EXISTS key:@", "EXPIRE key:@ 100000", "COPY hash100 copy REPLACE", "DUMP hash100", "SCAN 0 COUNT 100", "KEYS nothing*",
    "RANDOMKEY", "SORT list100",
    "SETBIT flags 7777 1", "BITFIELD fields INCRBY u8 80 1", "BITCOUNT bits", "BITPOS zeros 1", "BITOP AND out bits bits2",
    "BITOP NOT out bits",
    "PFCOUNT hll hll2", "PFMERGE merged hll hll2",
    "HGET hash @", "HINCRBY hash @ 1", "HGETALL hash100", "HGETALL hash", "HRANDFIELD hash 10", "HSCAN hash 0 COUNT 100",
    "HSETEX timed EX 100000 FIELDS 1 @ VALUE",
    "LINDEX list 5000", "LSET list 5000 VALUE", "LPOS list 000000009000", "LMOVE list100 list100 RIGHT LEFT", "LREM list 0 nothing",
    "SISMEMBER set @", "SADD set @", "SMEMBERS set100", "SMEMBERS set", "SMEMBERS ints500", "SRANDMEMBER set 10",
    "SINTER set set2", "SINTERCARD 2 set set2", "SUNION set set2", "SDIFF set set2", "SUNIONSTORE out set set2",
    "SINTER ints500 other500", "SUNION ints500 other500", "SDIFF ints500 other500",
    "ZSCORE zset @", "ZRANK zset @", "ZCOUNT zset 100 9000", "ZINCRBY scores 1 @", "ZRANGE zset100 0 -1 WITHSCORES",
    "ZRANGE zset2 5000 5050 BYSCORE WITHSCORES", "ZRANGE zset 0 49 REV", "ZRANDMEMBER zset 10", "ZINTERSTORE out 2 zset zset2",
    "ZUNIONSTORE out 2 zset zset2", "ZDIFF 2 zset zset2",
    "GEOADD places 1.5 2.5 @", "GEODIST geo @ @", "GEOSEARCH geo FROMLONLAT 0.5 0.5 BYRADIUS 5 km ASC",
    "XRANGE stream 5000 + COUNT 50", "XREVRANGE stream + - COUNT 1", "XREAD COUNT 10 STREAMS stream 5050",
    "PUBLISH channel VALUE",
];

pub fn run(settings: &Settings) -> Result<()> {
    let mut table = Table::new("CPU per request, µs");
    let servers = each_server(&[]).collect::<Result<Vec<_>>>()?;
    for (name, server) in &servers {
        let reply = server.client().call_args(&["EVAL", FILL, "0"]);
        ensure!(!reply.is_error(), "{name} could not be filled: {reply}");
    }
    for command in COMMANDS {
        let words = command.replace('@', "__rand_int__").leak();
        let trial = Load { keys: KEYS, value_bytes: 16, clients: 4, ..Load::new(words, 16, 64) };
        let micros = trial.measure(servers[1].1.addr(), &[servers[1].1.id()])?.cpu_micros;
        let load = Load { requests: (settings.scaled(MICROS_EACH) as f64 / micros) as usize + 1, ..trial };
        for (name, server) in (0..settings.rounds).flat_map(|_| &servers) {
            table.add(name, command, load.measure(server.addr(), &[server.id()])?.cpu_micros);
        }
    }
    print_with_ratio(table);
    Ok(())
}
