//! The little that the workers share. None of it is touched for an ordinary request.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use arc_swap::ArcSwap;
use kiloslot_coordinator::Coordinator;
use kiloslot_host::time::Instant;
use kiloslot_host::{mpsc, poll, task};
use kiloslot_proto::topology::{RunId, Topology};
use kiloslot_tls::Tls;
use tokio::sync::oneshot;

use crate::config::Config;
use crate::stats::Stats;
use crate::view::View;
use crate::worker::Worker;

pub struct Shared {
    pub config: Config,
    pub tls: Tls,
    pub run: RunId,
    pub bound: SocketAddr,
    pub started: Instant,
    pub view: ArcSwap<View>,
    pub coordinator: Coordinator,
    /// Where the coordinator's futures must run.
    pub runtime: task::Handle,
    pub workers: Vec<Mailbox>,
    pub clients: AtomicUsize,
    pub client_memory: crate::client::ClientMemory,
    pub last_client_id: AtomicU64,
    /// While any client runs MONITOR, servers are told who sent each request.
    pub monitors: AtomicUsize,
    pub draining: AtomicBool,
    pub peers: crate::commands::Peers,
    /// ACL LOG.
    pub refusals: std::sync::Mutex<kiloslot_proto::acl::Log>,
}

pub type Job = Box<dyn FnOnce(&mut Worker) + Send>;

/// How other threads reach a worker.
pub struct Mailbox {
    pub jobs: mpsc::Sender<Job>,
    pub waker: Arc<poll::Waker>,
}

impl Mailbox {
    /// A worker that has ended drops the job.
    pub fn post(&self, job: impl FnOnce(&mut Worker) + Send + 'static) {
        if self.jobs.send(Box::new(job)).is_ok() {
            let _ = self.waker.wake();
        }
    }
}

impl Shared {
    /// Has the workers act on this topology, unless they have a newer one. Runs on `runtime`.
    pub async fn publish(&self, topology: Arc<Topology>) {
        let view = View::new(topology, &self.config, Some(&self.view.load_full())).await;
        let current = self.view.load_full();
        if view.topology.version >= current.topology.version && view != *current {
            self.view.store(Arc::new(view));
            self.tell_all(Worker::follow_view);
        }
    }

    pub fn tell_all(&self, job: impl FnOnce(&mut Worker) + Clone + Send + 'static) {
        self.workers.iter().for_each(|worker| worker.post(job.clone()));
    }

    /// Runs `question` on every worker, and collects the answers.
    pub async fn ask_all<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Worker) -> T + Clone + Send + 'static,
    ) -> Vec<T> {
        let asked = self.workers.iter().map(|worker| {
            let (question, (answer, answered)) = (question.clone(), oneshot::channel());
            worker.post(move |worker| drop(answer.send(question(worker))));
            answered
        });
        futures_util::future::join_all(asked).await.into_iter().flatten().collect()
    }

    /// The counters of all workers, added up.
    pub async fn stats(&self) -> Stats {
        let mut total = Stats::default();
        self.ask_all(|worker| worker.stats.clone()).await.iter().for_each(|stats| total.add(stats));
        total
    }
}
