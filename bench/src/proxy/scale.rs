//! How the proxy's cost for a GET at pipeline 16 grows, with one thing changed at a time.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use kiloslot_testkit::{Client, Port, Process, Shape, wait_until};

use super::cost::GET;
use super::setups::{Setup, fill, our_proxy};
use crate::frame::{Load, Settings, Table, cpu_time};

const IDLE: Duration = Duration::from_secs(2);

pub fn run(settings: &Settings) -> Result<()> {
    let usual = Load::new(GET, 16, settings.scaled(500_000));
    let many_clients = |clients| Load { clients, requests: usual.requests.max(clients * 16 * 30), ..usual };
    // The row, the groups, the threads and the load.
    let cases = [
        ("2 threads, 50 clients each", 2, 2, many_clients(100)),
        ("1,000,000 keys", 2, 1, Load { keys: 1_000_000, ..usual }),
        ("500 clients", 2, 1, many_clients(500)),
        ("5,000 clients", 2, 1, many_clients(5000)),
        ("20 groups", 20, 1, usual),
        ("200 groups", 200, 1, usual),
    ];
    let mut table = Table::new("beside 1 thread, 50 clients, 100,000 keys, 2 groups");
    let base = Setup::kiloslot(2, 1)?;
    fill(base.addr, usual.keys, usual.value_bytes)?;
    for (row, groups, threads, load) in cases {
        eprintln!("measuring: {row}");
        let setup = Setup::kiloslot(groups, threads)?;
        fill(setup.addr, load.keys, load.value_bytes)?;
        for _ in 0..settings.rounds {
            let base_micros = usual.measure(base.addr, &[base.front])?.cpu_micros;
            let micros = load.measure(setup.addr, &[setup.front])?.cpu_micros;
            table.add(row, "CPU per request, µs", micros);
            table.add(row, "÷ the base", micros / base_micros);
        }
        // Closing the load's connections is not idleness.
        std::thread::sleep(IDLE);
        let before = cpu_time(&[setup.front])?;
        std::thread::sleep(IDLE);
        table.add(row, "idle, % of a core", 100.0 * (cpu_time(&[setup.front])? - before).div_duration_f64(IDLE));
    }
    println!("{table}");
    threads_beside_processes(settings, &many_clients(100))
}

/// Two processes on one port cannot share anything, so whatever two threads cost more is what they share. Nothing is
/// pinned here: contention shows only while both run at once.
fn threads_beside_processes(settings: &Settings, load: &Load) -> Result<()> {
    let cluster = Shape { proxies: 0, ..Shape::default() }.start();
    let ways = [("One process, two threads", 1, 2), ("Two processes, a thread each", 2, 1)];
    let started = ways.map(|(row, processes, threads)| {
        let port = Port::reserve();
        let start = |_| {
            let mut command = our_proxy(&cluster.coordinator, port.addr(), threads);
            command.args(["--set", "reuse-port=true"]);
            Process::spawn(row, command)
        };
        let proxies = Vec::from_iter((0..processes).map(start));
        let mut answered = HashSet::new();
        wait_until("each proxy to answer", || {
            answered.extend(Client::try_connect(port.addr()).map(|mut client| client.info_number("process_id")));
            answered.len() == processes
        });
        (row, port, proxies)
    });
    fill(started[0].1.addr(), load.keys, load.value_bytes)?;
    let mut table = Table::new("100 clients");
    for (row, port, proxies) in (0..settings.rounds).flat_map(|_| &started) {
        let ids = Vec::from_iter(proxies.iter().map(Process::id));
        table.add(row, "CPU per request, µs", load.measure(port.addr(), &ids)?.cpu_micros);
    }
    table.add_ratio(ways[0].0, ways[1].0);
    println!("{table}");
    Ok(())
}
