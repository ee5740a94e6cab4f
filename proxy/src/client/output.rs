//! Writing to clients, with as few system calls as their latency allows.

use bytes::Bytes;
use kiloslot_proto::client::memory;
use kiloslot_proto::resp::{Protocol, Reply};
use tracing::warn;

use super::input::UNREAD_BYTES;
use super::{Client, ClientId, ClientMemory, Intake};
use crate::worker::{MILLISECOND, Micros, Worker};

/// A batch's replies come from several groups at different moments. The first wait so long for the rest, so that
/// one write carries them all.
const LINGER: Micros = 2 * MILLISECOND;
const LINGER_BYTES: usize = 32 * 1024;

impl Client {
    pub fn reply(&mut self) -> Reply<'_> {
        Reply::queued(&mut self.output, self.session.protocol)
    }
}

impl Worker {
    /// Sends a RESP3 push, which a RESP2 client gets as an array.
    pub fn push(&mut self, id: ClientId, push: &Bytes) {
        let kind = if self.clients[id].session.protocol == Protocol::Resp3 { b">" } else { b"*" };
        self.send_unasked(id, kind, push.slice(1..));
    }

    /// Sends what answers no request. Nothing can slow its source, so a client that falls far behind is dropped.
    pub fn send_unasked(&mut self, id: ClientId, head: &[u8], rest: Bytes) {
        let client = &mut self.clients[id];
        let output = client.deferred_pushes.as_mut().unwrap_or(&mut client.output);
        if output.len() > self.shared.config.subscriber_buffer_limit {
            if client.socket.is_some() {
                warn!("closing client {}: its unread messages passed subscriber-buffer-limit", client.address());
            }
            return self.disconnect(id);
        }
        output.extend(head);
        output.push(rest);
        client.urgent = true;
        self.touch(id);
    }

    pub fn flush_clients(&mut self) {
        while let Some(until) = self.next_linger_end()
            && until <= self.now
            && let Some((_, id)) = self.lingering.pop_front()
        {
            self.clients[id].urgent = true;
            self.flush_client(id);
        }
        let mut unflushed = std::mem::take(&mut self.unflushed_clients);
        for id in unflushed.drain(..) {
            self.clients[id].is_unflushed = false;
            self.flush_client(id);
            let client = &mut self.clients[id];
            if let Some(limit) = memory::limit(self.view.limits.client_memory_bytes) {
                ClientMemory::note(&self.shared, client, limit);
            }
            if client.intake == Intake::Closed && client.is_settled() && client.output.is_empty() && !client.is_touched
            {
                self.remove_client(id);
            }
        }
        self.unflushed_clients = unflushed;
    }

    pub fn next_linger_end(&mut self) -> Option<Micros> {
        while let Some(&(until, id)) = self.lingering.front() {
            if self.clients.get(id).is_some_and(|client| client.linger_until == Some(until)) {
                return Some(until);
            }
            self.lingering.pop_front();
        }
        None
    }

    fn flush_client(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        let waiting = client.output.len();
        if waiting == 0 || client.socket_is_full {
            client.linger_until = None;
            return;
        }
        if !client.urgent && !client.is_settled() && waiting < LINGER_BYTES {
            if client.linger_until.is_none() {
                client.linger_until = Some(self.now + LINGER);
                self.lingering.push_back((self.now + LINGER, id));
            }
            return;
        }
        (client.urgent, client.linger_until) = (false, None);
        match client.socket.as_mut().map(|socket| client.output.write_to(socket)) {
            Some(Ok(emptied)) => {
                client.socket_is_full = !emptied;
                self.stats.output_bytes += (waiting - client.output.len()) as u64;
            }
            // What it sent before it left may still be unread, and must run all the same.
            Some(Err(_)) => (client.output, client.readable, client.hung_up) = (Default::default(), true, true),
            None => client.output = Default::default(),
        }
        // Either may let it go on: there is room for more replies, or reason to read without forwarding.
        let was_held_back = waiting >= UNREAD_BYTES && client.output.len() < UNREAD_BYTES;
        if was_held_back || (client.readable && client.intake == Intake::Open) {
            self.touch(id);
        }
    }
}
