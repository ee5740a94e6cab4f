//! Checking that the targets have room, and starting the moves.

use std::collections::{BTreeMap, BTreeSet};

use kiloslot_coordinator::Event;
use kiloslot_proto::control::{Report, Request, SlotUsage};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{GroupId, Move, Refusal, Topology};
use kiloslot_proto::units;

use super::goal::{Goal, measure_all};
use super::{GroupChange, Plan, PlannedMove, Size};
use crate::api::primaries::ask_primary;
use crate::api::{ApiError, ranges};
use crate::app::App;
use crate::planner::Transfers;

const OUTDATED: &str = "the groups' weights or slots have changed since that plan was made, so nothing was started";

pub struct Order {
    pub goal: Goal,
    pub dry_run: bool,
    pub max_bytes_per_second: Option<u64>,
    pub evict: bool,
}

impl Order {
    /// `confirmed` is the token of the plan that the operator has seen.
    pub async fn carry_out(&self, app: &App, confirmed: Option<String>) -> Result<Plan, ApiError> {
        let topology = self.newest(app).await?;
        let transfers = match confirmed {
            Some(token) => self.goal.redeem(&topology, &token),
            None => Some(self.goal.transfers(&topology).await?),
        };
        if let Some(transfers) = transfers {
            let mut plan = self.preview(&topology, &transfers).await?;
            if self.dry_run {
                return Ok(plan);
            }
            // Measuring takes time, in which the topology may change too.
            let start = |now: &mut Topology| {
                let holds = self.goal.token(now, &transfers) == plan.token && self.goal.check(now).is_ok();
                holds.then(|| self.apply(now, &transfers)).transpose()
            };
            if let Some(moves) = app.change(start).await? {
                self.announce(app, &moves);
                plan.moves.iter_mut().zip(&moves).for_each(|(planned, m)| planned.id = Some(m.id));
                return Ok(plan);
            }
        }
        let topology = self.newest(app).await?;
        Err(ApiError::conflict(OUTDATED)
            .with_plan(self.preview(&topology, &self.goal.transfers(&topology).await?).await?))
    }

    /// From the coordinator and not from the watch, as the operator may have just changed it through another dashboard.
    async fn newest(&self, app: &App) -> Result<Topology, ApiError> {
        let topology = app.coordinator.read().await?.filter(|topology| topology.is_assigned());
        let topology = std::sync::Arc::unwrap_or_clone(topology.ok_or(Refusal::NotAssigned)?);
        self.goal.check(&topology).map(|()| topology)
    }

    async fn preview(&self, topology: &Topology, transfers: &Transfers) -> Result<Plan, ApiError> {
        let mut planned = topology.clone();
        let moves = self.apply(&mut planned, transfers)?;
        let (usage, evictions) = self.check_room(&planned, &moves).await?;
        let mut after = BTreeMap::new();
        for m in &moves {
            let source = after.entry(m.from).or_insert_with(|| topology.slots_of(m.from));
            *source = *source - m.slots;
            *after.entry(m.to).or_insert_with(|| topology.slots_of(m.to)) |= m.slots;
        }
        let size = |slots| Size::of(slots, &usage);
        let change = |(id, slots)| {
            let mut after = size(slots);
            let evicted_memory = evictions.get(&id).map_or(0, |&bytes| after.memory.min(bytes));
            after.keys -= (after.keys as f64 * evicted_memory as f64 / after.memory.max(1) as f64) as u64;
            after.memory -= evicted_memory;
            GroupChange { id, before: size(topology.slots_of(id)), after, evicted_memory }
        };
        let describe =
            |m: &Move| PlannedMove { id: None, from: m.from, to: m.to, slots: ranges(m.slots), size: size(m.slots) };
        Ok(Plan {
            moves: moves.iter().map(describe).collect(),
            groups: after.into_iter().map(change).collect(),
            token: self.goal.token(topology, transfers),
        })
    }

    /// Returns the moves that it started.
    fn apply(&self, topology: &mut Topology, transfers: &Transfers) -> Result<Vec<Move>, Refusal> {
        if let Goal::Drain(group) = self.goal {
            topology.begin_drain(group)?;
        }
        let mut moves = Vec::new();
        for (&to, &slots) in transfers {
            for id in topology.start_moves(slots, to)? {
                topology.limit_move(id, self.max_bytes_per_second)?;
                if self.evict {
                    topology.let_move_evict(id)?;
                }
                moves.push(topology.find_move(id)?.clone());
            }
        }
        Ok(moves)
    }

    fn announce(&self, app: &App, moves: &[Move]) {
        if let Goal::Drain(group) = self.goal {
            app.coordinator.announce(Event::info("group_draining", format!("group {group} is being drained")));
        }
        let count: usize = moves.iter().map(|m| m.slots.len()).sum();
        let message = match moves {
            [] => return,
            [m] => format!("move {} began: slots {} from group {} to group {}", m.id, m.slots, m.from, m.to),
            [first, .., last] => format!("moves {} to {} began, of {count} slots in all", first.id, last.id),
        };
        let how = if self.evict { ", evicting where room is short" } else { "" };
        app.coordinator.announce(Event::info("move_started", message + how));
    }

    /// Refuses unless each target of `moves` can hold all that `planned` sends its way. Returns the sizes that it found,
    /// and how many bytes each target would evict.
    async fn check_room(
        &self,
        planned: &Topology,
        moves: &[Move],
    ) -> Result<(Vec<SlotUsage>, BTreeMap<GroupId, u64>), ApiError> {
        let mut targets = BTreeMap::new();
        for to in BTreeSet::from_iter(moves.iter().map(|m| m.to)) {
            targets.insert(to, ask_primary::<Report>(planned, to, &Request::Report { wait_ms: 0 }).await?);
        }
        let incoming = |to| planned.moves.iter().filter(|m| m.to == to).fold(SlotSet::EMPTY, |all, m| all | m.slots);
        let moving = targets.keys().fold(SlotSet::EMPTY, |all, &to| all | incoming(to));
        let involved = targets.keys().fold(moving, |all, &to| all | planned.slots_of(to));
        let (usage, mut evictions) = (measure_all(planned, involved, moving).await?, BTreeMap::new());
        for (to, report) in targets.into_iter().filter(|(_, report)| report.max_memory > 0) {
            let needed = Size::of(incoming(to), &usage).memory;
            let room = report.max_memory.saturating_sub(report.used_memory);
            if needed <= room {
                continue;
            } else if self.evict && report.evicts == Some(true) {
                evictions.insert(to, needed - room);
                continue;
            }
            let advice = match report.evicts {
                Some(true) => ". With --evict it would evict keys to make room",
                Some(false) if self.evict => ", and no key that its maxmemory-policy would evict",
                _ => "",
            };
            let [needed, room] = [needed, room].map(units::bytes);
            return Err(ApiError::conflict(format!(
                "group {to} has no room: the slots need about {needed}, and it has {room} left under its maxmemory{advice}"
            )));
        }
        Ok((usage, evictions))
    }
}
