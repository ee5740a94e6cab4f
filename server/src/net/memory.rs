//! `maxmemory-clients`: closing the clients with the biggest buffers.
//!
//! Links and replicas are never closed for it. Their clients are the proxies', which apply the limit themselves.

use kiloslot_proto::client::memory::{choose_victims, limit};

use super::Connection;
use crate::config::Config;
use crate::engine::{Engine, Kind};

#[derive(Default)]
pub(super) struct ClientMemory {
    /// The limit at the last measurement of all clients.
    limit: Option<usize>,
    /// They hold no more than this.
    bound: usize,
}

impl ClientMemory {
    /// Called when a connection has been read or written.
    #[inline]
    pub fn note(&mut self, connection: &mut Connection) {
        if self.limit.is_some() {
            self.bound += connection.counted.update(evictable_bytes(connection));
        }
    }

    /// The limit, if the clients may have passed it.
    #[inline]
    fn due(&mut self, config: &Config) -> Option<usize> {
        let before = std::mem::replace(&mut self.limit, limit(config.client_memory_bytes()));
        self.limit.filter(|&limit| self.bound > limit || before.is_none())
    }
}

fn evictable_bytes(Connection { session, input, output, .. }: &Connection) -> usize {
    let bytes = input.len() + output.len() + session.multi.as_ref().map_or(0, |block| block.bytes);
    if session.kind == Kind::Client && !session.no_evict { bytes } else { 0 }
}

impl Engine {
    /// Called at the end of a pass, when all that can be sent has been.
    #[inline]
    pub(super) fn evict_clients(&mut self) {
        let Some(limit) = self.clients.memory.due(&self.db.config) else { return };
        let mut clients = Vec::new();
        for (_, place) in self.clients.places.iter_mut().filter(|(_, place)| !place.killed) {
            let Some(connection) = &mut place.connection else { continue };
            let bytes = evictable_bytes(connection);
            connection.counted.update(bytes);
            clients
                .extend((bytes > 0).then(|| (bytes, (connection.session.connection, connection.session.addr.clone()))));
        }
        self.clients.memory.bound = choose_victims(&mut clients, limit);
        for (bytes, (id, addr)) in clients {
            tracing::warn!("closing the client at {}: its {bytes} bytes pass maxmemory-clients", addr.escape_ascii());
            self.stats.evicted_clients += 1;
            self.kill(id);
        }
    }
}
