//! The dashboard's metrics, which cover the whole cluster, and its readiness.

use kiloslot_monitor::{Metrics, Monitored};

use crate::api::status::{GroupStatus, ServerRole, ServerStatus, Status, status};
use crate::app::App;
use crate::health::Level;

type Figure<T, V = u64> = (&'static str, &'static str, fn(&T) -> V);

const OF_CLUSTER: [Figure<Status>; 7] = [
    ("cluster_ready", "Whether every slot has a working primary", |status| status.ready.into()),
    ("cluster_topology_version", "The newest topology seen", |status| status.topology_version),
    ("cluster_coordinator_up", "Whether the coordinator answers and takes changes", |status| {
        (status.coordinator.error.is_none() && status.coordinator.refusal.is_none()).into()
    }),
    ("cluster_proxies", "Proxies that are registered", |status| status.proxies.len() as u64),
    ("cluster_clients", "Clients of all proxies", |status| status.proxies.iter().map(|proxy| proxy.clients).sum()),
    ("cluster_moves", "Moves under way", |status| status.moves.len() as u64),
    ("cluster_slots_moving", "Slots that moves have yet to hand over", |status| {
        status.moves.iter().map(|m| (m.slots_total - m.slots_done) as u64).sum()
    }),
];

const OF_GROUP: [Figure<GroupStatus>; 5] = [
    ("group_ready", "Whether its primary serves", |group| group.ready.into()),
    ("group_slots", "Slots owned", |group| group.slot_count as u64),
    ("group_epoch", "Rises whenever a primary starts or is promoted", |group| group.epoch),
    ("group_replicas", "Replicas listed", |group| replicas(group).count() as u64),
    ("group_replicas_in_sync", "Replicas that could take over", |group| {
        replicas(group).filter(|s| s.ready).count() as u64
    }),
];

/// A figure that is unknown has no sample.
const OF_PRIMARY: [Figure<ServerStatus, Option<u64>>; 4] = [
    ("group_keys", "Keys on its primary", |it| it.unknown.check("keys", it.keys)),
    ("group_memory_bytes", "Memory used by its primary", |it| it.unknown.check("used_memory", it.used_memory)),
    ("group_max_memory_bytes", "Its primary's maxmemory, or 0", |it| it.up.then_some(it.max_memory)),
    ("group_evicts", "Whether its primary evicts keys at maxmemory, rather than refuse writes", |it| {
        it.evicts.map(Into::into)
    }),
];

fn replicas(group: &GroupStatus) -> impl Iterator<Item = &ServerStatus> {
    group.servers.iter().filter(|server| server.role == ServerRole::Replica)
}

impl Monitored for App {
    async fn write_metrics(&self, metrics: &mut Metrics) {
        let status = status(self);
        let is_acting = self.topology().controller == Some(self.me.run);
        metrics.gauge("dashboard_acting", "Whether this dashboard is the one that decides").is(u8::from(is_acting));
        let help = "Age of the latest moment that can be restored; NaN if no archive is known";
        metrics.gauge("cluster_archive_age_seconds", help).is(status.archive_age_seconds.unwrap_or(f64::NAN));
        for (name, help, figure) in OF_CLUSTER {
            metrics.gauge(name, help).is(figure(&status));
        }
        let mut problems = metrics.gauge("cluster_problems", "Problems that the page shows");
        for (name, level) in [("notice", Level::Notice), ("warning", Level::Warning), ("critical", Level::Critical)] {
            problems.with(&[("level", name)], status.problems.iter().filter(|problem| problem.level == level).count());
        }
        for (name, help, figure) in OF_GROUP {
            let mut family = metrics.gauge(name, help);
            status.groups.iter().for_each(|group| family.with(&[("group", &group.id.to_string())], figure(group)));
        }
        for (name, help, figure) in OF_PRIMARY {
            let mut family = metrics.gauge(name, help);
            for group in &status.groups {
                let value = group.primary().and_then(figure);
                value.into_iter().for_each(|value| family.with(&[("group", &group.id.to_string())], value));
            }
        }
        let mut up = metrics.gauge("group_server_up", "Whether the server answers this dashboard");
        for group in &status.groups {
            for server in &group.servers {
                let labels = [("group", &*group.id.to_string()), ("server", &server.addr), ("zone", &server.zone)];
                up.with(&labels, u8::from(server.up));
            }
        }
        let mut events = metrics.counter("cluster_events_total", "Events since this dashboard started");
        self.observations().event_counts.iter().for_each(|(kind, count)| events.with(&[("kind", kind)], count));
        metrics.commands("cluster", &self.history().commands);
    }

    async fn readiness(&self) -> Result<(), String> {
        let error = self.observations().coordinator_error.clone();
        error.map_or(Ok(()), |error| Err(format!("the coordinator does not answer: {error}")))
    }
}
