//! While one server is out, and nothing else is wrong, its group must go on without it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::Standing;

use crate::client::{Client, Request};
use crate::cluster::healing::eventually;
use crate::cluster::{Cluster, Seat};
use crate::words;
use crate::world::world;

const PATIENCE: Duration = Duration::from_secs(12);

pub async fn check_service_without(cluster: &'static Cluster, seat: &Seat) -> Result<()> {
    let (group, id) = (seat.group().context("it is no server")?, seat.server_id());
    let mut names = (0..1000).map(|number| format!("probe{number}"));
    let Some(key) = names.find(|key| cluster.topology().owner(slot_of(key.as_bytes())) == Some(group)) else {
        return Ok(());
    };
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
