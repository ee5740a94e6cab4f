//! Accepting clients, and dealing them out to the workers.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use kiloslot_host::poll::Registry;
use tracing::warn;

use crate::ids::Source;
use crate::mail::Message;
use crate::net::{Accepted, Listener};
use crate::process::Process;
use crate::stats::{Counter, Recorder};

const ACCEPTS_PER_PASS: usize = 256;
/// For the coordinator, the listeners, metrics and logs.
const OWN_DESCRIPTORS: usize = 32;
const WORKER_DESCRIPTORS: usize = 4;
/// So many servers may be added while the proxy is full.
const SPARE_SERVERS: usize = 4;
const TOO_MANY: &[u8] = b"-ERR max number of clients reached\r\n";
const NO_DESCRIPTORS: &[u8] = b"-ERR max number of clients reached: the proxy has no file descriptors left\r\n";

/// Only the first worker's has listeners.
pub struct Acceptor {
    listeners: Vec<Listener>,
    process: Arc<Process>,
    stats: Recorder,
}

impl Acceptor {
    pub fn new(
        mut listeners: Vec<Listener>,
        registry: &Registry,
        process: Arc<Process>,
        stats: Recorder,
    ) -> io::Result<Self> {
        for (index, listener) in listeners.iter_mut().enumerate() {
            listener.register(registry, Source::Listener(index).token())?;
        }
        Ok(Self { listeners, process, stats })
    }

    pub fn listener_count(&self) -> usize {
        self.listeners.len()
    }

    pub fn close(&mut self) {
        self.listeners.clear();
    }

    /// Those whose turn falls on the first worker go to `adopt`, with their numbers. Says whether there may be more.
    pub fn accept(&mut self, index: usize, mut adopt: impl FnMut(Accepted, u64)) -> bool {
        let room = self.room_for_clients();
        for _ in 0..ACCEPTS_PER_PASS {
            let Some(listener) = self.listeners.get_mut(index) else { return false };
            match listener.accept() {
                Ok(accepted) if self.process.client_count() >= room => self.turn_away(accepted, NO_DESCRIPTORS),
                Ok(accepted) => self.deal(accepted, &mut adopt),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                    if !listener.turn_away(NO_DESCRIPTORS) {
                        return false;
                    }
                    self.stats.count(Counter::RejectedConnections, 1);
                }
                Err(error) => {
                    warn!("cannot accept a client: {error}");
                    return false;
                }
            }
        }
        true
    }

    /// How many clients leave enough descriptors for links, which open when they are first needed.
    fn room_for_clients(&self) -> usize {
        let (view, limit) = (self.process.view(), kiloslot_host::process::descriptor_limit());
        let servers: usize = view.topology.groups.values().map(|group| group.servers.len()).sum();
        let kept =
            OWN_DESCRIPTORS + self.process.workers.count() * (WORKER_DESCRIPTORS + 2 * (servers + SPARE_SERVERS));
        // A limit too low for all links still admits some, since most links may never be needed.
        limit.saturating_sub(kept).max(limit / 4)
    }

    fn turn_away(&self, accepted: Accepted, error: &[u8]) {
        self.stats.count(Counter::RejectedConnections, 1);
        accepted.turn_away(error);
    }

    fn deal(&self, accepted: Accepted, adopt: impl FnOnce(Accepted, u64)) {
        if self.process.client_count() >= self.process.view().limits.maxclients {
            return self.turn_away(accepted, TOO_MANY);
        }
        self.stats.count(Counter::Connections, 1);
        let number = self.process.add_client();
        match self.process.worker_of(number) {
            0 => adopt(accepted, number),
            worker => self.process.workers.post(worker, Message::Adopt(accepted, number)),
        }
    }
}
