//! `POST /groups` adds a group, `PATCH /groups/{id}` sets its weight and `DELETE /groups/{id}` removes it.

use std::time::Duration;

use axum::Json;
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use axum::routing::{patch, post};
use kiloslot_coordinator::Event;
use kiloslot_host::time;
use kiloslot_host::time::Instant;

use kiloslot_proto::topology::{GroupId, Topology};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::status::{GroupStatus, group_status};
use super::{Answer, ApiError, Force, Routes, State};
use crate::app::App;

const SERVER_START_TIMEOUT: Duration = Duration::from_secs(20);
const REPORT_AGE: Duration = Duration::from_millis(600);
const DECISIONS_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewGroup {
    /// By default, one more than the highest. A group that exists already is left as it is, but for `weight`.
    pub id: Option<GroupId>,
    pub weight: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Weight {
    pub weight: u32,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/groups", post(add)).route("/groups/{id}", patch(weigh).delete(remove))
}

async fn add(app: State, Json(request): Json<NewGroup>) -> Result<(StatusCode, Json<GroupStatus>), ApiError> {
    let add = |topology: &mut Topology| {
        let next = topology.groups.last_key_value().map_or(1, |(last, _)| last.wrapping_add(1));
        let id = request.id.unwrap_or(next);
        let is_new = topology.add_group(id)?;
        request.weight.map(|weight| topology.set_weight(id, weight)).transpose()?;
        Ok((id, is_new))
    };
    let (id, is_new) = app.change(add).await?;
    if is_new {
        app.coordinator.announce(Event::info("group_added", format!("group {id} was added")));
    }
    // So that a script can go straight on to a rebalance.
    let deadline = Instant::now() + SERVER_START_TIMEOUT;
    while is_new && app.options.supervised && !describe(&app, id)?.ready && Instant::now() < deadline {
        time::sleep(Duration::from_millis(20)).await;
    }
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, describe(&app, id)?))
}

async fn weigh(app: State, Path(id): Path<GroupId>, Json(Weight { weight }): Json<Weight>) -> Answer<GroupStatus> {
    app.change(|topology| topology.set_weight(id, weight)).await?;
    app.coordinator.announce(Event::info("group_changed", format!("group {id} now has the weight {weight}")));
    describe(&app, id)
}

async fn remove(app: State, Path(id): Path<GroupId>, Query(how): Query<Force>) -> Result<StatusCode, ApiError> {
    Topology::clone(&app.topology()).remove_group(id)?;
    if !how.force {
        wait_until_settled(&app, id).await?;
    }
    app.change(|topology| topology.remove_group(id)).await?;
    app.coordinator.announce(Event::info("group_removed", format!("group {id} was removed")));
    Ok(StatusCode::NO_CONTENT)
}

/// A voter takes a transaction whose home is gone for aborted.
pub(super) async fn wait_until_settled(app: &App, id: GroupId) -> Result<(), ApiError> {
    let deadline = Instant::now() + DECISIONS_TIMEOUT;
    loop {
        // Reports from before the group gave up its last slots say nothing about what came next.
        time::sleep(REPORT_AGE).await;
        if app.observations().is_settled(&app.topology(), id, Instant::now()) {
            return Ok(());
        } else if Instant::now() > deadline {
            return Err(ApiError::conflict(format!(
                "group {id} may hold the outcome of transactions that another group has yet to apply: try again when \
                 all groups are up. If it is gone for good, `group remove --force` has those transactions abort"
            )));
        }
    }
}

pub(super) fn describe(app: &App, id: GroupId) -> Answer<GroupStatus> {
    let topology = app.topology();
    Ok(Json(group_status(
        &topology,
        id,
        topology.group(id)?,
        topology.slots_of(id),
        &app.observations(),
        &app.policy(),
        Instant::now(),
    )))
}
