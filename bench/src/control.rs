//! What the control plane costs as groups are added, on etcd.

use std::time::{Duration, Instant};

use anyhow::Result;
use kiloslot_testkit::{Shape, http};

use crate::frame::{Settings, Table, cpu_time};

const IDLE_TIME: Duration = Duration::from_secs(2);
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
