//! All that one thread can ask of a worker.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_host::mpsc;
use kiloslot_host::poll::Waker;
use kiloslot_proto::census::{self, Census};
use kiloslot_proto::client::Filter;
use kiloslot_proto::link::Cancel;
use kiloslot_proto::session::Pause;
use tokio::sync::oneshot;

use crate::clock::Micros;
use crate::figures::Figures;
use crate::ids::ClientRef;
use crate::links::Confirmation;
use crate::net::Accepted;
use crate::stats::Stats;

pub enum Message {
    /// A new client, with its number.
    Adopt(Accepted, u64),
    FollowView,
    Drain,
    /// Answered once all earlier messages are done with.
    Sync(oneshot::Sender<()>),

    Stats(oneshot::Sender<Stats>),
    ResetStats,
    /// Some client of the cluster runs MONITOR.
    Monitor,
    /// Another pause, or the end of all.
    Pause(Option<Pause<Micros>>),
    /// The script of the client with this number keeps the proxy busy, and the others get this error; or no longer.
    Busy(u64, Option<Vec<u8>>),

    /// Whether a client other than this one has a write under way that is not blocked.
    HasWritesOut {
        asker: u64,
        answer: oneshot::Sender<bool>,
    },
    Count(oneshot::Sender<Figures>),
    FindClient(u64, oneshot::Sender<Option<ClientRef>>),
    /// Answered with each one's number and line.
    ListClients(Filter, oneshot::Sender<Vec<(u64, String)>>),
    /// Answered with nothing until the worker has watched its clients for long enough.
    TakeCensus(census::Query, oneshot::Sender<Option<Census>>),
    /// An operator's. Answered with the client of this number, if it was here.
    Disconnect(u64, oneshot::Sender<Option<census::Clients>>),
    /// The asker, if it is among them, still gets its reply.
    KillClients {
        filter: Filter,
        asker: u64,
        answer: oneshot::Sender<(usize, Vec<Confirmation>)>,
    },
    /// Answered with the end of the wait, if the client with this number is blocked here.
    Unblock(u64, Cancel, oneshot::Sender<Option<Confirmation>>),
    /// Answered with the bytes of each that `maxmemory-clients` may close.
    MeasureClients(oneshot::Sender<Vec<(usize, ClientRef)>>),
    Evict(ClientRef),

    /// CLIENT TRACKING REDIRECT. `None` stands for all keys.
    Invalidate {
        reader: ClientRef,
        target: ClientRef,
        keys: Option<Vec<Bytes>>,
    },
    RedirectBroken {
        reader: ClientRef,
        target: ClientRef,
    },
}

pub struct Mailbox {
    pub messages: mpsc::Sender<Message>,
    pub waker: Arc<Waker>,
}

/// One for each worker.
#[derive(Clone)]
pub struct Mailboxes(Arc<[Mailbox]>);

impl Mailboxes {
    pub fn new(all: Vec<Mailbox>) -> Self {
        Self(all.into())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn waker(&self, worker: usize) -> Arc<Waker> {
        self.0[worker].waker.clone()
    }

    /// A worker that has ended drops the message.
    pub fn post(&self, worker: usize, message: Message) {
        if self.0[worker].messages.send(message).is_ok() {
            let _ = self.0[worker].waker.wake();
        }
    }

    pub fn post_all(&self, message: impl Fn() -> Message) {
        (0..self.count()).for_each(|worker| self.post(worker, message()));
    }

    /// The answers of the workers that are running.
    pub async fn ask_all<T>(&self, question: impl Fn(oneshot::Sender<T>) -> Message) -> Vec<T> {
        let asked = (0..self.count()).map(|worker| {
            let (answer, answered) = oneshot::channel();
            self.post(worker, question(answer));
            answered
        });
        join_all(asked).await.into_iter().flatten().collect()
    }

    /// Returns once every worker has acted on it.
    pub async fn tell_all(&self, message: impl Fn() -> Message) {
        self.post_all(message);
        self.sync().await;
    }

    /// Returns once every worker has acted on all earlier messages.
    pub async fn sync(&self) {
        self.ask_all(Message::Sync).await;
    }

    /// The counters of all workers, added up.
    pub async fn stats(&self) -> Stats {
        let mut total = Stats::default();
        self.ask_all(Message::Stats).await.iter().for_each(|stats| total.add(stats));
        total
    }
}
