//! The moments at which several parts must act in order: starting, loading, a new topology, new settings, the tick,
//! and stopping.

use std::sync::Arc;

use kiloslot_data::config::Config;
use kiloslot_data::error::Result;
use kiloslot_engine::engine::{Call, Engine};
use kiloslot_engine::ids::Ticket;
use kiloslot_host::task;
use kiloslot_host::time::Instant;
use kiloslot_proto::topology::{RunId, Topology};
use tracing::{error, info, warn};

use super::ticker::{Ticker, Work};
use super::{Mail, Server};
use crate::admin::rates::Rates;
use crate::admin::shutdown::{self, Shutdown};
use crate::cluster::settings::OwnSettings;
use crate::disk::{self, Disk, End};
use crate::failover::Failover;
use crate::insight::{self, Insight};
use crate::mailbox::{Sender, mailbox};
use crate::net::{Clients, Listeners};
use crate::node::Node;
use crate::replication::{Credentials, Replication};
use crate::{cluster, daemon};

/// Who has asked the server to stop.
pub enum Stopper {
    Signal(&'static str),
    Client(Ticket),
}

impl Server {
    /// Joins the cluster and begins to load the data. `runtime` is the side thread's.
    pub fn start(config: Config, listeners: Listeners, runtime: &task::Handle) -> anyhow::Result<Self> {
        let (clients, waker) = Clients::new(listeners)?;
        let ((mail, mailbox), run, listeners) =
            (mailbox(waker), RunId(kiloslot_host::process::random()), clients.listeners());
        let mut engine = Engine::new(config, run)?;
        let config = engine.config().clone();
        insight::monitor::start(&config, listeners.main_address(), runtime, mail.of(Mail::Question))?;
        let claim = disk::claim_folder(&config)?;
        let cluster = cluster::join(&engine, listeners, run, runtime, mail.of(Mail::Topology))?;
        // Until the data is there the server must not report that it is ready, nor look for keys to drop.
        engine.shard.change_gates(|gates| gates.loading = true);
        let tls = listeners.tls.clone();
        let start_node = |cluster| {
            Node::start(
                cluster,
                tls.clone().filter(|_| config.tls_cluster),
                mail.of(Mail::Node),
                mail.of(Mail::Question),
            )
        };
        let mut server = Server {
            disk: Disk::new(&config, claim, cluster.clone(), mail.of(|()| Mail::Disk))?,
            node: cluster.clone().map(start_node).transpose()?,
            replication: Replication::new(
                Credentials { port: listeners.port(), tls, cluster: cluster.clone() },
                mail.of(Mail::Replication),
            ),
            insight: Insight::new(cluster.clone()),
            own_settings: OwnSettings::new(&config),
            calls: Default::default(),
            rates: Rates::new(),
            ticker: Ticker::new(),
            outcome: None,
            engine,
            clients,
            mailbox,
            mail,
            run,
        };
        if let Some(topology) = cluster.map(|cluster| cluster.adopted.borrow().clone()) {
            server.adopt(&topology, true);
        }
        if !server.disk.start_loading(&server.engine.shard, server.mail.of(Mail::Loading))? {
            // With nothing to load, the first client finds the server ready.
            server.finish_reading(End::default())?;
            server.disk.wait_for_rewrite();
            server.poll_disk();
        }
        server.settle();
        server.rates = Rates::new();
        Ok(server)
    }

    pub fn mail(&self) -> Sender<Mail> {
        self.mail.clone()
    }

    pub(super) fn finish_reading(&mut self, mut end: End) -> anyhow::Result<()> {
        let shard = &mut self.engine.shard;
        self.disk.vet(shard, &mut end)?;
        self.disk.read_log(shard);
        self.replication.start(shard, &self.disk, &end.position);
        self.disk.resume(shard, end)?;
        self.poll_disk();
        Ok(())
    }

    pub(super) fn poll_disk(&mut self) {
        // Before any reply is failed: a replica may take over instead.
        if self.disk.collect(&mut self.engine) {
            self.review_health();
        }
        let (is_loaded, shard) = (self.disk.advance(&mut self.engine), &mut self.engine.shard);
        if let Some(node) = self.node.as_mut().filter(|_| is_loaded) {
            node.loaded(shard, &mut self.disk, &mut self.replication);
        }
        self.replication.review_waits(shard, &self.disk);
    }

    pub(super) fn review_health(&mut self) {
        self.node.iter().for_each(|node| node.review_health(&self.engine.shard, &mut self.disk, &self.replication));
    }

    /// Acts on a newer topology. With `is_first`, the parts that follow changes of settings have not begun yet.
    pub(super) fn adopt(&mut self, topology: &Arc<Topology>, is_first: bool) {
        let Some(node) = &self.node else { return };
        let (cluster, before) =
            (node.cluster().clone(), Some(node.see(&mut self.engine.shard, topology)).filter(|_| !is_first));
        if before.as_ref().is_some_and(|before| before.level() < topology.level()) {
            let older = self.clients.find(|session| session.is_link() && session.level < topology.level());
            older.into_iter().for_each(|id| self.kill(id));
        }
        for (name, value) in self.own_settings.changes(before.as_deref(), topology) {
            let outcome = match self.engine.config().changed(&[[name.as_bytes(), value.as_bytes()]], false) {
                Ok(config) if !is_first => self.set_config(config),
                config => config.map(|config| self.use_config(config.into())),
            };
            if let Err(error) = outcome {
                warn!("cannot follow the cluster's setting {}: {}", name.escape_debug(), error.escape_debug());
            }
        }
        cluster::settings::adopt_access(&mut self.engine, &cluster, before.as_deref(), topology);
        self.node
            .iter_mut()
            .for_each(|node| node.adopt(&mut self.engine, &mut self.disk, &mut self.replication, topology));
    }

    fn use_config(&mut self, config: Arc<Config>) {
        daemon::adopt_log_level(&config);
        self.engine.set_config(config);
    }

    /// Puts new settings into effect, or keeps the old ones and gives the reply that says why.
    pub(super) fn set_config(&mut self, config: Config) -> Result<(), String> {
        let (old, new) = (self.engine.config().clone(), Arc::new(config));
        self.change_config(&old, &new).inspect_err(|_| _ = self.change_config(&new, &old))
    }

    fn change_config(&mut self, old: &Config, new: &Arc<Config>) -> Result<(), String> {
        self.use_config(new.clone());
        self.engine.adopt_access_settings(old)?;
        let shard = &mut self.engine.shard;
        self.disk.config_changed(shard, old)?;
        self.replication.review_quorum(shard);
        if let Some(node) = &self.node {
            node.failover().inspect(|failover| failover.review_quorum(shard));
            cluster::settings::offer_protections(node.cluster().clone(), new);
        }
        Ok(())
    }

    pub(super) fn tick(&mut self) {
        let tick = self.ticker.begin();
        self.engine.shard.clock_mut().read();
        self.rates.sample(self.engine.stats().counts.calls(), self.clients.traffic(), self.replication.traffic());
        self.engine.stats_mut().heat.tick(Instant::now());
        if tick.begins_second {
            self.clients.tend(&self.engine.shard);
            // If this fails, the log stays in the file that is open.
            let _ = daemon::reopen_log(self.engine.config());
            if !tick.was_resting {
                self.engine.shard.data().freer().stay_awake();
            }
        }
        self.engine.shard.tick();
        self.disk.tick(&mut self.engine.shard);
        self.poll_disk();
        self.settle();
        (0..tick.length).for_each(|_| self.replication.tick(&mut self.engine, &self.disk));
        self.node.iter_mut().for_each(|node| node.tick(&mut self.engine, &mut self.disk, &self.replication));
        self.settle();
        self.ticker.end(self.work(), self.may_rest());
    }

    pub(super) fn work(&self) -> Work {
        (self.clients.traffic().input_bytes, self.engine.shard.changes())
    }

    /// Whether nothing is under way that needs more than two ticks a second.
    pub(super) fn may_rest(&self) -> bool {
        let shard = &self.engine.shard;
        let is_busy = shard.gates().loading
            || shard.is_expiry_watched()
            || self.disk.buffer_bytes() > 0
            || self.replication.is_switching()
            || self.replication.has_backups();
        !is_busy && self.node.as_ref().is_none_or(|node| node.is_steady(shard))
    }
}

/// Stopping.
impl Server {
    fn failover(&self) -> Option<&Failover> {
        self.node.as_ref()?.failover()
    }

    /// SHUTDOWN. If it succeeds, the reply is the end of the connection.
    pub(super) fn shut_down(&mut self, mut call: Call) -> Result<()> {
        let options = shutdown::parse(&self.engine.shard, &mut call)?;
        let retires =
            self.failover().is_some() && !options.now && self.engine.shard.gates().busy.is_none() && call.may_wait();
        if !retires {
            self.stop(options)?;
        }
        let ticket = self.engine.shard.outbox_mut().defer(call.session);
        if retires {
            self.retire(Stopper::Client(ticket), options);
        }
        Ok(())
    }

    pub(super) fn take_signal(&mut self, name: &'static str, options: Shutdown) {
        info!("stopping on {name}");
        match self.failover().is_some() && !options.now {
            true => self.retire(Stopper::Signal(name), options),
            false => self.stop_for(Stopper::Signal(name), options),
        }
    }

    /// Has the server make way for a successor first.
    fn retire(&self, stopper: Stopper, options: Shutdown) {
        let Some((node, failover)) = self.node.as_ref().zip(self.failover()) else { return };
        let (agent, mail) = (failover.agent().clone(), self.mail.clone());
        node.cluster().runtime.spawn(async move {
            agent.retire().await;
            mail.send(Mail::Retired(stopper, options));
        });
    }

    pub(super) fn stop_for(&mut self, stopper: Stopper, options: Shutdown) {
        let Err(error) = self.stop(options) else { return };
        self.failover().inspect(|failover| failover.agent().stay());
        match stopper {
            Stopper::Signal(name) => error!("going on in spite of {name}: {error}"),
            Stopper::Client(ticket) => self.engine.shard.outbox_mut().answer(ticket, |out| out.error(error.text())),
        }
    }

    /// An error keeps the server running.
    fn stop(&mut self, options: Shutdown) -> Result<()> {
        self.replication.read_log(&mut self.engine.shard);
        if !options.now {
            self.replication.let_replicas_catch_up(&mut self.engine.shard);
        }
        // What the disk of a replica outside the in-sync set refuses, the group has elsewhere.
        let force = options.force || self.failover().is_some_and(Failover::is_dispensable);
        self.disk.shut_down(&mut self.engine, options.save, force)?;
        // The files are complete, so no write may be acknowledged in what is left of this pass.
        self.engine.shard.change_gates(|gates| (gates.suspended, gates.stopping) = (true, true));
        self.outcome.get_or_insert(Ok(()));
        Ok(())
    }
}
