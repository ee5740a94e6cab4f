use std::collections::BTreeMap;

use super::*;

#[derive(Clone, Debug, PartialEq)]
struct Pair {
    hash: u64,
    key: u32,
    value: u32,
}

impl Item for Pair {
    fn hash(&self) -> u64 {
        self.hash
    }
}

fn spread(key: u32) -> u64 {
    crate::hash_of(&key.to_le_bytes())
}

fn contents(table: &Table<Pair>) -> BTreeMap<u32, u32> {
    assert_eq!(table.iter().count(), table.len());
    table.iter().map(|pair| (pair.key, pair.value)).collect()
}

fn table_of(keys: std::ops::Range<u32>) -> Table<Pair> {
    let mut table = Table::new();
    for key in keys {
        table.insert(spread(key), Pair { hash: spread(key), key, value: 0 });
    }
    table
}

fn follows_a_model(seed: u64, keys: u32, hash_of: fn(u32) -> u64) {
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut table, mut model, mut snapshots) = (Table::<Pair>::new(), BTreeMap::new(), Vec::new());
    for step in 0..keys * 12 {
        // Grow for a while, then shrink to almost nothing, twice.
        let growing = (step / (keys * 3)).is_multiple_of(2);
        let (key, value) = (random.u32(..keys), random.u32(..));
        let hash = hash_of(key);
        if random.u32(..100) < if growing { 90 } else { 0 } {
            match table.find_mut(hash, |pair| pair.key == key) {
                Some(pair) => pair.value = value,
                None => drop(table.insert(hash, Pair { hash, key, value })),
            }
            model.insert(key, value);
        } else {
            assert_eq!(table.remove(hash, |pair| pair.key == key).map(|pair| pair.value), model.remove(&key));
        }
        let key = random.u32(..keys);
        assert_eq!(table.find(hash_of(key), |pair| pair.key == key).map(|pair| &pair.value), model.get(&key));
        assert_eq!((table.len(), table.is_empty()), (model.len(), model.is_empty()));
        if step % keys == 7 {
            snapshots.push((table.clone(), model.clone()));
        }
    }
    for (snapshot, model) in snapshots {
        assert_eq!(contents(&snapshot), model);
    }
}

#[test]
fn follows_a_model_and_clones_stay_as_they_were() {
    follows_a_model(1, 10, spread);
    follows_a_model(2, 1_000, spread);
    follows_a_model(3, 9_000, spread);
}

#[test]
fn works_when_hashes_collide() {
    follows_a_model(4, 600, |key| u64::from(key % 2));
    follows_a_model(5, 600, |key| spread(key % 50));
}

#[test]
fn a_scan_sees_each_lasting_item_once_while_the_table_grows_and_shrinks() {
    let mut table = table_of(0..1_000);
    let (mut seen, mut position, mut passing) = (Vec::new(), Some(0), 1_000..1_000);
    while let Some(from) = position {
        let before = seen.len();
        position = table.scan(from, 40, |pair| seen.push(pair.key));
        assert!(seen.len() - before <= 40);
        if from < 1 << (SCAN_BITS - 1) {
            for key in passing.end..passing.end + 150 {
                table.insert(spread(key), Pair { hash: spread(key), key, value: 0 });
            }
            passing.end += 150;
        } else {
            for key in passing.by_ref().take(400) {
                table.remove(spread(key), |pair| pair.key == key).unwrap();
            }
        }
    }
    seen.retain(|&key| key < 1_000);
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..1_000));
}

#[test]
fn a_scan_from_beyond_the_end_is_empty() {
    assert_eq!(table_of(0..10).scan(u64::MAX, 10, |_| panic!("no item lies there")), None);
}

#[test]
fn random_items_are_evenly_spread() {
    fastrand::seed(6);
    let table = table_of(0..500);
    let mut counts = [0; 500];
    for _ in 0..100_000 {
        counts[table.random().unwrap().key as usize] += 1;
    }
    assert!(counts.iter().all(|count| (110..300).contains(count)), "{counts:?}");
    assert_eq!(Table::<Pair>::new().random(), None);
}

#[test]
fn memory_is_given_back() {
    let mut table = table_of(0..5_000);
    for key in 1..5_000 {
        table.remove(spread(key), |pair| pair.key == key).unwrap();
    }
    assert_eq!(table.allocated_bytes(), table_of(0..1).allocated_bytes());
}
