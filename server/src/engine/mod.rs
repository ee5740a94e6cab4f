//! The state that the keyspace thread owns, and the way of a request through it.
//!
//! ```text
//! request ─▶ gates ─▶ ownership, locks ─▶ handler ─▶ journal ─▶ commit: log, watches, waiters, subscribers
//! ```
//!
//! Persistence, replication and moves are each a field of [`Engine`] and a few lines in [`hooks`].

mod apply;
mod blocking;
mod calls;
mod clock;
mod commit;
mod deferred;
mod dispatch;
mod evict;
mod expire;
mod gates;
mod handle;
pub mod hooks;
mod log;
mod multi;
mod ownership;
mod pace;
mod pubsub;
mod routes;
mod session;
mod stats;
mod timers;
mod watch;

use std::sync::Arc;

use kiloslot_host::task;
use kiloslot_proto::topology::{Level, RunId, Topology};
use kiloslot_store::Keyspace;

pub use apply::{Applier, Source};
pub use deferred::{Ending, Ticket};
pub use dispatch::{Flow, Stop};
pub use gates::{Gates, Obstacle};
pub use handle::{Handle, Job};
pub use log::{Log, Reader};
pub use ownership::Ownership;
pub use routes::{Handler, prelude};
pub use session::{Kind, Replies, Session};
pub use stats::Stats;
pub use timers::TimerId;
pub(crate) use {
    blocking::write_unblocked,
    commit::write_scoped,
    multi::{Block, aborted_by, parse_frame},
    routes::{Touches, Wrapper, data_handler, touches},
    watch::token_group,
};

use crate::admin::SlowLog;
use crate::config::Config;
use crate::db::Db;
use crate::net::{Clients, Listeners};

pub struct Engine {
    pub db: Db,
    pub log: Log,
    pub disk: crate::disk::Disk,
    pub gates: Gates,
    pub ownership: Ownership,
    pub clients: Clients,
    pub clock: clock::Clock,
    pub stats: Stats,
    pub slow_log: SlowLog,
    pub access: crate::admin::access::Access,
    pub tracking: crate::admin::tracking::Tracking,
    pub scripting: crate::script::Scripting,
    pub insight: crate::insight::Insight,
    pub subscriptions: pubsub::Subscriptions,
    pub waiters: blocking::Waiters,
    pub watches: watch::Watches,
    pub replication: crate::replication::Replication,
    /// Set once a server in a group has loaded its data.
    pub failover: Option<crate::failover::Failover>,
    /// Names this run of the process.
    pub run: RunId,
    pub handle: Handle,
    /// Runs the tasks that talk to other processes, on a thread of its own.
    pub runtime: task::Handle,
    /// The newest topology that this thread has acted on. A server outside a cluster has none.
    pub topology: tokio::sync::watch::Sender<Option<Arc<Topology>>>,
    /// `None` outside a cluster.
    pub cluster: Option<Arc<crate::cluster::Membership>>,
    pub transactions: crate::transactions::Transactions,
    pub receipts: crate::receipts::Receipts,
    pub moves: crate::moves::Moves,
    pub(crate) timers: timers::Timers,
    pub(crate) stopped: Option<anyhow::Result<()>>,
    mailbox: handle::Mailbox,
    calls: calls::Calls,
    deferred: deferred::Deferred,
    evictor: evict::Evictor,
    expirer: expire::Expirer,
    pace: pace::Pace,
    routes: &'static [routes::Route],
    /// Whose log is being applied at this moment.
    applying: Option<Source>,
}

/// The keys at one moment. It is cheap to take, and any thread may read it.
#[derive(Clone)]
pub struct Snapshot {
    pub keyspace: Keyspace,
    /// Tells eviction that deleting a key may free nothing for now.
    _pin: Arc<()>,
}

impl Engine {
    pub fn new(config: Config, listeners: Listeners, runtime: task::Handle) -> anyhow::Result<Engine> {
        let (clients, waker) = Clients::new(listeners)?;
        let (handle, mailbox) = Handle::new(waker);
        let run = RunId(kiloslot_host::process::random());
        let mut engine = Engine {
            ownership: Ownership::new(config.coordinator.is_none()),
            disk: crate::disk::Disk::new(&config, &handle)?,
            access: crate::admin::access::Access::new(&config)?,
            tracking: Default::default(),
            scripting: Default::default(),
            db: Db::new(Arc::new(config))?,
            log: Log::default(),
            gates: Gates::default(),
            clients,
            clock: clock::Clock::new(),
            stats: Stats::new(),
            slow_log: SlowLog::default(),
            insight: Default::default(),
            subscriptions: Default::default(),
            waiters: Default::default(),
            watches: Default::default(),
            replication: Default::default(),
            failover: None,
            run,
            handle,
            runtime,
            topology: tokio::sync::watch::Sender::new(None),
            cluster: None,
            transactions: Default::default(),
            receipts: Default::default(),
            moves: Default::default(),
            timers: Default::default(),
            stopped: None,
            mailbox,
            calls: Default::default(),
            deferred: Default::default(),
            evictor: Default::default(),
            expirer: Default::default(),
            pace: Default::default(),
            routes: routes::all(),
            applying: None,
        };
        engine.db.scope = engine.ownership.owned();
        engine.adopt_config();
        engine.read_clock();
        engine.start_ticking();
        Ok(engine)
    }

    #[inline]
    pub fn config(&self) -> &Arc<Config> {
        &self.db.config
    }

    /// Whether the server belongs to a cluster.
    #[inline]
    pub fn is_grouped(&self) -> bool {
        self.db.config.coordinator.is_some()
    }

    /// What this server may write and say. One outside a cluster has no peers to mind.
    pub fn level(&self) -> Level {
        self.topology.borrow().as_ref().map_or(Level::TOP, |topology| topology.level())
    }

    /// The TCP port.
    pub fn port(&self) -> u16 {
        self.clients.listeners.main_address().map_or(0, |address| address.port())
    }

    /// Puts new settings into effect, or keeps the old ones and gives the reply that says why.
    pub fn set_config(&mut self, config: Config) -> Result<(), String> {
        let old = std::mem::replace(&mut self.db.config, Arc::new(config));
        let outcome = hooks::config_changed(self, &old);
        if outcome.is_err() {
            let refused = std::mem::replace(&mut self.db.config, old);
            let _ = hooks::config_changed(self, &refused);
        }
        outcome
    }

    /// Replaces the settings while the server is starting, before the parts that follow changes have begun.
    pub fn start_with_config(&mut self, config: Config) {
        self.db.config = Arc::new(config);
        self.adopt_config();
    }

    fn adopt_config(&mut self) {
        crate::daemon::adopt_log_level(&self.db.config);
        self.refresh_listeners();
        self.adopt_eviction_policy();
        self.slow_log.trim(self.db.config.slowlog_max_len);
    }

    /// Take it between commands, not inside a script or a MULTI block, whose effects the log does not have yet.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot { keyspace: self.db.keyspace.clone(), _pin: self.evictor.pin() }
    }

    /// For one who holds clones of slots: tells eviction that deleting their keys may free nothing for now.
    pub fn pin(&self) -> Arc<()> {
        self.evictor.pin()
    }

    /// Ends the loop after this pass. The process exits with `outcome`.
    pub fn stop(&mut self, outcome: anyhow::Result<()>) {
        self.stopped.get_or_insert(outcome);
    }

    /// Whether [`Engine::stop`] was called, which a running script must heed.
    pub fn is_stopping(&self) -> bool {
        self.stopped.is_some()
    }

    #[inline]
    pub fn read_clock(&mut self) {
        self.clock.read();
        self.db.set_now(self.clock.unix_ms());
    }

    pub(crate) fn has_queued_work(&self) -> bool {
        self.calls.has_queued() || self.log.has_work() || self.mailbox.has_more()
    }
}
