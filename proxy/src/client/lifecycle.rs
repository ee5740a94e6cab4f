//! How clients come and go.

use std::io::ErrorKind;
use std::sync::atomic::Ordering::Relaxed;

use tracing::warn;

use super::{Client, ClientId, Intake, Session};
use crate::net::{self, Accepted};
use crate::pipeline::Pipeline;
use crate::shared::Shared;
use crate::worker::{SECOND, Source, Worker};

const ACCEPTS_PER_PASS: usize = 256;
const TOO_MANY: &[u8] = b"-ERR max number of clients reached\r\n";
const NO_DESCRIPTORS: &[u8] = b"-ERR max number of clients reached: the proxy has no file descriptors left\r\n";

impl Worker {
    pub fn accept(&mut self, index: usize) {
        for _ in 0..ACCEPTS_PER_PASS {
            let Some(listener) = self.listeners.get_mut(index) else { return };
            match listener.accept() {
                Ok(accepted) => self.deal(accepted),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                    if !listener.turn_away(NO_DESCRIPTORS) {
                        return;
                    }
                    self.stats.rejected_connections += 1;
                }
                Err(error) => return warn!("cannot accept a client: {error}"),
            }
        }
        self.unfinished.push(Source::Listener(index));
    }

    /// Gives a new client to the next worker in turn.
    fn deal(&mut self, accepted: Accepted) {
        if self.shared.clients.load(Relaxed) >= self.view.limits.maxclients {
            self.stats.rejected_connections += 1;
            return accepted.turn_away(TOO_MANY);
        }
        self.stats.connections += 1;
        self.shared.clients.fetch_add(1, Relaxed);
        let number = self.shared.last_client_id.fetch_add(1, Relaxed) + 1;
        match number as usize % self.shared.workers.len() {
            turn if turn == self.index => self.adopt(accepted, number),
            turn => self.shared.workers[turn].post(move |worker| worker.adopt(accepted, number)),
        }
    }

    fn adopt(&mut self, Accepted { socket, peer }: Accepted, number: u64) {
        let Shared { config, tls, .. } = &*self.shared;
        let token = Source::Client(self.clients.vacant_key()).token();
        let socket = if config.tls.clients { socket.secured(|stream| tls.accept(stream)) } else { Ok(socket) };
        let socket = match socket.and_then(|socket| net::register(socket, &self.registry, token)) {
            Ok(socket) => socket,
            Err(error) => {
                self.shared.clients.fetch_sub(1, Relaxed);
                return warn!("cannot take a client: {error}");
            }
        };
        let id = self.clients.insert(Client {
            socket: Some(socket),
            peer,
            session: Session::new(number),
            connected_at: self.now,
            active_at: self.now,
            input: Default::default(),
            scanner: Default::default(),
            parked: None,
            intake: Intake::Open,
            readable: false,
            hung_up: false,
            pipeline: Pipeline::new(self.shared.config.max_in_flight),
            errand: None,
            output: Default::default(),
            deferred_pushes: None,
            urgent: false,
            counted: Default::default(),
            linger_until: None,
            socket_is_full: false,
            is_touched: false,
            is_unflushed: false,
        });
        self.log_out(id);
    }

    /// Takes no more requests from the client, and closes its connection once the replies that are due have left.
    pub fn close_intake(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        (client.intake, client.parked, client.input) = (Intake::Closed, None, Default::default());
        // Nobody is left to hear that the wait was cut short, or it would be taken for a timeout.
        if let Some(errand) = client.errand.as_mut().and_then(|errand| errand.blocking.as_mut()) {
            errand.is_abandoned = true;
        }
    }

    /// Closes the connection now.
    pub fn disconnect(&mut self, id: ClientId) {
        self.close_intake(id);
        let client = &mut self.clients[id];
        (client.socket, client.output, client.socket_is_full) = (None, Default::default(), false);
        self.touch(id);
    }

    pub(super) fn remove_client(&mut self, id: ClientId) {
        self.forget_session(id);
        self.clients.remove(id);
        self.shared.clients.fetch_sub(1, Relaxed);
    }

    /// Gives back the buffers of clients that have gone quiet, and applies `timeout`.
    pub fn sweep_clients(&mut self) {
        let mut expired = Vec::new();
        for (id, client) in &mut self.clients {
            let idle_seconds = (self.now - client.active_at) / SECOND;
            if idle_seconds == 0 || !client.is_settled() {
                continue;
            }
            client.output.release();
            client.pipeline.release();
            if client.input.is_empty() {
                client.input.release();
            }
            let listens = client.session.is_subscribed() || client.session.is_monitor();
            if (1..idle_seconds).contains(&self.view.limits.idle_seconds) && !listens && client.output.is_empty() {
                expired.push(id);
            }
        }
        expired.into_iter().for_each(|id| self.disconnect(id));
        // An accept that failed for want of memory or descriptors brings no new event.
        (0..self.listeners.len()).for_each(|index| self.accept(index));
    }
}
