//! A server's part in a cluster: failover, moves and transactions, and what it reports of them to dashboards.

use std::sync::Arc;

use kiloslot_coordinator::Auditor;
use kiloslot_data::allocator::{recent_resident_bytes, used_bytes};
use kiloslot_engine::engine::{Engine, script};
use kiloslot_engine::shard::Shard;
use kiloslot_host::time::Instant;
use kiloslot_proto::topology::Topology;
use kiloslot_tls::Tls;

use crate::cluster::Membership;
use crate::disk::Disk;
use crate::failover::{self, Activity, Failover};
use crate::insight::Question;
use crate::mailbox::Sender;
use crate::moves::{self, Moves};
use crate::peers::Peers;
use crate::replication::Replication;
use crate::transactions::{self, Transactions};

pub struct Node {
    cluster: Arc<Membership>,
    /// There is none until the data is loaded.
    failover: Option<Failover>,
    moves: Moves,
    transactions: Transactions,
    peers: Arc<Peers>,
    auditor: Auditor,
    events: Sender<Event>,
}

pub enum Event {
    Failover(failover::Event),
    Moves(moves::Event),
    Transactions(transactions::Event),
}

impl Node {
    /// `tls` is for connections to other servers.
    pub fn start(
        cluster: Arc<Membership>,
        tls: Option<Arc<Tls>>,
        events: Sender<Event>,
        questions: Sender<Question>,
    ) -> std::io::Result<Self> {
        Ok(Self {
            failover: None,
            moves: Moves::new(cluster.clone(), events.of(Event::Moves)),
            transactions: Transactions::start(cluster.clone(), tls, events.of(Event::Transactions))?,
            peers: Arc::new(Peers::new(cluster.clone(), questions, events.of(Event::Moves))),
            auditor: Auditor::new(cluster.coordinator.clone(), cluster.runtime.clone()),
            cluster,
            events,
        })
    }

    pub fn cluster(&self) -> &Arc<Membership> {
        &self.cluster
    }

    pub fn peers(&self) -> &Arc<Peers> {
        &self.peers
    }

    pub fn auditor(&self) -> &Auditor {
        &self.auditor
    }

    pub fn failover(&self) -> Option<&Failover> {
        self.failover.as_ref()
    }

    #[inline]
    pub fn transactions(&self) -> &Transactions {
        &self.transactions
    }

    #[inline]
    pub fn transactions_mut(&mut self) -> &mut Transactions {
        &mut self.transactions
    }

    /// What `maxmemory` leaves out.
    #[inline]
    pub fn memory(&self) -> usize {
        self.moves.memory() + self.transactions.memory()
    }

    /// Whether nothing is under way that needs more than two ticks a second.
    pub fn is_steady(&self, shard: &Shard) -> bool {
        self.transactions.is_settled(shard)
            && shard.tail().is_none()
            && self.failover.as_ref().is_none_or(Failover::is_steady)
    }

    /// Loading is over, so the server can take a role.
    pub fn loaded(&mut self, shard: &mut Shard, disk: &mut Disk, replication: &mut Replication) {
        let failover = Failover::start(self.cluster.clone(), self.events.of(Event::Failover), shard, disk, replication);
        self.peers.set_agent(self.failover.insert(failover).agent().clone());
        self.moves.enforce(shard);
    }

    /// The first step with a newer topology: its level, and what the folder must remember of it. Gives the one before.
    pub fn see(&self, shard: &mut Shard, topology: &Arc<Topology>) -> Arc<Topology> {
        let Membership { group, server, run, folder, adopted, .. } = &*self.cluster;
        if let Some(me) = topology.groups.get(group).and_then(|group| group.server(*server)).filter(|me| me.run == *run)
        {
            folder.see(topology, me.standing.is_in_sync());
        }
        shard.set_level(topology.level());
        shard.log_mut().set_incarnation(folder.incarnation());
        adopted.send_replace(topology.clone())
    }

    /// The second: its role and its slots.
    pub fn adopt(&mut self, engine: &mut Engine, disk: &mut Disk, replication: &mut Replication, topology: &Topology) {
        self.failover.iter_mut().for_each(|failover| failover.take_role(&mut engine.shard, disk, replication));
        let is_debut = engine.shard.share().is_some_and(|share| share.owned.is_empty() && share.received.is_some());
        if is_debut && engine.shard.gates().leads() && !topology.slots_of(self.cluster.group).is_empty() {
            replication.keep_debut(&mut engine.shard);
        }
        self.moves.adopt(engine, topology);
        self.publish(&engine.shard, disk, replication);
    }

    /// `input_bytes` is how much the clients have sent so far.
    pub fn handle(
        &mut self,
        event: Event,
        engine: &mut Engine,
        disk: &mut Disk,
        replication: &Replication,
        input_bytes: u64,
    ) {
        match event {
            Event::Failover(event) => {
                let activity = Activity { has_calls: self.transactions.has_calls(), input_bytes };
                if let Some(failover) = &mut self.failover {
                    failover.handle(event, &mut engine.shard, disk, activity);
                }
            }
            Event::Moves(event) => {
                self.moves.handle(event, engine, disk, self.failover.as_mut());
                self.publish(&engine.shard, disk, replication);
            }
            Event::Transactions(event) => self.transactions.handle(event, engine),
        }
    }

    #[inline]
    pub fn before_replies(&mut self, shard: &mut Shard, saw_data: bool) {
        if let Some(failover) = &mut self.failover {
            failover.before_replies(shard, saw_data);
        }
    }

    pub fn tick(&mut self, engine: &mut Engine, disk: &mut Disk, replication: &Replication) {
        self.cluster.pulse.set(Some(Instant::now()));
        self.moves.tick(engine);
        self.transactions.tick(&mut engine.shard);
        self.failover.iter().for_each(|failover| failover.tick(&mut engine.shard));
        self.review_health(&engine.shard, disk, replication);
    }

    /// The disk may have failed or recovered, or the data may have ceased or begun to follow the log.
    pub fn review_health(&self, shard: &Shard, disk: &mut Disk, replication: &Replication) {
        self.failover.iter().for_each(|failover| failover.review_disk(shard, disk, replication));
        self.publish(shard, disk, replication);
    }

    /// The gates have changed, perhaps for a script that has run for too long.
    pub fn review_gates(&self, engine: &Engine, disk: &Disk, replication: &Replication) {
        let script = script::describe_busy(engine);
        self.cluster
            .report
            .send_if_modified(|report| std::mem::replace(&mut report.busy_script, script) != report.busy_script);
        self.publish(&engine.shard, disk, replication);
    }

    /// Brings the report up to date. Dashboards hear at once of what they act on, and of figures when they next ask.
    pub fn publish(&self, shard: &Shard, disk: &Disk, replication: &Replication) {
        let (cluster, gates, config) = (&self.cluster, shard.gates(), shard.config());
        let topology_version = cluster.adopted.borrow().version;
        let mut awaited_homes = Vec::from_iter(shard.ledger().votes().keys().map(|tx| tx.home));
        awaited_homes.dedup();
        let ready = !gates.loading && !gates.suspended && !gates.primary_lost;
        let (sending, receiving) = self.moves.report();
        let diverged = || replication.has_diverged().then(|| "it could not apply its primary's log".into());
        let faults = (disk.failure(config), cluster.folder.doubt().or_else(diverged));
        let group_version = cluster.folder.identity().group_version;
        cluster.report.send_if_modified(|report| {
            let is_news = (report.topology_version, report.ready, &report.receiving)
                != (topology_version, ready, &receiving)
                || (&report.disk_fault, &report.doubt) != (&faults.0, &faults.1);
            (report.disk_fault, report.doubt) = faults;
            (report.group_version, report.keeps_no_files) = (group_version, config.keeps_no_files());
            report.awaited_homes = awaited_homes;
            (report.topology_version, report.ready) = (topology_version, ready);
            (report.sending, report.receiving) = (sending, receiving);
            report.keeps_only_snapshots = moves::keeps_only_snapshots(config);
            report.kept_decisions = shard.ledger().decisions().len();
            report.archived_until_ms = replication.archived_until();
            report.keys = shard.keyspace().len() as u64;
            report.resident_memory = recent_resident_bytes();
            report.evicts = Some(shard.can_evict());
            (report.used_memory, report.max_memory) = (used_bytes() as u64, config.maxmemory);
            is_news
        });
    }
}
