//! The clients of a proxy and what they do, as it tells dashboards.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const MOST_ROWS: usize = 1000;
/// Names of clients and libraries are cut to this.
pub const LONGEST_NAME_BYTES: usize = 128;

/// What the connections of one row have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Grouping {
    #[default]
    Connection,
    Name,
    User,
    Library,
    /// The client's host, without the port.
    Address,
}

/// The figure whose highest comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Ranking {
    #[default]
    Requests,
    Bytes,
    Errors,
    Buffered,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Query {
    pub by: Grouping,
    pub sort: Ranking,
    /// Only the connections with this text in their name, user, library or address.
    pub filter: String,
    /// By default 100, and at most 1,000.
    pub limit: Option<usize>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Census {
    pub clients: Vec<Clients>,
    /// How many connections match, whether or not the rows reach that far.
    pub connections: u64,
}

/// One connection, or several. A field in which they differ is `null`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Clients {
    /// What CLIENT ID says, if the row is one open connection.
    pub id: Option<u64>,
    pub name: Option<String>,
    pub user: Option<String>,
    /// Its name and version, from CLIENT SETINFO.
    pub library: Option<String>,
    pub host: Option<String>,
    /// With the port.
    pub addr: Option<String>,
    pub proxy: Option<String>,
    pub last_command: Option<String>,
    /// Those that are open. One that has closed in the last few seconds counts only for the rates.
    pub connections: u64,
    /// How many of them wait for their user's rate limit.
    pub slowed: u64,
    /// Replies that the clients have not read yet.
    pub buffered_bytes: u64,
    /// Since they connected.
    pub total: Traffic,
    /// Over the last few seconds.
    pub per_second: Traffic,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Traffic {
    pub requests: f64,
    pub errors: f64,
    pub input_bytes: f64,
    pub output_bytes: f64,
}

impl Traffic {
    pub fn times(self, factor: f64) -> Self {
        let [requests, errors, input_bytes, output_bytes] =
            [self.requests, self.errors, self.input_bytes, self.output_bytes].map(|it| it * factor);
        Self { requests, errors, input_bytes, output_bytes }
    }

    pub fn add(&mut self, other: &Self) {
        self.requests += other.requests;
        self.errors += other.errors;
        self.input_bytes += other.input_bytes;
        self.output_bytes += other.output_bytes;
    }
}

impl Clients {
    pub fn add(&mut self, other: &Self) {
        for (ours, theirs) in [
            (&mut self.name, &other.name),
            (&mut self.user, &other.user),
            (&mut self.library, &other.library),
            (&mut self.host, &other.host),
            (&mut self.addr, &other.addr),
            (&mut self.proxy, &other.proxy),
            (&mut self.last_command, &other.last_command),
        ] {
            ours.take_if(|ours| Some(&*ours) != theirs.as_ref());
        }
        self.id = None;
        self.connections += other.connections;
        self.slowed += other.slowed;
        self.buffered_bytes += other.buffered_bytes;
        self.total.add(&other.total);
        self.per_second.add(&other.per_second);
    }
}

impl Query {
    pub fn matches(&self, clients: &Clients) -> bool {
        let wanted = self.filter.trim().to_lowercase();
        let fields = [&clients.name, &clients.user, &clients.library, &clients.host, &clients.addr];
        wanted.is_empty() || fields.into_iter().flatten().any(|field| field.to_lowercase().contains(&wanted))
    }

    /// Joins the rows that belong together, and keeps the first in its order. It takes its own results too.
    pub fn summarize(&self, rows: impl IntoIterator<Item = Clients>) -> Vec<Clients> {
        let (mut kept, mut groups) = (Vec::new(), BTreeMap::<Option<String>, Clients>::new());
        for row in rows {
            let key = match self.by {
                Grouping::Connection => {
                    kept.push(row);
                    continue;
                }
                Grouping::Name => row.name.clone(),
                Grouping::User => row.user.clone(),
                Grouping::Library => row.library.clone(),
                Grouping::Address => row.host.clone(),
            };
            groups.entry(key).and_modify(|group| group.add(&row)).or_insert(row);
        }
        kept.extend(groups.into_values());
        let figure = |traffic: &Traffic| match self.sort {
            Ranking::Requests | Ranking::Buffered => traffic.requests,
            Ranking::Bytes => traffic.input_bytes + traffic.output_bytes,
            Ranking::Errors => traffic.errors,
        };
        let rank = |row: &Clients| {
            let buffered = if self.sort == Ranking::Buffered { row.buffered_bytes } else { 0 };
            // Floats that are not negative have the order of their bits.
            (std::cmp::Reverse((buffered, figure(&row.per_second).to_bits(), figure(&row.total).to_bits())), row.id)
        };
        kept.sort_by_key(rank);
        kept.truncate(self.limit.unwrap_or(100).min(MOST_ROWS));
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(id: u64, name: &str, user: &str, requests: f64) -> Clients {
        let (name, user) = (Some(name.into()), Some(user.into()));
        let per_second = Traffic { requests, ..Traffic::default() };
        Clients { id: Some(id), name, user, connections: 1, per_second, ..Clients::default() }
    }

    #[test]
    fn rows_join_across_proxies_and_keep_what_they_share() {
        let query = Query { by: Grouping::User, ..Query::default() };
        let first = query.summarize([client(1, "web", "shop", 10.0), client(2, "cron", "jobs", 25.0)]);
        let second = query.summarize([client(3, "api", "shop", 20.0)]);
        let all = query.summarize([first, second].concat());
        assert_eq!(all[0], Clients { id: None, name: None, connections: 2, ..client(0, "", "shop", 30.0) });
        assert_eq!(all[1], client(2, "cron", "jobs", 25.0));
    }

    #[test]
    fn a_census_of_level_2_is_read() {
        let json = r#"{"clients":[{"id":7,"name":"web","user":"shop","connections":1,"per_second":{"requests":2.0}}]}"#;
        assert_eq!(serde_json::from_str::<Census>(json).unwrap().clients, [client(7, "web", "shop", 2.0)]);
    }
}
