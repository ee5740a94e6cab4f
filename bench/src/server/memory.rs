//! Resident memory for each element.

use std::time::Duration;

use anyhow::Result;

use super::{each_server, pipeline, print_with_ratio};
use crate::frame::{Settings, Table};

const ELEMENTS: usize = 500_000;
const BATCH: usize = 500;
/// For a server to give back what it needed only while it grew.
const PAUSE: Duration = Duration::from_secs(2);

/// Makes the command that adds an element. Unless its name says otherwise, every name and value has 16 bytes.
type Fill = fn(usize) -> String;

const SHAPES: [(&str, Fill); 15] = [
    ("key", |n| format!("SET key:{n:012} value:{n:010}")),
    ("key with a TTL", |n| format!("SET key:{n:012} value:{n:010} EX 100000")),
    ("key with 100 B", |n| format!("SET key:{n:012} {n:x>100}")),
    ("key with 1 KB", |n| format!("SET key:{n:012} {n:x>1024}")),
    ("big hash", |n| format!("HSET hash field:{n:010} value:{n:010}")),
    ("big sorted set", |n| format!("ZADD zset {}.5 member:{n:09}", n.wrapping_mul(2_654_435_761) % 1_000_000)),
    ("big set", |n| format!("SADD set member:{n:09}")),
    ("hashes of 10", |n| format!("HSET key:{:012} field:{n:010} value:{n:010}", n / 10)),
    ("lists of 10", |n| format!("RPUSH key:{:012} value:{n:010}", n / 10)),
    ("sets of 10", |n| format!("SADD key:{:012} member:{n:09}", n / 10)),
    ("sets of 10 integers", |n| format!("SADD key:{:012} {n}", n / 10)),
    ("sorted sets of 10", |n| format!("ZADD key:{:012} {n} member:{n:09}", n / 10)),
    ("big stream", |n| format!("XADD stream * field:0000000001 value:{n:010}")),
    ("big hash with TTLs", |n| format!("HSETEX hash EX 100000 FIELDS 1 field:{n:010} value:{n:010}")),
    ("hashes of 10 with TTLs", |n| format!("HSETEX key:{:012} EX 100000 FIELDS 1 field:{n:010} value:{n:010}", n / 10)),
];

pub fn run(settings: &Settings) -> Result<()> {
    let (mut table, elements) = (Table::new("resident bytes for each element"), settings.scaled(ELEMENTS));
    for (column, fill) in SHAPES {
        for started in (0..settings.rounds).flat_map(|_| each_server(&[])) {
            let (name, server) = started?;
            let (mut client, before) = (server.client(), server.resident_bytes());
            for first in (0..elements).step_by(BATCH) {
                pipeline(&mut client, (first..elements.min(first + BATCH)).map(fill))?;
            }
            std::thread::sleep(PAUSE);
            table.add(name, column, server.resident_bytes().saturating_sub(before) as f64 / elements as f64);
        }
    }
    print_with_ratio(table);
    Ok(())
}
