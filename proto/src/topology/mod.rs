//! The one document that says who owns which slot, who leads each group and what is moving.
//!
//! It changes only by compare-and-swap at the coordinator. Each change is a method here that checks everything
//! before it touches anything, so a refused change leaves the document as it was, and a process that loses a swap
//! simply calls the same method on the newer document.

mod backup;
mod error;
mod format;
mod group;
mod history;
mod ids;
mod level;
mod moves;
mod settings;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::backup::{Restored, Witness};
pub use self::error::Refusal;
use self::format::SlotOwners;
pub use self::format::{FormatError, slots_as_text};
pub use self::group::{Drain, Grounds, Group, Server, Standing};
pub use self::history::{Ancestry, GroupVersion, History};
pub use self::ids::{AttemptId, ClusterId, GroupId, HashKey, Incarnation, MoveId, RunId, Secret, ServerId};
pub use self::level::{Confirmation, Level};
pub use self::moves::{Attempt, Move, StoppedMove};
use crate::slot::{SLOT_COUNT, SlotSet};

/// The cluster's shape at one version.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
// A process that dropped fields which it does not know would erase them with its next swap.
#[serde(deny_unknown_fields)]
pub struct Topology {
    #[serde(rename = "format")]
    level: Level,
    /// Raised by one with every swap, by the coordinator.
    pub version: u64,
    pub id: ClusterId,
    /// Keys the hash that orders every table, so that a SCAN cursor means the same on every server.
    pub hash_key: HashKey,
    /// What a peer must show before it may send cluster-internal commands.
    pub secret: Secret,
    /// The dashboard that acts. Another may put itself here once that one's lease has run out; a dashboard that was
    /// frozen meanwhile finds every swap refused, since it rests on a version from before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub controller: Option<RunId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restored: Option<Restored>,
    owners: SlotOwners,
    pub groups: BTreeMap<GroupId, Group>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub moves: Vec<Move>,
    /// The last few moves that ended early, so that whoever waits for one learns why.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stopped_moves: Vec<StoppedMove>,
    /// The last id given to a move or an attempt.
    last_id: u64,
    /// The highest epoch of any group that was removed. A new group begins above it, so a number and an epoch name one
    /// primary even when the number is used again.
    #[serde(default, skip_serializing_if = "is_zero")]
    retired_epoch: u64,
    /// The setting `databases`, in which all servers must agree.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub databases: Option<usize>,
    /// Server settings from `CONFIG SET`, by lower-case name. They override each server's own.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub settings: BTreeMap<String, String>,
    /// ACL rules by user name, as `ACL LIST` prints them: passwords appear only as hashes.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub users: BTreeMap<String, String>,
    /// By user name, how many requests a second each proxy takes from that user's clients.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub rate_limits: BTreeMap<String, u64>,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

impl Topology {
    /// A cluster with no groups, whose slots have no owner yet.
    pub fn new(id: ClusterId, hash_key: HashKey, secret: Secret) -> Self {
        Self {
            level: Level::TOP,
            version: 0,
            id,
            hash_key,
            secret,
            controller: None,
            restored: None,
            owners: SlotOwners::default(),
            groups: BTreeMap::new(),
            moves: Vec::new(),
            stopped_moves: Vec::new(),
            last_id: 0,
            retired_epoch: 0,
            databases: None,
            settings: BTreeMap::new(),
            users: BTreeMap::new(),
            rate_limits: BTreeMap::new(),
        }
    }

    /// `None` only until the first assignment: from then on every slot has exactly one owner.
    pub fn owner(&self, slot: u16) -> Option<GroupId> {
        self.owners.get(slot)
    }

    pub fn is_assigned(&self) -> bool {
        self.owner(0).is_some()
    }

    pub fn slots_of(&self, group: GroupId) -> SlotSet {
        (0..SLOT_COUNT as u16).filter(|&slot| self.owner(slot) == Some(group)).collect()
    }

    /// The slots of every group that owns any, in one pass.
    pub fn slots_by_group(&self) -> BTreeMap<GroupId, SlotSet> {
        let mut sets = BTreeMap::<GroupId, SlotSet>::new();
        for slot in 0..SLOT_COUNT as u16 {
            if let Some(owner) = self.owner(slot) {
                sets.entry(owner).or_default().insert(slot);
            }
        }
        sets
    }

    pub fn group(&self, id: GroupId) -> Result<&Group, Refusal> {
        self.groups.get(&id).ok_or(Refusal::UnknownGroup(id))
    }

    fn group_mut(&mut self, id: GroupId) -> Result<&mut Group, Refusal> {
        self.groups.get_mut(&id).ok_or(Refusal::UnknownGroup(id))
    }

    /// Whether the group neither owns slots nor is about to.
    pub fn holds_nothing(&self, id: GroupId) -> bool {
        self.slots_of(id).is_empty() && self.moves.iter().all(|m| m.to != id)
    }

    /// Whether this can be a later version of `earlier`, as far as the groups' histories show.
    pub fn descends_from(&self, earlier: &Self) -> bool {
        let continues = |(id, then): (&GroupId, &Group)| {
            let now = self.groups.get(id).filter(|now| now.incarnation == then.incarnation);
            now.zip(then.history.newest()).is_none_or(|(now, then)| {
                matches!(now.history.ancestry_of(then), Ancestry::Contained | Ancestry::Forgotten)
            })
        };
        (self.id == earlier.id && self.version >= earlier.version && self.level >= earlier.level)
            && earlier.groups.iter().all(continues)
    }

    /// Gives every slot its first owner: even shares, in the order of `groups`.
    pub fn assign_evenly(&mut self, groups: &[GroupId]) -> Result<(), Refusal> {
        if self.is_assigned() {
            return Err(Refusal::AlreadyAssigned);
        }
        if groups.is_empty() || groups.len() > SLOT_COUNT {
            return Err(Refusal::GroupCount(groups.len()));
        }
        for &id in groups {
            self.group(id)?;
        }
        for slot in 0..SLOT_COUNT {
            self.owners.set(slot as u16, groups[slot * groups.len() / SLOT_COUNT]);
        }
        Ok(())
    }

    /// Checks what every change keeps true. A document from outside must pass before anyone acts on it.
    pub fn validate(&self) -> Result<(), FormatError> {
        let invalid = |what: String| Err(FormatError::Invalid(what));
        if !(Level::FIRST..=Level::TOP).contains(&self.level) {
            return Err(FormatError::Unsupported(self.level));
        } else if self.exceeds_level() {
            return invalid(format!("it has fields that format {} lacks", self.level));
        }
        // Only an edit by hand gets there. Beyond it the page's numbers are inexact, and at last counting overflows.
        let epochs = self.groups.values().map(|group| group.epoch);
        if epochs.chain([self.version, self.last_id, self.retired_epoch]).any(|counter| counter >= 1 << 53) {
            return invalid("a version, an id or an epoch is not below 2^53".into());
        }
        for slot in 0..SLOT_COUNT as u16 {
            match self.owner(slot) {
                Some(id) if !self.groups.contains_key(&id) => {
                    return invalid(format!("slot {slot} is owned by group {id}, which does not exist"));
                }
                owner if owner.is_some() != self.is_assigned() => return invalid("some slots have no owner".into()),
                _ => {}
            }
        }
        for (id, group) in &self.groups {
            if let Some(fault) = group.fault(*id) {
                return invalid(format!("group {id} {fault}"));
            }
        }
        self.move_fault().map_or(Ok(()), invalid)
    }
}
