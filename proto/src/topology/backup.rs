//! Exporting the topology, and restoring it to a coordinator that has lost it.

use serde::{Deserialize, Serialize};

use super::{Refusal, Secret, Topology};

/// Versions and ids that were given out after an export are unknown, so a restore leaves this much room for them.
const LEAP: u64 = 1_000_000;

/// Tells servers that the versions between these two were lost.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Restored {
    pub from: u64,
    pub at: u64,
    /// The operator accepts the loss of what happened in between.
    pub forced: bool,
}

impl Topology {
    /// A copy without the cluster's secret.
    pub fn export(&self) -> Self {
        Self { secret: Secret::default(), controller: None, ..self.clone() }
    }

    /// What to swap in for `stored`, the coordinator's present document. `known` is the newest that the caller has
    /// seen, and supplies what an export leaves out.
    ///
    /// A coordinator that has lost nothing keeps its slots, servers and moves, which are where the data is. It takes
    /// only the weights, settings and users. If `forced`, processes that have been ignoring it must follow it.
    pub fn restore(self, stored: Option<&Self>, known: &Self, forced: bool) -> Result<Self, Refusal> {
        let newest = self.version.max(known.version);
        match stored {
            Some(stored) if stored.id != self.id && stored.is_assigned() => Err(Refusal::OtherCluster),
            Some(stored) if stored.id == self.id && stored.version >= newest && !stored.has_lost(self.version) => {
                if stored.owners != self.owners {
                    return Err(Refusal::SlotsHaveMoved);
                }
                let mut next = Self { settings: self.settings, users: self.users, ..stored.clone() };
                for (id, group) in &mut next.groups {
                    group.weight = self.groups.get(id).map_or(group.weight, |exported| exported.weight);
                }
                Ok(if forced { next.leap_past(stored, forced) } else { next })
            }
            _ => {
                let last = stored.filter(|stored| stored.version > known.version).unwrap_or(known);
                Ok(Self { secret: known.secret, controller: None, ..self }.leap_past(last, forced))
            }
        }
    }

    fn leap_past(mut self, last: &Self, forced: bool) -> Self {
        let version = self.version.max(last.version).saturating_add(LEAP);
        self.restored = Some(Restored { from: self.version, at: version, forced });
        (self.version, self.last_id) = (version, self.last_id.max(last.last_id).saturating_add(LEAP));
        self.moves.iter_mut().for_each(|m| m.attempt = None);
        // Copies of the data are ranked by epoch, and some may bear one that the export does not know.
        self.groups.values_mut().filter(|_| forced).for_each(|group| group.epoch = group.epoch.saturating_add(LEAP));
        self
    }

    /// Whether a restore has lost the change that was made at `version`, without the operator's leave.
    pub fn has_lost(&self, version: u64) -> bool {
        self.restored.is_some_and(|it| !it.forced && it.from < version && version < it.at)
    }
}
