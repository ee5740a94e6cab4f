//! Each proxy with its servers: the proxy has one thread and a core to itself, and the servers share the other.

use std::any::Any;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use kiloslot_testkit::{Client, Port, Redis, Server, Service, Shape, kiloslot, temporary_dir, wait_until};

use crate::frame::{Core, Settings};

pub const OURS: &str = "Kiloslot";
pub const PREDIXY: &str = "Predixy";
pub const TWEMPROXY: &str = "twemproxy";
pub const REDIS: &str = "Redis";

pub struct Setup {
    pub name: &'static str,
    pub addr: SocketAddr,
    /// The process that clients connect to.
    pub front: u32,
    pub servers: Vec<u32>,
    _processes: Box<dyn Any>,
}

impl Setup {
    pub fn all_proxies(settings: &Settings) -> Result<Vec<Self>> {
        let predixy = settings.predixy.as_deref().map(Self::predixy);
        [Self::kiloslot(2, 1), Self::twemproxy()].into_iter().chain(predixy).collect()
    }

    pub fn kiloslot(groups: u32, threads: usize) -> Result<Self> {
        let cluster = Shape { groups, proxies: 0, ..Shape::default() }.start();
        let port = Port::reserve();
        let command = our_proxy(&cluster.coordinator, port.addr(), threads);
        Core::Other.pin(cluster.dashboards[0].id())?;
        let servers = cluster.groups.values().flatten().map(|server| server.id()).collect();
        Self::new(OURS, Service::start(OURS, port, &command), servers, cluster)
    }

    fn twemproxy() -> Result<Self> {
        let (servers, port, dir) = (two_redises(), Port::reserve(), temporary_dir());
        let file = dir.path().join("nutcracker.yml");
        let [listen, first, second] = [port.addr(), servers[0].addr(), servers[1].addr()];
        let pool = "hash: fnv1a_64\n  distribution: ketama\n  redis: true\n  preconnect: true\n  backlog: 4096";
        std::fs::write(
            &file,
            format!("a:\n  listen: {listen}\n  {pool}\n  servers:\n   - {first}:1\n   - {second}:1\n"),
        )?;
        // Debian keeps it where only root's PATH looks.
        let mut command =
            Command::new(Some("/usr/sbin/nutcracker").filter(|it| Path::new(it).exists()).unwrap_or("nutcracker"));
        let statistics = Port::reserve().number().to_string();
        command.args(["-m", "512", "-a", "127.0.0.1", "-s", &statistics, "-c"]).arg(file);
        Self::new(TWEMPROXY, Service::start(TWEMPROXY, port, &command), ids(&servers), (servers, dir))
    }

    fn predixy(binary: &Path) -> Result<Self> {
        let (servers, port, dir) = (two_redises(), Port::reserve(), temporary_dir());
        let file = dir.path().join("predixy.conf");
        let groups = servers.iter().map(|server| format!("Group g{} {{\n+ {}\n}}\n", server.port(), server.addr()));
        let pool = format!("Hash crc16\nDistribution modula\nRefreshMethod fixed\n{}", String::from_iter(groups));
        std::fs::write(&file, format!("Bind {}\nWorkerThreads 1\nStandaloneServerPool {{\n{pool}}}\n", port.addr()))?;
        let mut command = Command::new(binary);
        command.arg(file);
        Self::new(PREDIXY, Service::start(PREDIXY, port, &command), ids(&servers), (servers, dir))
    }

    /// One Redis with no proxy, on a core of its own.
    pub fn redis() -> Result<Self> {
        let redis = Redis::start(&[]);
        Core::Measured.pin(redis.id())?;
        Ok(Self {
            name: REDIS,
            addr: redis.addr(),
            front: redis.id(),
            servers: Vec::new(),
            _processes: Box::new(redis),
        })
    }

    fn new(name: &'static str, proxy: Service, servers: Vec<u32>, others: impl Any) -> Result<Self> {
        let mut client = proxy.client();
        wait_until("the proxy to reach its servers", || {
            (0..20).all(|key| client.call(&format!("GET {key}")).is_null())
        });
        Core::Measured.pin(proxy.id())?;
        servers.iter().try_for_each(|&server| Core::Other.pin(server))?;
        Ok(Self { name, addr: proxy.addr(), front: proxy.id(), servers, _processes: Box::new((proxy, others)) })
    }
}

/// Writes every key that redis-benchmark will ask for, so that no GET misses.
pub fn fill(addr: SocketAddr, keys: usize, value_bytes: usize) -> Result<()> {
    let (mut client, value) = (Client::connect(addr), "x".repeat(value_bytes));
    let batch = (100_000 / value_bytes).max(1);
    for first in (0..keys).step_by(batch) {
        let set = |key| vec!["SET".into(), format!("key:{key:012}"), value.clone()];
        let replies = client.pipeline_args(&Vec::from_iter((first..keys.min(first + batch)).map(set)));
        ensure!(replies.iter().all(|reply| !reply.is_error()), "{addr} refused a SET");
    }
    Ok(())
}

pub fn our_proxy(coordinator: &str, listen: SocketAddr, threads: usize) -> Command {
    let mut command = kiloslot();
    command.args(["proxy", "--coordinator", coordinator, "--listen", &listen.to_string()]);
    command.args(["--threads", &threads.to_string()]);
    command
}

fn two_redises() -> [Server; 2] {
    [Redis::start(&[]), Redis::start(&[])]
}

fn ids(servers: &[Server]) -> Vec<u32> {
    servers.iter().map(|server| server.id()).collect()
}
