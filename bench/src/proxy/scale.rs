//! How the proxy's cost for a GET at pipeline 16 grows, with one thing changed at a time.

use std::time::Duration;

use anyhow::Result;

use super::cost::GET;
use super::setups::Setup;
use crate::frame::{Load, Settings, Table, cpu_time};

const IDLE: Duration = Duration::from_secs(2);

pub fn run(settings: &Settings) -> Result<()> {
    let usual = Load::new(GET, 16, settings.scaled(500_000));
    let many_clients = |clients| Load { clients, requests: usual.requests.max(clients * 16 * 30), ..usual };
    // The row, the groups, the threads and the load.
    let cases = [
        ("1 thread, 50 clients, 100,000 keys, 2 groups", 2, 1, usual),
        ("2 threads, 50 clients each", 2, 2, many_clients(100)),
        ("1,000,000 keys", 2, 1, Load { keys: 1_000_000, ..usual }),
        ("500 clients", 2, 1, many_clients(500)),
        ("5,000 clients", 2, 1, many_clients(5000)),
        ("20 groups", 20, 1, usual),
        ("200 groups", 200, 1, usual),
    ];
    let mut table = Table::new("the proxy");
    for (row, groups, threads, load) in cases {
        eprintln!("measuring: {row}");
        let setup = Setup::kiloslot(groups, threads)?;
        setup.fill(load.keys, load.value_bytes)?;
        for _ in 0..settings.rounds {
            table.add(row, "CPU per request, µs", load.measure(setup.addr, &[setup.front])?.cpu_micros);
        }
        let before = cpu_time(&[setup.front])?;
        std::thread::sleep(IDLE);
        table.add(row, "idle, % of a core", 100.0 * (cpu_time(&[setup.front])? - before).div_duration_f64(IDLE));
    }
    println!("{table}");
    Ok(())
}
