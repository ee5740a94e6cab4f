use kiloslot_coordinator::Event;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{Attempt, GroupId, MoveId, Refusal, RunId, Server, Topology};

use kiloslot_proto::units;

use super::failover::Promotion;

/// One change that the controller wants.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    AssignSlots(Vec<GroupId>),
    Promote(Promotion),
    NoteFiles { group: GroupId, run: RunId, keeps_none: bool },
    ForgetServer { group: GroupId, server: Server },
    BeginAttempt { id: MoveId, slots: SlotSet },
    CommitAttempt { id: MoveId, confirmed: Attempt, bytes: u64 },
    StopMove { id: MoveId, reason: String },
}

impl Action {
    /// Makes the change, and returns what operators should hear once it is stored.
    pub fn apply(&self, topology: &mut Topology) -> Result<Option<Event>, Refusal> {
        match self {
            Self::AssignSlots(groups) => {
                topology.assign_evenly(groups)?;
                let message = format!("the slots were split over {}", units::count(groups.len() as u64, "group"));
                Ok(Some(Event::info("slots_assigned", message)))
            }
            Self::Promote(promotion) => promotion.apply(topology).map(Some),
            Self::NoteFiles { group, run, keeps_none } => {
                topology.set_keeps_no_files(*group, *run, *keeps_none).map(|()| None)
            }
            Self::ForgetServer { group, server } => {
                topology.remove_server(*group, server.id)?;
                let message =
                    format!("the earlier server at {} left group {group}: another has its address", server.addr);
                Ok(Some(Event::info("server_removed", message)))
            }
            Self::BeginAttempt { id, slots } => topology.begin_attempt(*id, *slots).map(|_| None),
            Self::CommitAttempt { id, confirmed, bytes } => {
                let before = topology.find_move(*id)?.clone();
                topology.commit_attempt(confirmed, *bytes)?;
                let (count, from, to) =
                    (usize::from(before.slots_done) + confirmed.slots.len(), before.from, before.to);
                let message = format!(
                    "move {id} is done: {} went from group {from} to group {to}",
                    units::count(count as u64, "slot")
                );
                Ok(topology.find_move(*id).is_err().then(|| Event::info("move_finished", message)))
            }
            Self::StopMove { id, reason } => {
                topology.stop_move(*id, reason)?;
                Ok(Some(Event::warning("move_failed", format!("move {id} was given up: {reason}"))))
            }
        }
    }
}
