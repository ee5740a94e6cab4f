//! The little that the workers share. None of it is written for an ordinary request.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use kiloslot_coordinator::{Coordinator, Member, Role};
use kiloslot_host::task::Handle;
use kiloslot_host::time::{self, Instant};
use kiloslot_proto::acl;
use kiloslot_proto::topology::{RunId, Topology};

use crate::config::Config;
use crate::failure::{Failure, Result};
use crate::mail::{Mailboxes, Message};
use crate::view::View;

/// How long a list of the proxies is used, and how long the coordinator may take to give a new one.
const PEERS_FRESH_FOR: Duration = Duration::from_millis(250);

pub struct Process {
    pub config: Config,
    pub run: RunId,
    pub bound: SocketAddr,
    pub started: Instant,
    pub workers: Mailboxes,
    view: ArcSwap<View>,
    coordinator: Coordinator,
    /// Where the coordinator's futures must run.
    runtime: Handle,
    clients: AtomicUsize,
    last_client_number: AtomicU64,
    is_draining: AtomicBool,
    /// When the coordinator was last asked for the proxies, and what it last said.
    peers: Mutex<(Option<Instant>, Vec<Member>)>,
    acl_log: Mutex<acl::Log>,
}

impl Process {
    /// Must be called on the runtime that the coordinator uses.
    pub fn new(
        config: Config,
        run: RunId,
        bound: SocketAddr,
        view: View,
        coordinator: Coordinator,
        workers: Mailboxes,
    ) -> Self {
        Self {
            config,
            run,
            bound,
            started: Instant::now(),
            workers,
            view: ArcSwap::from_pointee(view),
            coordinator,
            runtime: Handle::current(),
            clients: 0.into(),
            // Proxies behind one address must not share ids, or CLIENT KILL might hit a stranger.
            last_client_number: (u64::from_le_bytes(run.0) >> 48 << 36).into(),
            is_draining: false.into(),
            peers: Mutex::default(),
            acl_log: Mutex::default(),
        }
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
    }

    pub fn client_count(&self) -> usize {
        self.clients.load(Relaxed)
    }

    /// Counts a new client, and gives it its number.
    pub fn add_client(&self) -> u64 {
        self.clients.fetch_add(1, Relaxed);
        self.last_client_number.fetch_add(1, Relaxed) + 1
    }

    pub fn remove_client(&self) {
        self.clients.fetch_sub(1, Relaxed);
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }

    pub fn start_draining(&self) {
        self.is_draining.store(true, Relaxed);
        self.workers.post_all(|| Message::Drain);
    }

    pub fn acl_log(&self) -> MutexGuard<'_, acl::Log> {
        self.acl_log.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has the workers act on this topology, unless they have a newer one. Runs on the coordinator's runtime.
    pub async fn publish(&self, topology: Arc<Topology>) {
        let view = View::new(topology, &self.config, Some(&self.view())).await;
        let current = self.view();
        if view.topology.version >= current.topology.version && view != *current {
            self.view.store(Arc::new(view));
            self.workers.post_all(|| Message::FollowView);
        }
    }

    /// Swaps the topology, and waits until this proxy acts on the new one.
    pub async fn change_topology<T: Send + 'static>(
        self: &Arc<Self>,
        mut change: impl FnMut(&mut Topology) -> T + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        let swap = self.runtime.spawn(async move {
            let (topology, outcome) = this.coordinator.update(|topology| Ok(change(topology))).await?;
            this.publish(topology).await;
            this.workers.ask_all(Message::Sync).await;
            kiloslot_coordinator::Result::Ok(outcome)
        });
        let outcome = swap.await.map_err(|_| Failure::unavailable("the proxy is stopping"))?;
        outcome.map_err(|error| match error {
            kiloslot_coordinator::Error::TooLarge(_) => format!("ERR {error}").into(),
            _ => format!("ERR this change needs the coordinator: {error}").into(),
        })
    }

    /// The proxies that are registered now. None, if the coordinator is down.
    pub fn current_peers(&self) -> impl Future<Output = Vec<Member>> + use<> {
        let coordinator = self.coordinator.clone();
        let listing = self.runtime.spawn(async move { coordinator.members(Role::Proxy).await.unwrap_or_default() });
        async { listing.await.unwrap_or_default() }
    }

    /// The proxies as the coordinator listed them a moment ago. While it is down, its last list stands.
    pub async fn recent_peers(&self) -> Vec<Member> {
        let peers = || self.peers.lock().unwrap_or_else(PoisonError::into_inner);
        if peers().0.is_none_or(|asked| asked.elapsed() > PEERS_FRESH_FOR) {
            let coordinator = self.coordinator.clone();
            let listing = async move { time::timeout(PEERS_FRESH_FOR, coordinator.members(Role::Proxy)).await };
            if let Ok(Ok(Ok(members))) = self.runtime.spawn(listing).await {
                peers().1 = members;
            }
            peers().0 = Some(Instant::now());
        }
        peers().1.clone()
    }
}
