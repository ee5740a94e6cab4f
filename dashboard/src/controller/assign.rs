//! Giving the slots of a new cluster their first owners.

use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::slot::SLOT_COUNT;
use kiloslot_proto::topology::{GroupId, Topology};

use super::{Action, Policy};
use crate::observations::Observations;

/// Servers that one script starts join within this of each other. A straggler gets its share from a rebalance.
const SETTLE_TIME: Duration = Duration::from_secs(2);

pub fn decide(topology: &Topology, seen: &Observations, policy: &Policy, now: Instant) -> Option<Action> {
    if topology.is_assigned() {
        return None;
    }
    let joined_at = |group: GroupId| seen.of_primary(topology, group).map(|sighting| sighting.known_since);
    let groups: Vec<GroupId> = match policy.first_groups {
        Some(count) => (1..=count).map(|group| joined_at(group).map(|_| group)).collect::<Option<_>>()?,
        None => {
            let joined = topology.groups.keys().copied().filter(|&group| joined_at(group).is_some());
            let last_join = joined.clone().filter_map(joined_at).max()?;
            (now >= last_join + SETTLE_TIME).then(|| joined.take(SLOT_COUNT).collect())?
        }
    };
    Some(Action::AssignSlots(groups))
}
