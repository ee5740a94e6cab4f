//! `GET /status`: the whole cluster. It answers from memory, so it works while the coordinator is down.

use std::time::Duration;

use axum::Json;
use axum::routing::get;
use kiloslot_coordinator::{Member, unix_ms};
use kiloslot_host::time;
use kiloslot_host::time::Instant;
use kiloslot_proto::insight::BusyScript;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::stats::Persistence;
use kiloslot_proto::topology::{Ancestry, Group, GroupId, Level, RunId, Server, ServerId, Topology};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::moves::{self, EndedMove, MoveStatus};
use super::{Routes, SlotRanges, State, ranges};
use crate::app::App;
use crate::controller::Policy;
use crate::controller::failover::{Verdict, judge};
use crate::health::{self, Problem};
use crate::observations::Observations;
use crate::observer;
use crate::traffic::RecentRequests;
use crate::unknown::Unknown;

/// Under this, a primary that is at one command is not said to stall.
const STALL_MS: u64 = 3000;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub cluster: String,
    pub topology_version: u64,
    /// Below this dashboard's top level until an upgrade is finished.
    #[serde(default)]
    pub level: Level,
    /// Every slot has an owner whose primary serves.
    pub ready: bool,
    /// What is wrong, worst first.
    pub problems: Vec<Problem>,
    /// It runs under `kiloslot up`, which starts and stops servers as they are added and removed.
    pub starts_servers: bool,
    /// How old the latest moment is that `admin restore` can give. None if no server knows of an archive.
    #[serde(default)]
    pub archive_age_seconds: Option<f64>,
    pub coordinator: CoordinatorStatus,
    pub groups: Vec<GroupStatus>,
    pub moves: Vec<MoveStatus>,
    pub proxies: Vec<ProxyStatus>,
    pub dashboards: Vec<DashboardStatus>,
    /// The moves that this dashboard has seen end in the last quarter of an hour, oldest first.
    #[serde(default)]
    pub ended_moves: Vec<EndedMove>,
    #[serde(default)]
    pub recent_requests: RecentRequests,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct CoordinatorStatus {
    pub url: String,
    /// Why it does not answer.
    pub error: Option<String>,
    /// Why it takes no change, although it answers.
    pub refusal: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct GroupStatus {
    pub id: GroupId,
    pub slots: SlotRanges,
    pub slot_count: usize,
    pub weight: u32,
    pub epoch: u64,
    /// Its primary serves.
    pub ready: bool,
    /// Why no other server can take over from a primary that is down.
    pub stuck: Option<String>,
    /// The primary comes first.
    pub servers: Vec<ServerStatus>,
    /// What clients ask of it. `null` while its primary does not say.
    #[serde(default)]
    pub requests_per_second: Option<f64>,
    /// Set while all its slots are on their way out.
    #[serde(default)]
    pub drain: Option<DrainStatus>,
}

impl GroupStatus {
    pub fn primary(&self) -> Option<&ServerStatus> {
        self.servers.first().filter(|server| server.role == ServerRole::Primary)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DrainStatus {
    /// From 0 to 1.
    pub share_done: f64,
    /// The weight that it gets back if the drain stops. `null` until an upgrade is finished: then it stays at 0.
    pub weight_before: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ServerRole {
    Primary,
    #[default]
    Replica,
}

/// The figures are those of the server's last report.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct ServerStatus {
    pub id: ServerId,
    /// Names its latest run, from a start to the end of that process.
    #[serde(default)]
    pub run: RunId,
    pub addr: String,
    pub role: ServerRole,
    pub zone: String,
    pub priority: u32,
    pub in_sync: bool,
    /// How far a replica is behind. Reports come at different times, so it may be off by a quarter second of writes.
    pub lag_bytes: Option<u64>,
    /// It answers this dashboard.
    pub up: bool,
    /// It is up and in sync, and has loaded its data.
    pub ready: bool,
    /// Why it does not answer.
    pub error: Option<String>,
    pub pid: u32,
    pub topology_version: u64,
    pub keys: u64,
    pub used_memory: u64,
    /// What the system has in memory for the process, if that is known.
    pub resident_memory: Option<u64>,
    pub max_memory: u64,
    /// From clients. The writes that a replica copies do not count, and a script counts once.
    pub requests_per_second: f64,
    pub persistence: Option<Persistence>,
    /// Why it can take no writes.
    pub disk_fault: Option<String>,
    /// Why its copy is not trusted to lead the group.
    pub doubt: Option<String>,
    /// It has seen a promotion or a change of slots that the topology lacks.
    #[serde(default)]
    pub is_ahead: bool,
    /// Whether at `maxmemory` it would evict keys rather than refuse writes. `null` if it does not say.
    #[serde(default)]
    pub evicts: Option<bool>,
    #[serde(default)]
    pub evictions_per_second: Option<f64>,
    /// The share of its last reads that found their key.
    #[serde(default)]
    pub hit_rate: Option<f64>,
    #[serde(default)]
    pub busy_script: Option<BusyScript>,
    /// For how long it has been at one command, if that is some seconds.
    #[serde(default)]
    pub stalled_ms: Option<u64>,
    #[serde(default)]
    pub unknown: Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ProxyStatus {
    #[serde(flatten)]
    pub member: Member,
    /// Why it does not answer.
    pub error: Option<String>,
    /// It has not taken up a topology that is some seconds old.
    pub behind: bool,
    pub clients: u64,
    pub requests_per_second: f64,
    pub errors_per_second: f64,
    #[serde(default)]
    pub unknown: Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DashboardStatus {
    #[serde(flatten)]
    pub member: Member,
    /// It is the controller.
    pub acting: bool,
}

pub(super) fn routes() -> Routes {
    Routes::new().route("/status", get(answer))
}

async fn answer(app: State) -> Json<Status> {
    // The first proxy may have started since the last listing, and then its absence would be called critical.
    if app.observations().proxies.is_empty() && app.observations().coordinator_error.is_none() {
        let _ = time::timeout(Duration::from_millis(200), observer::list_members(&app)).await;
    }
    Json(status(&app))
}

pub(crate) fn status(app: &App) -> Status {
    let (topology, seen, now) = (app.topology(), app.observations(), Instant::now());
    let slots = topology.slots_by_group();
    let group = |(&id, group)| {
        group_status(&topology, id, group, slots.get(&id).copied().unwrap_or_default(), &seen, &app.policy(), now)
    };
    let groups: Vec<GroupStatus> = topology.groups.iter().map(group).collect();
    let dashboard =
        |member: &Member| DashboardStatus { member: member.clone(), acting: topology.controller == Some(member.run) };
    let mut status = Status {
        cluster: app.options.cluster.clone(),
        topology_version: topology.version,
        level: topology.level(),
        ready: topology.is_assigned() && groups.iter().all(|group| group.ready || group.slot_count == 0),
        problems: Vec::new(),
        starts_servers: app.options.supervised,
        archive_age_seconds: archive_age_seconds(&seen),
        coordinator: CoordinatorStatus {
            url: app.coordinator.url().into(),
            error: seen.coordinator_error.clone(),
            refusal: seen.coordinator_refusal.clone(),
        },
        groups,
        moves: moves::statuses(&topology, &seen, now),
        proxies: seen.proxies.iter().map(|member| proxy_status(member, &seen)).collect(),
        dashboards: seen.dashboards.iter().map(dashboard).collect(),
        ended_moves: app.endings().up_to(&topology, unix_ms()),
        recent_requests: app.history().failures.recent(),
    };
    status.problems = health::problems(&status);
    status
}

fn proxy_status(member: &Member, seen: &Observations) -> ProxyStatus {
    let has_answered = seen.loads.get(&member.run).is_some_and(|load| load.error.is_none());
    let load = seen.loads.get(&member.run).cloned().unwrap_or_default();
    let topology_version = member.topology_version.max(load.topology_version);
    ProxyStatus {
        member: Member { topology_version, ..member.clone() },
        error: load.error,
        behind: load.behind,
        clients: load.clients,
        requests_per_second: load.requests_per_second.unwrap_or(0.0),
        errors_per_second: load.errors_per_second.unwrap_or(0.0),
        unknown: Unknown::among([
            ("clients", !has_answered),
            ("requests_per_second", load.requests_per_second.is_none()),
            ("errors_per_second", load.errors_per_second.is_none()),
        ]),
    }
}

pub(super) fn group_status(
    topology: &Topology,
    id: GroupId,
    group: &Group,
    slots: SlotSet,
    seen: &Observations,
    policy: &Policy,
    now: Instant,
) -> GroupStatus {
    let primary = group.primary().map(|server| server_status(group, topology, server, ServerRole::Primary, seen, now));
    let position = |server| Some(seen.of(server)?.live_report(now)?.copy.position);
    let replicas = group.replicas().map(|server| {
        let both = group.serving().and_then(position).zip(position(server)).filter(|(a, b)| a.epoch == b.epoch);
        let lag_bytes = both.map(|(primary, replica)| primary.offset.saturating_sub(replica.offset));
        ServerStatus { lag_bytes, ..server_status(group, topology, server, ServerRole::Replica, seen, now) }
    });
    let replicas = Vec::from_iter(replicas);
    let rate = |server: &ServerStatus| server.unknown.check("requests_per_second", server.requests_per_second);
    GroupStatus {
        id,
        requests_per_second: primary
            .as_ref()
            .and_then(rate)
            .map(|own| replicas.iter().filter_map(rate).fold(own, |sum, it| sum + it)),
        drain: drain_status(topology, id, slots, seen, now),
        slots: ranges(slots),
        slot_count: slots.len(),
        weight: group.weight,
        epoch: group.epoch,
        ready: primary.as_ref().is_some_and(|primary| primary.ready),
        stuck: match judge(topology, id, seen, policy, now) {
            Verdict::Stuck(reason) if !slots.is_empty() => Some(reason),
            _ => None,
        },
        servers: primary.into_iter().chain(replicas).collect(),
    }
}

fn drain_status(
    topology: &Topology,
    id: GroupId,
    slots: SlotSet,
    seen: &Observations,
    now: Instant,
) -> Option<DrainStatus> {
    let group = topology.groups.get(&id).filter(|group| group.weight == 0 && !slots.is_empty())?;
    let outgoing = topology.moves.iter().filter(|m| m.from == id).map(|m| moves::move_status(topology, seen, m, now));
    let outgoing = Vec::from_iter(outgoing);
    let moving: usize = outgoing.iter().map(|m| m.slots_total - m.slots_done).sum();
    let total = group.drain.map_or_else(|| outgoing.iter().map(|m| m.slots_total).sum(), |drain| drain.slots);
    let left: f64 = outgoing.iter().map(|m| (1.0 - m.share_done()) * m.slots_total as f64).sum();
    let weight_before = group.drain.map(|drain| drain.weight);
    (moving == slots.len()).then(|| DrainStatus { share_done: (1.0 - left / total as f64).max(0.0), weight_before })
}

fn server_status(
    group: &Group,
    topology: &Topology,
    server: &Server,
    role: ServerRole,
    seen: &Observations,
    now: Instant,
) -> ServerStatus {
    let sighting = seen.of(server);
    let up = sighting.is_some_and(|sighting| sighting.live_report(now).is_some());
    let report = sighting.and_then(|sighting| sighting.last_report().cloned()).unwrap_or_default();
    let load = seen.loads.get(&server.run).filter(|_| up);
    let requests =
        load.filter(|it| role == ServerRole::Primary || !it.counts_its_log).and_then(|it| it.requests_per_second);
    // A server of the first level does not say, but follows the cluster's setting if there is one.
    let by_policy = || topology.settings.get("maxmemory-policy").map(|policy| policy != "noeviction");
    // Its report may be a moment ahead of this dashboard's own topology, but then so is its version.
    let has_forked = report.topology_version <= topology.version
        && report.group_version.is_some_and(|seen| group.history.ancestry_of(seen) == Ancestry::Lost);
    ServerStatus {
        id: server.id,
        run: server.run,
        addr: server.addr.clone(),
        role,
        zone: server.zone.clone(),
        priority: server.priority,
        in_sync: server.standing.is_in_sync(),
        lag_bytes: None,
        up,
        ready: up && report.ready && server.standing.is_in_sync(),
        error: sighting.and_then(|sighting| sighting.error.clone()),
        pid: report.pid,
        topology_version: report.topology_version,
        keys: report.keys,
        used_memory: report.used_memory,
        resident_memory: report.resident_memory,
        max_memory: report.max_memory,
        requests_per_second: requests.unwrap_or(0.0),
        evicts: report.evicts.or_else(by_policy),
        evictions_per_second: load.and_then(|load| load.evictions_per_second),
        hit_rate: load.and_then(|load| load.hit_rate),
        busy_script: report.busy_script.filter(|_| up),
        stalled_ms: Some(report.stalled_ms).filter(|&ms| up && report.ready && ms >= STALL_MS),
        unknown: Unknown::among([("keys", !up), ("used_memory", !up), ("requests_per_second", requests.is_none())]),
        persistence: load.and_then(|load| load.persistence.clone()),
        is_ahead: up && (report.ignores_coordinator || has_forked),
        disk_fault: report.disk_fault.filter(|_| up),
        doubt: report.doubt,
    }
}

/// An archive that has been silent for a week has been given up.
fn archive_age_seconds(seen: &Observations) -> Option<f64> {
    const WEEK_SECONDS: f64 = 7.0 * 24.0 * 3600.0;
    let latest = seen.servers.values().filter_map(|sighting| sighting.report.as_ref()?.0.archived_until_ms).max()?;
    Some(kiloslot_coordinator::unix_ms().saturating_sub(latest) as f64 / 1000.0).filter(|&age| age < WEEK_SECONDS)
}
