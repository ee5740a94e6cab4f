//! `GET /slots`: each slot's keys, memory and load, as the primaries give them now.

use axum::Json;
use axum::routing::get;
use kiloslot_proto::control::SlotUsage;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::GroupId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::primaries::measure;
use super::{Routes, State};
use crate::observer::QUICK_SAMPLE;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Slots {
    /// All 1,024, in order. Those of a silent group are zeros.
    pub slots: Vec<SlotUsage>,
    pub silent_groups: Vec<GroupId>,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/slots", get(slots))
}

async fn slots(app: State) -> Json<Slots> {
    let (slots, failures) = measure(&app.topology(), SlotSet::ALL, QUICK_SAMPLE).await;
    Json(Slots { slots, silent_groups: failures.into_iter().map(|(group, _)| group).collect() })
}
