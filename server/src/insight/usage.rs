//! How big each slot is, judged on a snapshot so that no client waits for it.

use std::io;

use kiloslot_host::task;
use kiloslot_proto::control::SlotUsage;
use kiloslot_store::Keyspace;

use kiloslot_data::db::entry_bytes;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::shard::Pin;
use kiloslot_engine::stats::Known;

pub struct Survey {
    keyspace: Keyspace,
    _pin: Pin,
    slots: Vec<SlotUsage>,
    biggest: Vec<Known>,
}

impl Survey {
    pub(super) fn new(engine: &Engine, biggest: Vec<Known>) -> Self {
        let (shard, heat) = (&engine.shard, &engine.stats().heat);
        let blank = |slot| SlotUsage { slot, requests_per_second: heat.of_slot(slot), ..SlotUsage::default() };
        Self {
            keyspace: shard.keyspace().clone(),
            _pin: shard.pin(),
            slots: shard.ownership().owned().iter().map(blank).collect(),
            biggest,
        }
    }

    /// Looks at `sample` keys of each slot, on a thread of its own.
    pub async fn measure(self, sample: usize) -> io::Result<Vec<SlotUsage>> {
        task::spawn_blocking(move || self.count_all(sample)).await
    }

    fn count_all(mut self, sample: usize) -> Vec<SlotUsage> {
        self.slots.iter_mut().for_each(|usage| count(usage, &self.keyspace, sample, &self.biggest));
        self.slots
    }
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
