//! Entering the group at the start, and following the topology from then on.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::{StreamExt, stream};
use kiloslot_coordinator::identity::{self, Identity};
use kiloslot_coordinator::peer::Peer;
use kiloslot_coordinator::{Coordinator, Location, Watch, random};
use kiloslot_host::time::timeout;
use kiloslot_proto::control::{Report, Request};
use kiloslot_proto::topology::{GroupId, Level, Refusal, RunId, Server, ServerId, Topology};
use tokio::sync::watch;
use tracing::{error, info, warn};

use super::folder::Folder;
use super::{Membership, claim};
use crate::mailbox::Sender;
use crate::net::Listeners;
use kiloslot_data::config::Config;
use kiloslot_engine::engine::Engine;
use kiloslot_host::task;

/// A server that has not answered by then is not known to run.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const PROBES_AT_ONCE: usize = 256;

/// Joins before the data is loaded: the tables need the cluster's hash key, and the group should learn of a restart
/// without waiting for that.
///
/// `None` for a server outside a cluster. Each later topology is sent to `topologies`.
pub fn join(
    engine: &Engine,
    listeners: &Listeners,
    run: RunId,
    runtime: &task::Handle,
    topologies: Sender<Arc<Topology>>,
) -> Result<Option<Arc<Membership>>> {
    let config = engine.config().clone();
    let (Some(url), Some(group)) = (&config.coordinator, config.group) else { return Ok(None) };
    ensure!(
        config.replicaof.is_none(),
        "replicaof does not go with --group: in a cluster, the topology gives the roles"
    );
    let Listeners { addresses, tls_addresses, tls, .. } = listeners;
    let addr = announced_addr(&config, if config.tls_cluster { tls_addresses } else { addresses }, url)?;
    if let Some(tls) = tls.as_ref().filter(|_| config.tls_cluster) {
        kiloslot_coordinator::peer::secure_with(tls.clone());
    }

    let coordinator = runtime.block_on(Coordinator::connect(url, &config.cluster))?;
    let mut incoming = runtime.block_on(coordinator.watch());
    let seen = incoming.borrow().clone();
    let folder = Arc::new(runtime.block_on(claim_folder(&config, &seen, group, &addr, run))?);
    let replaced_databases = runtime.block_on(databases_to_replace(&seen, config.databases, &addr));
    let identity = folder.identity();
    let entry = Server {
        zone: config.zone.clone(),
        priority: config.replica_priority,
        folder_run: folder.signed_by,
        keeps_no_files: config.keeps_no_files(),
        ..Server::new(identity.server, run, addr)
    };
    let users = engine.access().users().to_rules();
    super::settings::check_users(&users, &seen)?;
    let (topology, ()) = runtime.block_on(coordinator.update(|topology| {
        check_unchanged(&seen, topology, group, entry.id)?;
        topology.regain_level(identity.level);
        match topology.databases {
            Some(others) if others != config.databases && Some(others) != replaced_databases => {
                return Err(Refusal::OtherDatabases { addr: entry.addr.clone(), own: config.databases, others });
            }
            _ => topology.databases = (topology.level() > Level::FIRST).then_some(config.databases),
        }
        super::settings::offer_users(&users, topology);
        super::settings::protections(&config).store(entry.id, topology);
        identity.group_version.into_iter().for_each(|seen| topology.heed(group, seen));
        topology.join(group, entry.clone())
    }))?;
    ensure!(kiloslot_store::set_hash_key(topology.hash_key.0), "a key was hashed before the cluster was joined");
    info!("joined group {group} as server {} at {}", entry.id, entry.addr);

    let (accepted, watch) = watch::channel(topology.clone());
    let cluster = Arc::new(Membership {
        coordinator,
        watch,
        group,
        server: identity.server,
        run,
        folder: folder.clone(),
        runtime: runtime.clone(),
        adopted: watch::Sender::new(topology),
        report: watch::Sender::new(Report {
            run,
            pid: kiloslot_host::process::id(),
            level: Level::TOP,
            folder_run: folder.signed_by,
            databases: config.databases,
            had_clean_stop: folder.had_clean_stop(),
            ..Report::default()
        }),
        controller: Default::default(),
        pulse: Default::default(),
    });
    incoming.mark_changed();
    runtime.spawn(folder.keep_written());
    runtime.spawn(Watcher { cluster: cluster.clone(), accepted, topologies, entry }.run(incoming));
    Ok(Some(cluster))
}

/// Reads the folder's identity or gives it one, and signs it for this run.
async fn claim_folder(config: &Config, topology: &Topology, group: GroupId, addr: &str, run: RunId) -> Result<Folder> {
    let (dir, file) = (config.dir.display(), config.dir.join(identity::FILE_NAME));
    let found = Identity::read(&config.dir).with_context(|| format!("cannot read {}", file.display()))?;
    let entry_of = |id| topology.groups.get(&group)?.server(id);
    let namesake = found.as_ref().and_then(|found| entry_of(found.server));
    let claim = claim::judge(found, topology, group, ServerId(random())).map_err(|why| anyhow!("{dir} {why}"))?;
    if let Some(namesake) = namesake.filter(|namesake| namesake.addr != addr)
        && probe(namesake, topology).await.is_some()
    {
        bail!(
            "{dir} is a copy of the folder of server {}, which is running at {}. Start a new replica on an empty \
             folder, or stop that server before its folder is copied",
            namesake.id,
            namesake.addr
        );
    }
    let listed = entry_of(claim.identity.server).and_then(|entry| entry.folder_run);
    let folder = Folder::sign(config.dir.clone(), claim, run, listed, topology.version);
    folder.with_context(|| format!("cannot write {}", file.display()))
}

/// The folder was judged by `seen`, and the swap is on `now`.
fn check_unchanged(seen: &Topology, now: &Topology, group: GroupId, server: ServerId) -> Result<(), Refusal> {
    let incarnation = |topology: &Topology| topology.groups.get(&group)?.incarnation;
    let run = |topology: &Topology| Some(topology.groups.get(&group)?.server(server)?.run);
    if seen.id != now.id || incarnation(seen).is_some_and(|seen| Some(seen) != incarnation(now)) {
        Err(Refusal::OtherIncarnation(group))
    } else if run(now).is_some_and(|now| Some(now) != run(seen)) {
        Err(Refusal::OtherRun(server.to_string()))
    } else {
        Ok(())
    }
}

/// The cluster's `databases`, if it is not this server's and no server runs with it. That is how it is changed.
async fn databases_to_replace(topology: &Topology, own: usize, addr: &str) -> Option<usize> {
    let others = topology.databases.filter(|&others| others != own)?;
    let servers = topology.groups.values().flat_map(|group| &group.servers).filter(|server| server.addr != addr);
    let reports = stream::iter(servers).map(|server| probe(server, topology)).buffer_unordered(PROBES_AT_ONCE);
    let is_in_use = reports.any(async |report| report.is_some_and(|report| report.databases == others)).await;
    (!is_in_use).then_some(others)
}

async fn probe(server: &Server, topology: &Topology) -> Option<Report> {
    let asked = Peer::ask_once::<Report>(server, topology, &Request::Report { wait_ms: 0 }, PROBE_TIMEOUT);
    timeout(PROBE_TIMEOUT, asked).await.ok()?.ok().filter(|report| report.run == server.run)
}

/// Where others reach this server.
fn announced_addr(config: &Config, bound: &[SocketAddr], coordinator: &str) -> Result<String> {
    let bound =
        bound.iter().min_by_key(|addr| addr.ip().is_loopback()).context("a server in a group needs a TCP port")?;
    let port = if config.replica_announce_port == 0 { bound.port() } else { config.replica_announce_port };
    let ip = match (&config.replica_announce_ip, coordinator.parse()?) {
        (Some(host), _) => match host.parse() {
            Ok(ip) => ip,
            Err(_) => return Ok(format!("{host}:{port}")),
        },
        _ if !bound.ip().is_unspecified() => bound.ip(),
        (None, Location::File(_)) => Ipv4Addr::LOCALHOST.into(),
        (None, Location::Etcd(etcd)) => {
            let ip = etcd.endpoints.iter().find_map(|endpoint| own_ip_towards(bound.ip(), endpoint).ok());
            ip.context("cannot tell by which address others reach this server: set replica-announce-ip")?
        }
    };
    Ok(SocketAddr::new(ip, port).to_string())
}

/// Connecting a datagram socket sends nothing. It only has the kernel choose a route.
#[expect(clippy::disallowed_types, reason = "a simulated server is told its address")]
fn own_ip_towards(any: IpAddr, endpoint: &str) -> std::io::Result<IpAddr> {
    let socket = std::net::UdpSocket::bind((any, 0))?;
    socket.connect(endpoint)?;
    Ok(socket.local_addr()?.ip().to_canonical())
}

struct Watcher {
    cluster: Arc<Membership>,
    accepted: watch::Sender<Arc<Topology>>,
    topologies: Sender<Arc<Topology>>,
    entry: Server,
}

impl Watcher {
    async fn run(self, mut incoming: Watch) {
        let mut refused = None;
        while incoming.changed().await.is_ok() {
            let (before, topology) = (self.cluster.topology(), incoming.borrow_and_update().clone());
            let lack = claim::lack_in(&topology, &self.cluster.folder.identity());
            if topology.id != before.id || lack.is_some() {
                if refused.replace(topology.restored) != Some(topology.restored) {
                    let lack = lack.unwrap_or_else(|| "it is another cluster's".into());
                    error!(
                        "the topology was restored from an export that is older than this server's slots: ignoring it, since {lack}"
                    );
                }
            } else if topology.level() < before.level() {
                self.regain_level(&before).await;
            } else if topology.version > before.version {
                self.accepted.send_replace(topology.clone());
                self.topologies.send(topology.clone());
                self.note_changes(&before, &topology).await;
            }
        }
    }

    /// The version that this makes is followed in place of the one that lacks the level.
    async fn regain_level(&self, before: &Topology) {
        let regain = |topology: &mut Topology| {
            if topology.id == before.id && topology.restored != before.restored {
                topology.regain_level(before.level());
            }
            Ok(())
        };
        while let Err(error) = self.cluster.coordinator.update(regain).await {
            warn!("cannot give the restored topology its level back: {error}");
            kiloslot_host::time::sleep(PROBE_TIMEOUT).await;
        }
    }

    async fn note_changes(&self, before: &Topology, after: &Topology) {
        let (group, entry) = (self.cluster.group, &self.entry);
        let listed_run = |topology: &Topology| Some(topology.groups.get(&group)?.server(entry.id)?.run);
        if listed_run(after) != Some(entry.run) && after.restored != before.restored {
            if let Err(error) = self.cluster.coordinator.update(|topology| topology.join(group, entry.clone())).await {
                warn!("cannot join the restored topology, so this server needs a restart: {error}");
            }
        } else if listed_run(after) != Some(entry.run) && listed_run(before) == Some(entry.run) {
            warn!("this server is no longer part of group {group}, and can be stopped");
        }
    }
}
