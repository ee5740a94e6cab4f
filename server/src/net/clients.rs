//! All connections, and which of them have something to do.

use std::collections::VecDeque;

use bytes::Bytes;
use kiloslot_host::poll;
use kiloslot_proto::resp::Span;
use slab::Slab;

use super::serve::Scanned;
use super::{Connection, Listeners};

/// Never names two connections, so it may outlive its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    /// What CLIENT ID answers, from 1.
    pub number: u64,
    pub(super) index: usize,
}

pub(super) struct Place {
    pub number: u64,
    /// Taken out while its requests run, so that they can be handed both it and the engine.
    pub connection: Option<Box<Connection>>,
    pub readable: bool,
    /// The peer has closed, so a short read does not mean that reading is over.
    pub hung_up: bool,
    pub killed: bool,
    pub in_ready: bool,
    pub in_unsent: bool,
    pub in_holding: bool,
}

pub struct Clients {
    pub listeners: Listeners,
    pub(super) poll: poll::Poll,
    pub(super) events: poll::Events,
    pub(super) places: Slab<Place>,
    pub(super) last_number: u64,
    /// Those with input to read or to run.
    pub(super) ready: VecDeque<usize>,
    /// Those with output to send, or to be closed.
    pub(super) unsent: Vec<usize>,
    /// Those whose output waits for the log, and how far it was released when they were last looked at.
    pub(super) holding: Vec<usize>,
    pub(super) released: u64,
    /// Those whose next request cannot run yet.
    pub(super) parked: Vec<ConnectionId>,
    /// Pushes for connections that are taken out.
    pub(super) outbox: Vec<(ConnectionId, Bytes)>,
    /// Whether any reply of this pass reflects the data.
    pub(super) saw_data: bool,
    pub(super) scratch: Option<Box<Scratch>>,
}

/// What serving any connection needs, so that an idle one holds no buffer.
#[derive(Default)]
pub(super) struct Scratch {
    pub input: Vec<u8>,
    pub spans: Vec<Span>,
    pub batch: Vec<Scanned>,
}

impl Clients {
    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    /// All but the connection whose request is running.
    pub fn iter(&self) -> impl Iterator<Item = &Connection> {
        self.places.iter().filter(|(_, place)| !place.killed).filter_map(|(_, place)| place.connection.as_deref())
    }

    fn place(&mut self, id: ConnectionId) -> Option<&mut Place> {
        self.places.get_mut(id.index).filter(|place| place.number == id.number && !place.killed)
    }

    pub fn contains(&mut self, id: ConnectionId) -> bool {
        self.place(id).is_some()
    }

    /// The connection, unless it is gone or its request is running.
    pub fn get_mut(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.place(id)?.connection.as_deref_mut()
    }

    /// The connection, for adding output to. With `saw_data`, that output waits until the log is released.
    pub fn for_output(&mut self, id: ConnectionId, saw_data: bool) -> Option<&mut Connection> {
        self.place(id)?;
        self.mark_unsent(id.index);
        self.saw_data |= saw_data;
        let connection = self.places[id.index].connection.as_deref_mut()?;
        connection.session.saw_data |= saw_data;
        Some(connection)
    }

    /// Sends a message. A connection whose request is running gets it after that request's reply.
    pub fn push(&mut self, id: ConnectionId, message: &Bytes) {
        if let Some(connection) = self.for_output(id, true) {
            connection.output.push(message.clone());
        } else if self.place(id).is_some() {
            self.outbox.push((id, message.clone()));
        }
    }

    /// Closes the connection at the end of the pass, with whatever it has not been sent.
    pub(super) fn kill(&mut self, id: ConnectionId) {
        if let Some(place) = self.place(id) {
            place.killed = true;
            self.mark_unsent(id.index);
        }
    }

    /// Closes each connection with a reply that waits for the log, or may have to. For a primary that was replaced:
    /// what those replies reflect may be lost.
    pub fn drop_held_replies(&mut self) {
        let holding = self.iter().filter(|connection| connection.is_holding() || connection.session.saw_data);
        Vec::from_iter(holding.map(|connection| connection.session.connection))
            .into_iter()
            .for_each(|id| self.kill(id));
    }

    /// Answers with `error` wherever a reply waits for the log, or may have to. For a disk that has failed.
    pub fn fail_held_replies(&mut self, error: &str) {
        let holding = self.iter().filter(|connection| connection.is_holding() || connection.session.saw_data);
        for id in Vec::from_iter(holding.map(|connection| connection.session.connection)) {
            match self.for_output(id, false) {
                // These would be misled about their own state, or take an error for a reply.
                Some(it)
                    if it.session.multi.is_some()
                        || (!it.session.is_link() && !it.session.subscriptions.is_empty()) =>
                {
                    self.kill(id);
                }
                Some(connection) => connection.fail_held_replies(error),
                None => {}
            }
        }
    }

    /// Lets a connection go on with its requests.
    pub fn wake(&mut self, id: ConnectionId) {
        if self.place(id).is_some() {
            self.mark_ready(id.index);
        }
    }

    /// Tries the requests again that had to wait for a lock, a seal, a pause or a role.
    pub fn wake_parked(&mut self) {
        for id in std::mem::take(&mut self.parked) {
            if let Some(connection) = self.get_mut(id) {
                connection.session.parked = false;
                self.mark_ready(id.index);
            }
        }
    }

    #[inline]
    pub(super) fn mark_ready(&mut self, index: usize) {
        if !std::mem::replace(&mut self.places[index].in_ready, true) {
            self.ready.push_back(index);
        }
    }

    #[inline]
    pub(super) fn mark_unsent(&mut self, index: usize) {
        if !std::mem::replace(&mut self.places[index].in_unsent, true) {
            self.unsent.push(index);
        }
    }
}
