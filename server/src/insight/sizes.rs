//! The search for the biggest keys. It walks the keyspace in short steps, and only when somebody asks.

use std::cmp::Reverse;

use kiloslot_host::time::Instant;
use kiloslot_proto::slot::{SLOT_COUNT, SlotSet};
use kiloslot_store::{Key, Keyspace};

use kiloslot_data::db::entry_bytes;
use kiloslot_engine::stats::Known;

const KEYS_KEPT: usize = 128;
/// A fraction of a millisecond.
const KEYS_PER_STEP: usize = 1000;
/// For the sake of other figures it takes so many steps a second at most, which is under 1% of a core.
const SPARE_STEPS_PER_SECOND: f64 = 40.0;
const MOST_SPARE_STEPS: f64 = 200.0;

#[derive(Default)]
pub struct Search {
    /// Counts through the slots of database 0, then those of database 1, and so on.
    place: usize,
    /// Within that slot's table.
    position: u64,
    /// In the present walk.
    examined: u64,
    /// With their bytes, biggest first.
    found: Vec<(Known, usize)>,
    /// How many spare steps were left, and when.
    spare: Option<(f64, Instant)>,
}

impl Search {
    /// Looks at some more keys of the `served` slots. At the end of the keyspace it returns `false`, and the next
    /// step starts over.
    pub fn step(&mut self, keyspace: &Keyspace, served: &SlotSet) -> bool {
        let stop_at = self.examined + KEYS_PER_STEP as u64;
        while self.examined < stop_at {
            let (db, slot) = (self.place / SLOT_COUNT, (self.place % SLOT_COUNT) as u16);
            let Some(database) = keyspace.databases().get(db) else {
                (self.place, self.examined) = (0, 0);
                return false;
            };
            let mut next = None;
            if served.contains(slot) {
                next = database.slot(slot).entries().scan(self.position, KEYS_PER_STEP, |entry| {
                    self.examined += 1;
                    self.consider(entry_bytes(entry), || Known::new(db, Key::new(entry.key())));
                });
            }
            self.position = next.unwrap_or(0);
            self.place += if database.is_empty() { SLOT_COUNT - usize::from(slot) } else { next.is_none().into() };
        }
        true
    }

    /// Takes enough steps from the allowance to see all `total` keys, if it has that many.
    pub fn spare_steps(&mut self, total: usize, now: Instant) -> usize {
        let accrued = |(left, then): (f64, Instant)| left + SPARE_STEPS_PER_SECOND * (now - then).as_secs_f64();
        let allowed = self.spare.map_or(MOST_SPARE_STEPS, accrued).min(MOST_SPARE_STEPS);
        // The step that reaches the end is a short one.
        let steps = (allowed as usize).min(total.div_ceil(KEYS_PER_STEP) + 1);
        self.spare = Some((allowed - steps as f64, now));
        steps
    }

    /// How many of the `total` keys the last walk has covered. That is all of them only once it has ended.
    pub fn progress(&self, total: u64) -> u64 {
        if self.examined == 0 { total } else { self.examined.min(total.saturating_sub(1)) }
    }

    pub fn consider(&mut self, bytes: usize, key: impl FnOnce() -> Known) {
        if self.found.get(KEYS_KEPT - 1).is_some_and(|&(_, least)| bytes <= least) {
            return;
        }
        let key = key();
        self.found.retain(|(known, _)| *known != key);
        self.found.insert(self.found.partition_point(|&(_, more)| more >= bytes), (key, bytes));
        self.found.truncate(KEYS_KEPT);
    }

    /// Measures what was found anew, and forgets what has gone.
    pub fn biggest(&mut self, keyspace: &Keyspace, served: &SlotSet) -> impl Iterator<Item = &Known> {
        self.found.retain_mut(|(key, bytes)| {
            let entry = key.entry(keyspace).filter(|_| served.contains(key.slot));
            entry.inspect(|entry| *bytes = entry_bytes(entry)).is_some()
        });
        self.found.sort_by_key(|&(_, bytes)| Reverse(bytes));
        self.found()
    }

    pub fn found(&self) -> impl Iterator<Item = &Known> {
        self.found.iter().map(|(key, _)| key)
    }
}

#[cfg(test)]
mod tests {
    use kiloslot_store::Entry;

    use super::*;

    #[test]
    fn one_walk_finds_the_few_big_keys_in_any_database() {
        let mut keyspace = Keyspace::new(16);
        let mut put =
            |db, name: &[u8], len| keyspace[db].insert(Key::new(name), Entry::string(name, &vec![0; len], None));
        (0..5000).for_each(|number| _ = put(0, format!("{{one slot}}{number}").as_bytes(), 10));
        let long_name = [b'n'; 2000];
        put(0, b"big", 50_000);
        put(15, &long_name, 90_000);

        let (mut search, mut steps) = (Search::default(), 1);
        while search.step(&keyspace, &SlotSet::ALL) {
            assert!(search.progress(5002) < 5002);
            steps += 1;
        }
        assert!(steps >= 3 && search.progress(5002) == 5002, "{steps} steps");
        let mut top = |keyspace: &Keyspace| {
            let facts = search.biggest(keyspace, &SlotSet::ALL).next().unwrap().describe(keyspace, 0, 0.0);
            (facts.name, facts.db, facts.value.unwrap().length)
        };
        assert_eq!(top(&keyspace), ("n".repeat(512) + "…", 15, 90_000));
        keyspace[15].remove(Key::new(&long_name));
        assert_eq!(top(&keyspace), ("big".into(), 0, 50_000));
    }
}
