//! Half an hour of mixed traffic, moves and failovers, with the resident memory of each kind of process over time.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kiloslot_testkit::{Client, Cluster, Load, Shape, Value, wait_until};

use crate::frame::{Settings, Table};

const COLUMNS: u32 = 6;
const FAULT_PERIOD: Duration = Duration::from_secs(5);
const ROUND_PAUSE: Duration = Duration::from_millis(10);
const KEYS: usize = 20_000;

pub fn run(settings: &Settings) -> Result<()> {
    let duration = Duration::from_secs(settings.scaled(1800) as u64);
    let server_args = &["--appendonly", "yes", "--auto-aof-rewrite-min-size", "16mb", "--repl-backlog-size", "4mb"];
    let mut cluster = Shape { groups: 3, replicas: 1, etcd_members: 1, server_args, ..Shape::default() }.start();
    let addr = cluster.addr();
    // Each count is checked, so a lost or repeated write ends the run.
    let loads = [values(addr), across_groups(addr), queues(addr), visitors(addr), Load::counters(addr, "count:", true)];

    let mut table = Table::new("resident MB, up to minute");
    let (started, mut faults, mut rng) = (Instant::now(), 0, fastrand::Rng::with_seed(1));
    while let elapsed = started.elapsed()
        && elapsed < duration
    {
        let part = (elapsed.div_duration_f64(duration) * f64::from(COLUMNS)) as u32 + 1;
        let column = format!("{:.1}", (duration * part / COLUMNS).as_secs_f64() / 60.0).replace(".0", "");
        let megabytes = |bytes: usize| bytes as f64 / 1e6;
        table.add("the proxy", &column, megabytes(cluster.proxies[0].resident_bytes()));
        table.add("the dashboard", &column, megabytes(cluster.dashboards[0].resident_bytes()));
        for (group, servers) in &cluster.groups {
            let row = if *group == 3 { "a server of group 3" } else { "a server of the others" };
            table.add(row, &column, megabytes(servers.iter().map(|it| it.resident_bytes()).sum::<usize>() / 2));
        }
        disturb(&mut cluster, faults, &mut rng);
        faults += 1;
        loads.iter().for_each(Load::wait_for_a_round);
        sleep((FAULT_PERIOD * faults).saturating_sub(started.elapsed()));
    }

    let rounds: usize = loads.into_iter().map(Load::finish).sum();
    ensure!(cluster.proxies[0].exit_status().is_none(), "the proxy ended");
    println!("{table}\n\n{faults} moves and failovers; {rounds} rounds of requests.");
    Ok(())
}

/// Group 3 fails over too, but its servers are never killed, so that a leak would show there.
fn disturb(cluster: &mut Cluster, turn: u32, rng: &mut fastrand::Rng) {
    match turn % 6 {
        1 => {
            let group = rng.u32(1..=2);
            let epoch = cluster.group_status(group)["epoch"].clone();
            let id = cluster.primary(group).id();
            let at = cluster.groups[&group].iter().position(|server| server.id() == id).unwrap_or_default();
            cluster.primary(group).kill();
            wait_until("a failover", || cluster.group_status(group)["epoch"] != epoch);
            cluster.groups.entry(group).or_default()[at].restart();
        }
        3 => {
            let epoch = cluster.group_status(3)["epoch"].clone();
            cluster.primary(3).freeze();
            wait_until("a failover", || cluster.group_status(3)["epoch"] != epoch);
            cluster.groups[&3].iter().for_each(|server| server.thaw());
        }
        5 => drop(cluster.admin("rebalance --wait")),
        _ => {
            let first = rng.u16(..960);
            cluster.admin(&format!("migrate {first}-{} --to {} --wait", first + 63, rng.u32(1..=3)));
        }
    }
    cluster.wait_until_ready();
}

/// Sends what `lines` gives for each round. The only errors allowed are those of a write whose primary died.
fn mixed(addr: SocketAddr, mut lines: impl FnMut(&mut fastrand::Rng) -> Vec<String> + Send + 'static) -> Load {
    let mut rng = fastrand::Rng::with_seed(2);
    Load::start(addr, move |client, _| {
        let lines = lines(&mut rng);
        for (line, reply) in lines.iter().zip(client.pipeline(&lines)) {
            assert!(!reply.is_error() || is_outage(&reply), "{line:.80}: {reply}");
        }
        sleep(ROUND_PAUSE);
    })
}

fn is_outage(reply: &Value) -> bool {
    reply.matches("-ERR outcome unknown...") || reply.matches("-ERR unavailable...")
}

fn values(addr: SocketAddr) -> Load {
    mixed(addr, |rng| {
        let mut lines = vec![format!("SET big:{} {}", rng.u8(..20), "x".repeat(rng.usize(1..50_000)))];
        for _ in 0..10 {
            let (key, few, size) = (rng.usize(..KEYS), rng.usize(..50), rng.usize(1..300));
            lines.extend([
                format!("SET key:{key} {}", "v".repeat(size)),
                format!("SET brief:{} 1 PX {size}0", rng.u64(..)),
                format!("MGET key:{key} key:{size} big:{few}"),
                format!("HSET hash:{few} {} {key}", key % 1000),
                format!("ZADD board:{few} {key} {}", key % 1000),
                format!("XADD stream:{few} MAXLEN 200 * n {key}"),
            ]);
        }
        lines
    })
}

fn across_groups(addr: SocketAddr) -> Load {
    mixed(addr, |rng| {
        let [from, to] = [(); 2].map(|()| format!("account:{}", rng.u8(..)));
        let script = "redis.call('DECR', KEYS[1]) return redis.call('INCR', KEYS[2])";
        let block = ["MULTI".into(), format!("DECR {from}"), format!("INCR {to}"), "EXEC".into()];
        let others = [format!("WATCH {from}"), format!("EVAL \"{script}\" 2 {from} {to}"), "UNWATCH".into()];
        block.into_iter().chain(others).chain([format!("MSET {from}:seen 1 {to}:seen 1")]).collect()
    })
}

fn queues(addr: SocketAddr) -> Load {
    mixed(addr, |rng| {
        let [from, to] = [(); 2].map(|()| format!("jobs:{}", rng.u8(..8)));
        vec![
            format!("RPUSH {from} job"),
            format!("BLMOVE {from} {to} LEFT RIGHT 1"),
            format!("BLPOP {to} {from} 0.05"),
            "BLPOP none 0.01".into(),
        ]
    })
}

/// Clients that connect, subscribe or track, and leave without a word.
fn visitors(addr: SocketAddr) -> Load {
    Load::start(addr, move |client, round| {
        let mut visitor = Client::connect(addr).resp3();
        visitor.send("CLIENT TRACKING ON").send(&format!("GET key:{}", round % KEYS));
        visitor.send(&format!("SUBSCRIBE news:{round}"));
        (0..3).for_each(|_| drop(visitor.read()));
        client.call(&format!("PUBLISH news:{round} hello"));
        sleep(ROUND_PAUSE);
    })
}
