//! Moves of slots between groups.
//!
//! A move is the operator's wish, and is carried out in batches. An attempt is one try at one batch. It ends with
//! [`Topology::commit_attempt`] or [`Topology::abort_attempt`]; both are swaps, so exactly one of them happens.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::format::slots_as_text;
use super::{AttemptId, GroupId, MoveId, Refusal, Topology};
use crate::slot::SlotSet;

const STOPPED_MOVES_KEPT: usize = 16;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Move {
    pub id: MoveId,
    pub from: GroupId,
    pub to: GroupId,
    /// The slots that `from` has yet to hand over.
    #[serde(with = "slots_as_text")]
    pub slots: SlotSet,
    /// How many it has handed over.
    pub slots_done: u16,
    /// What it took to send those.
    pub bytes_done: u64,
    /// Attempts aborted since the last commit.
    pub aborts: u32,
    /// No attempt begins, and one that is copying waits.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub paused: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_bytes_per_second: Option<u64>,
    /// A target that is full evicts its own keys for those that arrive.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub evicts: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attempt: Option<Attempt>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Attempt {
    pub id: AttemptId,
    #[serde(with = "slots_as_text")]
    pub slots: SlotSet,
    pub from_epoch: u64,
    pub to_epoch: u64,
}

/// A move that was cancelled or could not go on. The slots that it had handed over stay where they are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StoppedMove {
    pub id: MoveId,
    pub reason: String,
}

impl Topology {
    pub fn find_move(&self, id: MoveId) -> Result<&Move, Refusal> {
        self.moves.iter().find(|m| m.id == id).ok_or(Refusal::UnknownMove(id))
    }

    fn move_mut(&mut self, id: MoveId) -> Result<&mut Move, Refusal> {
        self.moves.iter_mut().find(|m| m.id == id).ok_or(Refusal::UnknownMove(id))
    }

    /// Every attempt under way, with its move.
    pub fn attempts(&self) -> impl Iterator<Item = (&Move, &Attempt)> {
        self.moves.iter().filter_map(|m| Some((m, m.attempt.as_ref()?)))
    }

    /// Starts one move for each group that owns some of `slots`. Slots that `to` already owns are skipped.
    pub fn start_moves(&mut self, slots: SlotSet, to: GroupId) -> Result<Vec<MoveId>, Refusal> {
        self.group(to)?.primary.ok_or(Refusal::NoPrimary(to))?;
        let mut sources = BTreeMap::<GroupId, SlotSet>::new();
        for slot in slots.iter() {
            if let Some(other) = self.moves.iter().find(|m| m.slots.contains(slot)) {
                return Err(Refusal::AlreadyMoving { slot, to: other.to });
            }
            sources.entry(self.owner(slot).ok_or(Refusal::NotAssigned)?).or_default().insert(slot);
        }
        sources.remove(&to);
        // Trimmed here and not as moves stop, so that cancelling a hundred at once leaves word of each.
        self.stopped_moves.drain(..self.stopped_moves.len().saturating_sub(STOPPED_MOVES_KEPT));
        let start = |(from, slots)| {
            self.last_id += 1;
            let (id, max_bytes_per_second) = (self.last_id, None);
            self.moves.push(Move {
                id,
                from,
                to,
                slots,
                slots_done: 0,
                bytes_done: 0,
                aborts: 0,
                paused: false,
                max_bytes_per_second,
                evicts: false,
                attempt: None,
            });
            id
        };
        Ok(sources.into_iter().map(start).collect())
    }

    pub fn pause_move(&mut self, id: MoveId, paused: bool) -> Result<(), Refusal> {
        self.move_mut(id)?.paused = paused;
        Ok(())
    }

    pub fn limit_move(&mut self, id: MoveId, max_bytes_per_second: Option<u64>) -> Result<(), Refusal> {
        self.move_mut(id)?.max_bytes_per_second = max_bytes_per_second.filter(|&rate| rate > 0);
        Ok(())
    }

    pub fn let_move_evict(&mut self, id: MoveId) -> Result<(), Refusal> {
        self.require_second_level("a move that evicts")?;
        self.move_mut(id)?.evicts = true;
        Ok(())
    }

    /// Ends a move early, which aborts its attempt. A drain that it was part of is over too.
    pub fn stop_move(&mut self, id: MoveId, reason: impl Into<String>) -> Result<(), Refusal> {
        let source = self.group_mut(self.find_move(id)?.from)?;
        source.weight = source.drain.take().map_or(source.weight, |drain| drain.weight);
        self.moves.retain(|m| m.id != id);
        self.stopped_moves.push(StoppedMove { id, reason: reason.into() });
        Ok(())
    }

    /// Begins an attempt at `slots`, between the primaries that serve the two groups now.
    pub fn begin_attempt(&mut self, id: MoveId, slots: SlotSet) -> Result<AttemptId, Refusal> {
        let planned = self.find_move(id)?;
        if planned.paused || planned.attempt.is_some() {
            return Err(Refusal::MoveIsBusy(id));
        }
        if slots.is_empty() || !slots.is_subset(&planned.slots) {
            return Err(Refusal::NotInMove(id));
        }
        let (from_epoch, to_epoch) = (self.serving_epoch(planned.from)?, self.serving_epoch(planned.to)?);
        self.last_id += 1;
        self.move_mut(id)?.attempt = Some(Attempt { id: self.last_id, slots, from_epoch, to_epoch });
        Ok(self.last_id)
    }

    /// Hands the slots to the target, on its confirmation that it holds all of this very attempt. A move with no
    /// slots left is removed.
    pub fn commit_attempt(&mut self, confirmed: &Attempt, bytes: u64) -> Result<(), Refusal> {
        let done = self.moves.iter_mut().find(|m| m.attempt.as_ref() == Some(confirmed));
        let done = done.ok_or(Refusal::AttemptIsOver)?;
        for slot in confirmed.slots.iter() {
            self.owners.set(slot, done.to);
            done.slots.remove(slot);
            done.slots_done += 1;
        }
        (done.attempt, done.aborts) = (None, 0);
        done.bytes_done += bytes;
        let from = done.from;
        for id in [done.from, done.to] {
            self.groups.entry(id).and_modify(|group| group.history.count_move());
        }
        self.moves.retain(|m| !m.slots.is_empty());
        if self.moves.iter().all(|m| m.from != from) {
            self.groups.entry(from).and_modify(|group| group.drain = None);
        }
        Ok(())
    }

    /// Leaves the slots with the source. The move stays, and starts that batch over.
    pub fn abort_attempt(&mut self, id: AttemptId) -> Result<(), Refusal> {
        let aborted = self.moves.iter_mut().find(|m| m.attempt.is_some_and(|attempt| attempt.id == id));
        let aborted = aborted.ok_or(Refusal::AttemptIsOver)?;
        aborted.attempt = None;
        aborted.aborts += 1;
        Ok(())
    }

    pub(super) fn abort_attempts_of(&mut self, group: GroupId) {
        self.moves.iter_mut().filter(|m| m.from == group || m.to == group).for_each(|m| m.attempt = None);
    }

    fn serving_epoch(&self, id: GroupId) -> Result<u64, Refusal> {
        let group = self.group(id)?;
        group.serving().map(|_| group.epoch).ok_or(Refusal::NoPrimary(id))
    }

    pub(super) fn move_fault(&self) -> Option<String> {
        let mut moving = SlotSet::default();
        for m in &self.moves {
            let fault = |what: &str| Some(format!("move {} {what}", m.id));
            if m.from == m.to || !self.groups.contains_key(&m.to) {
                return fault("has no valid target");
            }
            if m.slots.is_empty() || m.slots.iter().any(|slot| self.owner(slot) != Some(m.from)) {
                return fault("does not name slots of its source");
            }
            if moving.intersects(&m.slots) {
                return fault("shares a slot with another move");
            }
            moving |= m.slots;
            let Some(attempt) = &m.attempt else { continue };
            let epochs = (self.serving_epoch(m.from), self.serving_epoch(m.to));
            if epochs != (Ok(attempt.from_epoch), Ok(attempt.to_epoch)) {
                return fault("has an attempt from an earlier epoch");
            }
            if !attempt.slots.is_subset(&m.slots) {
                return fault("has an attempt at slots that are not its own");
            }
        }
        None
    }
}
