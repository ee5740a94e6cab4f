//! `GET /events?limit=100`: the last events, oldest first.

use axum::Json;
use axum::extract::Query;
use axum::routing::get;
use kiloslot_coordinator::Event;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Answer, Routes, State};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Events {
    pub events: Vec<Event>,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Page {
    /// By default 100.
    limit: Option<usize>,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/events", get(events))
}

async fn events(app: State, Query(page): Query<Page>) -> Answer<Events> {
    Ok(Json(Events { events: app.coordinator.events(page.limit.unwrap_or(100)).await? }))
}
