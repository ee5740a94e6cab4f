//! Being a member of a group: joining it, following the topology, and answering peers.
//!
//! ```text
//! coordinator ──watch──▶ side thread ──mail──▶ keyspace thread: `adopt` ──▶ ownership, role, moves
//!   dashboard ◀─report── side thread ◀────────────────────────── `publish`
//! ```

mod claim;
mod control;
pub mod files;
mod folder;
mod join;
mod peer;
mod settings;
mod usage;

use std::sync::{Arc, OnceLock};

use kiloslot_coordinator::{Coordinator, Watch};
use kiloslot_proto::control::Report;
use kiloslot_proto::topology::{GroupId, Level, RunId, ServerId, Topology};
use tokio::sync::watch;

pub use self::join::start;
pub use self::peer::HANDLERS;
pub use self::settings::offer_protections;
use crate::engine::{Engine, Handle};
use crate::failover::{self, Agent};
use crate::{allocator, moves};

/// What both threads know about this server's place in its cluster.
pub struct Membership {
    pub coordinator: Coordinator,
    /// The newest topology that is fit to follow. The keyspace thread may not have acted on it yet.
    pub watch: Watch,
    pub group: GroupId,
    pub server: ServerId,
    pub run: RunId,
    pub folder: Arc<folder::Folder>,
    pub engine: Handle,
    /// Kept fresh by the keyspace thread, which wakes its readers only for news.
    report: watch::Sender<Report>,
    /// Whether the controller is listening.
    pub controller: control::Attendance,
    /// Set once the data is loaded.
    pub agent: OnceLock<Arc<Agent>>,
}

impl Membership {
    pub fn topology(&self) -> Arc<Topology> {
        self.watch.borrow().clone()
    }

    /// Whether `topology` has this very run as its group's primary.
    pub fn leads_in(&self, topology: &Topology) -> bool {
        topology.groups.get(&self.group).and_then(|group| group.serving()).is_some_and(|it| it.run == self.run)
    }
}

/// Why a link or a peer is refused.
pub fn too_old(spoken: Level, level: Level) -> String {
    format!("the cluster is at level {level}, and this process speaks level {spoken}: upgrade it")
}

/// Acts on a newer topology. Each part of the server that depends on it has a line here.
fn adopt(engine: &mut Engine, topology: Arc<Topology>) {
    let Some(cluster) = engine.cluster.clone() else { return };
    let before = engine.topology.send_replace(Some(topology.clone()));
    engine.db.level = topology.level();
    let me = topology.groups.get(&cluster.group).and_then(|group| group.server(cluster.server));
    if let Some(me) = me.filter(|me| me.run == cluster.run) {
        cluster.folder.see(&topology, me.standing.is_in_sync());
    }
    if before.as_ref().is_some_and(|before| before.level() < topology.level()) {
        engine.close_links_below(topology.level());
    }
    settings::adopt(engine, before.as_deref(), &topology);
    failover::topology_changed(engine);
    moves::adopt(engine, &cluster, &topology);
    publish(engine);
}

/// Brings the report up to date. Dashboards hear at once of what they act on, and of figures when they next ask.
pub fn publish(engine: &Engine) {
    let Some(cluster) = &engine.cluster else { return };
    let topology_version = engine.topology.borrow().as_ref().map_or(0, |topology| topology.version);
    let ready = !engine.gates.loading && !engine.gates.suspended && !engine.gates.primary_lost;
    let (sending, receiving) = engine.moves.report();
    let diverged = || engine.replication.has_diverged().then(|| "it could not apply its primary's log".into());
    let faults = (engine.disk_fault(), cluster.folder.doubt().or_else(diverged));
    let group_version = cluster.folder.identity().group_version;
    cluster.report.send_if_modified(|report| {
        let is_news = (report.topology_version, report.ready, &report.receiving)
            != (topology_version, ready, &receiving)
            || (&report.disk_fault, &report.doubt) != (&faults.0, &faults.1);
        (report.disk_fault, report.doubt) = faults;
        (report.group_version, report.keeps_no_files) = (group_version, engine.config().keeps_no_files());
        report.awaited_homes = engine.transactions.awaited_homes();
        (report.topology_version, report.ready) = (topology_version, ready);
        (report.sending, report.receiving) = (sending, receiving);
        report.keeps_only_snapshots = moves::keeps_only_snapshots(engine);
        report.kept_decisions = engine.transactions.kept_decisions();
        report.keys = engine.db.keyspace.len() as u64;
        (report.used_memory, report.max_memory) = (allocator::used_bytes() as u64, engine.config().maxmemory);
        is_news
    });
}
