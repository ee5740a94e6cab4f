//! `GET /slow-log`: the slow logs of all primaries as one.

use std::cmp::Reverse;

use axum::Json;
use axum::extract::Query;
use axum::routing::get;
use kiloslot_proto::control::Request;
use kiloslot_proto::insight::SlowCommand;
use kiloslot_proto::topology::GroupId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::keys::Limit;
use super::slots::ask_primaries;
use super::{Routes, State};

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct SlowLog {
    /// Newest first.
    pub entries: Vec<SlowEntry>,
    pub silent_groups: Vec<GroupId>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SlowEntry {
    pub group: GroupId,
    #[serde(flatten)]
    pub command: SlowCommand,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/slow-log", get(slow_log))
}

async fn slow_log(app: State, Query(limit): Query<Limit>) -> Json<SlowLog> {
    let (topology, count, mut log) = (app.topology(), limit.get(), SlowLog::default());
    let owners = topology.slots_by_group().into_keys().collect();
    for (group, answer) in ask_primaries::<Vec<SlowCommand>>(&topology, owners, &Request::SlowLog { count }).await {
        match answer {
            Ok(commands) => log.entries.extend(commands.into_iter().map(|command| SlowEntry { group, command })),
            Err(_) => log.silent_groups.push(group),
        }
    }
    log.entries.sort_by_key(|entry| Reverse(entry.command.unix_ms));
    log.entries.truncate(count);
    Json(log)
}
