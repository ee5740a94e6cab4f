//! `status`, `slots` and `events`: looking at the cluster.

use anyhow::Result;
use kiloslot_coordinator::Severity;
use kiloslot_dashboard::api::events::{Events, ListedEvent};
use kiloslot_dashboard::api::slots::Slots;
use kiloslot_dashboard::api::status::{GroupStatus, ServerRole, ServerStatus, Status};
use kiloslot_proto::control::SlotUsage;
use kiloslot_proto::slot::SlotSet;

use super::client::encoded;
use super::output::{ago, bytes, known, percent, rate, silence, slots, table};
use super::{Admin, health, moves};

pub async fn status(admin: &Admin) -> Result<()> {
    admin.output.show(&admin.dashboard.get("/status").await?, describe)
}

fn describe(status: &Status) -> String {
    let state = if status.ready { "ready" } else { "NOT READY" };
    let mut text = format!("Cluster {}: {state}, topology version {}\n", status.cluster, status.topology_version);
    text += &health::describe(&status.problems);
    let headings = ["group", "slots", "weight", "server", "role", "zone", "state", "keys", "memory", "requests/s"];
    let mut parts = vec![text, table(headings, status.groups.iter().flat_map(group_rows))];
    if !status.moves.is_empty() {
        parts.push(moves::table_of(&status.moves));
    }
    parts.extend(moves::endings(&status.ended_moves));
    let proxies = status.proxies.iter().map(|proxy| (&proxy.member, "proxy"));
    let dashboards = status.dashboards.iter();
    let dashboards = dashboards.map(|it| (&it.member, if it.acting { "dashboard (acting)" } else { "dashboard" }));
    let rows = proxies.chain(dashboards).map(|(it, role)| [role.into(), it.addr.clone(), it.version.clone()]);
    parts.push(table(["process", "address", "version"], rows));
    parts.join("\n")
}

fn group_rows(group: &GroupStatus) -> Vec<[String; 10]> {
    let mut rows: Vec<[String; 10]> = vec![Default::default(); group.servers.len().max(1)];
    let owned = format!("{} ({})", slots(&group.slots), group.slot_count);
    let weight =
        group.drain.as_ref().map_or(group.weight.to_string(), |it| format!("draining, {}", percent(it.share_done)));
    rows[0][..4].clone_from_slice(&[group.id.to_string(), owned, weight, "none".into()]);
    for (row, server) in rows.iter_mut().zip(&group.servers) {
        let role = if server.role == ServerRole::Primary { "primary" } else { "replica" };
        let (addr, zone, unknown) = (server.addr.clone(), server.zone.clone(), &server.unknown);
        let keys = known(unknown.check("keys", server.keys), |keys| keys.to_string());
        let memory = known(unknown.check("used_memory", server.used_memory), bytes);
        let requests = known(unknown.check("requests_per_second", server.requests_per_second), rate);
        row[3..].clone_from_slice(&[addr, role.into(), zone, state(server).into(), keys, memory, requests]);
    }
    rows
}

fn state(server: &ServerStatus) -> &'static str {
    match server {
        ServerStatus { up: false, .. } => "DOWN",
        ServerStatus { busy_script: Some(_), .. } | ServerStatus { stalled_ms: Some(_), .. } => "BUSY",
        ServerStatus { in_sync: false, .. } => "not in sync",
        ServerStatus { ready: false, .. } => "loading",
        _ => "ok",
    }
}

pub async fn usage(admin: &Admin, wanted: Option<SlotSet>) -> Result<()> {
    let mut answer: Slots = admin.dashboard.get("/slots").await?;
    let is_used = |usage: &SlotUsage| usage.keys > 0 || usage.requests_per_second > 0.0;
    answer.slots.retain(|usage| wanted.map_or_else(|| is_used(usage), |wanted| wanted.contains(usage.slot)));
    admin.output.show(&answer, |answer| {
        let is_unknown = |slot| answer.unknown_slots.iter().any(|&[first, last]| (first..=last).contains(&slot));
        let row = |it: &SlotUsage| match is_unknown(it.slot) {
            true => [&it.slot.to_string(), "?", "?", "?"].map(String::from),
            false => {
                [it.slot.to_string(), it.keys.to_string(), bytes(it.memory), format!("{:.1}", it.requests_per_second)]
            }
        };
        table(["slot", "keys", "memory", "requests/s"], answer.slots.iter().map(row)) + &silence(&answer.silent_groups)
    })
}

pub async fn events(admin: &Admin, limit: usize, filter: &str) -> Result<()> {
    let path = format!("/events?limit={limit}&filter={}", encoded(filter));
    admin.output.show(&admin.dashboard.get(&path).await?, |answer: &Events| {
        let row = |ListedEvent { event, topic }: &ListedEvent| {
            let mark = if event.severity == Severity::Warning { "Warning: " } else { "" };
            [ago(event.unix_ms), topic.clone(), format!("{mark}{}", event.message)]
        };
        table(["when", "topic", "what"], answer.events.iter().map(row))
    })
}
