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

fn is_password(setting: &str) -> bool {
    setting.ends_with("pass") || setting.ends_with("auth")
}

impl Topology {
    /// A copy with neither the cluster's secret nor any password.
    pub fn export(&self) -> Self {
        let mut export = Self { secret: Secret::default(), controller: None, ..self.clone() };
        export.settings.retain(|name, _| !is_password(name));
        export
    }

    /// What to swap in for `stored`, the coordinator's present document. `known` is the newest that the caller has
    /// seen, and supplies what an export leaves out.
    ///
    /// A coordinator that has lost nothing keeps its slots, servers and moves, which are where the data is. It takes
    /// only the weights, settings and users.
    pub fn restore(self, stored: Option<&Self>, known: &Self, forced: bool) -> Result<Self, Refusal> {
        let mut next = match stored {
            Some(stored) if stored.id != self.id && stored.is_assigned() => return Err(Refusal::OtherCluster),
            Some(stored) if stored.id == self.id && stored.version >= self.version.max(known.version) => {
                if stored.owners != self.owners {
                    return Err(Refusal::SlotsHaveMoved);
                }
                let mut next = Self { settings: self.settings, users: self.users, ..stored.clone() };
                for (id, group) in &mut next.groups {
                    group.weight = self.groups.get(id).map_or(group.weight, |exported| exported.weight);
                }
                next
            }
            _ => {
                let newest = self.version.max(known.version).max(stored.map_or(0, |stored| stored.version));
                let (version, last_id) = (newest.saturating_add(LEAP), self.last_id.saturating_add(LEAP));
                let restored = Some(Restored { from: self.version, at: version, forced });
                let mut next = Self { version, last_id, restored, secret: known.secret, controller: None, ..self };
                next.moves.iter_mut().for_each(|m| m.attempt = None);
                // Copies of the data are ranked by epoch, and some may bear one that the export does not know.
                next.groups.values_mut().filter(|_| forced).for_each(|it| it.epoch = it.epoch.saturating_add(LEAP));
                next
            }
        };
        if known.id == next.id {
            next.settings.extend(known.settings.clone().into_iter().filter(|(name, _)| is_password(name)));
        }
        Ok(next)
    }

    /// Whether a restore has lost the change that was made at `version`, without the operator's leave.
    pub fn has_lost(&self, version: u64) -> bool {
        self.restored.is_some_and(|it| !it.forced && it.from < version && version < it.at)
    }
}
