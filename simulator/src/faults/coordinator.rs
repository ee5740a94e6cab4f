//! A coordinator that is away, full or slow, or has lost the topology.

use std::sync::Arc;
use std::time::Duration;

use kiloslot_host::time::sleep;
use kiloslot_proto::topology::{Level, Topology};
use serde_json::{Value, json};

use super::Storm;
use super::network::Cut;
use crate::cluster::Cluster;
use crate::draw::{self, percent};
use crate::world::network::Nodes;
use crate::world::{COORDINATOR, world};
use crate::{say, struck};

const RESTORE_PAUSE: Duration = Duration::from_millis(500);
/// How often a restore is refused before the operator forces it.
const MOST_REFUSALS: u32 = 20;

pub async fn stop(storm: &Storm) -> Option<()> {
    struck!("coordinator down");
    world().coordinator.with(|store| store.outages += 1);
    storm.last().await;
    world().coordinator.with(|store| store.outages -= 1);
    say!("FAULT", "the coordinator is back");
    Some(())
}

pub async fn exceed_quota(storm: &Storm) -> Option<()> {
    struck!("coordinator over its quota");
    world().coordinator.with(|store| store.quota_alarms += 1);
    storm.last().await;
    world().coordinator.with(|store| store.quota_alarms -= 1);
    say!("FAULT", "the coordinator has room again");
    Some(())
}

pub async fn slow_down(storm: &Storm) -> Option<()> {
    let delay = draw::millis(50, 3000);
    struck!("slow coordinator", "by {delay:?}");
    let _cut = Cut::new(Nodes::from_iter([COORDINATOR]), Nodes::ALL, Some(delay), percent(50));
    storm.last().await;
    Some(())
}

/// It comes back empty or from a snapshot, and the operator follows the runbook, though perhaps not its first step.
pub async fn lose_topology(storm: &Storm) -> Option<()> {
    let cluster = storm.cluster;
    storm
        .has_guards()
        .filter(|()| cluster.plan.has_aof() && !cluster.losses.has_damage() && !storm.is_restoring.get())?;
    let is_usable = |it: &Arc<Topology>| {
        it.is_assigned() && it.level() > Level::FIRST && it.restored == cluster.topology().restored
    };
    let (versions, newest) = (Vec::from_iter(cluster.timeline.all().into_iter().filter(is_usable)), cluster.topology());
    let (snapshot, restarts_nothing) = (draw::any(versions.clone()).filter(|_| percent(60)), percent(50));
    let version = snapshot.as_ref().map_or(0, |it| it.version);
    struck!("coordinator loses the topology", "it has version {version}; processes may start: {}", !restarts_nothing);
    storm.is_restoring.set(true);
    cluster
        .holds_starts
        .set(restarts_nothing && cluster.with_role(crate::cluster::Role::Dashboard).all(|it| it.process().is_some()));
    world().coordinator.with(|store| store.replace(snapshot));
    storm.last().await;
    let has_same_slots = |it: &Arc<Topology>| {
        it.slots_by_group() == newest.slots_by_group() && it.groups.keys().eq(newest.groups.keys())
    };
    let from_timer = draw::any(versions.into_iter().rev().take_while(has_same_slots));
    restore(cluster, from_timer.filter(|_| percent(70)), &newest).await;
    cluster.holds_starts.set(false);
    storm.is_restoring.set(false);
    Some(())
}

async fn restore(cluster: &Cluster, mut older: Option<Arc<Topology>>, newest: &Topology) {
    let mut refusals = 0;
    loop {
        let force = refusals >= MOST_REFUSALS;
        if force {
            cluster.losses.excuse("a restore of the topology was forced");
        }
        let export: Value = json!(older.as_deref().unwrap_or(newest).export());
        match cluster.order(&format!("PUT /topology?force={force}"), export).await {
            Ok(Ok(_)) => return,
            Ok(Err(_)) => (older, refusals) = (None, refusals + 1),
            Err(_) if cluster.topology().restored != newest.restored => return,
            Err(_) => {}
        }
        if refusals % 10 == 5 {
            say!("operator", "deletes the cluster's keys");
            world().coordinator.with(|store| store.replace(None));
        }
        sleep(RESTORE_PAUSE).await;
    }
}
