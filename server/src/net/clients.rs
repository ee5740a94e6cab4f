//! All connections, and which of them have something to do.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::time::Duration;

use bytes::Bytes;
use kiloslot_engine::audience::{Audience, Recipient};
use kiloslot_engine::engine::Engine;
use kiloslot_engine::ids::{ConnectionId, Ticket};
use kiloslot_engine::session::{Kind, Session};
use kiloslot_host::poll::{self, Interest, Token};
use kiloslot_proto::link::Notice;
use kiloslot_proto::resp::Reply;
use kiloslot_proto::session::Replies;
use slab::Slab;

use super::connection::Connection;
use super::listen::{Accepted, Listeners, TOO_MANY_CLIENTS};
use super::memory::ClientMemory;
use super::serve::Scratch;

const WAKER: Token = Token(usize::MAX);
const FIRST_LISTENER: usize = usize::MAX / 2;
const FIRST_DETACHED: usize = usize::MAX / 4;
#[derive(Default)]
pub(super) struct Place {
    pub number: u64,
    /// How to push to the connection while it is taken out.
    pub recipient: Recipient,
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
    listeners: Listeners,
    pub(super) poll: poll::Poll,
    events: poll::Events,
    pub(super) places: Slab<Place>,
    last_number: u64,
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
    pub(super) memory: ClientMemory,
    pub(super) traffic: Traffic,
    /// The keys of watched sockets that have had an event, and whether their peers have hung up.
    sockets: Vec<(usize, bool)>,
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub connections: u64,
    pub rejected_connections: u64,
    pub evicted_clients: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub reads: u64,
    pub writes: u64,
}

/// Accepting and polling.
impl Clients {
    /// Also gives what wakes the loop from another thread.
    pub fn new(listeners: Listeners) -> io::Result<(Self, poll::Waker)> {
        let poll = poll::Poll::new()?;
        for (index, listener) in listeners.all.iter().enumerate() {
            poll.registry().register(listener, Token(FIRST_LISTENER + index), Interest::READABLE)?;
        }
        let waker = poll::Waker::new(poll.registry(), WAKER)?;
        let clients = Clients {
            listeners,
            poll,
            events: poll::Events::with_capacity(1024),
            places: Default::default(),
            last_number: 0,
            ready: Default::default(),
            unsent: Vec::new(),
            holding: Vec::new(),
            released: 0,
            parked: Vec::new(),
            outbox: Vec::new(),
            saw_data: false,
            memory: Default::default(),
            scratch: None,
            traffic: Traffic::default(),
            sockets: Vec::new(),
        };
        Ok((clients, waker))
    }

    /// Has [`Clients::next_socket`] give `key` whenever the socket becomes readable or writable.
    pub fn watch_socket(&self, socket: &impl AsRawFd, key: usize) -> io::Result<()> {
        self.poll.registry().register(socket, Token(FIRST_DETACHED + key), Interest::READABLE | Interest::WRITABLE)
    }

    /// An id for a connection that this server made.
    pub fn outgoing_id(&mut self) -> ConnectionId {
        self.last_number += 1;
        ConnectionId { number: self.last_number, index: usize::MAX }
    }

    pub fn listeners(&self) -> &Listeners {
        &self.listeners
    }

    pub fn stop_listening(&mut self) {
        self.listeners.close();
    }

    /// Waits up to `timeout` for something to do, and takes in new connections.
    #[inline]
    pub fn poll(&mut self, timeout: Option<Duration>, engine: &mut Engine) -> io::Result<()> {
        let mut events = std::mem::replace(&mut self.events, poll::Events::with_capacity(0));
        let polled = self.poll.poll(&mut events, timeout);
        engine.shard.clock_mut().read();
        for event in events.iter() {
            match event.token {
                WAKER => {}
                Token(token @ FIRST_LISTENER..) => self.accept_all(token - FIRST_LISTENER, engine),
                Token(token @ FIRST_DETACHED..) => self.sockets.push((token - FIRST_DETACHED, event.has_hung_up)),
                Token(index) => self.note_event(index, event),
            }
        }
        self.events = events;
        polled.or_else(|error| if error.kind() == io::ErrorKind::Interrupted { Ok(()) } else { Err(error) })
    }

    #[inline]
    pub fn next_socket(&mut self) -> Option<(usize, bool)> {
        self.sockets.pop()
    }

    /// How many connections have input to read or to run.
    #[inline]
    pub fn ready_count(&self) -> usize {
        self.ready.len()
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        !self.ready.is_empty() || !self.unsent.is_empty()
    }

    fn accept_all(&mut self, listener: usize, engine: &Engine) {
        while let Some(mut accepted) = self.listeners.accept(listener, engine.config()) {
            if self.count() < engine.config().maxclients {
                self.traffic.connections += 1;
                self.admit(accepted, engine);
            } else {
                self.traffic.rejected_connections += 1;
                let _ = accepted.socket.write(TOO_MANY_CLIENTS);
            }
        }
    }

    fn admit(&mut self, Accepted { socket, addr, local_addr, from_this_machine }: Accepted, engine: &Engine) {
        let id = ConnectionId { number: self.last_number + 1, index: self.places.vacant_key() };
        if let Err(error) =
            self.poll.registry().register(&socket, Token(id.index), Interest::READABLE | Interest::WRITABLE)
        {
            return tracing::warn!("cannot watch the connection from {addr}: {error}");
        }
        let now = engine.shard.clock().unix_ms();
        let mut session = Session {
            addr: addr.into(),
            local_addr: local_addr.into(),
            descriptor: socket.as_raw_fd(),
            from_this_machine,
            opened_at: now,
            active_at: now,
            ..Session::new(Kind::Client, id)
        };
        engine.open_session(&mut session);
        self.last_number = id.number;
        let connection = Some(Box::new(Connection::new(socket, session)));
        self.places.insert(Place { number: id.number, connection, ..Place::default() });
    }

    fn note_event(&mut self, index: usize, event: poll::Event) {
        let Some(place) = self.places.get_mut(index) else { return };
        place.hung_up |= event.has_hung_up;
        place.readable |= event.is_readable || place.hung_up;
        let has_output = place.connection.as_ref().is_some_and(|connection| !connection.output.is_empty());
        if place.readable {
            self.mark_ready(index);
        }
        if event.is_writable && has_output {
            self.mark_unsent(index);
        }
    }
}

impl Audience for Clients {
    fn recipient(&self, id: ConnectionId) -> Option<Recipient> {
        let place = self.places.get(id.index).filter(|place| place.number == id.number && !place.killed)?;
        Some(place.connection.as_ref().map_or(place.recipient, |connection| connection.session.recipient()))
    }

    fn push(&mut self, id: ConnectionId, message: &Bytes) {
        if let Some(connection) = self.for_output(id, true) {
            connection.output.push(message.clone());
        } else if self.place(id).is_some() {
            self.outbox.push((id, message.clone()));
        }
    }
}

/// Finding connections, and giving them output.
impl Clients {
    pub fn count(&self) -> usize {
        self.places.len()
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    pub fn reset_traffic(&mut self) {
        self.traffic = Traffic::default();
    }

    /// All but the connection whose request is running.
    pub fn iter(&self) -> impl Iterator<Item = &Connection> {
        self.places.iter().filter(|(_, place)| !place.killed).filter_map(|(_, place)| place.connection.as_deref())
    }

    fn place(&mut self, id: ConnectionId) -> Option<&mut Place> {
        self.places.get_mut(id.index).filter(|place| place.number == id.number && !place.killed)
    }

    /// The connections whose sessions are like this.
    pub fn find(&self, is_wanted: impl Fn(&Session) -> bool) -> Vec<ConnectionId> {
        self.iter().filter(|connection| is_wanted(&connection.session)).map(|it| it.session.connection).collect()
    }

    /// Says how to push to the connection whose request is running.
    pub fn note_running(&mut self, session: &Session) {
        self.place(session.connection).into_iter().for_each(|place| place.recipient = session.recipient());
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

    /// Gives a request that was deferred its reply.
    pub fn answer(&mut self, ticket: Ticket, reply: Bytes, saw_data: bool) {
        let Some(connection) = self.for_output(ticket.connection, saw_data) else { return };
        if connection.session.is_link() {
            Notice::Reply { id: ticket.number }.write(connection.output.tail());
        }
        if connection.session.replies == Replies::On {
            Reply::queued(&mut connection.output, connection.session.protocol).shared_raw(reply);
        }
        if std::mem::take(&mut connection.session.waiting) {
            self.wake(ticket.connection);
        }
    }

    /// Closes the connection at the end of the pass, with whatever it has not been sent.
    pub fn kill(&mut self, id: ConnectionId) {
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
                    if it.session.multi.is_open()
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
    pub(super) fn wake(&mut self, id: ConnectionId) {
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
