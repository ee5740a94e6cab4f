//! What an operator wants, which slots that comes to, and whether a plan that was shown still holds.

use std::hash::{DefaultHasher, Hash, Hasher};

use kiloslot_proto::control::SlotUsage;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{GroupId, Refusal, Topology};

use super::Measure;
use crate::api::ApiError;
use crate::api::primaries::measure;
use crate::planner::{self, Transfers};

#[derive(Clone, Copy, Debug)]
pub enum Goal {
    Migrate { slots: SlotSet, to: GroupId },
    Rebalance(Measure),
    Drain(GroupId),
}

impl Goal {
    /// Refuses while other moves stand in its way.
    pub fn check(self, topology: &Topology) -> Result<(), ApiError> {
        match self {
            Self::Rebalance(_) if !topology.moves.is_empty() => {
                Err(ApiError::conflict("slots are moving: wait for them or cancel them before a rebalance"))
            }
            Self::Drain(id) if topology.moves.iter().any(|m| m.from == id || m.to == id) => {
                Err(Refusal::GroupIsMoving(id).into())
            }
            _ => Ok(()),
        }
    }

    pub async fn transfers(self, topology: &Topology) -> Result<Transfers, ApiError> {
        let no_weight = || ApiError::conflict("every group has the weight 0");
        match self {
            Self::Migrate { slots, to } => Ok([(to, slots)].into()),
            Self::Rebalance(Measure::Slots) => planner::by_count(topology, |_| true).ok_or_else(no_weight),
            Self::Rebalance(by) => {
                let exact = if by == Measure::Memory { SlotSet::ALL } else { SlotSet::EMPTY };
                let usage = measure_all(topology, SlotSet::ALL, exact).await?;
                let cost =
                    |it: &SlotUsage| if by == Measure::Memory { it.memory as f64 } else { it.requests_per_second };
                planner::by_cost(topology, &std::array::from_fn(|slot| cost(&usage[slot]))).ok_or_else(no_weight)
            }
            Self::Drain(id) => {
                let mut drained = topology.clone();
                drained.set_weight(id, 0)?;
                let transfers = planner::by_count(&drained, |group| group == id);
                transfers.ok_or_else(|| ApiError::conflict(format!("no other group can take group {id}'s slots")))
            }
        }
    }

    /// Such as `5f0c…:2=0-99:3=100,512`. It holds the transfers, since memory and load drift and would give others each
    /// time, and a hash of all in the topology that they rest on.
    pub fn token(self, topology: &Topology, transfers: &Transfers) -> String {
        let listed: String = transfers.iter().map(|(to, slots)| format!(":{to}={slots}")).collect();
        let (slots, is_weighed) = match self {
            Self::Migrate { slots, .. } => (slots, false),
            Self::Rebalance(_) => (SlotSet::ALL, true),
            Self::Drain(id) => (topology.slots_of(id), true),
        };
        let mut hasher = DefaultHasher::new();
        (topology.id, format!("{self:?}"), &listed).hash(&mut hasher);
        slots.iter().for_each(|slot| (slot, topology.owner(slot)).hash(&mut hasher));
        topology.groups.iter().filter(|_| is_weighed).for_each(|(id, group)| (id, group.weight).hash(&mut hasher));
        format!("{:016x}{listed}", hasher.finish())
    }

    /// The transfers of a token, if it is one for this goal and they still hold.
    pub fn redeem(self, topology: &Topology, token: &str) -> Option<Transfers> {
        let read =
            |part: &str| part.split_once('=').and_then(|(to, slots)| Some((to.parse().ok()?, slots.parse().ok()?)));
        let transfers = token.split(':').skip(1).map(read).collect::<Option<Transfers>>()?;
        (self.token(topology, &transfers) == token).then_some(transfers)
    }
}

/// Fails if an owner does not answer.
pub async fn measure_all(topology: &Topology, slots: SlotSet, exact: SlotSet) -> Result<Vec<SlotUsage>, ApiError> {
    let mut measured = measure(topology, slots, exact).await;
    measured.failures.pop().map_or(Ok(measured.slots), |(_, error)| Err(error))
}
