//! Resident memory after most of the data has gone, and in a cache whose values change their size.

use std::time::{Duration, Instant};

use anyhow::Result;
use kiloslot_testkit::{Client, Server};

use super::{each_server, pipeline, print_with_ratio};
use crate::frame::{Settings, Table, cpu_time};

const BATCH: usize = 500;
const PATIENCE: Duration = Duration::from_secs(30);
/// A server whose memory has not fallen for so long is done.
const SETTLED_AFTER: Duration = Duration::from_secs(6);
/// Without these the peers would give nothing back, or stop at 100 MB of waste.
const DEFRAG: [&str; 4] = ["--activedefrag", "yes", "--active-defrag-ignore-bytes", "1mb"];

/// The commands that add an element with this value, and that remove it.
type Shape = (&'static str, fn(usize, &str) -> String, fn(usize) -> String);

const SHAPES: [Shape; 4] = [
    ("strings", |n, value| format!("SET key:{n} {value}"), |n| format!("DEL key:{n}")),
    (
        "small hashes",
        |n, value| format!("HSET key:{n} a {} b {n}", &value[..value.len() / 15]),
        |n| format!("DEL key:{n}"),
    ),
    ("one hash", |n, value| format!("HSET hash field:{n} {value}"), |n| format!("HDEL hash field:{n}")),
    ("one sorted set", |n, value| format!("ZADD zset {n} {value}"), |n| format!("ZREM zset {}", value_of(n))),
];

/// 40 to 900 bytes.
fn value_of(n: usize) -> String {
    format!("{n:x>width$}", width = fastrand::Rng::with_seed(n as u64).usize(40..=900))
}

fn send(client: &mut Client, lines: impl Iterator<Item = String>) -> Result<()> {
    let mut lines = lines.peekable();
    while lines.peek().is_some() {
        pipeline(client, lines.by_ref().take(BATCH))?;
    }
    Ok(())
}

/// Pings until the server has settled. Gives the time at which its memory last fell by a hundredth, and the most CPU time
/// that it used during one round trip. Unlike the round trip itself, that leaves out the machine's pauses.
fn settle(server: &Server, client: &mut Client) -> Result<(Duration, Duration)> {
    let (started, mut lowest, mut fell_at, mut longest) = (Instant::now(), usize::MAX, Duration::ZERO, Duration::ZERO);
    while started.elapsed() < PATIENCE.min(fell_at + SETTLED_AFTER) {
        let before = cpu_time(&[server.id()])?;
        client.call("PING");
        longest = longest.max(cpu_time(&[server.id()])? - before);
        if server.resident_bytes() < lowest - lowest / 100 {
            (lowest, fell_at) = (server.resident_bytes(), started.elapsed());
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok((fell_at, longest))
}

pub fn run(settings: &Settings) -> Result<()> {
    let count = settings.scaled(800_000);
    let mut table = Table::new("resident memory after nine in ten are deleted ÷ the rest written afresh");
    let mut timing = Table::new("while it falls");
    for (column, add, remove) in (0..settings.rounds).flat_map(|_| SHAPES) {
        for (churned, fresh) in each_server(&DEFRAG).zip(each_server(&DEFRAG)) {
            let ((name, churned), (_, fresh)) = (churned?, fresh?);
            send(&mut fresh.client(), (0..count).step_by(10).map(|n| add(n, &value_of(n))))?;
            let mut client = churned.client();
            send(&mut client, (0..count).map(|n| add(n, &value_of(n))))?;
            send(&mut client, (0..count).filter(|n| n % 10 != 0).map(remove))?;
            let (took, longest) = settle(&churned, &mut client)?;
            table.add(name, column, churned.resident_bytes() as f64 / fresh.resident_bytes() as f64);
            timing.add(name, &format!("{column}: seconds"), took.as_secs_f64());
            timing.add(name, &format!("{column}: CPU in the worst round trip, ms"), longest.as_secs_f64() * 1000.0);
        }
    }
    print_with_ratio(table);
    print_with_ratio(timing);
    drifting_cache(settings)
}

/// Writes five times the limit at full speed, in values that grow from about 100 bytes to about 1,600.
fn drifting_cache(settings: &Settings) -> Result<()> {
    let (mut table, limit) = (Table::new("a cache with drifting sizes"), settings.scaled(200 << 20));
    let args = ["--maxmemory", &limit.to_string(), "--maxmemory-policy", "allkeys-random"];
    let args = [&args[..], &DEFRAG].concat();
    for started in (0..settings.rounds).flat_map(|_| each_server(&args)) {
        let (name, server) = started?;
        let (mut client, mut random, mut peak) = (server.client(), fastrand::Rng::with_seed(1), 0);
        for size in [100, 200, 400, 800, 1600] {
            for batch in 0..limit / size / BATCH {
                let set =
                    |n| format!("SET {size}:{batch}:{n} {}", "x".repeat(random.usize(size * 3 / 4..size * 5 / 4)));
                pipeline(&mut client, (0..BATCH).map(set))?;
                peak = peak.max(server.resident_bytes());
            }
        }
        table.add(name, "peak resident memory ÷ maxmemory", peak as f64 / limit as f64);
    }
    print_with_ratio(table);
    Ok(())
}
