//! How big each slot is and what its keys are like, judged on a snapshot so that no client waits for it.

use std::io;

use kiloslot_host::task;
use kiloslot_proto::control::SlotUsage;
use kiloslot_proto::insight::{SAMPLED_NAME_BYTES, SampledKey};
use kiloslot_proto::printable::escape_start;
use kiloslot_proto::slot::SlotSet;
use kiloslot_store::{Entry, Keyspace, Slot};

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

    /// Looks at `sample` keys of each slot and at all keys of the `exact` ones, on a thread of its own.
    pub async fn measure(self, sample: usize, exact: SlotSet) -> io::Result<Vec<SlotUsage>> {
        task::spawn_blocking(move || self.count_all(sample, exact)).await
    }

    /// Picks about `count` keys, on a thread of its own.
    pub async fn sample(self, count: usize) -> io::Result<Vec<SampledKey>> {
        task::spawn_blocking(move || self.pick(count)).await
    }

    fn count_all(self, sample: usize, exact: SlotSet) -> Vec<SlotUsage> {
        let count = |blank: &SlotUsage| {
            let (mut usage, sample) = (*blank, if exact.contains(blank.slot) { usize::MAX } else { sample });
            for part in self.parts(usage.slot) {
                // A table's order is roughly that of a keyed hash, so its first entries will do.
                let others = part.slot.entries().iter().filter(|entry| !part.is_apart(entry));
                let (sampled, rest) = (others.take(sample).map(entry_bytes).sum::<usize>(), part.other_count());
                usage.keys += part.slot.len() as u64;
                usage.memory += (sampled as f64 * rest as f64 / rest.min(sample).max(1) as f64) as u64;
                usage.memory += part.apart.into_iter().map(entry_bytes).sum::<usize>() as u64;
            }
            usage
        };
        self.slots.iter().map(count).collect()
    }

    fn pick(self, count: usize) -> Vec<SampledKey> {
        let parts = || self.slots.iter().flat_map(|usage| self.parts(usage.slot));
        let weight = (parts().map(|part| part.other_count()).sum::<usize>() as f64 / count.max(1) as f64).max(1.0);
        let sampled = |entry: &Entry, weight| SampledKey {
            name: escape_start(entry.key(), SAMPLED_NAME_BYTES),
            weight,
            memory: entry_bytes(entry) as u64,
            has_deadline: entry.deadline().is_some(),
        };
        // What one slot is owed beyond a whole number of keys passes on to the next.
        let (mut keys, mut owed) = (Vec::new(), 0.5);
        for part in parts() {
            owed += part.other_count() as f64 / weight;
            keys.extend(part.apart.iter().map(|entry| sampled(entry, 1.0)));
            keys.extend(part.first_others(owed as usize).into_iter().map(|entry| sampled(entry, weight)));
            owed = owed.fract();
        }
        keys
    }

    /// A slot in each database that has keys there.
    fn parts(&self, number: u16) -> impl Iterator<Item = Part<'_>> {
        let slots = self.keyspace.databases().iter().map(move |database| database.slot(number)).enumerate();
        slots.filter(|(_, slot)| !slot.is_empty()).map(move |(db, slot)| {
            let here = self.biggest.iter().filter(|key| (key.db, key.slot) == (db, number));
            Part { slot, apart: here.filter_map(|key| key.entry(&self.keyspace)).collect() }
        })
    }
}

struct Part<'a> {
    slot: &'a Slot,
    /// The keys known to be the biggest. A sample would either miss one or take it for many.
    apart: Vec<&'a Entry>,
}

impl<'a> Part<'a> {
    fn is_apart(&self, entry: &Entry) -> bool {
        self.apart.iter().any(|big| std::ptr::eq(*big, entry))
    }

    fn other_count(&self) -> usize {
        self.slot.len() - self.apart.len()
    }

    /// Strictly by their hashes. In a bucket the older keys come first, which would skew a sample of a few.
    fn first_others(&self, count: usize) -> Vec<&'a Entry> {
        let mut found = Vec::new();
        if count > 0 {
            self.slot.entries().scan(0, count + self.apart.len(), |entry| found.push(entry));
        }
        found.into_iter().filter(|entry| !self.is_apart(entry)).take(count).collect()
    }
}
