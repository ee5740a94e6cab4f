//! CPU time per request, at pipeline 64 over 500,000 keys, fields or members.

use anyhow::Result;

use super::{each_server, print_with_ratio};
use crate::frame::{Load, Settings, Table};

const SET: &str = "SET key:__rand_int__ VALUE";
/// `DIGEST` stands for this script's.
const RATE_LIMITER: &str = "local n = redis.call('INCR', KEYS[1]) \
    if n == 1 then redis.call('EXPIRE', KEYS[1], ARGV[2]) end \
    return n <= tonumber(ARGV[1]) and 1 or 0";

/// A column, the command that fills the server first, and the command that is measured where that is another.
const LOADS: [(&str, &str, Option<&str>); 17] = [
    ("GET", SET, Some("GET key:__rand_int__")),
    ("SET", SET, None),
    ("SET with EX", "SET key:__rand_int__ VALUE EX 1000", None),
    ("INCR", "INCR counter:__rand_int__", None),
    ("HSET, one key", "HSET hash element:__rand_int__ VALUE", None),
    ("HSET", "HSET hash:__rand_int__ field VALUE", None),
    ("ZADD, one key", "ZADD zset __rand_int__ element:__rand_int__", None),
    ("ZADD", "ZADD zset:__rand_int__ __rand_int__ member", None),
    ("LPUSH, one key", "LPUSH list VALUE", None),
    ("LPUSH", "LPUSH list:__rand_int__ VALUE", None),
    ("ZRANGE of 50", "ZADD zset __rand_int__ element:__rand_int__", Some("ZRANGE zset 1000 1049")),
    ("LRANGE of 100", "LPUSH list VALUE", Some("LRANGE list 0 99")),
    ("XADD, one key", "XADD stream * field VALUE", None),
    ("XADD with MAXLEN ~", "XADD stream MAXLEN ~ 1000 * field VALUE", None),
    ("PFADD, one key", "PFADD counter element:__rand_int__", None),
    ("PFADD", "PFADD counter:__rand_int__ element:__rand_int__", None),
    ("rate limiter", "EVALSHA DIGEST 1 limit:__rand_int__ 100 60", None),
];

pub fn run(settings: &Settings) -> Result<()> {
    let mut table = Table::new("CPU per request, µs");
    for (column, filling, measured) in LOADS {
        let servers = each_server(&[]).collect::<Result<Vec<_>>>()?;
        let digests =
            servers.iter().map(|(_, server)| server.client().call_args(&["SCRIPT", "LOAD", RATE_LIMITER]).text());
        let filling = filling.replace("DIGEST", &Vec::from_iter(digests)[0]).leak();
        let load = Load { keys: 500_000, value_bytes: 16, ..Load::new(filling, 64, settings.scaled(500_000)) };
        for (_, server) in &servers {
            Load { requests: load.requests * 2, ..load }.measure(server.addr(), &[])?;
        }
        let requests = load.requests / if column.contains("RANGE") { 10 } else { 1 };
        let load = Load { command: measured.unwrap_or(load.command), requests, ..load };
        for (name, server) in (0..settings.rounds).flat_map(|_| &servers) {
            table.add(name, column, load.measure(server.addr(), &[server.id()])?.cpu_micros);
        }
    }
    print_with_ratio(table);
    Ok(())
}
