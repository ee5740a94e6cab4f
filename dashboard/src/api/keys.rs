//! `GET /key` and `POST /key` describe one key, and `GET /keys/hottest` and `GET /keys/biggest` list some.
//! None shows a value.

use std::cmp::Reverse;

use axum::Json;
use axum::extract::Query;
use axum::http::StatusCode;
use axum::routing::get;
use kiloslot_proto::control::Request;
use kiloslot_proto::insight::{Biggest, KeyFacts, KeyId};
use kiloslot_proto::printable;
use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::{GroupId, Refusal};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::primaries::{ask_owners, ask_primary};
use super::{Answer, ApiError, Routes, State};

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

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Which {
    /// `\xNN` stands for any byte, and `\\` for a backslash.
    pub name: Option<String>,
    /// In place of the name, for a listed key whose name is cut.
    pub id: Option<String>,
    pub db: usize,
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
    let by_url = async |app, Query(which)| look_up(app, Json(which)).await;
    Routes::new()
        .route("/key", get(by_url).post(look_up))
        .route("/keys/hottest", get(hottest))
        .route("/keys/biggest", get(biggest))
}

async fn look_up(app: State, Json(Which { name, id, db }): Json<Which>) -> Answer<Key> {
    let (slot, request) = match (name.as_deref().map(printable::unescape), id) {
        (Some(name), None) => (slot_of(&name), Request::Key { db, name }),
        (None, Some(id)) => {
            let id: KeyId = id.parse().map_err(ApiError::bad_request)?;
            (id.slot, Request::KeyById { db, id })
        }
        _ => return Err(ApiError::bad_request("a look-up takes either a name or an id")),
    };
    let topology = app.topology();
    let group = topology.owner(slot).ok_or(Refusal::NotAssigned)?;
    let facts: Option<KeyFacts> = ask_primary(&topology, group, &request).await?;
    let gone = || ApiError::new(StatusCode::NOT_FOUND, "the key that was listed no longer exists");
    Ok(Json(Key { group, facts: facts.ok_or_else(gone)? }))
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
