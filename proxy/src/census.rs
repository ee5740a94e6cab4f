//! What each of a worker's clients has done lately. Nothing is kept for that unless a dashboard has just asked.

use std::collections::BTreeMap;

use kiloslot_proto::census::{self, Clients as Row, LONGEST_NAME_BYTES, MOST_ROWS, Query, Traffic};
use kiloslot_proto::client::Usage;
use kiloslot_proto::printable::escape_start;

use crate::clients::{Client, Clients};
use crate::clock::{Micros, SECOND};

/// Rates are measured over no less than the first, and no more than twice the second.
pub const SHORTEST_SPAN: Micros = SECOND;
const INTEREST_LASTS: Micros = 5 * SECOND;

#[derive(Default)]
pub struct Census {
    /// None, or up to two, the older first.
    marks: Vec<Mark>,
}

/// The clients' totals at one moment.
struct Mark {
    at: Micros,
    totals: BTreeMap<u64, Usage>,
    /// What those that have left since then did after it, by name, user, library and host. An application that connects
    /// for each request would not show otherwise.
    departed: BTreeMap<[Option<String>; 4], Traffic>,
}

impl Census {
    /// Gives nothing until it has watched for [`SHORTEST_SPAN`].
    pub fn take(
        &mut self,
        query: &Query,
        clients: &Clients,
        is_slowed: impl Fn(&Client) -> bool,
        now: Micros,
    ) -> Option<census::Census> {
        if self.marks.last().is_none_or(|newest| now - newest.at >= SHORTEST_SPAN) {
            let totals = clients.iter().map(|client| (client.session.number(), client.session.usage)).collect();
            self.marks.push(Mark { at: now, totals, departed: BTreeMap::new() });
            self.marks.drain(..self.marks.len().saturating_sub(2));
        }
        let [mark, _] = &self.marks[..] else { return None };
        let per_second = |traffic: Traffic| traffic.times(SECOND as f64 / (now - mark.at) as f64);
        let open = clients.iter().filter(|client| client.is_connected()).map(|client| Row {
            slowed: is_slowed(client).into(),
            per_second: per_second(mark.growth_of(client)),
            ..describe(client)
        });
        let departed = mark.departed.iter().map(|(key, traffic)| {
            let [name, user, library, host] = key.clone();
            Row { name, user, library, host, per_second: per_second(*traffic), ..Row::default() }
        });
        let mut connections = 0;
        let rows = open.chain(departed).filter(|row| query.matches(row));
        let clients = query.summarize(rows.inspect(|row| connections += row.connections));
        Some(census::Census { clients, connections })
    }

    pub fn note_departure(&mut self, client: &Client) {
        for mark in &mut self.marks {
            let (Row { name, user, library, host, .. }, growth) = (describe(client), mark.growth_of(client));
            let key = Some([name, user, library, host]);
            let key = key.filter(|key| mark.departed.len() < MOST_ROWS || mark.departed.contains_key(key));
            if growth.requests > 0.0 {
                mark.departed.entry(key.unwrap_or_default()).or_default().add(&growth);
            }
        }
    }

    pub fn sweep(&mut self, now: Micros) {
        if self.marks.last().is_some_and(|newest| now - newest.at > INTEREST_LASTS) {
            self.marks = Vec::new();
        }
    }
}

impl Mark {
    fn growth_of(&self, client: &Client) -> Traffic {
        between(self.totals.get(&client.session.number()).copied().unwrap_or_default(), client.session.usage)
    }
}

fn between(before: Usage, after: Usage) -> Traffic {
    Traffic {
        requests: (after.commands - before.commands) as f64,
        errors: (after.errors - before.errors) as f64,
        input_bytes: (after.input_bytes - before.input_bytes) as f64,
        output_bytes: (after.output_bytes - before.output_bytes) as f64,
    }
}

/// All of its row but the rates.
pub fn describe(client: &Client) -> Row {
    let (session, text) = (&client.session, |bytes: &[u8]| escape_start(bytes, LONGEST_NAME_BYTES));
    Row {
        id: Some(session.number()),
        name: Some(text(session.name())),
        user: Some(text(session.login().name().as_bytes())),
        library: Some(format!("{} {}", text(&session.library_name), text(&session.library_version)).trim().into()),
        host: Some(session.peer().map_or("unix".into(), |peer| peer.ip().to_string())),
        addr: Some(session.address()),
        last_command: Some(session.last_command.map_or("", |command| command.name).into()),
        connections: 1,
        buffered_bytes: client.unread_bytes() as u64,
        total: between(Usage::default(), client.session.usage),
        ..Row::default()
    }
}
