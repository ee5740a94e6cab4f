//! `GET /history`: traffic and memory over the last hour.

use axum::Json;
use axum::extract::Query;
use axum::routing::get;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Routes, State};
use crate::traffic::Point;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct History {
    /// Oldest first.
    pub points: Vec<Point>,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct After {
    /// Only the points after this `unix_ms`.
    #[serde(default)]
    after: u64,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/history", get(history))
}

async fn history(app: State, Query(After { after }): Query<After>) -> Json<History> {
    Json(History { points: app.history().after(after) })
}
