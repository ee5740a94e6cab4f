//! CPU time per request, and throughput.

use anyhow::Result;

use super::setups::{OURS, PREDIXY, REDIS, Setup, TWEMPROXY, fill};
use crate::frame::{Load, Settings, Table};

pub const GET: &str = "GET key:__rand_int__";
const SET: &str = "SET key:__rand_int__ VALUE";
const MGET: &str = "MGET key:__rand_int__ key:__rand_int__ key:__rand_int__ key:__rand_int__ key:__rand_int__ \
                    key:__rand_int__ key:__rand_int__ key:__rand_int__ key:__rand_int__ key:__rand_int__";

pub fn usual(settings: &Settings) -> Result<()> {
    let loads = [
        ("GET 1", Load::new(GET, 1, 60_000)),
        ("GET 16", Load::new(GET, 16, 500_000)),
        ("SET 16", Load::new(SET, 16, 500_000)),
        ("GET 100", Load::new(GET, 100, 800_000)),
        ("MGET", Load::new(MGET, 4, 80_000)),
    ];
    compare(settings, &Setup::all_proxies(settings)?, &loads, |setup| vec![setup.front])
}

pub fn extremes(settings: &Settings) -> Result<()> {
    let sized = |command, value_bytes, requests| Load { value_bytes, keys: 100, ..Load::new(command, 1, requests) };
    let loads = [
        ("connect + GET", Load { reconnect: true, ..sized(GET, 64, 5000) }),
        ("GET 16 KB", sized(GET, 16 << 10, 30_000)),
        ("SET 16 KB", sized(SET, 16 << 10, 30_000)),
        ("GET 1 MB", sized(GET, 1 << 20, 500)),
        ("SET 1 MB", sized(SET, 1 << 20, 500)),
    ];
    compare(settings, &Setup::all_proxies(settings)?, &loads, |setup| vec![setup.front])
}

pub fn whole_cluster(settings: &Settings) -> Result<()> {
    let loads = [
        ("GET 16", Load::new(GET, 16, 500_000)),
        ("SET 16", Load::new(SET, 16, 500_000)),
        ("GET 100", Load::new(GET, 100, 800_000)),
        ("SET 100", Load::new(SET, 100, 800_000)),
    ];
    compare(settings, &[Setup::kiloslot(2, 1)?, Setup::redis()?], &loads, |setup| {
        [&[setup.front], &setup.servers[..]].concat()
    })
}

fn compare(
    settings: &Settings,
    setups: &[Setup],
    loads: &[(&str, Load)],
    measured: fn(&Setup) -> Vec<u32>,
) -> Result<()> {
    let (mut cpu, mut rate) = (Table::new("CPU per request, µs"), Table::new("thousand requests a second"));
    let mut filled = None;
    for (column, load) in loads {
        if filled.replace((load.keys, load.value_bytes)) != Some((load.keys, load.value_bytes)) {
            setups.iter().try_for_each(|setup| fill(setup.addr, load.keys, load.value_bytes))?;
        }
        let load = Load { requests: settings.scaled(load.requests), ..*load };
        for setup in (0..settings.rounds).flat_map(|_| setups) {
            let cost = load.measure(setup.addr, &measured(setup))?;
            cpu.add(setup.name, column, cost.cpu_micros);
            rate.add(setup.name, column, cost.per_second / 1000.0);
        }
    }
    for table in [&mut cpu, &mut rate] {
        [TWEMPROXY, PREDIXY, REDIS].iter().for_each(|peer| table.add_ratio(OURS, peer));
        println!("{table}");
    }
    Ok(())
}
