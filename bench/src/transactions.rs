//! What it costs when the keys of a block, a command or a script live in two groups.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kiloslot_testkit::{Client, Cluster, Shape};

use crate::frame::{Settings, Table, cpu_time};

const CLIENTS: usize = 50;
const TRANSFER: &str = "redis.call('decr', KEYS[1]) return redis.call('incr', KEYS[2])";

/// The lines of one request on two keys.
type Work = fn(&str, &str) -> Vec<String>;

const WORK: [(&str, Work); 3] = [
    ("MULTI", |a, b| vec!["MULTI".into(), format!("DECR {a}"), format!("INCR {b}"), "EXEC".into()]),
    ("MSET", |a, b| vec![format!("MSET {a} 1 {b} 2")]),
    ("script", |a, b| vec![format!("EVAL \"{TRANSFER}\" 2 {a} {b}")]),
];

/// Repeats each client's lines for a while, and gives how often they were done in all.
fn repeat(cluster: &Cluster, time: Duration, clients: impl Iterator<Item = Vec<String>>) -> Result<f64> {
    let deadline = Instant::now() + time;
    let run = |mut client: Client, lines: Vec<String>| {
        let (commands, mut count) = (Vec::from_iter(lines.iter().map(|line| kiloslot_testkit::words(line))), 0.0);
        while Instant::now() < deadline {
            let replies = client.pipeline_args(&commands);
            ensure!(!replies.iter().any(|reply| reply.is_error() || reply.is_null()), "{lines:?} gave {replies:?}");
            count += 1.0;
        }
        Ok(count)
    };
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(
            clients
                .map(|lines| (cluster.client(), lines))
                .map(|(client, lines)| scope.spawn(move || run(client, lines))),
        );
        threads.into_iter().map(|thread| thread.join().expect("a client has failed")).sum()
    })
}

pub fn run(settings: &Settings) -> Result<()> {
    let time = Duration::from_millis(settings.scaled(1500) as u64);
    for replicas in [0, 1] {
        let cluster = Shape { replicas, ..Shape::default() }.start();
        let servers = cluster.groups.values().flatten().map(|server| server.id());
        let processes = Vec::from_iter(servers.chain([cluster.proxies[0].id()]));
        let tags = [1, 2].map(|group| cluster.key_in(group, "tag"));
        let mut rates = Table::new(format!("Requests a second, {CLIENTS} clients, {replicas} replicas in each group"));
        let mut costs = Table::new("CPU time of the proxy and all servers, µs a request");
        for (column, work) in (0..settings.rounds).flat_map(|_| WORK) {
            for (row, distance) in [("one group", 0), ("two groups", 1)] {
                let key =
                    |client: usize, side: usize, name: &str| format!("{{{}}}{name}{client}", tags[(client + side) % 2]);
                let before = cpu_time(&processes)?;
                let count = repeat(
                    &cluster,
                    time,
                    (0..CLIENTS).map(|client| work(&key(client, 0, "a"), &key(client, distance, "b"))),
                )?;
                rates.add(row, column, count / time.as_secs_f64());
                costs.add(row, column, (cpu_time(&processes)? - before).as_secs_f64() * 1e6 / count);
            }
        }
        rates.add_ratio("two groups", "one group");
        println!("{rates}\n{costs}");
    }
    moving_elements(settings, time)
}

fn moving_elements(settings: &Settings, time: Duration) -> Result<()> {
    let cluster = Cluster::start();
    let lists = [("1,000 elements", 1), ("a million elements", 1000)].map(|(row, thousands)| {
        let keys = [1, 2].map(|group| cluster.key_in(group, &format!("list{thousands}:")));
        for key in &keys {
            cluster.client().pipeline(vec![format!("RPUSH {key} {}", "sixteen-byte-job ".repeat(1000)); thousands]);
        }
        (row, keys)
    });
    let mut table = Table::new("LMOVE between two groups, one client, µs a request");
    for (row, [a, b]) in (0..settings.rounds).flat_map(|_| &lists) {
        let there_and_back = vec![format!("LMOVE {a} {b} LEFT RIGHT"), format!("LMOVE {b} {a} LEFT RIGHT")];
        table.add(row, "LMOVE", time.as_secs_f64() * 1e6 / 2.0 / repeat(&cluster, time, [there_and_back].into_iter())?);
    }
    table.add_ratio(lists[1].0, lists[0].0);
    println!("{table}");
    Ok(())
}
