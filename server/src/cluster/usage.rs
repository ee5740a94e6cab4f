//! How big each slot is, judged on a snapshot so that no client waits for it.

use std::io;

use kiloslot_host::task;
use kiloslot_proto::control::SlotUsage;
use kiloslot_store::Keyspace;

use super::Membership;
use crate::db::entry_bytes;
use crate::insight::Known;

pub async fn measure(cluster: &Membership, sample: usize) -> io::Result<Vec<SlotUsage>> {
    let start = |engine: &mut crate::engine::Engine| {
        let blank =
            |slot| SlotUsage { slot, requests_per_second: engine.insight.heat.of_slot(slot), ..SlotUsage::default() };
        let slots = Vec::from_iter(engine.ownership.owned().iter().map(blank));
        (engine.snapshot(), slots, Vec::from_iter(engine.insight.sizes.found().cloned()))
    };
    let (snapshot, mut slots, biggest) = cluster.engine.ask(start).await;
    let count_all = move || {
        slots.iter_mut().for_each(|usage| count(usage, &snapshot.keyspace, sample, &biggest));
        slots
    };
    task::spawn_blocking(count_all).await
}

/// A table's order is that of a keyed hash, so its first entries are a fair sample. The keys known to be the `biggest`
/// are counted apart, as a sample would either miss one or take it for many.
fn count(usage: &mut SlotUsage, keyspace: &Keyspace, sample: usize, biggest: &[Known]) {
    for (db, database) in keyspace.databases().iter().enumerate().filter(|(_, database)| !database.is_empty()) {
        let slot = database.slot(usage.slot);
        let here = biggest.iter().filter(|key| (key.db, key.slot) == (db, usage.slot));
        let apart = Vec::from_iter(here.filter_map(|key| key.entry(keyspace)));
        let others = slot.entries().iter().filter(|entry| !apart.iter().any(|big| std::ptr::eq(*big, *entry)));
        let (sampled, rest) = (others.take(sample).map(entry_bytes).sum::<usize>(), slot.len() - apart.len());
        usage.keys += slot.len() as u64;
        usage.memory += (sampled as f64 * rest as f64 / rest.min(sample).max(1) as f64) as u64;
        usage.memory += apart.into_iter().map(entry_bytes).sum::<usize>() as u64;
    }
}
