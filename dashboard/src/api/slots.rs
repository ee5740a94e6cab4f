//! `GET /slots`: each slot's keys, memory and load, as the primaries give them now.

use axum::Json;
use axum::routing::get;
use kiloslot_proto::control::SlotUsage;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::GroupId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::primaries::{Measured, measure};
use super::{Routes, SlotRanges, State, ranges};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Slots {
    /// All 1,024, in order. Memory is an estimate, from a sample and the biggest keys found so far.
    pub slots: Vec<SlotUsage>,
    pub silent_groups: Vec<GroupId>,
    /// Those that no primary has answered for. Their entries hold zeros.
    #[serde(default)]
    pub unknown_slots: SlotRanges,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/slots", get(slots))
}

async fn slots(app: State) -> Json<Slots> {
    let Measured { slots, known, failures } = measure(&app.topology(), SlotSet::ALL, SlotSet::EMPTY).await;
    let silent_groups = failures.into_iter().map(|(group, _)| group).collect();
    Json(Slots { slots, silent_groups, unknown_slots: ranges(SlotSet::ALL - known) })
}
