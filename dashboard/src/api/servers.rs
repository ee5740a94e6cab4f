//! `POST /groups/{id}/servers` adds a server and `DELETE /groups/{id}/servers/{server}` removes one.

use std::time::Duration;

use axum::Json;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::{delete, post};
use kiloslot_coordinator::Event;
use kiloslot_host::time;
use kiloslot_host::time::Instant;
use kiloslot_proto::topology::{Group, GroupId, Server, Topology};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::status::{GroupStatus, ServerStatus};
use super::{ApiError, Routes, State, groups};
use crate::Errand;
use crate::app::App;

const JOIN_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewServer {
    /// A server that was started with this group's number. Without it, `kiloslot up` starts one.
    pub addr: Option<String>,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/groups/{id}/servers", post(add)).route("/groups/{id}/servers/{server}", delete(remove))
}

/// Servers join by themselves. This answers once the new one is in sync, or after a while if it is still copying.
async fn add(
    app: State,
    Path(id): Path<GroupId>,
    Json(NewServer { addr }): Json<NewServer>,
) -> Result<(StatusCode, Json<ServerStatus>), ApiError> {
    let before = app.topology().group(id)?.clone();
    let how = || format!("start it with `kiloslot server --coordinator {} --group {id}`", app.coordinator.url());
    if addr.is_none() {
        if !app.options.supervised {
            return Err(ApiError::conflict(format!("a server joins by itself: {}", how())));
        }
        println!("{}", serde_json::json!(Errand::AddServer { group: id }));
    }
    let is_it =
        |server: &ServerStatus| addr.as_ref().map_or(before.server(server.id).is_none(), |it| *it == server.addr);
    let has_joined = |group: &GroupStatus| group.servers.iter().any(is_it);
    let patience = if addr.is_some() { Duration::from_secs(2) } else { JOIN_TIMEOUT };
    let mut group = settle(&app, id, patience, has_joined).await?;
    if has_joined(&group) {
        group = settle(&app, id, JOIN_TIMEOUT, |group| group.servers.iter().any(|it| is_it(it) && it.ready)).await?;
    }
    match (group.servers.into_iter().find(is_it), &addr) {
        (Some(server), _) => Ok((StatusCode::CREATED, Json(server))),
        (None, Some(addr)) => Err(ApiError::conflict(format!("no server at {addr} has joined group {id}: {}", how()))),
        (None, None) => Err(ApiError::unavailable("the new server has not joined: see the output of `kiloslot up`")),
    }
}

async fn remove(app: State, Path((id, name)): Path<(GroupId, String)>) -> Result<StatusCode, ApiError> {
    let server = find(id, app.topology().group(id)?, &name)?;
    let mut next = Topology::clone(&app.topology());
    next.remove_server(id, server.id)?;
    if next.group(id)?.servers.is_empty() {
        groups::wait_until_settled(&app, id).await?;
    }
    app.change(|topology| topology.remove_server(id, server.id)).await?;
    app.coordinator.announce(Event::info("server_removed", format!("{} was removed from group {id}", server.addr)));
    Ok(StatusCode::NO_CONTENT)
}

/// `name` is a server's address or its id.
pub(super) fn find(id: GroupId, group: &Group, name: &str) -> Result<Server, ApiError> {
    // Of two at one address, the one that has it now joined later.
    let found = group.servers.iter().rfind(|server| server.addr == name || server.id.to_hex() == name);
    found.cloned().ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, format!("group {id} has no server {name:?}")))
}

/// The group's status once `is_done` holds of it, or else after `patience`.
pub(super) async fn settle(
    app: &App,
    id: GroupId,
    patience: Duration,
    is_done: impl Fn(&GroupStatus) -> bool,
) -> Result<GroupStatus, ApiError> {
    let deadline = Instant::now() + patience;
    loop {
        let Json(group) = groups::describe(app, id)?;
        if is_done(&group) || Instant::now() >= deadline {
            return Ok(group);
        }
        time::sleep(Duration::from_millis(20)).await;
    }
}
