//! `GET /events?limit=100&filter=failover`: the last events, oldest first.

use axum::Json;
use axum::extract::Query;
use axum::routing::get;
use kiloslot_coordinator::{EVENTS_KEPT, Event};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Answer, Routes, State};

/// What operators look for, with how the kinds of event start that belong to it.
const TOPICS: [(&str, &[&str]); 9] = [
    ("failover", &["failover", "promotion", "forced_promotion", "restarted_empty", "group_stuck"]),
    ("move", &["move_", "group_draining", "slots_"]),
    ("server", &["replica_", "server_", "files_", "group_restarted"]),
    ("group", &["group_"]),
    ("data", &["data_", "databases_"]),
    ("settings", &["settings_"]),
    ("users", &["users_", "rate_limit_"]),
    ("clients", &["client_"]),
    ("functions", &["functions_"]),
];

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Events {
    pub events: Vec<ListedEvent>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ListedEvent {
    #[serde(flatten)]
    pub event: Event,
    /// One word for several kinds: every change of primary is a `failover`, for instance.
    #[serde(default)]
    pub topic: String,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Page {
    /// By default 100.
    limit: Option<usize>,
    /// Only those with this text in their topic, kind or message.
    #[serde(default)]
    filter: String,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/events", get(events))
}

async fn events(app: State, Query(page): Query<Page>) -> Answer<Events> {
    let (limit, wanted) = (page.limit.unwrap_or(100), page.filter.trim().to_lowercase());
    let all = app.coordinator.events(if wanted.is_empty() { limit } else { 2 * EVENTS_KEPT }).await?;
    let matches = |it: &ListedEvent| {
        [&it.topic, &it.event.kind, &it.event.message].iter().any(|text| text.to_lowercase().contains(&wanted))
    };
    let listed = all.into_iter().map(|event| ListedEvent { topic: topic_of(&event.kind).into(), event });
    let mut events = Vec::from_iter(listed.filter(matches));
    Ok(Json(Events { events: events.split_off(events.len().saturating_sub(limit)) }))
}

fn topic_of(kind: &str) -> &'static str {
    let found = TOPICS.iter().find(|(_, starts)| starts.iter().any(|start| kind.starts_with(start)));
    found.map_or("cluster", |(topic, _)| topic)
}
