//! `GET /topology` exports the topology, from memory. `PUT /topology?force=false` restores such an export.

use axum::body::Bytes;
use axum::extract::Query;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Extension, Json};
use kiloslot_coordinator::{Error, Event};
use kiloslot_proto::topology::Topology;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Answer, ApiError, Routes, State};
use crate::access::Session;

const TRIES: usize = 20;

#[derive(Deserialize, JsonSchema)]
pub(super) struct How {
    #[serde(default)]
    force: bool,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/topology", get(export).put(restore))
}

async fn export(app: State, Extension(session): Extension<Session>) -> Answer<Topology> {
    if session.read_only {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "an export holds users' password hashes, and this password is read-only",
        ));
    }
    Ok(Json(app.topology().export()))
}

async fn restore(app: State, Query(how): Query<How>, body: Bytes) -> Answer<Topology> {
    let export = Topology::decode(&body).map_err(ApiError::bad_request)?;
    let message = format!("the topology was restored from an export of version {}", export.version);
    for _ in 0..TRIES {
        let stored = app.coordinator.read().await?;
        let known = app.topology();
        // One that has gone back is as good as lost, whatever version it has reached since.
        let trusted = stored.as_deref().filter(|it| it.id != known.id || app.coordinator.check_history().is_ok());
        let next = export.clone().restore(trusted, &known, how.force)?;
        if let Some(restored) = app.coordinator.swap(stored.as_deref(), next).await? {
            app.catch_up(restored.version).await;
            app.coordinator.announce(Event::warning("topology_restored", message));
            return Ok(Json(restored.export()));
        }
    }
    Err(Error::Contended.into())
}
