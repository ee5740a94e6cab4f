//! `kiloslot up`: a whole cluster on this machine, as child processes.

mod folder;
mod options;
mod port;
mod process;
mod servers;
mod tls;

use std::convert::Infallible;
use std::ffi::OsString;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kiloslot_coordinator::{Coordinator, Role, Watch};
use kiloslot_dashboard::Errand;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tracing::{info, warn};

use self::folder::Folder;
use self::options::Implied;
pub use self::options::{Options, set_directives_apart};
use self::port::Port;
use self::process::{Launcher, News, Process};
use self::servers::Servers;

const POLL_PERIOD: Duration = Duration::from_millis(15);
/// Each join is a swap, so more at once would only lose to each other.
const JOINING_AT_ONCE: usize = 4;
const REMINDER_PERIOD: Duration = Duration::from_secs(10);
/// Replicas that are still catching up after this long do not keep clients out.
const REPLICA_PATIENCE: Duration = Duration::from_secs(60);

/// Runs the cluster until SIGTERM or SIGINT.
pub fn run(options: Options) -> Result<()> {
    let Implied { proxy_flags, server_host } = options.check_directives()?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        options.tls.adopt(&server_host).await?;
        let folder = Folder::open(&options)?;
        let mut cluster = Cluster::new(&options, &folder).await?;
        let outcome = tokio::select! {
            biased;
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
            Err(error) = cluster.run(&proxy_flags) => Err(error),
        };
        if outcome.is_ok() {
            info!("stopping");
        }
        tokio::select! {
            () = cluster.stop() => {}
            _ = interrupt.recv() => warn!("interrupted again: killing what is left"),
        }
        outcome
    })
}

struct Cluster<'a> {
    options: &'a Options,
    folder: &'a Folder,
    coordinator: Coordinator,
    watch: Watch,
    launcher: Launcher,
    news: mpsc::UnboundedReceiver<News>,
    /// Hold the ports until their processes start, so that no server or connection takes one meanwhile.
    ports: Option<(Port, Port)>,
    servers: Servers<'a>,
    /// The dashboard, then the proxy.
    fronts: Vec<Process>,
}

impl<'a> Cluster<'a> {
    async fn new(options: &'a Options, folder: &'a Folder) -> Result<Self> {
        if options.port != 0 && (options.host, options.port) == (options.dashboard_host, options.dashboard_port) {
            bail!("--port and --dashboard-port are both {}", options.port);
        }
        let ports = Some((
            Port::reserve((options.host, options.port).into(), "--port")?,
            Port::reserve((options.dashboard_host, options.dashboard_port).into(), "--dashboard-port")?,
        ));
        let coordinator = Coordinator::connect(&folder.coordinator(), &folder.shape.cluster).await?;
        let is_taken = coordinator.create().await?.is_assigned();
        if folder.places()?.is_empty() {
            let (url, name, dir) = (coordinator.url(), &folder.shape.cluster, folder.root().display());
            ensure!(!is_taken, "{url} has a cluster {name:?} whose servers are not in {dir}: give another --cluster");
            folder.save_shape()?;
        }
        folder.adopt_if_copied()?;
        let watch = coordinator.watch().await;
        let (sender, news) = mpsc::unbounded_channel();
        let launcher = Launcher { program: std::env::current_exe()?, news: sender };
        let mut args = command_line("server", folder, options);
        args.extend(["--appendonly".into(), "yes".into()].into_iter().chain(options.directives.iter().cloned()));
        let servers = Servers::new(folder, launcher.clone(), watch.clone(), args, options.tls.is_on());
        Ok(Self { options, folder, coordinator, watch, launcher, news, ports, servers, fronts: Vec::new() })
    }

    async fn run(&mut self, proxy_flags: &[String]) -> Result<Infallible> {
        let (options, folder) = (self.options, self.folder);
        let (proxy, dashboard) = self.ports.take().context("the cluster runs only once")?;
        let extra = [format!("--groups={}", folder.shape.first_groups), "--supervised".into()];
        let dashboard = self.start_front("dashboard", dashboard, options.dashboard_config.as_deref(), &extra);
        self.start_servers().await?;
        self.wait_for(async |cluster, _| cluster.unless_registered(Role::Dashboard, "the dashboard").await).await?;
        self.wait_for(async |cluster, waited| {
            let topology = cluster.watch.borrow().clone();
            let unassigned = (!topology.is_assigned()).then(|| "the slots to be assigned".into());
            cluster.servers.first_not_ready(&topology, waited < REPLICA_PATIENCE).await.or(unassigned)
        })
        .await?;
        folder.save_shape()?;
        let proxy = self.start_front("proxy", proxy, options.proxy_config.as_deref(), proxy_flags);
        self.wait_for(async |cluster, _| cluster.unless_registered(Role::Proxy, "the proxy").await).await?;
        self.greet(proxy, dashboard);

        loop {
            let topology = self.watch.borrow_and_update().clone();
            let mut outcome = self.servers.follow(&topology).await;
            tokio::select! {
                _ = self.watch.changed() => {}
                news = self.news.recv() => if let Some(News::Line(line)) = news {
                    outcome = outcome.and(self.run_errand(&line));
                },
            }
            if let Err(error) = outcome {
                warn!("{error:#}");
            }
        }
    }

    async fn start_servers(&mut self) -> Result<()> {
        let (before, places) = (self.watch.borrow().clone(), Vec::from_iter(self.servers.wanted()?));
        for (at, &place) in places.iter().enumerate() {
            if let Some(&earlier) = at.checked_sub(JOINING_AT_ONCE).and_then(|at| places.get(at)) {
                self.wait_for(async |cluster, _| cluster.servers.unless_joined(earlier, &before)).await?;
            }
            self.servers.start(place)?;
        }
        Ok(())
    }

    fn start_front(&mut self, role: &str, port: Port, config: Option<&Path>, extra: &[String]) -> SocketAddr {
        let addr = port.addr;
        let mut args = command_line(role, self.folder, self.options);
        args.push(format!("--listen={addr}").into());
        args.extend(config.into_iter().flat_map(|file| ["--config".into(), file.into()]));
        args.extend(extra.iter().map(OsString::from));
        let log = self.folder.root().join(format!("{role}.log"));
        drop(port);
        self.fronts.push(self.launcher.start(format!("the {role}"), log, move || args.clone()));
        addr
    }

    fn run_errand(&mut self, line: &str) -> Result<()> {
        match serde_json::from_str(line) {
            Ok(Errand::AddServer { group }) => self.servers.add(group),
            Err(_) => Ok(()),
        }
    }

    /// Until `missing`, given the time waited so far, names nothing. A child that keeps failing ends the wait.
    async fn wait_for(&mut self, missing: impl AsyncFn(&Self, Duration) -> Option<String>) -> Result<()> {
        let started = Instant::now();
        let mut next_reminder = REMINDER_PERIOD;
        while let Some(what) = missing(self, started.elapsed()).await {
            if started.elapsed() > next_reminder {
                info!("waiting for {what}");
                next_reminder += REMINDER_PERIOD;
            }
            match tokio::time::timeout(POLL_PERIOD, self.news.recv()).await {
                Ok(Some(News::Failing(why))) => bail!(why),
                Ok(Some(News::Line(line))) => self.run_errand(&line)?,
                _ => {}
            }
        }
        Ok(())
    }

    async fn unless_registered(&self, role: Role, name: &str) -> Option<String> {
        let members = self.coordinator.members(role).await.unwrap_or_default();
        let is_ours = |pid| self.fronts.iter().any(|process| process.pid() == pid);
        (!members.iter().any(|member| is_ours(member.pid))).then(|| name.into())
    }

    fn greet(&self, proxy: SocketAddr, dashboard: SocketAddr) {
        let topology = self.watch.borrow();
        let servers: usize = topology.groups.values().map(|group| group.servers.len()).sum();
        let (tls_flag, scheme) = if self.options.tls.is_on() { ("--tls ", "https") } else { ("", "http") };
        let is_default = proxy.ip() == Ipv4Addr::LOCALHOST || proxy.ip().is_unspecified();
        let host_flag = if is_default { String::new() } else { format!("-h {} ", proxy.ip()) };
        let text = [
            format!("Kiloslot is ready: {} groups, {servers} servers. Ctrl-C stops it.", topology.groups.len()),
            format!("  proxy        {proxy}  (redis-cli {tls_flag}{host_flag}-p {})", proxy.port()),
            format!("  dashboard    {scheme}://{dashboard}"),
            format!("  coordinator  {}", self.coordinator.url()),
            format!("  data, logs   {}\n", self.folder.root().display()),
        ];
        // A closed standard output is no reason to stop a cluster.
        let _ = std::io::stdout().write_all(text.join("\n").as_bytes());
    }

    /// Clients go first, and the dashboard before the servers whose end it would take for failures.
    async fn stop(self) {
        for stopping in Vec::from_iter(self.fronts.into_iter().map(Process::stop)) {
            stopping.await;
        }
        self.servers.stop().await;
    }
}

fn command_line(role: &str, folder: &Folder, options: &Options) -> Vec<OsString> {
    let place = [role, "--coordinator", &folder.coordinator(), "--cluster", &folder.shape.cluster].map(OsString::from);
    place.into_iter().chain(options.tls.flags_for(role).into_iter().map(OsString::from)).collect()
}
