//! The end of a pass: writing what may leave, and closing the connections that are over.

use kiloslot_data::config::{Config, OutputLimit};
use kiloslot_engine::ids::ConnectionId;
use kiloslot_engine::session::{Kind, Session};
use kiloslot_engine::shard::Shard;

use super::{Clients, Connection};

/// A connection that has been silent for this long gives its buffers back.
const IDLE_MS: i64 = 2000;

impl Clients {
    /// Whether any reply since the last call reflects the data.
    #[inline]
    pub fn take_saw_data(&mut self) -> bool {
        std::mem::take(&mut self.saw_data)
    }

    /// Writes all that does not wait for the log. Gives the connections that have ended.
    #[inline]
    #[expect(clippy::vec_box, reason = "they are boxed already")]
    pub fn flush(&mut self, shard: &Shard) -> Vec<Box<Connection>> {
        if std::mem::replace(&mut self.released, shard.log().released()) != self.released {
            while let Some(index) = self.holding.pop() {
                if self.places.get_mut(index).is_some_and(|place| std::mem::take(&mut place.in_holding)) {
                    self.mark_unsent(index);
                }
            }
        }
        let mut unsent = std::mem::take(&mut self.unsent);
        let ended = unsent.drain(..).filter_map(|index| self.flush_one(index, shard)).collect();
        self.unsent = unsent;
        ended
    }

    /// Gives the connection if it has ended.
    fn flush_one(&mut self, index: usize, shard: &Shard) -> Option<Box<Connection>> {
        let place = self.places.get_mut(index)?;
        place.in_unsent = false;
        let connection = place.connection.as_mut()?;
        let (was_backed_up, sent_before) = (connection.is_backed_up(), connection.output.sent_bytes());
        let is_alive = !place.killed && connection.flush(shard.log()).is_ok();
        let sent = connection.output.sent_bytes() - sent_before;
        self.traffic.output_bytes += sent;
        self.traffic.writes += u64::from(sent > 0);
        connection.session.usage.output_bytes += sent;
        self.memory.note(connection);
        if !is_alive || (connection.session.closing && connection.output.is_empty()) {
            return self.close(index);
        }
        if connection.output.is_empty() {
            if was_backed_up {
                self.mark_ready(index);
            }
            return None;
        }
        if connection.exceeds(output_limit(shard.config(), &connection.session), shard.clock().unix_ms()) {
            let addr = connection.session.addr.escape_ascii();
            tracing::warn!("closing the client at {addr}: its unread output is above client-output-buffer-limit");
            return self.close(index);
        }
        let has_room = was_backed_up && !connection.is_backed_up();
        if connection.is_holding() && !std::mem::replace(&mut place.in_holding, true) {
            self.holding.push(index);
        }
        if has_room {
            self.mark_ready(index);
        }
        None
    }

    /// Takes a connection out of the loop for good.
    pub(super) fn close(&mut self, index: usize) -> Option<Box<Connection>> {
        self.places
            .remove(index)
            .connection
            .inspect(|connection| _ = self.poll.registry().deregister(&connection.socket))
    }

    /// The clients that must go for `maxmemory-clients`. Ask when all that can be sent has been.
    #[inline]
    pub fn over_memory_limit(&mut self, config: &Config) -> Vec<ConnectionId> {
        let places = self.places.iter_mut().filter(|(_, place)| !place.killed);
        let victims = self.memory.victims(places.filter_map(|(_, place)| place.connection.as_deref_mut()), config);
        self.traffic.evicted_clients += victims.len() as u64;
        victims
    }

    /// Once a second: closes connections that are idle or over a soft limit, and frees idle buffers.
    pub fn tend(&mut self, shard: &Shard) {
        let (now, timeout_ms) = (shard.clock().unix_ms(), shard.config().timeout as i64 * 1000);
        let mut to_flush = Vec::new();
        for (index, place) in &mut self.places {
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
        to_flush.into_iter().for_each(|index| self.mark_unsent(index));
    }
}

/// Replies are bounded by back-pressure. These limits are for pushes, which nobody asked for one by one.
fn output_limit(config: &Config, session: &Session) -> OutputLimit {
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
