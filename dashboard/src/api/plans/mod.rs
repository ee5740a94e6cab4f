//! Starting moves: `POST /moves`, `POST /rebalance` and `POST /groups/{id}/drain`.
//!
//! Each works out who is to receive which slots, checks that they have room, and starts all of the moves in one
//! swap or none. Each answers with the [`Plan`], and with `dry_run` does nothing else. Given the `token` of a dry run, it
//! starts exactly what that showed, or else refuses and gives the plan that holds now.

mod goal;
mod order;

use axum::Json;
use axum::extract::Path;
use axum::routing::post;
use kiloslot_proto::control::SlotUsage;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{GroupId, MoveId};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::goal::Goal;
use self::order::Order;
use super::{Answer, ApiError, Routes, SlotRanges, State};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Migrate {
    /// A slot, a range or a comma list, such as `"0-511,700"`.
    pub slots: String,
    pub to: GroupId,
    #[serde(default)]
    pub dry_run: bool,
    pub max_bytes_per_second: Option<u64>,
    /// Let a target that is full evict its own keys, if its `maxmemory-policy` does that.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub evict: bool,
    /// The `token` of the plan that was confirmed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plan: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rebalance {
    pub by: Measure,
    pub dry_run: bool,
    pub max_bytes_per_second: Option<u64>,
    /// Let a target that is full evict its own keys, if its `maxmemory-policy` does that.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub evict: bool,
    /// The `token` of the plan that was confirmed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plan: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Drain {
    pub dry_run: bool,
    pub max_bytes_per_second: Option<u64>,
    /// Let a target that is full evict its own keys, if its `maxmemory-policy` does that.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub evict: bool,
    /// The `token` of the plan that was confirmed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plan: Option<String>,
}

/// What a rebalance evens out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    #[default]
    Slots,
    Memory,
    Load,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Plan {
    pub moves: Vec<PlannedMove>,
    /// The groups that give or receive.
    pub groups: Vec<GroupChange>,
    /// Send it as `plan` to start exactly these moves.
    #[serde(default)]
    pub token: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct PlannedMove {
    /// `null` in a dry run.
    pub id: Option<MoveId>,
    pub from: GroupId,
    pub to: GroupId,
    pub slots: SlotRanges,
    pub size: Size,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct GroupChange {
    pub id: GroupId,
    pub before: Size,
    pub after: Size,
    /// About how much of its memory it would evict. `after` is without that.
    #[serde(default)]
    pub evicted_memory: u64,
}

/// The sum over some slots.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Size {
    pub slots: usize,
    pub keys: u64,
    pub memory: u64,
    pub requests_per_second: f64,
}

impl Size {
    fn of(slots: SlotSet, usage: &[SlotUsage]) -> Self {
        let each = || slots.iter().map(|slot| &usage[usize::from(slot)]);
        Self {
            slots: slots.len(),
            keys: each().map(|usage| usage.keys).sum(),
            memory: each().map(|usage| usage.memory).sum(),
            requests_per_second: each().fold(0.0, |sum, usage| sum + usage.requests_per_second),
        }
    }
}

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/moves", post(migrate))
        .route("/rebalance", post(rebalance))
        .route("/groups/{id}/drain", post(drain))
}

async fn migrate(app: State, Json(request): Json<Migrate>) -> Answer<Plan> {
    let Migrate { slots, to, dry_run, max_bytes_per_second, evict, plan } = request;
    let goal = Goal::Migrate { slots: slots.parse().map_err(ApiError::bad_request)?, to };
    Order { goal, dry_run, max_bytes_per_second, evict }.carry_out(&app, plan).await.map(Json)
}

async fn rebalance(app: State, Json(request): Json<Rebalance>) -> Answer<Plan> {
    let Rebalance { by, dry_run, max_bytes_per_second, evict, plan } = request;
    Order { goal: Goal::Rebalance(by), dry_run, max_bytes_per_second, evict }.carry_out(&app, plan).await.map(Json)
}

async fn drain(app: State, Path(id): Path<GroupId>, Json(request): Json<Drain>) -> Answer<Plan> {
    let Drain { dry_run, max_bytes_per_second, evict, plan } = request;
    Order { goal: Goal::Drain(id), dry_run, max_bytes_per_second, evict }.carry_out(&app, plan).await.map(Json)
}
