//! One seed, from the first process to the last check.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use kiloslot_coordinator::Event;
use kiloslot_host::task::spawn_local;
use kiloslot_host::time::timeout;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::client::Tempo;
use crate::cluster::Cluster;
use crate::draw::percent;
use crate::faults::Storm;
use crate::plan::Plan;
use crate::say;
use crate::workloads::Workloads;
use crate::world::trace::{self, Detail, Logs, Trace};
use crate::world::{self, now, scheduler, world};

/// Far more than any run takes, unless a process spins.
const MOST_STEPS: u64 = 20_000_000;
const LONGEST_RUN: Duration = Duration::from_secs(1000);
/// For the requests that are under way when the cluster has healed.
const LAST_REPLY_TIME: Duration = Duration::from_secs(60);

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub violation: Option<String>,
    pub simulated: Duration,
    /// Of the order and the time of every step, and of how much each sent.
    pub digest: u64,
    pub counts: BTreeMap<String, u64>,
}

/// The thread must be new, and is of no further use.
pub fn run(seed: u64, detail: Detail) -> Report {
    fastrand::seed(seed);
    let plan = Plan::draw();
    world::create(&plan.physics, Trace::new(detail));
    tracing::subscriber::set_global_default(Logs(detail)).expect("a process has one run");
    say!("seed", "{seed}: {plan:?}");
    let (tempo, (finished, mut verdict)) = (&*Box::leak(Box::<Tempo>::default()), tokio::sync::oneshot::channel());
    spawn_local(async move {
        finished.send(timeout(LONGEST_RUN, direct(plan, tempo)).await.context("the run does not end"))
    });
    let ended = (0..MOST_STEPS).find_map(|_| {
        scheduler::step();
        tempo.take_complaint().map(Err).or_else(|| verdict.try_recv().ok().map(Result::flatten))
    });
    let violation = ended.context("a process spins").flatten().err().map(|error| format!("{error:#}"));
    let (digest, counts) = world().trace.with(|trace| (trace.digest, std::mem::take(&mut trace.counts)));
    let mut counts =
        BTreeMap::from_iter(counts.into_iter().map(|((topic, name), count)| (format!("{topic}: {name}"), count)));
    let events = world().coordinator.with(|store| Vec::from_iter(store.records("events").cloned()));
    for event in events.iter().filter_map(|json| serde_json::from_slice::<Event>(json).ok()) {
        *counts.entry(format!("event: {}", event.kind)).or_default() += 1;
    }
    Report { violation, simulated: now(), digest, counts }
}

async fn direct(plan: Plan, tempo: &'static Tempo) -> Result<()> {
    let cluster = Cluster::start(plan);
    let workloads = Workloads::draw(cluster);
    cluster.heal().await?;
    workloads.prepare().await?;

    let clients = workloads.start_clients(tempo);
    Storm::run(cluster, tempo).await?;
    say!("checks", "the faults are over");
    cluster.heal().await?;
    tempo.stop();
    timeout(LAST_REPLY_TIME, join_all(clients)).await.context("a client gets no reply from a healthy cluster")?;
    workloads.finish().await?;
    cluster.check_leftovers().await?;

    expose_other_copies(cluster).await?;
    say!("checks", "reading what is left");
    workloads.check().await?;
    trace::count("run", if cluster.losses.is_excused() { "healing checked" } else { "healing and data checked" });
    Ok(())
}

/// So far only the primaries' memory has been seen. The files or the replicas must hold the same.
async fn expose_other_copies(cluster: &'static Cluster) -> Result<()> {
    if cluster.plan.has_aof() && !cluster.plan.is_async && percent(25) {
        say!("checks", "restarting every server");
        cluster.servers().for_each(|seat| seat.kill());
        cluster.servers().for_each(|seat| seat.start());
        kiloslot_host::time::sleep(Duration::from_millis(200)).await;
    } else if percent(35) {
        for (id, _) in cluster.topology().groups.iter().filter(|(_, group)| group.servers.len() > 1) {
            _ = cluster.order(&format!("POST /groups/{id}/promote"), json!({})).await;
        }
    }
    cluster.heal().await
}
