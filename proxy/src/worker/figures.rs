//! A worker's share of INFO.

use super::passes::Worker;
use crate::figures::Figures;

impl Worker {
    pub(super) fn figures(&self) -> Figures {
        let (mut figures, connected) = (Figures::default(), self.clients.iter().filter(|client| client.is_connected()));
        let counts = [
            ("connected_clients", connected.clone().count()),
            ("blocked_clients", connected.clone().filter(|client| self.tasks.is_blocked(client.id())).count()),
            ("pubsub_clients", connected.clone().filter(|client| client.session.topics.is_subscribed()).count()),
        ];
        counts.into_iter().for_each(|(name, count)| figures.count(name, count as u64));
        figures
    }
}
