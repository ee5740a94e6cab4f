//! How big each slot is, judged on a snapshot so that no client waits for it.

use std::io;

use kiloslot_proto::control::SlotUsage;
use kiloslot_store::Keyspace;

use super::Membership;
use crate::db::entry_bytes;

pub async fn measure(cluster: &Membership, sample: usize) -> io::Result<Vec<SlotUsage>> {
    let start = |engine: &mut crate::engine::Engine| {
        let blank =
            |slot| SlotUsage { slot, requests_per_second: engine.insight.heat.of_slot(slot), ..SlotUsage::default() };
        (engine.snapshot(), Vec::from_iter(engine.ownership.owned().iter().map(blank)))
    };
    let (snapshot, mut slots) = cluster.engine.ask(start).await;
    let count_all = move || {
        slots.iter_mut().for_each(|usage| count(usage, &snapshot.keyspace, sample));
        slots
    };
    Ok(tokio::task::spawn_blocking(count_all).await?)
}

/// A table's order is that of a keyed hash, so its first entries are a fair sample.
fn count(usage: &mut SlotUsage, keyspace: &Keyspace, sample: usize) {
    for slot in keyspace.databases().iter().map(|database| database.slot(usage.slot)).filter(|slot| !slot.is_empty()) {
        let sampled: usize = slot.entries().iter().take(sample).map(entry_bytes).sum();
        usage.keys += slot.len() as u64;
        usage.memory += (sampled as f64 * slot.len() as f64 / slot.len().min(sample).max(1) as f64) as u64;
    }
}
