//! How long slots take to move, beside Redis's full sync of the same keys, and the longest that a client waits.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kiloslot_proto::slot::slot_of;
use kiloslot_testkit::{Client, Cluster, Redis, Server, Shape, wait_until};

use crate::frame::{Settings, Table};

const SECONDS: &str = "seconds";
const STALL: &str = "longest stall, ms";
const FULL_SYNC: &str = "Redis's full sync";
const KEYS: &str = "512 slots with the keys";
const EMPTY: &str = "512 empty slots";
const WITH_COPIES: &str = "the same with replicas and AOFs";
/// Its slot is among the first 512.
const BIG_KEY: &str = "{foo}hash";

pub fn run(settings: &Settings) -> Result<()> {
    let (keys, fields) = (settings.scaled(1_000_000), settings.scaled(3_000_000));
    let mut table = Table::new(format!("{keys} keys of 100 bytes, or a hash of {fields} fields"));
    let redis = Redis::start(&["--repl-diskless-sync-delay", "0"]);
    let plain = Cluster::start();
    let durable = Shape { replicas: 1, server_args: &["--appendonly", "yes"], ..Shape::default() }.start();
    let hashed = Cluster::start();
    let mut rng = fastrand::Rng::with_seed(1);
    let noise = String::from_iter((0..1 << 20).map(|_| rng.alphanumeric()));
    let set = |key| format!("SET {key} {}\r\n", &noise[rng.usize(..noise.len() - 100)..][..100]);
    let sets = Vec::from_iter(keys_in_first_half().take(keys).map(set));
    [redis.client(), plain.client(), durable.client()].into_iter().try_for_each(|client| fill(client, &sets))?;
    let hsets = Vec::from_iter((0..fields).map(|field| format!("HSET {BIG_KEY} field:{field} value:{field}\r\n")));
    fill(hashed.client(), &hsets)?;

    let written = Vec::from_iter(keys_in_first_half().take(1000).map(|key| format!("SET {key} {:0100}", 0)));
    let big_key_written = Vec::from_iter((0..1000).map(|field| format!("HSET {BIG_KEY} field:{field} new")));
    for round in 0..settings.rounds {
        let mut add = |row, (took, stall): (Duration, Duration)| {
            table.add(row, SECONDS, took.as_secs_f64());
            table.add(row, STALL, stall.as_secs_f64() * 1e3);
        };
        let migrate =
            |cluster: &Cluster, slots: &str, to: u32| drop(cluster.admin(&format!("migrate {slots} --to {to} --wait")));
        let (there, back) = (2 - round % 2, 1 + round % 2);
        let replica = Redis::start(&["--repl-diskless-load", "on-empty-db"]);
        add(FULL_SYNC, while_writing(redis.addr(), &written, || full_sync(&redis, &replica)));
        drop(replica);
        add(KEYS, while_writing(plain.addr(), &written, || migrate(&plain, "0-511", there)));
        add(WITH_COPIES, while_writing(durable.addr(), &written, || migrate(&durable, "0-511", there)));
        add(EMPTY, while_writing(plain.addr(), &written, || migrate(&plain, "512-1023", back)));
        add("the hash", while_writing(hashed.addr(), &big_key_written, || migrate(&hashed, "0-511", there)));
        add("no move", while_writing(plain.addr(), &written, || std::thread::sleep(Duration::from_secs(1))));
    }
    [KEYS, EMPTY].into_iter().for_each(|row| table.add_ratio(row, FULL_SYNC));
    println!("{table}");
    Ok(())
}

fn keys_in_first_half() -> impl Iterator<Item = String> {
    (0..).map(|number| format!("key:{number:012}")).filter(|key| slot_of(key.as_bytes()) < 512)
}

fn fill(mut client: Client, lines: &[String]) -> Result<()> {
    for lines in lines.chunks(10_000) {
        client.send_raw(lines.concat());
        ensure!(lines.iter().all(|_| !client.read().is_error()), "a write failed");
    }
    Ok(())
}

fn full_sync(primary: &Server, replica: &Server) {
    let mut client = replica.client();
    client.expect(&[(&format!("REPLICAOF 127.0.0.1 {}", primary.port()), "OK")]);
    wait_until("the full sync", || client.info("replication")["master_link_status"] == "up");
}

/// Runs `work` while one client sends `writes` in turn, one at a time. Gives its time, and that of the slowest write.
fn while_writing(addr: SocketAddr, writes: &[String], work: impl FnOnce()) -> (Duration, Duration) {
    let (mut client, is_over) = (Client::connect(addr), AtomicBool::new(false));
    let write = |line: &String| {
        let started = Instant::now();
        let reply = client.call(line);
        assert!(!reply.is_error(), "{line}: {reply}");
        started.elapsed()
    };
    let writes = writes.iter().cycle().take_while(|_| !is_over.load(Ordering::Relaxed));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| writes.map(write).max().unwrap_or_default());
        let started = Instant::now();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        let took = started.elapsed();
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        (took, writer.join().expect("every write succeeds"))
    })
}
