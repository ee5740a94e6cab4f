//! The requests that have been handed to the driver, until it has their answers.

use std::collections::BTreeMap;

use kiloslot_engine::engine::Engine;
use kiloslot_engine::engine::script::possible_tracker;
use kiloslot_engine::ids::Ticket;
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::PopId;
use kiloslot_proto::commands::Command;
use kiloslot_proto::resp::Request;

use super::driver::{Body, Requester, Task};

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
        engine: &mut Engine,
        session: &mut Session,
        command: &'static Command,
        request: Request,
    ) -> Option<Task> {
        let bytes = request.frame().len();
        if bytes > SMALL_CALL_BYTES && self.bytes > MOST_CALL_BYTES {
            return None;
        }
        let (body, ticket) = (Body::of(engine, session, command, request)?, engine.shard.outbox_mut().defer(session));
        let requester = Requester::new(ticket, session, command, engine.shard.config().clone());
        requester.unread_for.set(possible_tracker(engine, session).filter(|_| command.is_script()));
        self.all.insert(ticket, Driven { bytes, pop_id: requester.receipt });
        (self.bytes, self.started) = (self.bytes + bytes, self.started + 1);
        Some(Task::Serve(Box::new((requester, body))))
    }

    pub fn contains(&self, ticket: Ticket) -> bool {
        self.all.contains_key(&ticket)
    }

    pub fn end(&mut self, ticket: Ticket) {
        self.bytes -= self.all.remove(&ticket).map_or(0, |call| call.bytes);
    }
}
