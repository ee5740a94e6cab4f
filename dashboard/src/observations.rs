//! What a dashboard has seen for itself, as plain data. Decisions rest on this, the topology and the time.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use kiloslot_coordinator::Member;
use kiloslot_host::time::Instant;
use kiloslot_proto::control::{Report, SlotUsage};
use kiloslot_proto::topology::{GroupId, Level, MoveId, RunId, Server, Topology};

use crate::traffic::Load;

/// A server that is well reports twice a second.
const SILENCE_LIMIT: Duration = Duration::from_millis(1250);

#[derive(Debug, Default)]
pub struct Observations {
    /// By run, so that nothing said before a restart counts after it.
    pub servers: HashMap<RunId, Sighting>,
    /// Of servers and proxies. For display only: no decision rests on it.
    pub loads: HashMap<RunId, Load>,
    pub proxies: Vec<Member>,
    pub dashboards: Vec<Member>,
    /// Why the coordinator did not answer the last time that it was asked.
    pub coordinator_error: Option<String>,
    /// Why it takes no swap, although it answers.
    pub coordinator_refusal: Option<String>,
    /// How many events of each kind the cluster has had since this dashboard started.
    pub event_counts: BTreeMap<String, u64>,
    /// When this dashboard last tried to begin an attempt of each move.
    pub attempts_begun: HashMap<MoveId, Instant>,
}

/// One run of one server.
#[derive(Clone, Debug)]
pub struct Sighting {
    /// When this dashboard learned of the run.
    pub known_since: Instant,
    /// The last report, and when it came.
    pub report: Option<(Report, Instant)>,
    /// Why the latest try to get a report failed.
    pub error: Option<String>,
    /// Since when its reports have named a fault of its disk.
    pub faulty_since: Option<Instant>,
    /// Its slots' sizes, kept fresh only while it is the source of a move.
    pub usage: Option<Vec<SlotUsage>>,
    /// How fast it has lately been sending slots.
    pub bytes_per_second: u64,
}

impl Sighting {
    pub fn new(now: Instant) -> Self {
        Self { known_since: now, report: None, error: None, faulty_since: None, usage: None, bytes_per_second: 0 }
    }

    pub fn last_report(&self) -> Option<&Report> {
        self.report.as_ref().map(|(report, _)| report)
    }

    /// The last report, if the server still answers.
    pub fn live_report(&self, now: Instant) -> Option<&Report> {
        let (report, at) = self.report.as_ref()?;
        (self.error.is_none() && now.saturating_duration_since(*at) < SILENCE_LIMIT).then_some(report)
    }
}

impl Observations {
    pub fn of(&self, server: &Server) -> Option<&Sighting> {
        self.servers.get(&server.run)
    }

    /// Whether it is certain that no transaction depends on a decision of this group, which owns no slots. It makes no
    /// further ones, so its own word holds for good, and so does that of all groups that could have voted.
    pub fn is_settled(&self, topology: &Topology, id: GroupId, now: Instant) -> bool {
        let Some(group) = topology.groups.get(&id).filter(|group| group.epoch > 0 && topology.is_assigned()) else {
            return true;
        };
        let own = group.serving().and_then(|primary| self.of(primary)?.last_report());
        let keeps_none = |own: &Report| {
            let is_current = own.group_version == group.history.newest() && own.copy.epoch == group.epoch;
            own.ready && is_current && own.kept_decisions == 0
        };
        let awaits_none = |&owner: &GroupId| {
            let report = self.of_primary(topology, owner).and_then(|sighting| sighting.live_report(now));
            report.is_some_and(|it| it.ready && it.level > Level::FIRST && !it.awaited_homes.contains(&id))
        };
        own.is_some_and(keeps_none) || topology.slots_by_group().keys().all(awaits_none)
    }

    /// The run that serves `group` now.
    pub fn of_primary(&self, topology: &Topology, group: GroupId) -> Option<&Sighting> {
        self.of(topology.groups.get(&group)?.serving()?)
    }
}
