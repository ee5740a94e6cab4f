//! A worker's share of INFO.

use super::passes::Worker;
use crate::clients::Client;
use crate::figures::Figures;

impl Worker {
    pub(super) fn figures(&self) -> Figures {
        let (mut figures, connected) = (Figures::default(), self.clients.iter().filter(|client| client.is_connected()));
        let counts = [
            ("connected_clients", connected.clone().count()),
            ("blocked_clients", connected.clone().filter(|client| self.tasks.is_blocked(client.id())).count()),
            ("pubsub_clients", connected.clone().filter(|client| client.session.topics.is_subscribed()).count()),
            ("clients_in_timeout_table", connected.clone().filter(|it| self.tasks.waits_with_timeout(it.id())).count()),
            ("watching_clients", connected.clone().filter(|client| !client.session.watches.is_empty()).count()),
        ];
        counts
            .into_iter()
            .chain(self.pushes.tracking().counts())
            .for_each(|(name, count)| figures.count(name, count as u64));
        let largest = |size: fn(&Client) -> usize| connected.clone().map(size).max().unwrap_or(0) as u64;
        figures.raise("client_recent_max_input_buffer", largest(Client::backlog_bytes));
        figures.raise("client_recent_max_output_buffer", largest(Client::unread_bytes));
        self.stats.add_to(&mut figures);
        figures
    }
}
