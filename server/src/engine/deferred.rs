//! Requests that are answered later.

use std::collections::BTreeMap;

use kiloslot_proto::link::{Cancel, Notice, Refusal};
use kiloslot_proto::resp::Protocol;

use super::prelude::*;
use crate::net::ConnectionId;

/// The right to answer one request. Any thread may hold it, and using it after the request has ended does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket {
    pub connection: ConnectionId,
    /// A call's id; for a client, a serial number.
    number: u64,
}

/// Why a request's sender no longer waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// CLIENT UNBLOCK or `KS.CANCEL`: an answer is still owed.
    Cancelled(Cancel),
    Disconnected,
}

type OnEnding = Box<dyn FnOnce(&mut Engine, Ticket, Ending)>;

struct Pending {
    protocol: Protocol,
    on_ending: Option<OnEnding>,
}

#[derive(Default)]
pub(super) struct Deferred {
    pending: BTreeMap<Ticket, Pending>,
    serial: u64,
}

impl Ticket {
    pub(super) fn of_call(connection: ConnectionId, id: u64) -> Self {
        Ticket { connection, number: id }
    }
}

impl Engine {
    /// Puts off the reply to the running command, which must write none. Only where [`Session::may_wait`].
    pub fn defer(
        &mut self,
        session: &mut Session,
        on_ending: impl FnOnce(&mut Engine, Ticket, Ending) + 'static,
    ) -> Ticket {
        self.deferred.serial += 1;
        let number = if let Kind::Call(id) = session.kind { id } else { self.deferred.serial };
        let ticket = Ticket { connection: session.connection, number };
        session.waiting = true;
        self.deferred
            .pending
            .insert(ticket, Pending { protocol: session.protocol, on_ending: Some(Box::new(on_ending)) });
        ticket
    }

    pub fn deferred_count(&self) -> usize {
        self.deferred.pending.len()
    }

    /// Answers a deferred request, but not from within its own handler. The reply waits for the log like any other.
    pub fn answer(&mut self, ticket: Ticket, write: impl FnOnce(&mut Reply)) {
        self.answer_as(ticket, true, write);
    }

    /// Like [`Engine::answer`]; without `saw_data` the reply leaves at once.
    pub fn answer_as(&mut self, ticket: Ticket, saw_data: bool, write: impl FnOnce(&mut Reply)) {
        let Some(pending) = self.deferred.pending.remove(&ticket) else { return };
        let Some(connection) = self.clients.for_output(ticket.connection, saw_data) else { return };
        if connection.session.is_link() {
            Notice::Reply { id: ticket.number }.write(connection.output.tail());
        }
        if connection.session.replies == super::Replies::On {
            write(&mut Reply::queued(&mut connection.output, pending.protocol));
        }
        if std::mem::take(&mut connection.session.waiting) {
            self.clients.wake(ticket.connection);
        }
    }

    /// Tells a link that its deferred call has not run.
    pub fn refuse(&mut self, ticket: Ticket, refusal: Refusal) {
        let mut notice = Vec::new();
        Notice::Refused(refusal).write(&mut notice);
        self.answer_as(ticket, false, |out| out.raw(&notice));
    }

    /// Returns whether the request was waiting.
    pub fn end_deferred(&mut self, ticket: Ticket, ending: Ending) -> bool {
        let on_ending = self.deferred.pending.get_mut(&ticket).and_then(|pending| pending.on_ending.take());
        on_ending.map(|on_ending| on_ending(self, ticket, ending)).is_some()
    }

    pub fn deferred_of(&self, connection: ConnectionId) -> Vec<Ticket> {
        let (first, last) = (Ticket { connection, number: 0 }, Ticket { connection, number: u64::MAX });
        self.deferred.pending.range(first..=last).map(|(ticket, _)| *ticket).collect()
    }

    pub(crate) fn end_deferred_of(&mut self, connection: ConnectionId) {
        for ticket in self.deferred_of(connection) {
            self.end_deferred(ticket, Ending::Disconnected);
            self.deferred.pending.remove(&ticket);
        }
    }
}
