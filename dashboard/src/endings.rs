//! How the latest moves ended. The topology forgets a move at its end, so each dashboard notes what it sees go.

use std::collections::VecDeque;
use std::sync::Arc;

use kiloslot_coordinator::unix_ms;
use kiloslot_proto::topology::{GroupId, Move, MoveId, Topology};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::app::App;

/// The reason that a move has among the topology's stopped ones when an operator has stopped it.
pub const CANCELLED: &str = "cancelled";
const MOST_KEPT: usize = 32;
const KEPT_FOR_MS: u64 = 15 * 60_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Finished,
    Cancelled,
    GivenUp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct EndedMove {
    pub id: MoveId,
    pub from: GroupId,
    pub to: GroupId,
    pub outcome: Outcome,
    /// Why it was given up.
    pub reason: Option<String>,
    /// The others have stayed where they were.
    pub slots_done: usize,
    pub slots_total: usize,
    pub unix_ms: u64,
}

#[derive(Default)]
pub struct Endings {
    last_seen: Option<Arc<Topology>>,
    /// Oldest first.
    ended: VecDeque<EndedMove>,
}

impl Endings {
    /// Those of the last quarter of an hour, as of `topology`.
    pub fn up_to(&mut self, topology: &Arc<Topology>, now_ms: u64) -> Vec<EndedMove> {
        if self.last_seen.as_ref().is_none_or(|seen| seen.version < topology.version)
            && let Some(before) = self.last_seen.replace(topology.clone())
        {
            let gone = before.moves.iter().filter(|m| topology.find_move(m.id).is_err());
            self.ended.extend(gone.map(|m| end_of(m, topology, now_ms)));
        }
        self.ended.retain(|ended| now_ms.saturating_sub(ended.unix_ms) < KEPT_FOR_MS);
        while self.ended.len() > MOST_KEPT {
            // Among the many moves of a rebalance, the one that failed is the one to keep.
            self.ended.remove(self.ended.iter().position(|it| it.outcome != Outcome::GivenUp).unwrap_or(0));
        }
        self.ended.iter().cloned().collect()
    }
}

fn end_of(m: &Move, after: &Topology, unix_ms: u64) -> EndedMove {
    let left = m.slots.iter().filter(|&slot| after.owner(slot) == Some(m.from)).count();
    let (outcome, reason) = match after.stopped_moves.iter().find(|stopped| stopped.id == m.id) {
        Some(stopped) if stopped.reason == CANCELLED => (Outcome::Cancelled, None),
        Some(stopped) => (Outcome::GivenUp, Some(stopped.reason.clone())),
        None if left == 0 => (Outcome::Finished, None),
        None => (Outcome::GivenUp, Some("the topology no longer has it, as after a restore".into())),
    };
    let slots_total = usize::from(m.slots_done) + m.slots.len();
    EndedMove {
        id: m.id,
        from: m.from,
        to: m.to,
        outcome,
        reason,
        slots_done: slots_total - left,
        slots_total,
        unix_ms,
    }
}

pub async fn follow(app: &App) {
    let mut watch = app.watch.clone();
    loop {
        let topology = watch.borrow_and_update().clone();
        app.endings().up_to(&topology, unix_ms());
        if watch.changed().await.is_err() {
            return;
        }
    }
}
