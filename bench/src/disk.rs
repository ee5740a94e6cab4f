//! Snapshots, loading, full syncs and the append-only file, beside Redis and Valkey.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kiloslot_testkit::{Client, Server, wait_until};

use crate::frame::{Load, OURS, PEERS, SERVERS, Settings, Table};

const VALUE_BYTES: usize = 100;
/// So many take about 2 GB in Redis.
const BIG_KEYS: usize = 11_000_000;
const BATCH_WRITES: usize = 50;
const BATCH_PERIOD: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug)]
enum Values {
    Random,
    /// Half of each is padding, which LZF finds.
    Compressible,
}

impl Values {
    fn set(self, number: usize) -> Vec<Vec<u8>> {
        let mut value = vec![b' '; VALUE_BYTES];
        fastrand::fill(&mut value[..if let Values::Random = self { VALUE_BYTES } else { VALUE_BYTES / 2 }]);
        vec![b"SET".into(), format!("key:{number:012}").into(), value]
    }

    fn fill(self, client: &mut Client, keys: usize) {
        for first in (0..keys).step_by(10_000) {
            client.pipeline_args(&Vec::from_iter((first..keys.min(first + 10_000)).map(|number| self.set(number))));
        }
    }
}

fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

/// SAVE, a start from the file, and a full sync to a new replica, by the clock on the wall.
pub fn files(settings: &Settings) -> Result<()> {
    let keys = settings.scaled(1_000_000);
    for values in [Values::Random, Values::Compressible] {
        let mut table = Table::new(format!("seconds for {keys} keys, {values:?}"));
        let mut servers = SERVERS.map(|(name, start)| (name, start, start(&["--repl-diskless-sync-delay", "0"])));
        servers.iter().for_each(|(.., server)| values.fill(&mut server.client(), keys));
        for _ in 0..settings.rounds {
            for (name, start, server) in &mut servers {
                table.add(name, "save", seconds(|| _ = server.client().expect(&[("SAVE", "OK")])));
                server.kill();
                table.add(name, "load", seconds(|| server.restart()));
                let replica = start(&[]);
                let mut client = replica.client();
                let sync = seconds(|| {
                    client.expect(&[(&format!("REPLICAOF 127.0.0.1 {}", server.port()), "OK")]);
                    wait_until("the sync", || client.info("replication")["master_link_status"] == "up");
                });
                table.add(name, "full sync", sync);
                ensure!(client.call("DBSIZE").integer() == keys as i64, "{name}'s replica lacks keys");
            }
        }
        table.add_ratio_to_better(OURS, &PEERS, f64::min);
        println!("{table}");
    }
    Ok(())
}

/// BGSAVE of 2 GB, while a client overwrites random keys at 50,000 a second.
pub fn snapshot_under_writes(settings: &Settings) -> Result<()> {
    let keys = settings.scaled(BIG_KEYS);
    let mut table = Table::new(format!("BGSAVE of {keys} keys under writes"));
    let servers = SERVERS.map(|(name, start)| (name, start(&[])));
    servers.iter().for_each(|(_, server)| Values::Random.fill(&mut server.client(), keys));
    for _ in 0..settings.rounds {
        for (name, server) in &servers {
            let (mut client, before) = (server.client(), server.resident_bytes());
            let (mut peak, mut took) = (before, 0.0);
            let during = longest_wait(server, keys, || {
                took = seconds(|| {
                    client.expect(&[("BGSAVE", "Background saving started")]);
                    while client.info_number("rdb_bgsave_in_progress") == 1 {
                        peak = peak.max(server.resident_bytes());
                        std::thread::sleep(Duration::from_millis(20));
                    }
                });
            });
            let info = client.info("persistence");
            ensure!(info["rdb_last_bgsave_status"] == "ok", "{name} could not save");
            // The pages that Redis's child had to itself.
            let copied: usize = info.get("rdb_last_cow_size").map_or(Ok(0), |bytes| bytes.parse())?;
            let without = longest_wait(server, keys, || std::thread::sleep(Duration::from_secs_f64(took.min(5.0))));
            table.add(name, "resident MB", before as f64 / 1e6);
            table.add(name, "seconds", took);
            table.add(name, "extra MB", (peak - before + copied) as f64 / 1e6);
            table.add(name, "longest wait, ms", during.as_secs_f64() * 1e3);
            table.add(name, "the same with no save", without.as_secs_f64() * 1e3);
        }
    }
    table.add_ratio_to_better(OURS, &PEERS, f64::min);
    println!("{table}");
    Ok(())
}

/// The longest that a batch of writes waited for its replies while `work` ran.
fn longest_wait(server: &Server, keys: usize, work: impl FnOnce()) -> Duration {
    let (is_over, mut client) = (AtomicBool::new(false), server.client());
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut longest = Duration::ZERO;
            while !is_over.load(Relaxed) {
                let due = Instant::now() + BATCH_PERIOD;
                let batch = Vec::from_iter((0..BATCH_WRITES).map(|_| Values::Random.set(fastrand::usize(..keys))));
                let sent = Instant::now();
                client.pipeline_args(&batch);
                longest = longest.max(sent.elapsed());
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
            }
            longest
        });
        work();
        is_over.store(true, Relaxed);
        writer.join().expect("the writer failed")
    })
}

/// SETs from 50 clients under each `appendfsync`.
pub fn log(settings: &Settings) -> Result<()> {
    let mut table = Table::new("thousands of SETs a second");
    for _ in 0..settings.rounds {
        for (policy, pipeline, requests) in
            [("everysec", 1, 200_000), ("everysec", 16, 1_500_000), ("always", 1, 100_000), ("always", 16, 800_000)]
        {
            for (name, start) in SERVERS {
                let server = start(&["--appendonly", "yes", "--appendfsync", policy]);
                let load = Load::new("SET key:__rand_int__ VALUE", pipeline, settings.scaled(requests));
                let rate = load.measure(server.addr(), &[server.id()])?.per_second;
                table.add(name, &format!("{policy}, pipeline {pipeline}"), rate / 1e3);
            }
        }
    }
    table.add_ratio_to_better(OURS, &PEERS, f64::max);
    println!("{table}");
    Ok(())
}
