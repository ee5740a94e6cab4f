//! `maxmemory-clients`: closing the clients with the biggest buffers, on whichever worker they are.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use kiloslot_proto::client::memory::{choose_victims, limit};
use tracing::warn;

use super::{Client, ClientId};
use crate::shared::Shared;
use crate::worker::Worker;

/// A client that holds no more is not worth a write to memory that the workers share.
const UNCOUNTED_BYTES: usize = 4096;

#[derive(Default)]
pub struct ClientMemory {
    /// The clients hold no more than this.
    bound: AtomicUsize,
    is_under_review: AtomicBool,
}

impl ClientMemory {
    /// Called when a client has been read and written, if there is a limit.
    pub fn note(shared: &Arc<Shared>, client: &mut Client, limit: usize) {
        let growth = client.counted.update(client.evictable_bytes());
        if growth > 0 && shared.client_memory.bound.fetch_add(growth, SeqCst) + growth > limit {
            Self::review(shared);
        }
    }

    /// Has all clients measured, for as long as they may be above the limit.
    pub fn review(shared: &Arc<Shared>) {
        if shared.client_memory.is_under_review.swap(true, SeqCst) {
            return;
        }
        let shared = shared.clone();
        shared.runtime.clone().spawn(async move {
            let current_limit = || limit(shared.view.load().limits.client_memory_bytes).unwrap_or(usize::MAX);
            shared.client_memory.bound.store(0, SeqCst);
            let mut clients = shared.ask_all(measure).await.concat();
            let kept = choose_victims(&mut clients, current_limit());
            if !clients.is_empty() {
                shared.ask_all(move |worker| clients.iter().for_each(|&(_, victim)| evict(worker, victim))).await;
            }
            shared.client_memory.bound.fetch_add(kept, SeqCst);
            shared.client_memory.is_under_review.store(false, SeqCst);
            if shared.client_memory.bound.load(SeqCst) > current_limit() {
                Self::review(&shared);
            }
        });
    }
}

/// A client's place at its worker, and its number, which no other has.
type Victim = (ClientId, u64);

fn measure(worker: &mut Worker) -> Vec<(usize, Victim)> {
    let mut clients = Vec::new();
    for (id, client) in &mut worker.clients {
        let bytes = client.evictable_bytes();
        client.counted.update(bytes);
        clients.extend((bytes > 0).then_some((bytes, (id, client.session.id))));
    }
    clients
}

fn evict(worker: &mut Worker, (id, number): Victim) {
    if let Some(client) = worker.clients.get(id).filter(|client| client.session.id == number) {
        warn!("closing client {}: its {} bytes pass maxmemory-clients", client.address(), client.evictable_bytes());
        worker.stats.evicted_clients += 1;
        worker.disconnect(id);
    }
}

impl Client {
    fn evictable_bytes(&self) -> usize {
        let requests = self.input.len()
            + self.parked.as_ref().map_or(0, |request| request.frame().len())
            + self.session.transaction.as_ref().map_or(0, |block| block.bytes);
        let replies = self.output.len() + self.deferred_pushes.as_ref().map_or(0, |pushes| pushes.len());
        let bytes = requests + self.pipeline.held_bytes() + replies;
        if self.session.no_evict || self.socket.is_none() || bytes <= UNCOUNTED_BYTES { 0 } else { bytes }
    }
}
