//! `GET /key` describes one key, and `GET /keys` lists the biggest and the hottest. Neither shows a value.

use std::cmp::Reverse;

use axum::Json;
use axum::extract::Query;
use axum::routing::get;
use kiloslot_proto::control::Request;
use kiloslot_proto::insight::{self, KeyFacts};
use kiloslot_proto::printable;
use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::{GroupId, Refusal};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::slots::{ask_primaries, ask_primary};
use super::{Answer, Routes, State};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Key {
    pub group: GroupId,
    #[serde(flatten)]
    pub facts: KeyFacts,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct TopKeys {
    pub biggest: Vec<Key>,
    pub hottest: Vec<Key>,
    /// How many of `keys` the search for the biggest has looked at. Each request takes it further.
    pub keys_examined: u64,
    pub keys: u64,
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
    Routes::new().route("/key", get(look_up)).route("/keys", get(top))
}

async fn look_up(app: State, Query(Which { name, db }): Query<Which>) -> Answer<Key> {
    let (topology, name) = (app.topology(), printable::unescape(&name));
    let group = topology.owner(slot_of(&name)).ok_or(Refusal::NotAssigned)?;
    Ok(Json(Key { group, facts: ask_primary(&topology, group, &Request::Key { db, name }).await? }))
}

async fn top(app: State, Query(limit): Query<Limit>) -> Json<TopKeys> {
    let (topology, count, mut all) = (app.topology(), limit.get(), TopKeys::default());
    let owners = topology.slots_by_group().into_keys().collect();
    for (group, answer) in ask_primaries::<insight::TopKeys>(&topology, owners, &Request::TopKeys { count }).await {
        let Ok(top) = answer else {
            all.silent_groups.push(group);
            continue;
        };
        all.biggest.extend(top.biggest.into_iter().map(|facts| Key { group, facts }));
        all.hottest.extend(top.hottest.into_iter().map(|facts| Key { group, facts }));
        all.keys_examined += top.keys_examined;
        all.keys += top.keys;
    }
    all.biggest.sort_by_key(|key| Reverse(key.facts.value.as_ref().map(|value| value.memory)));
    all.hottest.sort_by(|a, b| b.facts.requests_per_second.total_cmp(&a.facts.requests_per_second));
    all.biggest.truncate(count);
    all.hottest.truncate(count);
    Json(all)
}
