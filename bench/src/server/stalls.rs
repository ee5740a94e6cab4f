//! The longest that a client waits while the keyspace, or one hash, grows.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{each_server, pipeline};
use crate::frame::{Settings, Table, cpu_time};

const BATCH: usize = 100;

pub fn run(settings: &Settings) -> Result<()> {
    // A round trip also holds the time for which the machine ran something else. The server's CPU time does not.
    let mut table = Table::new(format!("the worst pipeline of {BATCH} writes, ms"));
    for (what, command, count) in [("keys", "SET key:", 10_000_000), ("fields", "HSET hash field:", 5_000_000)] {
        let count = settings.scaled(count);
        for started in (0..settings.rounds).flat_map(|_| each_server(&[])) {
            let (name, server) = started?;
            let (mut client, mut used) = (server.client(), cpu_time(&[server.id()])?);
            let (mut longest_wait, mut most_cpu) = (Duration::ZERO, Duration::ZERO);
            for first in (0..count).step_by(BATCH) {
                let sent = Instant::now();
                pipeline(&mut client, (first..first + BATCH).map(|n| format!("{command}{n:010} value:{n:010}")))?;
                longest_wait = longest_wait.max(sent.elapsed());
                let before = std::mem::replace(&mut used, cpu_time(&[server.id()])?);
                most_cpu = most_cpu.max(used - before);
            }
            table.add(name, &format!("{count} {what}: round trip"), longest_wait.as_secs_f64() * 1000.0);
            table.add(name, &format!("{count} {what}: server's CPU"), most_cpu.as_secs_f64() * 1000.0);
        }
    }
    println!("{table}");
    Ok(())
}
