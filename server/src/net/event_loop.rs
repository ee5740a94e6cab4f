//! The keyspace thread's loop.

use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::time::Duration;

use kiloslot_host::poll;
use kiloslot_host::poll::{Interest, Token};

use super::clients::Place;
use super::listen::{Accepted, TOO_MANY_CLIENTS};
use super::{Clients, Connection, ConnectionId, Listeners};
use crate::config::OutputLimit;
use crate::engine::{Engine, Kind, Session, hooks};

const WAKER: Token = Token(usize::MAX);
const FIRST_LISTENER: usize = usize::MAX / 2;
const FIRST_DETACHED: usize = usize::MAX / 4;
/// A connection that has been silent for this long gives its buffers back.
const IDLE_MS: i64 = 2000;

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
            scratch: None,
        };
        Ok((clients, waker))
    }

    /// Has the loop call [`hooks::socket_ready`] with `key` whenever the socket becomes readable or writable.
    pub fn watch_socket(&self, socket: &impl AsRawFd, key: usize) -> io::Result<()> {
        self.poll.registry().register(socket, Token(FIRST_DETACHED + key), Interest::READABLE | Interest::WRITABLE)
    }

    /// An id for a connection that this server made.
    pub fn outgoing_id(&mut self) -> ConnectionId {
        self.last_number += 1;
        ConnectionId { number: self.last_number, index: usize::MAX }
    }
}

impl Engine {
    /// Serves until [`Engine::stop`] is called.
    pub fn serve_forever(&mut self) -> anyhow::Result<()> {
        loop {
            let has_work = !self.clients.ready.is_empty() || !self.clients.unsent.is_empty() || self.has_queued_work();
            self.serve_once(if has_work { Some(Duration::ZERO) } else { self.timers.until_next() })?;
            if let Some(outcome) = self.stopped.take() {
                return outcome;
            }
        }
    }

    /// One pass, after waiting up to `timeout` for something to do.
    #[inline]
    pub(crate) fn serve_once(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        self.poll(timeout)?;
        self.read_clock();
        self.run_mail();
        self.serve_ready();
        self.run_calls();
        self.run_timers();
        self.end_pass();
        self.review_rest();
        Ok(())
    }

    /// One pass from inside a script that has run for too long, while [`Gates::busy`](crate::engine::Gates) is set.
    /// Mail and timers wait, since they would see the script half done.
    pub fn serve_while_busy(&mut self) {
        let (suspended, out_of_memory) = (self.db.suspend(), self.gates.out_of_memory);
        if self.poll(Some(Duration::ZERO)).is_ok() {
            self.serve_ready();
            self.run_calls();
            self.end_pass();
        }
        self.db.resume(suspended);
        self.gates.out_of_memory = out_of_memory;
    }

    fn poll(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        let mut events = std::mem::replace(&mut self.clients.events, poll::Events::with_capacity(0));
        let polled = self.clients.poll.poll(&mut events, timeout);
        for event in events.iter() {
            match event.token {
                WAKER => {}
                Token(token @ FIRST_LISTENER..) => self.accept_all(token - FIRST_LISTENER),
                Token(token @ FIRST_DETACHED..) => {
                    hooks::socket_ready(self, token - FIRST_DETACHED, event.has_hung_up);
                }
                Token(index) => self.clients.note_event(index, event),
            }
        }
        self.clients.events = events;
        polled.or_else(|error| if error.kind() == io::ErrorKind::Interrupted { Ok(()) } else { Err(error) })
    }

    fn accept_all(&mut self, listener: usize) {
        self.read_clock();
        while let Some(mut accepted) = self.clients.listeners.accept(listener, &self.db.config) {
            if self.clients.len() < self.db.config.maxclients {
                self.stats.connections += 1;
                self.admit_connection(accepted);
            } else {
                self.stats.rejected_connections += 1;
                let _ = accepted.socket.write(TOO_MANY_CLIENTS);
            }
        }
    }

    fn admit_connection(&mut self, Accepted { socket, addr, local_addr, from_this_machine }: Accepted) {
        let id = ConnectionId { number: self.clients.last_number + 1, index: self.clients.places.vacant_key() };
        let interest = Interest::READABLE | Interest::WRITABLE;
        if let Err(error) = self.clients.poll.registry().register(&socket, Token(id.index), interest) {
            return tracing::warn!("cannot watch the connection from {addr}: {error}");
        }
        let mut connection = Connection::new(socket, Session::new(Kind::Client, id));
        let descriptor = connection.descriptor();
        let session = &mut connection.session;
        (session.addr, session.local_addr, session.descriptor) = (addr.into(), local_addr.into(), descriptor);
        (session.from_this_machine, session.opened_at, session.active_at) =
            (from_this_machine, self.clock.unix_ms(), self.clock.unix_ms());
        hooks::connected(self, session);
        self.clients.last_number = id.number;
        self.clients.places.insert(Place {
            number: id.number,
            connection: Some(Box::new(connection)),
            readable: false,
            hung_up: false,
            killed: false,
            in_ready: false,
            in_unsent: false,
            in_holding: false,
        });
    }

    fn serve_ready(&mut self) {
        for _ in 0..self.clients.ready.len() {
            // A pass inside a long script may have served some of them.
            let Some(index) = self.clients.ready.pop_front() else { break };
            self.serve(index);
        }
    }

    fn end_pass(&mut self) {
        let saw_data = std::mem::take(&mut self.clients.saw_data);
        hooks::before_replies(self, saw_data);
        self.hand_out_log();
        if self.clients.released != self.log.released() {
            self.clients.released = self.log.released();
            while let Some(index) = self.clients.holding.pop() {
                if self.clients.places.get_mut(index).is_some_and(|place| std::mem::take(&mut place.in_holding)) {
                    self.clients.mark_unsent(index);
                }
            }
        }
        let mut unsent = std::mem::take(&mut self.clients.unsent);
        unsent.drain(..).for_each(|index| self.flush(index));
        // What closing a connection has caused goes out in the next pass, after the log.
        unsent.append(&mut self.clients.unsent);
        self.clients.unsent = unsent;
    }

    fn flush(&mut self, index: usize) {
        let Some(place) = self.clients.places.get_mut(index) else { return };
        place.in_unsent = false;
        let Some(connection) = &mut place.connection else { return };
        let (was_backed_up, sent_before) = (connection.is_backed_up(), connection.output.sent_bytes());
        let is_alive = !place.killed && connection.flush(&self.log).is_ok();
        self.stats.output_bytes += connection.output.sent_bytes() - sent_before;
        if !is_alive || (connection.session.closing && connection.output.is_empty()) {
            return drop(self.close(index));
        }
        if connection.output.is_empty() {
            if was_backed_up {
                self.clients.mark_ready(index);
            }
            return;
        }
        if connection.exceeds(output_limit(&self.db.config, &connection.session), self.clock.unix_ms()) {
            let addr = connection.session.addr.escape_ascii();
            tracing::warn!("closing the client at {addr}: its unread output is above client-output-buffer-limit");
            return drop(self.close(index));
        }
        let has_room = was_backed_up && !connection.is_backed_up();
        if connection.is_holding() && !std::mem::replace(&mut place.in_holding, true) {
            self.clients.holding.push(index);
        }
        if has_room {
            self.clients.mark_ready(index);
        }
    }

    /// Closes another connection than the one whose request is running. What it waits for is dropped at once.
    pub fn kill(&mut self, id: ConnectionId) {
        self.clients.kill(id);
        self.end_deferred_of(id);
    }

    /// Takes a connection out of the loop for good.
    pub(super) fn close(&mut self, index: usize) -> Option<Box<Connection>> {
        let mut connection = self.clients.places.remove(index).connection?;
        let _ = self.clients.poll.registry().deregister(&connection.socket);
        hooks::disconnected(self, &mut connection.session);
        Some(connection)
    }

    /// Once a second: closes connections that are idle or over a soft limit, and frees idle buffers.
    pub(crate) fn tend_connections(&mut self) {
        let (now, timeout_ms) = (self.clock.unix_ms(), self.db.config.timeout as i64 * 1000);
        let mut to_flush = Vec::new();
        for (index, place) in &mut self.clients.places {
            let Some(connection) = &mut place.connection else { continue };
            let idle_ms = now - connection.session.active_at;
            place.killed |= timeout_ms > 0 && idle_ms > timeout_ms && connection.session.may_time_out();
            if place.killed || !connection.output.is_empty() {
                to_flush.push(index);
            } else if idle_ms > IDLE_MS {
                connection.input.release();
                connection.output.release();
            }
        }
        to_flush.into_iter().for_each(|index| self.clients.mark_unsent(index));
    }
}

impl Clients {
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

/// Replies are bounded by back-pressure. These limits are for pushes, which nobody asked for one by one.
fn output_limit(config: &crate::config::Config, session: &Session) -> OutputLimit {
    let limits = &config.client_output_buffer_limit;
    match session.kind {
        Kind::Client if session.subscriptions.is_empty() => limits.normal,
        Kind::Client => limits.pubsub,
        // A reply of the greatest size must fit beside the pushes.
        _ if !session.subscriptions.is_empty() && limits.replica.hard_bytes > 0 => OutputLimit {
            hard_bytes: limits.replica.hard_bytes.saturating_add(config.proto_max_bulk_len as u64),
            ..limits.replica
        },
        _ => OutputLimit::default(),
    }
}
