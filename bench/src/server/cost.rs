//! CPU time per request, at pipeline 64 over 500,000 keys, fields or members.

use anyhow::Result;

use super::{both, print_with_ratio};
use crate::frame::{Load, Settings, Table};

const SET: &str = "SET key:__rand_int__ VALUE";

/// A column, the command that fills the server first, and the command that is measured where that is another.
const LOADS: [(&str, &str, Option<&str>); 9] = [
    ("GET", SET, Some("GET key:__rand_int__")),
    ("SET", SET, None),
    ("INCR", "INCR counter:__rand_int__", None),
    ("HSET, one key", "HSET hash element:__rand_int__ VALUE", None),
    ("HSET", "HSET hash:__rand_int__ field VALUE", None),
    ("ZADD, one key", "ZADD zset __rand_int__ element:__rand_int__", None),
    ("ZADD", "ZADD zset:__rand_int__ __rand_int__ member", None),
    ("LPUSH, one key", "LPUSH list VALUE", None),
    ("LPUSH", "LPUSH list:__rand_int__ VALUE", None),
];

pub fn run(settings: &Settings) -> Result<()> {
    let mut table = Table::new("CPU per request, µs");
    for (column, filling, measured) in LOADS {
        let servers = both(&[]).collect::<Result<Vec<_>>>()?;
        let load = Load { keys: 500_000, value_bytes: 16, ..Load::new(filling, 64, settings.scaled(500_000)) };
        for (_, server) in &servers {
            Load { requests: load.requests * 2, ..load }.measure(server.addr(), &[])?;
        }
        let load = Load { command: measured.unwrap_or(filling), ..load };
        for (name, server) in (0..settings.rounds).flat_map(|_| &servers) {
            table.add(name, column, load.measure(server.addr(), &[server.id()])?.cpu_micros);
        }
    }
    print_with_ratio(table);
    Ok(())
}
