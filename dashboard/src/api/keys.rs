//! `GET /key` describes one key, and `GET /keys/hottest` and `GET /keys/biggest` list some. None shows a value.

use std::cmp::Reverse;

use axum::Json;
use axum::extract::Query;
use axum::routing::get;
use kiloslot_proto::control::Request;
use kiloslot_proto::insight::{Biggest, KeyFacts};
use kiloslot_proto::printable;
use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::{GroupId, Refusal};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::primaries::{ask_owners, ask_primary};
use super::{Answer, Routes, State};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Key {
    pub group: GroupId,
    #[serde(flatten)]
    pub facts: KeyFacts,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct HottestKeys {
    pub keys: Vec<Key>,
    pub silent_groups: Vec<GroupId>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct BiggestKeys {
    pub keys: Vec<Key>,
    /// How many keys of the `total` the search has looked at. Each request takes it further.
    pub examined: u64,
    pub total: u64,
    pub silent_groups: Vec<GroupId>,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Which {
    /// `\xNN` stands for any byte, and `\\` for a backslash.
    name: String,
    #[serde(default)]
    db: usize,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Limit {
    /// By default 20, and at most 128.
    limit: Option<usize>,
}

impl Limit {
    pub fn get(&self) -> usize {
        self.limit.unwrap_or(20).min(128)
    }
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/key", get(look_up)).route("/keys/hottest", get(hottest)).route("/keys/biggest", get(biggest))
}

async fn look_up(app: State, Query(Which { name, db }): Query<Which>) -> Answer<Key> {
    let (topology, name) = (app.topology(), printable::unescape(&name));
    let group = topology.owner(slot_of(&name)).ok_or(Refusal::NotAssigned)?;
    Ok(Json(Key { group, facts: ask_primary(&topology, group, &Request::Key { db, name }).await? }))
}

async fn hottest(app: State, Query(limit): Query<Limit>) -> Json<HottestKeys> {
    let (count, mut keys) = (limit.get(), Vec::new());
    let (answers, silent_groups) = ask_owners::<Vec<KeyFacts>>(&app.topology(), &Request::HottestKeys { count }).await;
    for (group, hottest) in answers {
        keys.extend(hottest.into_iter().map(|facts| Key { group, facts }));
    }
    keys.sort_by(|a, b| b.facts.requests_per_second.total_cmp(&a.facts.requests_per_second));
    keys.truncate(count);
    Json(HottestKeys { keys, silent_groups })
}

async fn biggest(app: State, Query(limit): Query<Limit>) -> Json<BiggestKeys> {
    let count = limit.get();
    let (answers, silent_groups) = ask_owners::<Biggest>(&app.topology(), &Request::BiggestKeys { count }).await;
    let mut all = BiggestKeys { silent_groups, ..BiggestKeys::default() };
    for (group, biggest) in answers {
        all.keys.extend(biggest.keys.into_iter().map(|facts| Key { group, facts }));
        all.examined += biggest.examined;
        all.total += biggest.total;
    }
    all.keys.sort_by_key(|key| Reverse(key.facts.value.as_ref().map(|value| value.memory)));
    all.keys.truncate(count);
    Json(all)
}
