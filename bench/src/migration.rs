//! Import, export, backup and restore, beside Redis's full sync of the same keys.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kiloslot_testkit::{Cluster, Redis, Server, temporary_dir};

use crate::frame::{Settings, Table};

const SECONDS: &str = "seconds";
const MEMORY: &str = "admin's peak memory, MB";
const FULL_SYNC: &str = "Redis's full sync";
const POLL_PERIOD: Duration = Duration::from_millis(10);

pub fn run(settings: &Settings) -> Result<()> {
    let keys = settings.scaled(1_000_000);
    let mut table = Table::new(format!("{keys} keys of 100 bytes, two groups"));
    let (source, cluster) = (Redis::start(&["--repl-diskless-sync-delay", "0"]), Cluster::start());
    fill(&source, keys)?;
    for _ in 0..settings.rounds {
        table.add(FULL_SYNC, SECONDS, full_sync(&source).as_secs_f64());
        let (spare, dir) = (Redis::start(&[]), temporary_dir());
        let steps = [
            ("import", format!("redis://{}", source.addr())),
            ("export", format!("redis://{}", spare.addr())),
            ("backup", dir.path().display().to_string()),
            ("restore", dir.path().display().to_string()),
        ];
        for (command, place) in steps {
            if matches!(command, "import" | "restore") {
                cluster.client().expect(&[("FLUSHALL SYNC", "OK")]);
            }
            let (started, mut admin, mut peak) =
                (Instant::now(), cluster.spawn_admin(&format!("{command} {place}")), 0);
            while admin.exit_status().is_none() {
                peak = peak.max(peak_bytes(admin.id()).unwrap_or(0));
                std::thread::sleep(POLL_PERIOD);
            }
            table.add(command, SECONDS, started.elapsed().as_secs_f64());
            table.add(command, MEMORY, peak as f64 / 1e6);
            ensure!(admin.wait().success(), "{command} failed: {}", admin.log());
        }
        let has_all =
            [cluster.client(), spare.client()].iter_mut().all(|it| it.call("DBSIZE").integer() == keys as i64);
        ensure!(has_all, "keys are missing");
    }
    ["import", "export", "backup", "restore"].into_iter().for_each(|row| table.add_ratio(row, FULL_SYNC));
    println!("{table}");
    Ok(())
}

/// `None` once the process has ended.
fn peak_bytes(process: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.trim().strip_suffix(" kB")?;
    kilobytes.parse().ok().map(|kilobytes: u64| kilobytes * 1024)
}

fn fill(redis: &Server, keys: usize) -> Result<()> {
    let (mut client, mut rng) = (redis.client(), fastrand::Rng::with_seed(1));
    let noise = String::from_iter((0..1 << 20).map(|_| rng.alphanumeric()));
    for first in (0..keys).step_by(10_000) {
        let numbers = first..keys.min(first + 10_000);
        let set = |number| format!("SET key:{number:012} {}\r\n", &noise[rng.usize(..noise.len() - 100)..][..100]);
        client.send_raw(String::from_iter(numbers.clone().map(set)));
        ensure!(numbers.into_iter().all(|_| !client.read().is_error()), "a write failed");
    }
    Ok(())
}

fn full_sync(primary: &Server) -> Duration {
    let replica = Redis::start(&["--repl-diskless-load", "on-empty-db"]);
    let (mut client, started) = (replica.client(), Instant::now());
    client.expect(&[(&format!("REPLICAOF 127.0.0.1 {}", primary.port()), "OK")]);
    while client.info("replication")["master_link_status"] != "up" {
        std::thread::sleep(POLL_PERIOD);
    }
    started.elapsed()
}
