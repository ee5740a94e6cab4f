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
use super::primaries::ask_owners;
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
    let (count, mut entries) = (limit.get(), Vec::new());
    let (answers, silent_groups) = ask_owners::<Vec<SlowCommand>>(&app.topology(), &Request::SlowLog { count }).await;
    for (group, commands) in answers {
        entries.extend(commands.into_iter().map(|command| SlowEntry { group, command }));
    }
    entries.sort_by_key(|entry| Reverse(entry.command.unix_ms));
    entries.truncate(count);
    Json(SlowLog { entries, silent_groups })
}
