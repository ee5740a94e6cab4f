//! What failover costs: the wait after a fault, the price of held replies, and false alarms under load.

use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kiloslot_testkit::{Client, Port, Process, Redis, Service, Shape, temporary_dir};

use crate::frame::{Load, Settings, Table};

type Fault = fn(&mut Process);

const FAULTS: [(&str, Fault); 2] = [("killed", Process::kill), ("frozen", |process| process.freeze())];
/// Long enough for every process to have slowed its tick.
const REST: Duration = Duration::from_secs(4);
const SET: &str = "SET key:__rand_int__ VALUE";

fn pair() -> Shape<'static> {
    Shape { groups: 1, replicas: 1, ..Shape::default() }
}

/// From the fault to the next acknowledged write. Sentinel is alone, which spares it an election.
pub fn recovery(settings: &Settings) -> Result<()> {
    let mut table = Table::new("seconds without writes, primary");
    for _ in 0..settings.rounds {
        for (name, fault) in FAULTS {
            for (row, rest) in [("Kiloslot", Duration::ZERO), ("Kiloslot, after a rest", REST)] {
                let mut cluster = Shape { etcd_members: 1, ..pair() }.start();
                let mut client = cluster.client();
                client.expect(&[("SET a 1", "OK")]);
                let primary = cluster.primary(1);
                // The fault may come at any point between two leases.
                std::thread::sleep(rest + Duration::from_millis(fastrand::u64(..500)));
                let started = Instant::now();
                fault(primary);
                while client.call("SET a 2").is_error() {}
                table.add(row, name, started.elapsed().as_secs_f64());
            }
            table.add("Sentinel", name, sentinel_recovery(fault).as_secs_f64());
        }
    }
    table.add_ratio("Kiloslot", "Sentinel");
    println!("{table}");
    Ok(())
}

fn sentinel_recovery(fault: Fault) -> Duration {
    let mut primary = Redis::start(&["--repl-diskless-sync-delay", "0"]);
    let replica = Redis::start(&["--replicaof", "127.0.0.1", &primary.port().to_string()]);
    primary.client().expect(&[("SET a 1", "OK"), ("WAIT 1 0", "1")]);
    let (dir, port) = (temporary_dir(), Port::reserve());
    let (file, own_port, watched) = (dir.path().join("sentinel.conf"), port.number(), primary.port());
    let watch = format!("sentinel monitor it 127.0.0.1 {watched} 1\nsentinel down-after-milliseconds it 1000");
    std::fs::write(&file, format!("bind 127.0.0.1\nport {own_port}\n{watch}\n")).expect("cannot write a file");
    let sentinel = Service::start("sentinel", port, Command::new("redis-server").arg(file).arg("--sentinel"));
    let mut asker = sentinel.client();
    asker.expect_eventually("SENTINEL REPLICAS it", r#"..."master-link-status", "ok"..."#);

    let started = Instant::now();
    fault(&mut primary);
    let successor = format!(r#"["127.0.0.1", "{}"]"#, replica.port());
    while !asker.call("SENTINEL GET-MASTER-ADDR-BY-NAME it").matches(&successor) {
        std::thread::sleep(Duration::from_millis(2));
    }
    replica.client().expect(&[("SET a 2", "OK")]);
    started.elapsed()
}

/// SET through a proxy to a primary with one replica.
pub fn durability(settings: &Settings) -> Result<()> {
    let mut table = Table::new("thousand SETs a second, pipeline");
    let clusters =
        ["replicated", "async"].map(|mode| (mode, Shape { server_args: &["--durability", mode], ..pair() }.start()));
    for _ in 0..settings.rounds {
        for (pipeline, requests) in [(1, 100_000), (16, 1_000_000), (100, 2_000_000)] {
            for (mode, cluster) in &clusters {
                let cost = Load::new(SET, pipeline, settings.scaled(requests)).measure(cluster.addr(), &[])?;
                table.add(mode, &pipeline.to_string(), cost.per_second / 1e3);
                cluster.groups[&1][0].client().expect(&[("WAIT 1 0", "1")]);
            }
        }
    }
    table.add_ratio("replicated", "async");
    println!("{table}");
    Ok(())
}

/// Ten minutes in which two load generators, a proxy, four servers with their AOFs and etcd fight for the cores.
pub fn false_alarms(settings: &Settings) -> Result<()> {
    let shape = Shape { groups: 2, etcd_members: 1, server_args: &["--appendonly", "yes"], ..pair() };
    let (cluster, duration) = (shape.start(), Duration::from_secs(settings.scaled(600) as u64));
    let mut generators = [generator(cluster.addr(), "set", 100), generator(cluster.addr(), "get", 16)];
    std::thread::sleep(duration);
    ensure!(generators.iter_mut().all(|it| it.exit_status().is_none()), "a client got an error");
    drop(generators);

    let requests = Client::connect(cluster.addr()).info_number("total_commands_processed");
    let events = cluster.admin("events --limit 1000");
    let failovers: u64 = (1..=2).map(|group| cluster.group_status(group)["epoch"].as_u64().unwrap_or(0) - 1).sum();
    let drops = events.matches("no longer in sync").count();
    println!("\nIn {duration:?} and {requests} requests: {failovers} failovers, {drops} replicas dropped.");
    Ok(())
}

/// It ends at the first error reply.
fn generator(addr: SocketAddr, test: &str, pipeline: usize) -> Process {
    let mut command = Command::new("redis-benchmark");
    command.args(["--csv", "-l", "-n", "10000000", "-r", "1000000", "-d", "64", "-t", test]);
    command.args(["-P", &pipeline.to_string(), "-p", &addr.port().to_string()]);
    Process::spawn("redis-benchmark", command)
}
