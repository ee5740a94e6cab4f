//! Watching and steering the moves under way. [`super::plans`] starts them.
//!
//! `GET /moves` lists them. `PATCH` pauses, resumes or limits, and `DELETE` cancels: all of them at `/moves`, or one
//! at `/moves/{id}`.

use axum::Json;
use axum::extract::{Path, Query};
use axum::routing::{get, patch};
use kiloslot_coordinator::{Event, unix_ms};
use kiloslot_host::time::Instant;
use kiloslot_proto::control::Sending;
use kiloslot_proto::topology::{GroupId, Move, MoveId, Refusal, StoppedMove, Topology};
use kiloslot_proto::units;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Answer, Routes, SlotRanges, State, ranges};
use crate::app::App;
use crate::endings::CANCELLED;
pub use crate::endings::{EndedMove, Outcome};
use crate::observations::Observations;
use crate::unknown::Unknown;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Moves {
    pub topology_version: u64,
    pub moves: Vec<MoveStatus>,
    /// The last few that were cancelled or given up. A move that is in neither list is done.
    pub stopped: Vec<StoppedMove>,
    /// Those that this dashboard has seen end in the last quarter of an hour, oldest first.
    #[serde(default)]
    pub ended: Vec<EndedMove>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// For its turn, or for a primary.
    Waiting,
    Paused,
    Copying,
    Sealed,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct MoveStatus {
    pub id: MoveId,
    pub from: GroupId,
    pub to: GroupId,
    pub phase: Phase,
    /// Those not yet handed over.
    pub slots: SlotRanges,
    pub slots_done: usize,
    pub slots_total: usize,
    pub bytes_done: u64,
    /// An estimate.
    pub bytes_left: u64,
    pub bytes_per_second: u64,
    pub seconds_left: Option<u64>,
    pub max_bytes_per_second: Option<u64>,
    /// How often the present batch has had to start over.
    pub retries: u32,
    /// A group whose primary does not serve.
    pub waiting_for_group: Option<GroupId>,
    /// A target that is full evicts its own keys for it.
    #[serde(default)]
    pub evicts: bool,
    /// `bytes_left`, until the source has measured the slots.
    #[serde(default)]
    pub unknown: Unknown,
}

impl MoveStatus {
    /// From 0 to 1: by bytes where those are known, and otherwise by slots.
    pub fn share_done(&self) -> f64 {
        match self.unknown.check("bytes_left", self.bytes_done + self.bytes_left) {
            Some(total @ 1..) => self.bytes_done as f64 / total as f64,
            _ => self.slots_done as f64 / self.slots_total as f64,
        }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
pub(super) struct UpTo {
    /// Spare the moves with a higher number, which have begun since the caller looked.
    up_to: Option<MoveId>,
}

/// What is left out stays as it is.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MoveChange {
    pub paused: Option<bool>,
    /// 0 lifts the limit.
    pub max_bytes_per_second: Option<u64>,
}

/// The moves that a request applied to.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Affected {
    pub moves: Vec<MoveId>,
}

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/moves", get(list).patch(steer).delete(cancel))
        .route("/moves/{id}", patch(steer).delete(cancel))
}

async fn list(app: State) -> Json<Moves> {
    let topology = app.topology();
    let moves = statuses(&topology, &app.observations(), Instant::now());
    let ended = app.endings().up_to(&topology, unix_ms());
    Json(Moves { topology_version: topology.version, moves, stopped: topology.stopped_moves.clone(), ended })
}

async fn steer(app: State, id: Option<Path<MoveId>>, Json(change): Json<MoveChange>) -> Answer<Affected> {
    let mut what = Vec::from_iter(change.paused.map(|paused| String::from(if paused { "paused" } else { "resumed" })));
    what.extend(change.max_bytes_per_second.map(|rate| match rate {
        0 => "freed of any rate limit".into(),
        rate => format!("limited to {} a second", units::bytes(rate)),
    }));
    for_each(&app, (id, None), "move_changed", &what.join(" and "), |topology, id| {
        change.paused.map(|paused| topology.pause_move(id, paused)).transpose()?;
        change.max_bytes_per_second.map_or(Ok(()), |rate| topology.limit_move(id, Some(rate)))
    })
    .await
}

async fn cancel(app: State, id: Option<Path<MoveId>>, Query(UpTo { up_to }): Query<UpTo>) -> Answer<Affected> {
    for_each(&app, (id, up_to), "move_cancelled", "cancelled", |topology, id| topology.stop_move(id, CANCELLED)).await
}

/// Changes one move or all of them in one swap, and tells operators `what` was done.
async fn for_each(
    app: &App,
    (only, up_to): (Option<Path<MoveId>>, Option<MoveId>),
    kind: &str,
    what: &str,
    change: impl Fn(&mut Topology, MoveId) -> Result<(), Refusal>,
) -> Answer<Affected> {
    let change_all = |topology: &mut Topology| {
        let ids = match only {
            Some(Path(id)) => vec![topology.find_move(id)?.id],
            None => topology.moves.iter().map(|m| m.id).filter(|&id| up_to.is_none_or(|last| id <= last)).collect(),
        };
        ids.iter().try_for_each(|&id| change(topology, id)).map(|()| ids)
    };
    let moves = app.change(change_all).await?;
    match moves[..] {
        _ if what.is_empty() => {}
        [] => {}
        [id] => app.coordinator.announce(Event::info(kind, format!("move {id} was {what}"))),
        _ => app.coordinator.announce(Event::info(kind, format!("all {} moves were {what}", moves.len()))),
    }
    Ok(Json(Affected { moves }))
}

pub(super) fn statuses(topology: &Topology, seen: &Observations, now: Instant) -> Vec<MoveStatus> {
    topology.moves.iter().map(|m| move_status(topology, seen, m, now)).collect()
}

pub(super) fn move_status(topology: &Topology, seen: &Observations, m: &Move, now: Instant) -> MoveStatus {
    let source = seen.of_primary(topology, m.from);
    let sending = source.and_then(|source| source.last_report()?.sending);
    let sending = sending.filter(|sending| m.attempt.is_some_and(|attempt| attempt.id == sending.attempt));
    let Sending { bytes_sent, memory_sent, sealed, .. } = sending.unwrap_or_default();
    let phase = match m.attempt {
        _ if sealed => Phase::Sealed,
        _ if m.paused => Phase::Paused,
        Some(_) => Phase::Copying,
        None => Phase::Waiting,
    };

    let usage = source.and_then(|source| source.usage.as_deref());
    let moving = usage.unwrap_or_default().iter().filter(|usage| m.slots.contains(usage.slot));
    let memory: u64 = moving.map(|usage| usage.memory).sum();
    let bytes_per_memory = if memory_sent > 0 { (bytes_sent as f64 / memory_sent as f64).min(2.0) } else { 1.0 };
    let bytes_left = (memory.saturating_sub(memory_sent) as f64 * bytes_per_memory) as u64;
    let is_running = matches!(phase, Phase::Copying | Phase::Sealed);
    let bytes_per_second = source.filter(|_| is_running).map_or(0, |source| source.bytes_per_second);
    // The first piece leaves at once, and the limit is made good by the wait after it.
    let bytes_per_second = bytes_per_second.min(m.max_bytes_per_second.unwrap_or(u64::MAX));
    let serves = |group| seen.of_primary(topology, group).and_then(|s| s.live_report(now)).is_some_and(|r| r.ready);
    MoveStatus {
        id: m.id,
        from: m.from,
        to: m.to,
        phase,
        slots: ranges(m.slots),
        slots_done: m.slots_done.into(),
        slots_total: usize::from(m.slots_done) + m.slots.len(),
        bytes_done: m.bytes_done + bytes_sent,
        bytes_left,
        bytes_per_second,
        seconds_left: bytes_left.checked_div(bytes_per_second).filter(|_| usage.is_some()),
        max_bytes_per_second: m.max_bytes_per_second,
        retries: m.aborts,
        evicts: m.evicts,
        unknown: Unknown::among([("bytes_left", usage.is_none())]),
        waiting_for_group: [m.from, m.to].into_iter().find(|&group| !serves(group)),
    }
}
