//! The requests that have been handed to the driver, until it has their answers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use kiloslot_engine::ids::Ticket;
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::{Ending, PopId, Shard, pop_id};
use kiloslot_proto::commands::Command;
use kiloslot_proto::resp::Request;
use tokio::sync::oneshot;

use super::driver::{Body, Task, Work};
use super::wire::Client;

/// A call that comes while the driver has this much is refused, and waits at its proxy.
const MOST_CALL_BYTES: usize = 32 << 20;
/// These are let in all the same, so that big calls for a frozen group do not keep out small ones for the others.
const SMALL_CALL_BYTES: usize = 16 << 10;
/// A call's bytes stand in the request, in a step, and in a link's queue.
const COPIES_OF_A_CALL: usize = 3;

#[derive(Default)]
pub struct DrivenCalls {
    all: BTreeMap<Ticket, Driven>,
    bytes: usize,
    /// How many there have been.
    started: u64,
}

struct Driven {
    cancel: Option<oneshot::Sender<Ending>>,
    is_abandoned: Arc<AtomicBool>,
    bytes: usize,
    pop_id: Option<PopId>,
}

impl DrivenCalls {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn started(&self) -> u64 {
        self.started
    }

    /// The memory that the calls take while they wait for other groups.
    #[inline]
    pub fn memory(&self) -> usize {
        self.bytes * COPIES_OF_A_CALL
    }

    /// Whether this blocking pop may yet commit.
    pub fn has_pop(&self, id: PopId) -> bool {
        self.all.values().any(|call| call.pop_id == Some(id))
    }

    /// Defers a request, and gives the driver's task for it. `None` if it cannot be a transaction now.
    pub fn begin(
        &mut self,
        shard: &mut Shard,
        session: &mut Session,
        command: &'static Command,
        request: Request,
    ) -> Option<Task> {
        let bytes = request.frame().len();
        if bytes > SMALL_CALL_BYTES && self.bytes > MOST_CALL_BYTES {
            return None;
        }
        let (body, ticket) = (Body::of(session, command, request)?, shard.outbox_mut().defer(session));
        let ((cancel, cancelled), is_abandoned, pop_id) =
            (oneshot::channel(), Arc::<AtomicBool>::default(), pop_id(session, command));
        self.all.insert(ticket, Driven { cancel: Some(cancel), is_abandoned: is_abandoned.clone(), bytes, pop_id });
        (self.bytes, self.started) = (self.bytes + bytes, self.started + 1);
        let (client, config, db, protocol) =
            (Client::of(session), shard.config().clone(), session.db, session.protocol);
        let work = Work {
            ticket,
            client,
            db,
            protocol,
            is_link: session.is_link(),
            config,
            body,
            is_abandoned,
            receipt: pop_id,
        };
        Some(Task::Serve(Box::new(work), cancelled))
    }

    pub fn end(&mut self, ticket: Ticket) {
        self.bytes -= self.all.remove(&ticket).map_or(0, |call| call.bytes);
    }

    pub fn cancel(&mut self, ticket: Ticket, ending: Ending) {
        self.all.get_mut(&ticket).and_then(|call| call.cancel.take()).map(|cancel| cancel.send(ending));
    }

    /// The driver gives back the calls that it has not decided, and their proxies take them elsewhere.
    pub fn cancel_all(&mut self) {
        self.all.values_mut().for_each(|call| call.cancel = None);
    }

    /// The call's client has left. What it sent still runs, but does not wait for a group that keeps it waiting.
    pub fn abandon(&self, ticket: Ticket) {
        self.all.get(&ticket).inspect(|call| call.is_abandoned.store(true, Ordering::Relaxed));
    }
}
