//! What the shard and the parts around it leave for the loop to do, and the requests that are answered later.
//!
//! The loop empties the outbox after each request and each step of a protocol, before anything else runs.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use kiloslot_data::db::{Events, Journal};
use kiloslot_data::error::Error;
use kiloslot_proto::commands::{Audit, Command};
use kiloslot_proto::link::{Cancel, Notice, Refusal};
use kiloslot_proto::resp::{Protocol, Reply};

use crate::ids::{ConnectionId, Ticket};
use crate::session::{Kind, Session};

pub enum Event {
    /// With `saw_data`, the reply waits for the log like any other.
    Answered {
        ticket: Ticket,
        reply: Bytes,
        saw_data: bool,
    },
    /// For subscribers, caches and the statistics.
    Told(News),
    /// A lock, a seal or a pause has gone, so requests that had to wait may run.
    Unblocked,
    GatesChanged,
    /// A server of a group has begun or ceased to act as its primary.
    RoleChanged {
        leads: bool,
    },
    /// A snapshot has taken the place of all the data.
    Replaced,
    /// FLUSHALL has left the server with no key.
    Emptied,
    /// Operators are to hear of a command that has committed.
    Audited(Audit, String),
    /// With `logs_out`, any password may have changed.
    UsersChanged {
        logs_out: bool,
    },
    /// What the replies that wait for the log reflect may be lost, so their connections must be closed.
    HeldRepliesLost,
    /// The log that they wait for cannot be made safe, so they get this error.
    HeldRepliesFailed(String),
}

pub enum News {
    Committed(Box<Commit>),
    /// Clients must drop these keys from their caches, since no more are tracked.
    Untracked(Vec<Box<[u8]>>),
    /// A blocked command has ended with an error.
    Failed(&'static Command, Error),
}

/// What a command, a MULTI block or a script has done.
#[derive(Default)]
pub struct Commit {
    pub journal: Journal,
    /// The keyspace events that are to be published.
    pub events: Events,
    /// In a cluster, only the server that first makes a change tells proxies of it.
    pub is_announced: bool,
    /// The id of the client that did it, or 0.
    pub writer: u64,
}

/// Why a request's sender no longer waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// CLIENT UNBLOCK or `KS.CANCEL`: an answer is still owed.
    Cancelled(Cancel),
    Disconnected,
}

#[derive(Default)]
pub struct Outbox {
    events: VecDeque<Event>,
    deferred: BTreeMap<Ticket, Deferred>,
    serial: u64,
}

struct Deferred {
    protocol: Protocol,
    is_cancelled: bool,
}

impl Outbox {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    pub fn push(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub fn pop(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Puts off the reply to the running command, which must write none, and must be one that may wait. Whoever keeps
    /// the ticket is told by the loop if the sender gives up.
    pub fn defer(&mut self, session: &mut Session) -> Ticket {
        self.serial += 1;
        let number = if let Kind::Call(id) = session.kind { id } else { self.serial };
        let ticket = Ticket { connection: session.connection, number };
        session.waiting = true;
        self.deferred.insert(ticket, Deferred { protocol: session.protocol, is_cancelled: false });
        ticket
    }

    /// Answers with something that does not reflect the data, and so leaves at once.
    pub fn answer(&mut self, ticket: Ticket, write: impl FnOnce(&mut Reply)) {
        let Some(deferred) = self.deferred.get(&ticket) else { return };
        let mut reply = Vec::new();
        write(&mut Reply::new(&mut reply, deferred.protocol));
        self.answer_raw(ticket, reply, false);
    }

    pub fn answer_raw(&mut self, ticket: Ticket, reply: Vec<u8>, saw_data: bool) {
        if self.deferred.remove(&ticket).is_some() {
            self.push(Event::Answered { ticket, reply: reply.into(), saw_data });
        }
    }

    /// Tells a link that its deferred call has not run.
    pub fn refuse(&mut self, ticket: Ticket, refusal: Refusal) {
        let mut notice = Vec::new();
        Notice::Refused(refusal).write(&mut notice);
        self.answer_raw(ticket, notice, false);
    }

    /// Notes that the sender has given up. Returns whether the request was waiting until now.
    pub fn end(&mut self, ticket: Ticket, ending: Ending) -> bool {
        let was_cancelled = self.deferred.get_mut(&ticket).map(|it| std::mem::replace(&mut it.is_cancelled, true));
        if ending == Ending::Disconnected {
            self.deferred.remove(&ticket);
        }
        was_cancelled == Some(false)
    }

    pub fn deferred_count(&self) -> usize {
        self.deferred.len()
    }

    pub fn deferred_of(&self, connection: ConnectionId) -> Vec<Ticket> {
        let (first, last) = (Ticket { connection, number: 0 }, Ticket { connection, number: u64::MAX });
        self.deferred.range(first..=last).map(|(ticket, _)| *ticket).collect()
    }
}
