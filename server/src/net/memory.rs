//! `maxmemory-clients`: closing the clients with the biggest buffers.
//!
//! Links and replicas are never closed for it. Their clients are the proxies', which apply the limit themselves.

use kiloslot_proto::client::memory::{choose_victims, limit};

use super::Connection;
use kiloslot_data::config::Config;
use kiloslot_engine::ids::ConnectionId;
use kiloslot_engine::session::Kind;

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

    /// Measures all the connections, if they may have passed the limit, and chooses those to close.
    #[inline]
    pub fn victims<'a>(
        &mut self,
        connections: impl Iterator<Item = &'a mut Connection>,
        config: &Config,
    ) -> Vec<ConnectionId> {
        let Some(limit) = self.due(config) else { return Vec::new() };
        let measure = |connection: &'a mut Connection| {
            let bytes = evictable_bytes(connection);
            connection.counted.update(bytes);
            (bytes > 0).then(|| (bytes, (connection.session.connection, connection.session.addr.clone())))
        };
        let mut clients = Vec::from_iter(connections.filter_map(measure));
        self.bound = choose_victims(&mut clients, limit);
        for (bytes, (_, addr)) in &clients {
            tracing::warn!("closing the client at {}: its {bytes} bytes pass maxmemory-clients", addr.escape_ascii());
        }
        clients.into_iter().map(|(_, (id, _))| id).collect()
    }

    /// The limit, if the clients may have passed it.
    #[inline]
    fn due(&mut self, config: &Config) -> Option<usize> {
        let before = std::mem::replace(&mut self.limit, limit(config.client_memory_bytes()));
        self.limit.filter(|&limit| self.bound > limit || before.is_none())
    }
}

fn evictable_bytes(Connection { session, input, output, .. }: &Connection) -> usize {
    let bytes = input.len() + output.len() + session.multi.block().map_or(0, |block| block.bytes());
    if session.kind == Kind::Client && !session.no_evict { bytes } else { 0 }
}
