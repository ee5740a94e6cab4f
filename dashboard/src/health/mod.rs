//! What is wrong with the cluster and what to do about it, in plain words. A function of the status alone.

mod experience;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::fmt::Display;

use kiloslot_proto::topology;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::moves::{MoveStatus, Outcome, Phase};
use crate::api::status::{GroupStatus, ProxyStatus, ServerRole, ServerStatus, Status};

const OLD_ARCHIVE_SECONDS: f64 = 60.0;
/// A group is hot when it has so many times the mean rate of the others.
const HOT_RATIO: f64 = 2.0;
/// Below this rate, an uneven load says little.
const BUSY_REQUESTS_PER_SECOND: f64 = 200.0;
const STUCK_RETRIES: u32 = 3;
const NAMED_FAULTS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    /// Worth knowing.
    Notice,
    /// Clients are served, but one more fault could change that.
    Warning,
    /// Clients are affected now.
    Critical,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    pub level: Level,
    /// For programs, such as `group_down`.
    pub kind: String,
    pub what: String,
    pub advice: String,
}

pub fn problems(status: &Status) -> Vec<Problem> {
    let mut found = Found::default();
    found.in_control_plane(status);
    found.in_archive(status.archive_age_seconds);
    found.in_groups(status);
    found.in_servers(status);
    found.in_proxies(&status.proxies);
    found.in_moves(status);
    found.in_commands(status);
    found.in_errors(&status.recent_requests);
    found.in_memory(status);
    found.in_load(status);
    found.0.sort_by_key(|problem| Reverse(problem.level));
    found.0
}

#[derive(Default)]
struct Found(Vec<Problem>);

/// Some things of one kind that share a fault, so that a hundred groups make one sentence.
struct Subject {
    noun: [&'static str; 2],
    names: Vec<String>,
}

fn subject<N: Display>(noun: [&'static str; 2], names: impl Iterator<Item = N>) -> Subject {
    Subject { noun, names: names.map(|name| name.to_string()).collect() }
}

impl Found {
    fn add(&mut self, level: Level, kind: &str, what: String, advice: &str) {
        self.0.push(Problem { level, kind: kind.into(), what, advice: advice.into() });
    }

    /// `predicate` comes in the singular and the plural. An empty subject adds nothing.
    fn say(&mut self, level: Level, kind: &str, subject: Subject, predicate: [&str; 2], advice: &str) {
        let ([one, many], [does, they_do]) = (subject.noun, predicate);
        let what = match &subject.names[..] {
            [] => return,
            [only] => format!("{one} {only} {does}."),
            [first @ .., last] if first.len() < 4 => format!("{many} {} and {last} {they_do}.", first.join(", ")),
            all => format!("{many} {} and {} more {they_do}.", all[..3].join(", "), all.len() - 3),
        };
        self.add(level, kind, what, advice);
    }

    fn in_archive(&mut self, age_seconds: Option<f64>) {
        if let Some(age) = age_seconds.filter(|&age| age > OLD_ARCHIVE_SECONDS) {
            let what = format!("The archive's latest moment is {:.0} min old.", age / 60.0);
            let advice =
                "Later writes cannot be restored. See that kiloslot admin backup --follow runs, and what it says.";
            self.add(Level::Warning, "archive_behind", what, advice);
        }
    }

    fn in_control_plane(&mut self, status: &Status) {
        if let Some(error) = &status.coordinator.error {
            let what = format!("The coordinator does not answer: {error}.");
            let advice = "Traffic goes on, but no failover or move can happen. Bring the coordinator back.";
            self.add(Level::Warning, "coordinator_down", what, advice);
        } else if let Some(refusal) = &status.coordinator.refusal {
            let what = format!("No failover or move can happen, since {refusal}.");
            self.add(Level::Warning, "coordinator_refuses", what, "Traffic goes on.");
        }
        if status.level < topology::Level::TOP {
            let what = format!(
                "An upgrade is unfinished: the cluster is at level {} of {}.",
                status.level,
                topology::Level::TOP
            );
            let advice =
                "Once every process is of this release and none need go back, run kiloslot admin upgrade finish.";
            self.add(Level::Notice, "upgrade_unfinished", what, advice);
        }
        if status.groups.iter().all(|group| group.slot_count == 0) {
            let advice = "Start a server for each group: kiloslot server --coordinator URL --group 1.";
            self.add(Level::Critical, "no_slots", "No slot has an owner yet.".into(), advice);
        }
    }

    fn in_groups(&mut self, status: &Status) {
        let groups = |is: &dyn Fn(&GroupStatus) -> bool| {
            subject(["Group", "Groups"], status.groups.iter().filter(|group| is(group)).map(|group| group.id))
        };
        let serves = |group: &GroupStatus| group.slot_count > 0 && group.ready;

        let down = groups(&|group| group.slot_count > 0 && !group.ready);
        let advice = "Requests for those slots wait, then fail. A replica that is in sync takes over by itself; if \
                      there is none, start the primary again.";
        self.say(Level::Critical, "group_down", down, ["has no working primary", "have no working primary"], advice);

        for (id, reason) in status.groups.iter().filter_map(|group| Some((group.id, group.stuck.as_ref()?))).take(3) {
            let (cause, advice) = reason.split_once(". ").unwrap_or((reason, ""));
            self.add(Level::Critical, "group_stuck", format!("Group {id} cannot fail over: {cause}."), advice);
        }

        let alone = groups(&|group| serves(group) && group.servers.len() == 1);
        let advice = "A primary with no replica has nobody to take over from it. Add a server to the group.";
        self.say(Level::Notice, "no_replica", alone, ["has no replica", "have no replica"], advice);

        let has_zones = status.groups.iter().flat_map(|group| &group.servers).any(|server| !server.zone.is_empty());
        let is_in_one_zone = |group: &GroupStatus| group.servers.iter().all(|it| it.zone == group.servers[0].zone);
        let exposed = groups(&|group| has_zones && serves(group) && group.servers.len() > 1 && is_in_one_zone(group));
        let predicate = ["has all its servers in one zone", "each have all their servers in one zone"];
        self.say(Level::Notice, "one_zone", exposed, predicate, "Add a server in another zone.");

        let is_leaving = |group: &GroupStatus| status.moves.iter().any(|m| m.from == group.id);
        let doomed = groups(&|group| group.weight == 0 && group.slot_count > 0 && !is_leaving(group));
        let predicate = ["has the weight 0 and still owns slots", "have the weight 0 and still own slots"];
        self.say(
            Level::Notice,
            "no_weight",
            doomed,
            predicate,
            "The next rebalance takes them all. Set a weight to keep them.",
        );
        let is_unused = |group: &GroupStatus| group.slot_count == 0 && status.moves.is_empty();
        let idle = groups(&|group| status.ready && is_unused(group) && group.ready && group.weight > 0);
        self.say(
            Level::Notice,
            "no_share",
            idle,
            ["owns no slots", "own no slots"],
            "Rebalance to share the slots out.",
        );
    }

    fn in_servers(&mut self, status: &Status) {
        let servers = |is: &dyn Fn(&ServerStatus) -> bool| {
            let all = status.groups.iter().flat_map(|group| group.servers.iter().map(|server| (group.id, server)));
            let faulty = all.filter(|(_, server)| is(server));
            subject(["Server", "Servers"], faulty.map(|(group, server)| format!("{} (group {group})", server.addr)))
        };

        let all = || status.groups.iter().flat_map(|group| group.servers.iter().map(move |server| (group.id, server)));
        let advice =
            "Free some space there, or mend the disk: the server resumes by itself. Until then it takes no writes.";
        let faults =
            Vec::from_iter(all().filter_map(|(group, server)| Some((group, server, server.disk_fault.as_ref()?))));
        for (group, server, fault) in faults.iter().take(NAMED_FAULTS) {
            let level = if server.role == ServerRole::Primary { Level::Critical } else { Level::Warning };
            self.add(
                level,
                "disk_failing",
                format!("Server {} (group {group}) cannot write to disk: {fault}.", server.addr),
                advice,
            );
        }
        let is_named =
            |server: &ServerStatus| faults.iter().take(NAMED_FAULTS).any(|(_, named, _)| named.id == server.id);
        // A server of the first level gives no cause.
        let is_failing = |server: &ServerStatus| {
            server.disk_fault.is_some()
                || status.level == topology::Level::FIRST && server.persistence.as_ref().is_some_and(|it| it.failing)
        };
        let failing = servers(&|server| is_failing(server) && !is_named(server));
        self.say(Level::Critical, "disk_failing", failing, ["cannot write to disk"; 2], advice);

        let predicate =
            ["has seen a newer topology than the coordinator's", "have seen a newer topology than the coordinator's"];
        let advice = "The coordinator has gone back in time. See kiloslot admin topology restore.";
        self.say(Level::Critical, "topology_behind", servers(&|server| server.is_ahead), predicate, advice);

        let silent = servers(&|server| !server.up);
        let advice = "Start it again, or remove it if it is gone for good.";
        self.say(Level::Warning, "server_down", silent, ["does not answer", "do not answer"], advice);

        let behind = servers(&|server| server.up && server.role == ServerRole::Replica && !server.in_sync);
        let advice = "A replica cannot take over until it has caught up. If this lasts, see its log.";
        self.say(Level::Warning, "replica_behind", behind, ["is not in sync", "are not in sync"], advice);
    }

    fn in_proxies(&mut self, all: &[ProxyStatus]) {
        let proxies = |is: fn(&ProxyStatus) -> bool| {
            subject(["Proxy", "Proxies"], all.iter().filter(|proxy| is(proxy)).map(|proxy| &proxy.member.addr))
        };
        if all.is_empty() {
            let advice = "Clients have nothing to connect to. Start one: kiloslot proxy --coordinator URL.";
            self.add(Level::Critical, "no_proxy", "No proxy is running.".into(), advice);
        }
        let silent = proxies(|proxy| proxy.error.is_some());
        let advice = "Check that it runs, and that the dashboard can reach its --http-listen address.";
        self.say(Level::Warning, "proxy_silent", silent, ["does not report", "do not report"], advice);

        let predicate = ["has an old topology", "have an old topology"];
        let advice = "Its requests for slots that have moved will fail. Check its connection to the coordinator.";
        self.say(Level::Warning, "proxy_behind", proxies(|proxy| proxy.behind), predicate, advice);
    }

    fn in_moves(&mut self, Status { moves: all, ended_moves, .. }: &Status) {
        // Until the operator has tried again.
        let is_retried = |id, from| {
            all.iter().any(|m| m.id > id && m.from == from) || ended_moves.iter().any(|m| m.id > id && m.from == from)
        };
        let given_up = ended_moves.iter().filter(|m| m.outcome == Outcome::GivenUp && !is_retried(m.id, m.from));
        for m in given_up.rev().take(NAMED_FAULTS) {
            let what = format!("Move {} was given up: {}.", m.id, m.reason.as_deref().unwrap_or_default());
            let advice =
                format!("Group {} has kept {} of its {} slots.", m.from, m.slots_total - m.slots_done, m.slots_total);
            self.add(Level::Notice, "move_failed", what, &advice);
        }
        let moves =
            |is: fn(&MoveStatus) -> bool| subject(["Move", "Moves"], all.iter().filter(|m| is(m)).map(|m| m.id));
        let stuck = moves(|m| m.retries >= STUCK_RETRIES || m.waiting_for_group.is_some());
        let advice = "Both groups need a working primary, and each must reach the other. Cancelling is always safe.";
        self.say(Level::Warning, "move_stuck", stuck, ["makes no progress", "make no progress"], advice);
        let paused = moves(|m| m.phase == Phase::Paused);
        self.say(
            Level::Notice,
            "move_paused",
            paused,
            ["is paused", "are paused"],
            "Resume or cancel on the slot map.",
        );
    }

    fn in_load(&mut self, status: &Status) {
        let rate = |group: &GroupStatus| group.requests_per_second.unwrap_or(0.0);
        let owners: Vec<_> = status.groups.iter().filter(|group| group.slot_count > 0).collect();
        if owners.iter().any(|group| group.requests_per_second.is_none()) {
            return;
        }
        let Some(busiest) = owners.iter().max_by(|a, b| rate(a).total_cmp(&rate(b))) else { return };
        let (most, total) = (rate(busiest), owners.iter().map(|group| rate(group)).sum::<f64>());
        let others = (owners.len() - 1) as f64;
        if most >= BUSY_REQUESTS_PER_SECOND && most * others > HOT_RATIO * (total - most) {
            let what = format!("Group {} is hot: it takes {:.0}% of the requests.", busiest.id, 100.0 * most / total);
            let advice = "The hottest keys show why. Move busy slots off it, or rebalance by load.";
            self.add(Level::Notice, "hot_group", what, advice);
        }
    }
}
