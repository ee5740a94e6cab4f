//! Exporting the topology, and restoring it to a coordinator that has lost it.

use serde::{Deserialize, Serialize};

use super::{Ancestry, Group, GroupId, GroupVersion, History, Level, Refusal, RunId, Secret, Topology};
use crate::failover::Position;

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

/// What a running server has seen of the topology.
#[derive(Clone, Debug)]
pub struct Witness {
    pub addr: String,
    pub run: RunId,
    pub topology_version: u64,
    pub group: GroupId,
    pub epoch: u64,
    pub group_version: Option<GroupVersion>,
}

impl Topology {
    /// A copy without the cluster's secret.
    pub fn export(&self) -> Self {
        Self { secret: Secret::default(), controller: None, ..self.clone() }
    }

    /// What to swap in for `stored`, the coordinator's present document. `known` are those that running processes
    /// remember, the caller's own first; they supply what an export leaves out.
    ///
    /// Slots, servers and moves must say where the data is. So they come from the newest document that follows from the
    /// export and that no witness contradicts, and the export gives only weights, settings and users. If `forced`, an
    /// export takes the place of all that the coordinator has lost, and processes must follow it.
    pub fn restore(
        self,
        stored: Option<&Self>,
        known: &[&Self],
        witnesses: &[Witness],
        forced: bool,
    ) -> Result<Self, Refusal> {
        if stored.is_some_and(|stored| stored.id != self.id && stored.is_assigned()) {
            return Err(Refusal::OtherCluster);
        }
        let all = || known.iter().copied().chain(stored).chain([&self]);
        let is_sound = |it: &Self| {
            it.descends_from(&self) && !it.has_lost(self.version) && witnesses.iter().all(|witness| it.covers(witness))
        };
        let candidates = known.iter().copied().chain([&self]).map(|it| it.with_newest_groups(all()));
        let newest = candidates.filter(is_sound).max_by_key(|it| it.version);
        let intact =
            stored.filter(|stored| is_sound(stored) && newest.as_ref().is_none_or(|it| stored.descends_from(it)));
        let basis = match (intact, &newest) {
            (Some(stored), _) if stored.owners != self.owners => return Err(Refusal::SlotsHaveMoved),
            (Some(stored), _) if !forced => return Ok(self.settings_on(stored)),
            (Some(stored), _) => stored,
            (None, _) if forced => &self,
            (None, Some(newest)) => newest,
            (None, None) => {
                let witness = witnesses.iter().find(|witness| !self.covers(witness));
                return Err(Refusal::OlderThanServer(witness.map_or("a server".into(), |it| it.addr.clone())));
            }
        };
        let mut next = self.settings_on(basis);
        if intact.is_none() {
            (next.secret, next.controller) = (known.first().map_or(next.secret, |known| known.secret), None);
        }
        if next.level == Level::FIRST && all().any(|it| it.id == next.id && it.level > Level::FIRST) {
            next.enter_top_level();
        }
        next.leap_past(all(), witnesses, forced);
        Ok(next)
    }

    /// Whether the witness has seen nothing of its group that this document lacks.
    pub fn covers(&self, witness: &Witness) -> bool {
        let Some(group) = self.groups.get(&witness.group) else { return witness.topology_version <= self.version };
        witness.epoch <= group.epoch
            && witness.group_version.is_none_or(|seen| group.history.ancestry_of(seen) == Ancestry::Contained)
    }

    /// Groups fail over independently, so a document that is old in its slots may be the newest for some group.
    fn with_newest_groups<'a>(&self, others: impl Iterator<Item = &'a Self>) -> Self {
        let (mut next, slots) = (self.clone(), self.slots_by_group());
        for other in others.filter(|other| other.id == self.id) {
            let other_slots = other.slots_by_group();
            for (id, group) in next.groups.iter_mut().filter(|(id, _)| slots.get(id) == other_slots.get(id)) {
                let is_newer = |theirs: &&Group| {
                    let follows = |ours| theirs.history.ancestry_of(ours) == Ancestry::Contained;
                    theirs.incarnation == group.incarnation
                        && theirs.history.newest() != group.history.newest()
                        && group.history.newest().is_some_and(follows)
                };
                if let Some(theirs) = other.groups.get(id).filter(is_newer) {
                    *group = theirs.clone();
                }
            }
        }
        next
    }

    fn settings_on(&self, basis: &Self) -> Self {
        let mut next = Self { settings: self.settings.clone(), users: self.users.clone(), ..basis.clone() };
        if next.level >= self.level {
            next.rate_limits = self.rate_limits.clone();
        }
        for (id, group) in &mut next.groups {
            group.weight = self.groups.get(id).map_or(group.weight, |exported| exported.weight);
        }
        next
    }

    fn leap_past<'a>(&mut self, others: impl Iterator<Item = &'a Self>, witnesses: &[Witness], forced: bool) {
        // At level 1 a server cannot say what it has seen of the in-sync set, only up to which version.
        let vouches =
            |it: &&Witness| self.covers(it) && (it.group_version.is_some() || it.topology_version <= self.version);
        let covered = Vec::from_iter(witnesses.iter().filter(vouches).map(|it| it.run));
        let (from, mut version) = (self.version, self.version);
        for other in others {
            (version, self.last_id) = (version.max(other.version), self.last_id.max(other.last_id));
        }
        (self.version, self.last_id) = (version.saturating_add(LEAP), self.last_id.saturating_add(LEAP));
        self.restored = Some(Restored { from, at: self.version, forced });
        self.moves.iter_mut().for_each(|m| m.attempt = None);
        for group in self.groups.values_mut().filter(|group| group.epoch > 0) {
            // Whatever has happened to an in-sync set since, one of its members had a hand in it.
            let mut members = group.servers.iter().filter(|server| server.standing.is_in_sync());
            let is_vouched_for = group.serving().is_some() && members.all(|server| covered.contains(&server.run));
            if !is_vouched_for {
                group.void_in_sync_set();
            }
            if forced {
                group.leap(self.version, is_vouched_for);
            }
        }
    }

    /// Whether a restore has lost the change that was made at `version`, without the operator's leave.
    pub fn has_lost(&self, version: u64) -> bool {
        self.restored.is_some_and(|it| !it.forced && it.from < version && version < it.at)
    }

    /// Whether an operator has accepted the loss of whatever was seen at `version`.
    pub fn overrides(&self, version: u64) -> bool {
        self.restored.is_some_and(|it| it.forced && version < it.at)
    }
}

impl Group {
    /// Copies of the data are ranked by epoch, and some may bear one that a restored topology does not know. That may
    /// be from an earlier leap, but is below the topology's new `version`.
    fn leap(&mut self, version: u64, is_vouched_for: bool) {
        self.epoch = self.epoch.saturating_add(LEAP).max(version);
        if !self.history.is_empty() {
            // With no history, no folder contradicts it, and each is set aside before it is overwritten.
            let kept = if is_vouched_for { std::mem::take(&mut self.history) } else { History::default() };
            let leader = self.primary().map(|primary| primary.run).unwrap_or_default();
            self.history = kept;
            self.history.begin(self.epoch, leader, (!is_vouched_for).then(Position::default));
        }
    }
}
