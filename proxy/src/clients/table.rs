//! All of a worker's clients: who gets a turn, and when each is written, with as few system calls as latency allows.

use std::collections::VecDeque;
use std::io;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use kiloslot_host::poll::Registry;
use kiloslot_tls::Tls;
use slab::Slab;

use super::client::{Client, Intake, UNREAD_BYTES};
use crate::clock::{Clock, MILLISECOND, Micros, SECOND};
use crate::config::Config;
use crate::ids::{ClientId, ClientRef, Source};
use crate::net::{self, Accepted};
use crate::session::Session;
use crate::stats::{Counter, Recorder};

/// A batch's replies come from several groups at different moments. The first wait so long for the rest, so that
/// one write carries them all.
const LINGER: Micros = 2 * MILLISECOND;
const LINGER_BYTES: usize = 32 * 1024;

pub struct Clients {
    all: Slab<Client>,
    /// Those that get a turn before this pass ends.
    awake: VecDeque<ClientId>,
    /// Those that have had one, and so may have output to write or a connection to close.
    unflushed: VecDeque<ClientId>,
    /// Those whose first replies wait for the rest of their batch, and until when.
    lingering: VecDeque<(Micros, ClientId)>,
    registry: Registry,
    tls: Option<Arc<Tls>>,
    most_push_bytes: usize,
    clock: Clock,
    stats: Recorder,
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        &self.all[id]
    }
}

/// Whoever gives a client output or closes it, outside its turn, must [wake](Clients::wake) it.
impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        &mut self.all[id]
    }
}

impl Clients {
    pub fn new(registry: Registry, config: &Config, tls: &Arc<Tls>, clock: Clock, stats: Recorder) -> Self {
        let (all, awake, unflushed, lingering) = Default::default();
        let (tls, most_push_bytes) = (config.tls.clients.then(|| tls.clone()), config.subscriber_buffer_limit);
        Self { all, awake, unflushed, lingering, registry, tls, most_push_bytes, clock, stats }
    }

    pub fn add(&mut self, Accepted { mut socket, peer }: Accepted, number: u64) -> io::Result<&mut Client> {
        if let Some(tls) = &self.tls {
            socket = socket.secured(|stream| tls.accept(stream))?;
        }
        let (place, session) = (self.all.vacant_entry(), Session::new(number, peer));
        let (id, now) = (place.key(), self.clock.now());
        let socket = net::register(socket, &self.registry, Source::Client(id).token())?;
        Ok(place.insert(Client::new(id, socket, session, self.most_push_bytes, now)))
    }

    pub fn set_push_limit(&mut self, bytes: usize) {
        if std::mem::replace(&mut self.most_push_bytes, bytes) != bytes {
            self.iter_mut().for_each(|client| client.output.most_push_bytes = bytes);
        }
    }

    /// Whoever is in this place now.
    pub fn at(&self, id: ClientId) -> Option<&Client> {
        self.all.get(id)
    }

    pub fn remove(&mut self, id: ClientId) -> Client {
        self.all.remove(id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Client> + Clone {
        self.all.iter().map(|(_, client)| client)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Client> {
        self.all.iter_mut().map(|(_, client)| client)
    }

    /// Those that may still send requests.
    pub fn open(&self) -> impl Iterator<Item = &Client> {
        self.iter().filter(|client| client.intake() != Intake::Closed)
    }

    /// It may have left.
    pub fn get(&mut self, client: ClientRef) -> Option<&mut Client> {
        self.all.get_mut(client.id).filter(|it| it.session.number() == client.number)
    }

    /// Gives the client a turn before this pass ends. It may have left since the caller learnt of it.
    #[inline]
    pub fn wake(&mut self, id: ClientId) {
        if self.all.get_mut(id).is_some_and(|client| !std::mem::replace(&mut client.is_awake, true)) {
            self.awake.push_back(id);
        }
    }

    pub fn wake_all(&mut self) {
        Vec::from_iter(self.iter().map(Client::id)).into_iter().for_each(|id| self.wake(id));
    }

    /// Has each socket read once more, in case a request is on its way.
    pub fn read_all(&mut self) {
        self.iter_mut().for_each(|client| client.input.is_readable = true);
        self.wake_all();
    }

    pub fn disconnect(&mut self, id: ClientId) {
        self.all[id].disconnect();
        self.wake(id);
    }

    #[inline]
    pub fn note_event(&mut self, id: ClientId, readable: bool, writable: bool, hung_up: bool) {
        let Some(client) = self.all.get_mut(id) else { return };
        client.input.is_readable |= readable | hung_up;
        client.input.hung_up |= hung_up;
        client.output.socket_is_full &= !(writable | hung_up);
    }

    #[inline]
    pub fn has_awake(&self) -> bool {
        !self.awake.is_empty()
    }

    /// The next client whose turn it is. It is written at the end of the pass.
    #[inline]
    pub fn next_turn(&mut self) -> Option<ClientId> {
        let id = self.awake.pop_front()?;
        let client = &mut self.all[id];
        client.is_awake = false;
        if !std::mem::replace(&mut client.is_unflushed, true) {
            self.unflushed.push_back(id);
        }
        Some(id)
    }

    pub fn next_linger_end(&mut self) -> Option<Micros> {
        while let Some(&(until, id)) = self.lingering.front() {
            if self.all.get(id).is_some_and(|client| client.output.linger_until == Some(until)) {
                return Some(until);
            }
            self.lingering.pop_front();
        }
        None
    }

    /// Writes those whose first replies have waited long enough.
    pub fn flush_lingering(&mut self) {
        while self.next_linger_end().is_some_and(|until| until <= self.clock.now())
            && let Some((_, id)) = self.lingering.pop_front()
        {
            self.write(id, false);
        }
    }

    /// Writes the next client that has had a turn, and gives it with whether it is done and may be removed.
    #[inline]
    pub fn flush_next(&mut self, is_settled: impl FnOnce(ClientId) -> bool) -> Option<(ClientId, bool)> {
        let id = self.unflushed.pop_front()?;
        let is_settled = is_settled(id);
        self.write(id, !is_settled);
        let client = &mut self.all[id];
        client.is_unflushed = false;
        Some((id, client.intake() == Intake::Closed && is_settled && client.unread_bytes() == 0 && !client.is_awake))
    }

    fn write(&mut self, id: ClientId, may_linger: bool) {
        let Client { socket, input, output, session, .. } = &mut self.all[id];
        let waiting = output.queue.len();
        if waiting == 0 || output.socket_is_full {
            output.linger_until = None;
            return;
        }
        if may_linger && !output.is_urgent && waiting < LINGER_BYTES {
            if output.linger_until.is_none() {
                output.linger_until = Some(self.clock.now() + LINGER);
                self.lingering.push_back((self.clock.now() + LINGER, id));
            }
            return;
        }
        (output.is_urgent, output.linger_until) = (false, None);
        match socket.as_mut().map(|socket| output.queue.write_to(socket)) {
            Some(Ok(emptied)) => {
                output.socket_is_full = !emptied;
                self.stats.count(Counter::OutputBytes, waiting - output.queue.len());
                self.stats.count(Counter::Writes, 1);
                session.usage.output_bytes += (waiting - output.queue.len()) as u64;
            }
            // What it sent before it left may still be unread, and must run all the same.
            Some(Err(_)) => (output.queue, input.is_readable, input.hung_up) = (Default::default(), true, true),
            None => output.queue = Default::default(),
        }
        // Either may let it go on: there is room for more replies, or reason to read without forwarding.
        let was_held_back = waiting >= UNREAD_BYTES && output.queue.len() < UNREAD_BYTES;
        if was_held_back || (input.is_readable && input.intake == Intake::Open) {
            self.wake(id);
        }
    }

    /// Gives back the buffers of clients that have gone quiet, and applies `timeout`. `release` is called for each
    /// such client, and says whether all its requests are answered.
    pub fn sweep(&mut self, timeout_seconds: u64, mut release: impl FnMut(ClientId) -> bool) {
        let mut expired = Vec::new();
        for (id, client) in &mut self.all {
            let idle_seconds = (self.clock.now() - client.active_at) / SECOND;
            if idle_seconds == 0 || !release(id) {
                continue;
            }
            client.release();
            let listens = client.session.topics.is_subscribed() || client.session.topics.is_monitor();
            if (1..idle_seconds).contains(&timeout_seconds) && !listens && client.unread_bytes() == 0 {
                expired.push(id);
            }
        }
        expired.into_iter().for_each(|id| self.disconnect(id));
    }
}
