//! `maxmemory-clients`: closing the clients with the biggest buffers, on whichever worker they are.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use kiloslot_host::task::Handle;
use kiloslot_proto::client::memory::{choose_victims, limit};

use crate::mail::{Mailboxes, Message};

pub struct Eviction {
    limit: AtomicUsize,
    /// The clients hold no more than this.
    bound: AtomicUsize,
    is_under_review: AtomicBool,
    workers: Mailboxes,
    runtime: Handle,
}

impl Eviction {
    pub fn new(workers: Mailboxes, runtime: Handle) -> Arc<Self> {
        Arc::new(Self { limit: usize::MAX.into(), bound: 0.into(), is_under_review: false.into(), workers, runtime })
    }

    /// `bytes` is 0 for no limit.
    pub fn set_limit(self: &Arc<Self>, bytes: usize) {
        let bytes = limit(bytes).unwrap_or(usize::MAX);
        if self.limit.swap(bytes, SeqCst) != bytes {
            self.review();
        }
    }

    /// Some client holds so much more than it did.
    pub fn note_growth(self: &Arc<Self>, growth: usize) {
        if growth > 0 && self.bound.fetch_add(growth, SeqCst) + growth > self.limit.load(SeqCst) {
            self.review();
        }
    }

    /// Has all clients measured, for as long as they may be above the limit.
    fn review(self: &Arc<Self>) {
        if self.is_under_review.swap(true, SeqCst) {
            return;
        }
        let this = self.clone();
        self.runtime.spawn(async move {
            this.bound.store(0, SeqCst);
            let mut clients = this.workers.ask_all(Message::MeasureClients).await.concat();
            let kept = choose_victims(&mut clients, this.limit.load(SeqCst));
            clients.iter().for_each(|&(_, victim)| this.workers.post(victim.worker, Message::Evict(victim)));
            this.bound.fetch_add(kept, SeqCst);
            this.is_under_review.store(false, SeqCst);
            if this.bound.load(SeqCst) > this.limit.load(SeqCst) {
                this.review();
            }
        });
    }
}
