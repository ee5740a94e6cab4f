//! While one server is out, and nothing else is wrong, its group must go on without it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::{GroupId, Standing};

use super::Storm;
use crate::client::{Client, Request};
use crate::cluster::healing::eventually;
use crate::cluster::{Cluster, Role, Seat};
use crate::world::processes::{ALL_LANES, Hold};
use crate::world::world;
use crate::{struck, words};

const PATIENCE: Duration = Duration::from_secs(12);
const BIG_REQUEST_BYTES: usize = 200_000;
const BIG_REQUESTS: usize = 12;

fn key_of(cluster: &Cluster, group: GroupId) -> Option<String> {
    (0..1000)
        .map(|number| format!("probe{number}"))
        .find(|key| cluster.topology().owner(slot_of(key.as_bytes())) == Some(group))
}

pub async fn check_service_without(cluster: &'static Cluster, seat: &Seat) -> Result<()> {
    let (group, id) = (seat.group().context("it is no server")?, seat.server_id());
    let Some(key) = key_of(cluster, group) else { return Ok(()) };
    let check = async || {
        let mut client = Client::new(cluster, "probe".into(), 0);
        client.patience = Some(Duration::from_secs(1));
        let answer = client.call(&Request::of(words!["SET", key, "x".repeat(500)])).await?;
        ensure!(answer.reply().is_some(), "a write fails");
        let topology = cluster.topology();
        let entry = id.and_then(|id| topology.groups[&group].server(id));
        ensure!(entry.is_none_or(|entry| entry.standing == Standing::Behind), "it still counts as in sync");
        if world().disks.with(|disks| disks.condition(seat.node).is_failing()) {
            let problems = cluster.status().await?.problems;
            let names_it = |text: &String| text.contains(&seat.addr.get().to_string());
            ensure!(
                problems.iter().any(|it| it.kind == "disk_failing" && names_it(&it.what)),
                "health does not name its disk"
            );
        }
        Ok(())
    };
    eventually(&format!("group {group} has not gone on without {}", seat.name), PATIENCE, check).await
}

/// Clients leave big requests behind that wait for a frozen group. Their home must let go of them.
pub async fn abandon_requests(storm: &Storm) -> Option<()> {
    let (cluster, frozen) =
        (storm.cluster, storm.has_guards().and(storm.server()).filter(|_| storm.is_drill())?.group()?);
    let home = cluster.topology().slots_by_group().into_keys().find(|&group| group != frozen)?;
    let (near, far, id) = (key_of(cluster, home)?, key_of(cluster, frozen)?, cluster.primary(home)?.process()?);
    struck!("requests abandoned", "group {frozen} is frozen");
    let _holds = Vec::from_iter(
        cluster.with_role(Role::Server(frozen)).filter_map(Seat::process).map(|id| Hold::new(id, ALL_LANES)),
    );
    let memory = || world().processes.with(|processes| processes.memory(id));
    let (before, mut client) = (memory(), Client::new(cluster, "probe".into(), 0));
    client.patience = Some(Duration::from_millis(100));
    for _ in 0..BIG_REQUESTS {
        client.call(&Request::of(words!["MSET", near, 1, far, "x".repeat(BIG_REQUEST_BYTES)])).await.ok()?;
    }
    let check = async || {
        let kept = memory().saturating_sub(before);
        ensure!(kept < BIG_REQUESTS * BIG_REQUEST_BYTES, "it keeps {kept} bytes more than before");
        Ok(())
    };
    eventually("a home has not dropped the work of clients that left", PATIENCE, check)
        .await
        .map_err(|it| storm.tempo.complain(it))
        .ok()
}
