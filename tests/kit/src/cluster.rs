//! A cluster of real processes, each of which a test can kill, freeze and restart.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::{ClusterId, HashKey, Secret, Topology};
use serde_json::Value as Json;
use tempfile::TempDir;

use crate::server::started;
use crate::{Client, Etcd, Network, Port, Process, Server, Service};
use crate::{http, kiloslot, program, temporary_dir, wait_for, wait_for_text, wait_until};

/// What to start: `Shape { replicas: 1, ..Shape::default() }.start()`.
#[derive(Clone, Copy)]
pub struct Shape<'a> {
    pub groups: u32,
    /// For each group.
    pub replicas: usize,
    pub proxies: usize,
    pub dashboards: usize,
    /// With none, the coordinator is a folder.
    pub etcd_members: usize,
    /// Whether servers and etcd are reached through [`Cluster::network`], so that they can be cut off.
    pub relayed: bool,
    /// Whether it is of level 1, as after an upgrade that is not finished. Only where the coordinator is a folder.
    pub is_at_first_level: bool,
    pub server_args: &'a [&'a str],
    /// The text of the proxies' TOML file.
    pub proxy_config: &'a str,
    pub dashboard_config: &'a str,
    /// Another binary of ours than the one under test. `admin` is not affected.
    pub program: Option<&'a Path>,
}

impl Default for Shape<'_> {
    fn default() -> Self {
        Self {
            groups: 2,
            replicas: 0,
            proxies: 1,
            dashboards: 1,
            etcd_members: 0,
            relayed: false,
            is_at_first_level: false,
            server_args: &[],
            proxy_config: "",
            dashboard_config: "",
            program: None,
        }
    }
}

impl Shape<'_> {
    /// Returns once every replica is in sync and every proxy answers. Each group's first server is its primary.
    pub fn start(self) -> Cluster {
        let (dir, etcd) = (temporary_dir(), (self.etcd_members > 0).then(|| Etcd::start(self.etcd_members)));
        if self.is_at_first_level {
            store_first_level_topology(&dir.path().join("coordinator/default/topology"));
        }
        let network = Network::default();
        let endpoint =
            |member: &Service| if self.relayed { network.relay_to(member.addr()) } else { member.addr() }.to_string();
        let url = |etcd: &Etcd| format!("etcd://{}", Vec::from_iter(etcd.members.iter().map(endpoint)).join(","));
        let mut cluster = Cluster {
            proxies: Vec::new(),
            dashboards: Vec::new(),
            groups: BTreeMap::new(),
            coordinator: etcd.as_ref().map_or_else(|| format!("file:{}/coordinator", dir.path().display()), url),
            etcd,
            network,
            program: self.program.map_or_else(program, Path::to_owned),
            is_relayed: self.relayed,
            server_args: self.server_args.iter().map(|&arg| arg.into()).collect(),
            dir,
        };
        for _ in 0..self.dashboards {
            let dashboard =
                cluster.start_front("dashboard", &format!("--groups={}", self.groups), self.dashboard_config);
            cluster.dashboards.push(dashboard);
        }
        for group in (1..=self.groups).flat_map(|group| std::iter::repeat_n(group, 1 + self.replicas)) {
            cluster.add_server(group, &[]);
        }
        cluster.wait_until_ready();
        for _ in 0..self.proxies {
            cluster.add_proxy(self.proxy_config);
        }
        cluster
    }
}

fn store_first_level_topology(folder: &Path) {
    let topology = Topology::new(ClusterId([1; _]), HashKey([2; _]), Secret([3; _]));
    let mut document = serde_json::to_value(topology).expect("a topology is JSON");
    (document["format"], document["version"]) = (1.into(), 1.into());
    let stored =
        fs::create_dir_all(folder).and_then(|()| fs::write(folder.join("0000000001.json"), document.to_string()));
    stored.expect("cannot write a file");
}

pub struct Cluster {
    pub proxies: Vec<Service>,
    pub dashboards: Vec<Service>,
    pub groups: BTreeMap<u32, Vec<Server>>,
    pub etcd: Option<Etcd>,
    /// Its URL.
    pub coordinator: String,
    pub network: Network,
    /// What the processes that are added from now on run.
    pub program: PathBuf,
    is_relayed: bool,
    server_args: Vec<String>,
    dir: TempDir,
}

impl Cluster {
    /// Two groups with no replicas, one proxy and one dashboard. For anything else see [`Shape`].
    pub fn start() -> Self {
        Shape::default().start()
    }

    /// Of the first proxy.
    pub fn addr(&self) -> SocketAddr {
        self.proxies[0].addr()
    }

    pub fn client(&self) -> Client {
        self.proxies[0].client()
    }

    /// Starts a server, with `args` after those that all have. A group that is new has no slots.
    pub fn add_server(&mut self, group: u32, args: &[&str]) -> &mut Server {
        started(self.try_add_server(group, temporary_dir(), args))
    }

    /// Like [`add_server`](Self::add_server), in a folder that may hold files. If it ends instead, gives what it said.
    pub fn try_add_server(&mut self, group: u32, dir: TempDir, args: &[&str]) -> Result<&mut Server, String> {
        let number = group.to_string();
        let relay = self.is_relayed.then(|| self.network.relay());
        let port = relay.map_or(0, |relay| relay.port()).to_string();
        let own = ["--coordinator", &self.coordinator, "--group", &number, "--replica-announce-port", &port];
        let args = Vec::from_iter(self.server_args.iter().map(String::as_str).chain(own).chain(args.iter().copied()));
        let server = Server::try_start(&self.program, dir, &args)?;
        relay.inspect(|&relay| self.network.lead(relay, server.addr()));
        Ok(self.groups.entry(group).or_default().push_mut(server))
    }

    /// A group's server, counted in the order in which they were added.
    #[track_caller]
    pub fn server(&mut self, group: u32, index: usize) -> &mut Server {
        &mut self.groups.get_mut(&group).expect("the group has servers")[index]
    }

    /// The address by which the cluster knows that server.
    pub fn name(&self, group: u32, index: usize) -> String {
        self.network.public(self.groups[&group][index].addr()).to_string()
    }

    /// Starts a proxy, given the text of its TOML file. It has two threads, unless that says `threads = 1`.
    pub fn add_proxy(&mut self, config: &str) -> &mut Service {
        let threads = if config.lines().any(|line| line == "threads = 1") { "--threads=1" } else { "--threads=2" };
        let proxy = self.start_front("proxy", threads, config);
        // It answers a moment before it has registered, and needs the coordinator until then.
        proxy.wait_until_listening();
        wait_until("the proxy to answer", || {
            Client::try_connect(proxy.addr()).and_then(|mut it| it.try_call("PING")).is_ok()
        });
        self.proxies.push_mut(proxy)
    }

    fn start_front(&self, role: &str, flag: &str, config: &str) -> Service {
        let (port, mut command) = (Port::reserve(), Command::new(&self.program));
        command.args([role, flag, "--coordinator", &self.coordinator, "--listen", &port.addr().to_string()]);
        if !config.is_empty() {
            let file = self.dir.path().join(format!("{role}-{}.toml", port.number()));
            fs::write(&file, config).expect("cannot write a file");
            command.arg("--config").arg(file);
        }
        Service::start(role, port, &command)
    }

    /// `GET /api/v1/status`, from the first dashboard that is up.
    #[track_caller]
    pub fn status(&self) -> Json {
        let ask = |dashboard: &Service| http(dashboard.addr(), "GET /api/v1/status", &[], "").ok();
        wait_for("a dashboard to answer", || self.dashboards.iter().find_map(ask)).json()
    }

    /// A group's part of the status, or null.
    #[track_caller]
    pub fn group_status(&self, group: u32) -> Json {
        items(&self.status()["groups"]).iter().find(|it| it["id"] == group).cloned().unwrap_or_default()
    }

    /// Until every slot is served, and every server that runs is in sync and has acted on the newest topology.
    #[track_caller]
    pub fn wait_until_ready(&mut self) {
        let runs = |server: &mut Server| server.exit_status().is_none().then(|| server.id());
        let pids: Vec<u32> = self.groups.values_mut().flatten().filter_map(runs).collect();
        wait_until("the cluster to be ready", || {
            let status = self.status();
            let is_ready = |it: &&Json| it["ready"] == true && it["topology_version"] == status["topology_version"];
            let ready = items(&status["groups"]).iter().flat_map(|group| items(&group["servers"])).filter(is_ready);
            status["ready"] == true && pids.iter().all(|&pid| ready.clone().any(|server| server["pid"] == pid))
        });
    }

    #[track_caller]
    pub fn wait_until_it_leads(&self, group: u32, index: usize) {
        wait_until(&format!("server {index} to lead group {group}"), || {
            let status = self.group_status(group);
            status["ready"] == true && status["servers"][0]["addr"] == self.name(group, index)
        });
    }

    /// Until what `admin events` prints holds `text`.
    #[track_caller]
    pub fn wait_for_event(&self, text: &str) {
        wait_for_text(text, || self.try_admin("events").unwrap_or_default());
    }

    /// The server that the dashboard takes for the group's primary now.
    #[track_caller]
    pub fn primary(&mut self, group: u32) -> &mut Server {
        self.server_with_role(group, "primary")
    }

    /// The first of the others.
    #[track_caller]
    pub fn replica(&mut self, group: u32) -> &mut Server {
        self.server_with_role(group, "replica")
    }

    #[track_caller]
    fn server_with_role(&mut self, group: u32, role: &str) -> &mut Server {
        let status = self.group_status(group);
        let entry = items(&status["servers"]).iter().find(|server| server["role"] == role).cloned().unwrap_or_default();
        let is_it = |server: &&mut Server| entry["addr"] == self.network.public(server.addr()).to_string();
        let found = self.groups.values_mut().flatten().find(is_it);
        found.unwrap_or_else(|| panic!("group {group} has no {role}: {status}"))
    }

    /// `stem` and the first number that makes it a key which the group owns now.
    #[track_caller]
    pub fn key_in(&self, group: u32, stem: &str) -> String {
        let ranges: Vec<[u16; 2]> =
            serde_json::from_value(self.group_status(group)["slots"].take()).unwrap_or_default();
        let is_owned = |slot| ranges.iter().any(|&[first, last]| (first..=last).contains(&slot));
        let mut keys = (0..100_000).map(|number| format!("{stem}{number}"));
        keys.find(|key| is_owned(slot_of(key.as_bytes()))).expect("the group owns no slot")
    }

    /// Runs `kiloslot admin` with the words of `line`, which must succeed, and gives what it printed.
    #[track_caller]
    pub fn admin(&self, line: &str) -> String {
        match self.try_admin(line) {
            Ok(printed) => printed,
            Err(reason) => panic!("admin {line}: {reason}"),
        }
    }

    /// Its standard output if it succeeds, and otherwise its standard error.
    pub fn try_admin(&self, line: &str) -> Result<String, String> {
        admin(&Vec::from_iter(self.dashboards.iter().map(Service::addr)), line)
    }

    /// Starts `kiloslot admin` and does not wait for it.
    pub fn spawn_admin(&self, line: &str) -> Process {
        Process::spawn("admin", admin_command(&Vec::from_iter(self.dashboards.iter().map(Service::addr)), line))
    }
}

/// As [`Cluster::try_admin`], for any dashboards.
pub fn admin(dashboards: &[SocketAddr], line: &str) -> Result<String, String> {
    use std::process::Stdio;
    let mut child = admin_command(dashboards, line).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let child = child.as_mut().expect("cannot run kiloslot");
    let (stdout, stderr) = (child.stdout.take().expect("it is piped"), child.stderr.take().expect("it is piped"));
    let stdout = std::thread::spawn(|| std::io::read_to_string(stdout).unwrap_or_default());
    let stderr = std::thread::spawn(|| std::io::read_to_string(stderr).unwrap_or_default());
    let status = crate::wait::poll(|| child.try_wait().ok().flatten());
    let _ = child.kill().and_then(|()| child.wait());
    let (stdout, stderr) = (stdout.join().unwrap_or_default(), stderr.join().unwrap_or_default());
    assert!(status.is_some() && !stderr.contains(" panicked at "), "admin {line} hung or panicked: {stderr}");
    if status.is_some_and(|status| status.success()) { Ok(stdout) } else { Err(stderr) }
}

fn admin_command(dashboards: &[SocketAddr], line: &str) -> Command {
    let urls = Vec::from_iter(dashboards.iter().map(|addr| format!("http://{addr}")));
    let mut command = kiloslot();
    command.args(["admin", "--dashboard", &urls.join(",")]).args(line.split_whitespace());
    command
}

fn items(list: &Json) -> &[Json] {
    list.as_array().map_or(&[], Vec::as_slice)
}
