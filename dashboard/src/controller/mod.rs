//! The decisions that need no operator. [`decide`] has no I/O in it; [`run`] carries out what it says.

mod action;
mod assign;
pub mod failover;
mod moves;
mod runner;

use std::time::{Duration, Instant};

use kiloslot_proto::topology::Topology;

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

/// What should change now. The actions go into one swap, on exactly this version of the topology.
pub fn decide(topology: &Topology, seen: &Observations, policy: &Policy, now: Instant) -> Vec<Action> {
    let mut actions = Vec::new();
    actions.extend(assign::decide(topology, seen, policy, now));
    actions.extend(failover::decide(topology, seen, policy, now));
    actions.extend(moves::decide(topology, seen, policy, now));
    actions
}
