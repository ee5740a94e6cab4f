//! The topology as JSON.

use serde::{Deserialize, Serialize};

use super::{GroupId, Level, Topology};
use crate::slot::{SLOT_COUNT, SlotSet};

#[derive(Debug, thiserror::Error)]
pub enum FormatError {
    #[error("the topology is in format {0}, and this version of Kiloslot reads formats up to {top}", top = Level::TOP)]
    Unsupported(Level),
    #[error("the topology cannot be read: {0}")]
    Syntax(#[from] serde_json::Error),
    #[error("the topology is not valid: {0}")]
    Invalid(String),
}

impl Topology {
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("every key of the topology is a string or a number")
    }

    pub fn decode(json: &[u8]) -> Result<Self, FormatError> {
        let topology = Self::decode_unchecked(json)?;
        topology.validate()?;
        Ok(topology)
    }

    /// For a document that is stored in parts: call [`Topology::validate`] once it is whole.
    pub fn decode_unchecked(json: &[u8]) -> Result<Self, FormatError> {
        #[derive(Deserialize)]
        struct Header {
            format: Level,
        }
        // A later format is likely not to parse at all, and its number explains that better than a field's name.
        serde_json::from_slice(json).map_err(|error| match serde_json::from_slice(json) {
            Ok(Header { format }) if format > Level::TOP => FormatError::Unsupported(format),
            _ => FormatError::Syntax(error),
        })
    }
}

/// Each slot's owner, or 0. Written as runs of `[first, last, group]`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(into = "Vec<Run>", try_from = "Vec<Run>")]
pub(super) struct SlotOwners(Box<[GroupId]>);

type Run = (u16, u16, GroupId);

impl SlotOwners {
    pub(super) fn get(&self, slot: u16) -> Option<GroupId> {
        self.0.get(usize::from(slot)).copied().filter(|&group| group != 0)
    }

    pub(super) fn set(&mut self, slot: u16, group: GroupId) {
        self.0[usize::from(slot)] = group;
    }
}

impl Default for SlotOwners {
    fn default() -> Self {
        Self(vec![0; SLOT_COUNT].into())
    }
}

impl std::fmt::Debug for SlotOwners {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        Vec::from(self.clone()).fmt(f)
    }
}

impl From<SlotOwners> for Vec<Run> {
    fn from(owners: SlotOwners) -> Self {
        let mut runs = Self::new();
        for (slot, &group) in (0..).zip(&owners.0) {
            match runs.last_mut() {
                Some((_, last, owner)) if *owner == group => *last = slot,
                _ => runs.push((slot, slot, group)),
            }
        }
        runs.retain(|&(_, _, group)| group != 0);
        runs
    }
}

impl TryFrom<Vec<Run>> for SlotOwners {
    type Error = String;

    fn try_from(runs: Vec<Run>) -> Result<Self, String> {
        let mut owners = Self::default();
        for (first, last, group) in runs {
            let run = owners.0.get_mut(usize::from(first)..=usize::from(last)).filter(|run| !run.is_empty());
            let run = run.ok_or_else(|| format!("{first}-{last} is not a range of slots"))?;
            if run.iter().any(|&owner| owner != 0) {
                return Err(format!("a slot in {first}-{last} has two owners"));
            }
            run.fill(group);
        }
        Ok(owners)
    }
}

/// For `#[serde(with)]`: a set of slots as `"0-511,600"`.
pub mod slots_as_text {
    use serde::{Deserialize, Deserializer, Serializer};

    use super::SlotSet;

    pub fn serialize<S: Serializer>(slots: &SlotSet, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(slots)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SlotSet, D::Error> {
        let text = String::deserialize(deserializer)?;
        if text.is_empty() { Ok(SlotSet::EMPTY) } else { text.parse().map_err(serde::de::Error::custom) }
    }
}
