//! Driving moves: when an attempt begins, which slots it takes, and when it commits.

use std::collections::HashSet;
use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::control::{Received, Report, SlotUsage};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{Attempt, GroupId, Move, Topology};

use super::{Action, Policy};
use crate::observations::Observations;

/// Proxies subscribe at every server that they learn of. Messages published there any sooner would miss them.
const NEWCOMER_WAIT: Duration = Duration::from_millis(500);
const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(3);
/// Under a rate limit a batch takes about this long, so that progress is steady and a cancel wastes little.
const LIMITED_BATCH_SECONDS: u64 = 2;
/// A target cannot evict the keys of a batch until it owns them, so a batch takes at most one such part of its memory.
const EVICTING_BATCHES: u64 = 8;

pub fn decide(topology: &Topology, seen: &Observations, policy: &Policy, now: Instant) -> Vec<Action> {
    // A group takes part in one attempt at a time, which bounds what moves cost its clients.
    let mut busy: HashSet<GroupId> = topology.attempts().flat_map(|(m, _)| [m.from, m.to]).collect();
    let mut actions = Vec::new();
    for m in &topology.moves {
        if let Some(attempt) = &m.attempt {
            actions.extend(conclude(topology, seen, m, attempt));
        } else if !busy.contains(&m.from)
            && !busy.contains(&m.to)
            && let Some(slots) = next_batch(topology, seen, policy, m, now)
        {
            busy.extend([m.from, m.to]);
            actions.push(Action::BeginAttempt { id: m.id, slots });
        }
    }
    actions
}

fn conclude(topology: &Topology, seen: &Observations, m: &Move, attempt: &Attempt) -> Option<Action> {
    // However old the report, it stays true until the attempt is over: the target keeps what it has confirmed.
    let receiving = seen.of_primary(topology, m.to)?.last_report()?.receiving.as_ref()?;
    match &receiving.state {
        _ if receiving.attempt != *attempt => None,
        Received::Partly => None,
        Received::Whole { bytes } => Some(Action::CommitAttempt { id: m.id, confirmed: *attempt, bytes: *bytes }),
        Received::Refused { reason } => Some(Action::StopMove { id: m.id, reason: reason.clone() }),
    }
}

fn next_batch(topology: &Topology, seen: &Observations, policy: &Policy, m: &Move, now: Instant) -> Option<SlotSet> {
    let (source, target) = (seen.of_primary(topology, m.from)?, seen.of_primary(topology, m.to)?);
    let is_ready = |report: &Report| report.ready && report.disk_fault.is_none();
    let are_ready = is_ready(source.live_report(now)?) && is_ready(target.live_report(now)?);
    let is_newcomer = now < target.known_since + NEWCOMER_WAIT && topology.slots_of(m.to).is_empty();
    let pause = FIRST_RETRY_PAUSE.saturating_mul(1 << m.aborts.min(16)).min(LONGEST_RETRY_PAUSE);
    let is_too_soon = m.aborts > 0 && seen.attempts_begun.get(&m.id).is_some_and(|&begun| now < begun + pause);
    if m.paused || !are_ready || is_newcomer || is_too_soon {
        return None;
    }
    let limited = m.max_bytes_per_second.map_or(u64::MAX, |rate| rate.saturating_mul(LIMITED_BATCH_SECONDS));
    // Batches that double the target keep all of its saves together in proportion to the move.
    let saved =
        target.last_report().filter(|report| report.keeps_only_snapshots).map_or(0, |report| report.used_memory);
    let room = target.last_report().filter(|report| m.evicts && report.max_memory > 0);
    let room = room.map_or(u64::MAX, |report| report.max_memory / EVICTING_BATCHES);
    Some(first_slots(m.slots, source.usage.as_ref()?, policy.move_batch_bytes.max(saved).min(limited).min(room)))
}

/// The first of `slots` that fit in `budget_bytes`, and at least one.
fn first_slots(slots: SlotSet, usage: &[SlotUsage], budget_bytes: u64) -> SlotSet {
    let memory = |slot| usage.binary_search_by_key(&slot, |usage| usage.slot).map_or(0, |at| usage[at].memory);
    let mut total = 0;
    let fits = |&slot: &u16| {
        let is_first = total == 0;
        total += memory(slot);
        is_first || total <= budget_bytes
    };
    slots.iter().take_while(fits).collect()
}
