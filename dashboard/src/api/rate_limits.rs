//! `GET /rate-limits` lists the users with their limits, and `PATCH /rate-limits` sets or lifts one.

use axum::Json;
use axum::routing::get;
use kiloslot_coordinator::Event;
use kiloslot_proto::acl::Users;
use kiloslot_proto::{printable, units};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Answer, Routes, State};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RateLimits {
    /// Every ACL user.
    pub users: Vec<RateLimit>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RateLimit {
    pub user: String,
    /// What each proxy takes from all of the user's clients together. `null` or 0 for no limit.
    pub requests_per_second: Option<u64>,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/rate-limits", get(list).patch(set))
}

async fn list(app: State) -> Json<RateLimits> {
    let topology = app.topology();
    let limit =
        |user: &str| RateLimit { user: user.into(), requests_per_second: topology.rate_limits.get(user).copied() };
    Json(RateLimits { users: Users::from_rules(&topology.users).iter().map(|user| limit(user.name())).collect() })
}

async fn set(app: State, Json(RateLimit { user, requests_per_second }): Json<RateLimit>) -> Answer<RateLimit> {
    let requests_per_second = requests_per_second.filter(|&rate| rate > 0);
    app.change(|topology| topology.set_rate_limit(&user, requests_per_second)).await?;
    let limit = requests_per_second
        .map(|rate| format!("is limited to {} a second at each proxy", units::count(rate, "request")));
    let message = format!("user {} {}", printable::tame(&user), limit.as_deref().unwrap_or("has no rate limit now"));
    app.coordinator.announce(Event::info("rate_limit_changed", message));
    Ok(Json(RateLimit { user, requests_per_second }))
}
