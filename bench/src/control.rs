//! What the control plane costs: at rest, and as groups are added.

use std::time::{Duration, Instant};

use anyhow::Result;
use kiloslot_testkit::{Client, Port, Process, Redis, Shape, http, kiloslot, temporary_dir, wait_for};

use crate::frame::{Settings, Table, cpu_time};

const IDLE_TIME: Duration = Duration::from_secs(4);
/// Servers slow their tick after two seconds.
const SETTLING_TIME: Duration = Duration::from_secs(4);
const SWAPS: u32 = 10;

pub fn run(settings: &Settings) -> Result<()> {
    let mut table = Table::new("groups, with no replicas");
    for groups in [2, 20, settings.scaled(200) as u32] {
        let column = groups.to_string();
        let mut cluster = Shape { groups, etcd_members: 1, ..Shape::default() }.start();
        let dashboard = cluster.dashboards[0].addr();
        let servers = Vec::from_iter(cluster.groups.values().flatten().map(|server| server.id()));
        let etcd = Vec::from_iter(cluster.etcd.iter().map(|etcd| etcd.members[0].id()));
        let parts = [
            ("a server", servers),
            ("the dashboard", vec![cluster.dashboards[0].id()]),
            ("the proxy", vec![cluster.proxies[0].id()]),
            ("etcd", etcd),
        ];
        let used = || {
            parts.iter().map(|(_, ids)| Ok(cpu_time(ids)?.as_secs_f64() / ids.len() as f64)).collect::<Result<Vec<_>>>()
        };
        table.add("topology, KB", &column, http(dashboard, "GET /api/v1/topology", &[], "")?.body.len() as f64 / 1e3);
        for _ in 0..settings.rounds {
            std::thread::sleep(SETTLING_TIME);
            let start = used()?;
            std::thread::sleep(IDLE_TIME);
            let (idle, swaps_began) = (used()?, Instant::now());
            for weight in 1..=SWAPS {
                http(dashboard, "PATCH /api/v1/groups/1", &[], &format!(r#"{{"weight": {weight}}}"#))?;
                cluster.wait_until_ready();
            }
            let (end, swap_time) = (used()?, swaps_began.elapsed() / SWAPS);
            for (at, (name, _)) in parts.iter().enumerate() {
                let share = (idle[at] - start[at]) / IDLE_TIME.as_secs_f64();
                table.add(&format!("idle, % of a core: {name}"), &column, share * 100.0);
            }
            for (at, (name, _)) in parts.iter().enumerate() {
                table.add(
                    &format!("a swap, ms of CPU: {name}"),
                    &column,
                    (end[at] - idle[at]) * 1e3 / f64::from(SWAPS),
                );
            }
            table.add("until all servers report a swap, ms", &column, swap_time.as_secs_f64() * 1e3);
        }
    }
    println!("{table}");
    Ok(())
}

/// All seven processes of a default `kiloslot up` that holds a few keys, beside one Redis.
pub fn idle(settings: &Settings) -> Result<()> {
    let (dir, port, mut command) = (temporary_dir(), Port::reserve(), kiloslot());
    command.args(["up", "--dashboard-port=0", "--port", &port.number().to_string(), "--dir"]).arg(dir.path());
    let (up, redis) = (Process::spawn("up", command), Redis::start(&[]));
    for mut client in [wait_for("the cluster", || Client::try_connect(port.addr()).ok()), redis.client()] {
        client.expect(&[("MSET a 1 foo 2", "OK"), ("EXPIRE a 3600", "1")]);
    }
    let mut ids = vec![up.id()];
    for thread in std::fs::read_dir(format!("/proc/{}/task", up.id()))? {
        let children = std::fs::read_to_string(thread?.path().join("children"))?;
        ids.extend(children.split_whitespace().filter_map(|id| id.parse::<u32>().ok()));
    }
    let (mut table, span) = (Table::new("idle"), Duration::from_secs(10));
    let rows = [(format!("`kiloslot up`, {} processes", ids.len()), ids), ("One Redis".into(), vec![redis.id()])];
    std::thread::sleep(SETTLING_TIME);
    for _ in 0..settings.rounds {
        let before = [cpu_time(&rows[0].1)?, cpu_time(&rows[1].1)?];
        std::thread::sleep(span);
        for ((row, ids), before) in rows.iter().zip(before) {
            table.add(row, "% of a core", 100.0 * (cpu_time(ids)? - before).div_duration_f64(span));
        }
    }
    println!("{table}");
    Ok(())
}
