//! The little that the workers share. None of it is written for an ordinary request.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use kiloslot_coordinator::{Auditor, Coordinator, Member};
use kiloslot_host::task::Handle;
use kiloslot_host::time::Instant;
use kiloslot_proto::session::Pause;
use kiloslot_proto::topology::{RunId, Topology};
use kiloslot_proto::{acl, client};

use crate::clock::Micros;
use crate::config::Config;
use crate::directory::Directory;
use crate::failure::{Failure, Result};
use crate::figures::Figures;
use crate::mail::{Mailboxes, Message};
use crate::view::View;

pub struct Process {
    pub config: Config,
    pub run: RunId,
    pub bound: SocketAddr,
    pub started: Instant,
    pub workers: Mailboxes,
    pub auditor: Auditor,
    pub directory: Directory,
    /// Above 0 while the proxy has a monitor or shows its requests to one.
    pub monitors: Arc<AtomicUsize>,
    /// All proxies' figures, and when the asking for them began.
    pub last_count: tokio::sync::Mutex<Option<(Instant, Figures)>>,
    view: ArcSwap<View>,
    coordinator: Coordinator,
    /// Where the coordinator's futures must run.
    runtime: Handle,
    clients: AtomicUsize,
    last_client_number: AtomicU64,
    is_draining: AtomicBool,
    /// As the workers have it, unless its time is up.
    pause: Mutex<Option<Pause<Micros>>>,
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
        directory: Directory,
    ) -> Self {
        Self {
            config,
            run,
            bound,
            started: Instant::now(),
            workers,
            auditor: Auditor::new(coordinator.clone(), Handle::current()),
            directory,
            monitors: Arc::default(),
            last_count: None.into(),
            view: ArcSwap::from_pointee(view),
            coordinator,
            runtime: Handle::current(),
            clients: 0.into(),
            last_client_number: client::first_id(run).into(),
            is_draining: false.into(),
            pause: Mutex::default(),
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

    pub fn worker_of(&self, client_number: u64) -> usize {
        client_number as usize % self.workers.count()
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
        let swap = self.spawn(async move {
            let (topology, outcome) = this.coordinator.update(|topology| Ok(change(topology))).await?;
            this.publish(topology).await;
            this.workers.sync().await;
            kiloslot_coordinator::Result::Ok(outcome)
        });
        swap.await?.map_err(|error| match error {
            kiloslot_coordinator::Error::TooLarge(_) => format!("ERR {error}").into(),
            _ => format!("ERR this change needs the coordinator: {error}").into(),
        })
    }

    /// Runs it where the coordinator's and the directory's futures must run.
    pub async fn spawn<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> Result<T> {
        self.runtime.spawn(work).await.map_err(|_| Failure::unavailable("the proxy is stopping"))
    }

    /// The proxies as the coordinator listed them a moment ago.
    pub async fn recent_peers(self: &Arc<Self>) -> Vec<Member> {
        let this = self.clone();
        self.spawn(async move { this.directory.recent().await }).await.unwrap_or_default()
    }

    pub fn pause(&self) -> Option<Pause<Micros>> {
        *self.pause.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Another pause, or the end of all.
    pub fn set_pause(&self, pause: Option<Pause<Micros>>) {
        let (mut current, now) = (self.pause.lock().unwrap_or_else(PoisonError::into_inner), self.started.elapsed());
        *current = pause.map(|pause| pause.after(current.filter(|it| it.until > now.as_micros() as Micros)));
        self.workers.post_all(|| Message::Pause(pause));
    }
}
