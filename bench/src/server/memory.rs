//! Resident memory for each element.

use anyhow::Result;

use super::{both, pipeline, print_with_ratio};
use crate::frame::{Settings, Table};

const ELEMENTS: usize = 500_000;
const BATCH: usize = 500;

/// Makes the command that adds an element. Every name and value has 16 bytes.
type Fill = fn(usize) -> String;

const SHAPES: [(&str, Fill); 7] = [
    ("key", |n| format!("SET key:{n:012} value:{n:010}")),
    ("key with a TTL", |n| format!("SET key:{n:012} value:{n:010} EX 100000")),
    ("big hash", |n| format!("HSET hash field:{n:010} value:{n:010}")),
    ("big sorted set", |n| format!("ZADD zset {}.5 member:{n:09}", n.wrapping_mul(2_654_435_761) % 1_000_000)),
    ("big set", |n| format!("SADD set member:{n:09}")),
    ("hashes of 10", |n| format!("HSET key:{:012} field:{n:010} value:{n:010}", n / 10)),
    ("lists of 10", |n| format!("RPUSH key:{:012} value:{n:010}", n / 10)),
];

pub fn run(settings: &Settings) -> Result<()> {
    let (mut table, elements) = (Table::new("resident bytes for each element"), settings.scaled(ELEMENTS));
    for (column, fill) in SHAPES {
        for started in (0..settings.rounds).flat_map(|_| both(&[])) {
            let (name, server) = started?;
            let (mut client, before) = (server.client(), server.resident_bytes());
            for first in (0..elements).step_by(BATCH) {
                pipeline(&mut client, (first..elements.min(first + BATCH)).map(fill))?;
            }
            table.add(name, column, server.resident_bytes().saturating_sub(before) as f64 / elements as f64);
        }
    }
    print_with_ratio(table);
    Ok(())
}
