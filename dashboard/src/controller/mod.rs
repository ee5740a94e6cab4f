//! The decisions that need no operator. [`decide`] has no I/O in it; [`run`] carries out what it says.

mod action;
mod assign;
mod entries;
pub mod failover;
mod moves;
mod runner;

use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::topology::{Group, Topology};

pub use self::action::Action;
pub(crate) use self::runner::run;
use crate::observations::Observations;

/// The settings that decisions depend on.
#[derive(Clone, Debug)]
pub struct Policy {
    /// How many groups a new cluster waits for.
    pub first_groups: Option<u32>,
    /// How much of a group's memory one attempt of a move takes on, unless a single slot is bigger.
    pub move_batch_bytes: u64,
    /// How long a primary must be silent, to this dashboard and to its replicas, before it is replaced.
    pub down_after: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self { first_groups: None, move_batch_bytes: 64 << 20, down_after: Duration::from_secs(1) }
    }
}

/// For how long [`decide`] is sure to find nothing to do on this topology: until a primary could have been silent for
/// too long.
pub fn leisure(topology: &Topology, seen: &Observations, policy: &Policy, now: Instant) -> Duration {
    let of_group = |group: &Group| {
        let (_, heard_at) = seen.of(group.serving()?)?.report.as_ref()?;
        Some((*heard_at + policy.down_after).saturating_duration_since(now))
    };
    let groups = topology.groups.values().filter(|group| !group.servers.is_empty());
    let is_busy = !topology.is_assigned() || !topology.moves.is_empty();
    groups.map(of_group).min().flatten().filter(|_| !is_busy).unwrap_or_default()
}

/// What should change now. The actions go into one swap, on exactly this version of the topology.
pub fn decide(topology: &Topology, seen: &Observations, policy: &Policy, now: Instant) -> Vec<Action> {
    let mut actions = Vec::new();
    actions.extend(assign::decide(topology, seen, policy, now));
    actions.extend(failover::decide(topology, seen, policy, now));
    actions.extend(entries::decide(topology, seen, now));
    actions.extend(moves::decide(topology, seen, policy, now));
    actions
}
