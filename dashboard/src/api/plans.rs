//! Starting moves: `POST /moves`, `POST /rebalance` and `POST /groups/{id}/drain`.
//!
//! Each works out who is to receive which slots, checks that they have room, and starts all of the moves in one
//! swap or none. Each answers with the [`Plan`], and with `dry_run` does nothing else.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::Path;
use axum::routing::post;
use kiloslot_coordinator::Event;
use kiloslot_proto::control::{Report, Request, SlotUsage};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{GroupId, Move, MoveId, Refusal, Topology};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::primaries::{ask_primary, measure};
use super::{Answer, ApiError, Routes, SlotRanges, State, ranges};
use crate::app::App;
use crate::observer::QUICK_SAMPLE;
use crate::planner::{self, Transfers};

/// For when a decision rests on the figure. It covers every key of a cluster of four million.
const CAREFUL_SAMPLE: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Migrate {
    /// A slot, a range or a comma list, such as `"0-511,700"`.
    pub slots: String,
    pub to: GroupId,
    #[serde(default)]
    pub dry_run: bool,
    pub max_bytes_per_second: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rebalance {
    pub by: Measure,
    pub dry_run: bool,
    pub max_bytes_per_second: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Drain {
    pub dry_run: bool,
    pub max_bytes_per_second: Option<u64>,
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
    let slots = request.slots.parse().map_err(ApiError::bad_request)?;
    let Migrate { to, dry_run, max_bytes_per_second, .. } = request;
    let order = Order { transfers: [(to, slots)].into(), drains: None, dry_run, max_bytes_per_second };
    order.carry_out(&app, &newest(&app).await?).await
}

async fn rebalance(app: State, Json(request): Json<Rebalance>) -> Answer<Plan> {
    let topology = newest(&app).await?;
    if !topology.moves.is_empty() {
        return Err(ApiError::conflict("slots are moving: wait for them or cancel them before a rebalance"));
    }
    let transfers = match request.by {
        Measure::Slots => planner::by_count(&topology, |_| true),
        by => {
            let sample = if by == Measure::Memory { CAREFUL_SAMPLE } else { 0 };
            let usage = measure_all(&topology, SlotSet::ALL, sample).await?;
            let cost =
                |usage: &SlotUsage| if by == Measure::Memory { usage.memory as f64 } else { usage.requests_per_second };
            planner::by_cost(&topology, &std::array::from_fn(|slot| cost(&usage[slot])))
        }
    };
    let transfers = transfers.ok_or_else(|| ApiError::conflict("every group has the weight 0"))?;
    let Rebalance { dry_run, max_bytes_per_second, .. } = request;
    Order { transfers, drains: None, dry_run, max_bytes_per_second }.carry_out(&app, &topology).await
}

async fn drain(app: State, Path(id): Path<GroupId>, Json(request): Json<Drain>) -> Answer<Plan> {
    let mut topology = newest(&app).await?;
    topology.set_weight(id, 0)?;
    if topology.moves.iter().any(|m| m.from == id || m.to == id) {
        return Err(Refusal::GroupIsMoving(id).into());
    }
    let transfers = planner::by_count(&topology, |group| group == id);
    let transfers =
        transfers.ok_or_else(|| ApiError::conflict(format!("no other group can take group {id}'s slots")))?;
    let Drain { dry_run, max_bytes_per_second } = request;
    Order { transfers, drains: Some(id), dry_run, max_bytes_per_second }.carry_out(&app, &topology).await
}

/// From the coordinator and not from the watch, as the operator may have just changed it through another dashboard.
async fn newest(app: &App) -> Result<Topology, ApiError> {
    let topology = app.coordinator.read().await?.filter(|topology| topology.is_assigned());
    Ok(std::sync::Arc::unwrap_or_clone(topology.ok_or(Refusal::NotAssigned)?))
}

async fn measure_all(topology: &Topology, slots: SlotSet, sample: usize) -> Result<Vec<SlotUsage>, ApiError> {
    let (usage, mut failures) = measure(topology, slots, sample).await;
    failures.pop().map_or(Ok(usage), |(_, error)| Err(error))
}

struct Order {
    transfers: Transfers,
    drains: Option<GroupId>,
    dry_run: bool,
    max_bytes_per_second: Option<u64>,
}

impl Order {
    async fn carry_out(self, app: &App, topology: &Topology) -> Answer<Plan> {
        let mut planned = topology.clone();
        let mut moves = self.apply(&mut planned)?;
        let usage = check_room(&planned, &moves).await?;
        if !self.dry_run {
            moves = app.change(|topology| self.apply(topology)).await?;
            self.announce(app, &moves);
        }

        let mut after = BTreeMap::new();
        for m in &moves {
            let source = after.entry(m.from).or_insert_with(|| topology.slots_of(m.from));
            *source = *source - m.slots;
            *after.entry(m.to).or_insert_with(|| topology.slots_of(m.to)) |= m.slots;
        }
        let size = |slots| Size::of(slots, &usage);
        let change = |(id, slots)| GroupChange { id, before: size(topology.slots_of(id)), after: size(slots) };
        let describe = |m: &Move| {
            let id = (!self.dry_run).then_some(m.id);
            PlannedMove { id, from: m.from, to: m.to, slots: ranges(m.slots), size: size(m.slots) }
        };
        Ok(Json(Plan { moves: moves.iter().map(describe).collect(), groups: after.into_iter().map(change).collect() }))
    }

    /// Returns the moves that it started.
    fn apply(&self, topology: &mut Topology) -> Result<Vec<Move>, Refusal> {
        self.drains.map(|group| topology.set_weight(group, 0)).transpose()?;
        let mut moves = Vec::new();
        for (&to, &slots) in &self.transfers {
            for id in topology.start_moves(slots, to)? {
                topology.limit_move(id, self.max_bytes_per_second)?;
                moves.push(topology.find_move(id)?.clone());
            }
        }
        Ok(moves)
    }

    fn announce(&self, app: &App, moves: &[Move]) {
        if let Some(group) = self.drains {
            app.coordinator.announce(Event::info("group_draining", format!("group {group} is being drained")));
        }
        let count: usize = moves.iter().map(|m| m.slots.len()).sum();
        let message = match moves {
            [] => return,
            [m] => format!("move {} began: slots {} from group {} to group {}", m.id, m.slots, m.from, m.to),
            [first, .., last] => format!("moves {} to {} began, of {count} slots in all", first.id, last.id),
        };
        app.coordinator.announce(Event::info("move_started", message));
    }
}

/// Refuses unless each target of `moves` can hold all that `planned` sends its way. Returns the sizes that it found.
async fn check_room(planned: &Topology, moves: &[Move]) -> Result<Vec<SlotUsage>, ApiError> {
    let mut limited = BTreeMap::new();
    for to in moves.iter().map(|m| m.to).collect::<std::collections::BTreeSet<_>>() {
        let report: Report = ask_primary(planned, to, &Request::Report { wait_ms: 0 }).await?;
        if report.max_memory > 0 {
            limited.insert(to, report);
        }
    }
    let incoming = |to| planned.moves.iter().filter(|m| m.to == to).fold(SlotSet::EMPTY, |all, m| all | m.slots);
    let involved = moves.iter().fold(SlotSet::EMPTY, |all, m| all | incoming(m.to) | planned.slots_of(m.to));
    let usage = measure_all(planned, involved, if limited.is_empty() { QUICK_SAMPLE } else { CAREFUL_SAMPLE }).await?;
    for (to, report) in limited {
        let (needed, room) =
            (Size::of(incoming(to), &usage).memory, report.max_memory.saturating_sub(report.used_memory));
        if needed > room {
            return Err(ApiError::conflict(format!(
                "group {to} has no room: the slots need about {needed} bytes, and it has {room} left under its maxmemory"
            )));
        }
    }
    Ok(usage)
}
