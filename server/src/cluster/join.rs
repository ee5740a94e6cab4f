//! Entering the group at the start, and following the topology from then on.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use kiloslot_coordinator::identity::{self, Identity};
use kiloslot_coordinator::{Coordinator, Location, Watch};
use kiloslot_proto::control::Report;
use kiloslot_proto::topology::{GroupId, Server, Topology};
use tokio::sync::watch;
use tracing::{error, info, warn};

use super::{Membership, adopt};
use crate::config::Config;
use crate::engine::Engine;
use crate::net::Listeners;

/// Joins before the data is loaded: the tables need the cluster's hash key, and the group should learn of a restart
/// without waiting for that.
pub fn start(engine: &mut Engine) -> Result<()> {
    let config = engine.config().clone();
    let (Some(url), Some(group)) = (&config.coordinator, config.group) else { return Ok(()) };
    ensure!(
        config.replicaof.is_none(),
        "replicaof does not go with --group: in a cluster, the topology gives the roles"
    );
    let Listeners { addresses, tls_addresses, tls, .. } = &engine.clients.listeners;
    let addr = announced_addr(&config, if config.tls_cluster { tls_addresses } else { addresses }, url)?;
    if let Some(tls) = tls.as_ref().filter(|_| config.tls_cluster) {
        kiloslot_coordinator::peer::secure_with(tls.clone());
    }
    let runtime = engine.runtime.clone();
    let coordinator = runtime.block_on(Coordinator::connect(url, &config.cluster))?;
    let mut incoming = runtime.block_on(coordinator.watch());
    let identity = identify(&config.dir, &incoming.borrow(), group)?;

    let (zone, priority) = (config.zone.clone(), config.replica_priority);
    let entry = Server { zone, priority, ..Server::new(identity.server, engine.run, addr) };
    let users = engine.access.users().to_rules();
    let (topology, ()) = runtime.block_on(coordinator.update(|topology| {
        super::settings::offer_users(&users, topology);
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
        run: engine.run,
        engine: engine.handle.clone(),
        report: watch::Sender::new(Report { run: engine.run, pid: std::process::id(), ..Report::default() }),
        controller: Default::default(),
        agent: Default::default(),
    });
    engine.cluster = Some(cluster.clone());
    // The data comes next. Until then the server must not report that it is ready, nor look for keys to drop.
    engine.change_gates(|gates| gates.loading = true);
    adopt(engine, topology);
    incoming.mark_changed();
    runtime.spawn(Follower { cluster, accepted, identity, entry, dir: config.dir.clone() }.run(incoming));
    Ok(())
}

/// Reads the folder's identity or gives it one. A folder's keys make sense only in the group that they came from.
fn identify(dir: &Path, topology: &Topology, group: GroupId) -> Result<Identity> {
    let file = dir.join(identity::FILE_NAME);
    let known = Identity::read(dir).with_context(|| format!("cannot read {}", file.display()))?;
    let identity = known.unwrap_or_else(|| Identity::new(topology.id, group));
    if identity.cluster != topology.id {
        bail!("{} belongs to another cluster: restore that one's topology, or use an empty folder", dir.display());
    } else if identity.group != group {
        bail!("{} belongs to group {}: use an empty folder for group {group}", dir.display(), identity.group);
    } else if topology.has_lost(identity.last_change) || topology.version < identity.last_change {
        bail!("the topology is older than the data in {}: restore a newer one, or use --force", dir.display());
    } else if known.is_none() {
        identity.write(dir).with_context(|| format!("cannot write {}", file.display()))?;
    }
    Ok(identity)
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
fn own_ip_towards(any: IpAddr, endpoint: &str) -> std::io::Result<IpAddr> {
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(endpoint)?;
    Ok(socket.local_addr()?.ip().to_canonical())
}

struct Follower {
    cluster: Arc<Membership>,
    accepted: watch::Sender<Arc<Topology>>,
    identity: Identity,
    entry: Server,
    dir: PathBuf,
}

impl Follower {
    async fn run(mut self, mut incoming: Watch) {
        let mut refused = None;
        while incoming.changed().await.is_ok() {
            let (before, topology) = (self.cluster.topology(), incoming.borrow_and_update().clone());
            if topology.id != before.id || topology.has_lost(self.identity.last_change) {
                if refused.replace(topology.restored) != Some(topology.restored) {
                    error!(
                        "the topology was restored from an export that is older than this server's slots: ignoring it"
                    );
                }
            } else if topology.version > before.version {
                self.accepted.send_replace(topology.clone());
                let newest = topology.clone();
                self.cluster.engine.run(move |engine| adopt(engine, newest));
                self.note_changes(&before, &topology).await;
            }
        }
    }

    async fn note_changes(&mut self, before: &Topology, after: &Topology) {
        let (group, entry) = (self.cluster.group, &self.entry);
        let listed_run = |topology: &Topology| Some(topology.groups.get(&group)?.server(entry.id)?.run);
        if listed_run(after) != Some(entry.run) && after.restored != before.restored {
            if let Err(error) = self.cluster.coordinator.update(|topology| topology.join(group, entry.clone())).await {
                warn!("cannot join the restored topology, so this server needs a restart: {error}");
            }
        } else if listed_run(after) != Some(entry.run) && listed_run(before) == Some(entry.run) {
            warn!("this server is no longer part of group {group}, and can be stopped");
        }

        let state = |topology: &Topology| (topology.slots_of(group), topology.groups.get(&group).map(|it| it.epoch));
        if state(before) != state(after) {
            self.identity.last_change = after.version;
            let (identity, dir) = (self.identity, self.dir.clone());
            // Not waited for, so that a slow disk delays no topology. A later write must not overtake this one.
            static ORDER: std::sync::Mutex<u64> = std::sync::Mutex::new(0);
            tokio::task::spawn_blocking(move || {
                let Some(mut written) = ORDER.lock().ok().filter(|written| **written < identity.last_change) else {
                    return;
                };
                *written = identity.last_change;
                if let Err(error) = identity.write(&dir) {
                    warn!("cannot write {}: {error}", identity::FILE_NAME);
                }
            });
        }
    }
}
