use std::collections::BTreeMap;

use super::*;
use crate::{Entry, Held, UnixMs};

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<UnixMs>)>;

fn contents(database: &Database) -> Model {
    let pair = |entry: &Entry| match entry.held() {
        Held::String(value) => (entry.key().to_vec(), (value.to_vec(), entry.deadline())),
        Held::Collection(_) => panic!("only strings were stored"),
    };
    let model: Model = database.slots().flat_map(|(_, slot)| slot.entries().iter().map(pair)).collect();
    assert_eq!(database.len(), model.len());
    assert_eq!(database.deadline_count(), model.values().filter(|(_, deadline)| deadline.is_some()).count());
    model
}

fn write_at_random(random: &mut fastrand::Rng, database: &mut Database, model: &mut Model) {
    // Three tags, so that slots grow past one segment.
    let name = format!("{{{}}}{}", random.u8(..3), random.u16(..1_500)).into_bytes();
    let (key, value) = (Key::new(&name), vec![random.u8(..); random.usize(..3)]);
    let deadline = random.bool().then(|| random.i64(1..1_000));
    match (random.u8(..6), model.get_mut(&name)) {
        (0, _) => assert_eq!(database.remove(key).is_some(), model.remove(&name).is_some()),
        (1, Some(held)) => {
            database.set_deadline(key, deadline);
            held.1 = deadline;
        }
        (2, Some(held)) => {
            database.get_mut(key).unwrap().set_string(&value);
            held.0 = value;
        }
        _ => {
            let old = database.insert(key, Entry::string(&name, &value, deadline));
            assert_eq!(old.is_some(), model.insert(name, (value, deadline)).is_some());
        }
    }
}

#[test]
fn a_snapshot_read_on_another_thread_stays_as_it_was_while_writes_go_on() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut keyspace, mut model, mut readers) = (Keyspace::new(2), Model::new(), Vec::new());
    for step in 0..30_000 {
        write_at_random(&mut random, &mut keyspace[1], &mut model);
        if step % 5_000 == 2_500 {
            let (snapshot, expected) = (keyspace.clone(), model.clone());
            readers.push(std::thread::spawn(move || {
                (0..3).for_each(|_| assert_eq!(contents(&snapshot[1]), expected));
                (snapshot, expected)
            }));
        }
    }
    for reader in readers {
        let (snapshot, expected) = reader.join().unwrap();
        assert_eq!(contents(&snapshot[1]), expected);
    }
    assert_eq!(contents(&keyspace[1]), model);
}

#[test]
fn sweeps_find_exactly_the_expired_keys() {
    let mut random = fastrand::Rng::with_seed(2);
    let (mut database, mut model) = (Database::default(), Model::new());
    for now in [100, 500, 501, 1_000] {
        (0..5_000).for_each(|_| write_at_random(&mut random, &mut database, &mut model));
        for number in Vec::from_iter(database.slots().map(|(number, _)| number)) {
            database.change_slot(number, |slot| {
                let mut due = Vec::new();
                while slot.needs_sweep(now) {
                    slot.sweep(now, &mut due);
                    for name in due.drain(..) {
                        slot.remove(Key::new(&name));
                    }
                }
            });
        }
        model.retain(|_, (_, deadline)| deadline.is_none_or(|at| at >= now));
        assert_eq!(contents(&database), model);
    }
}

#[test]
fn random_keys_do_not_favour_a_thin_slot() {
    fastrand::seed(3);
    let mut database = Database::default();
    for name in (0..99).map(|index| format!("{{full}}{index}")).chain(["alone".to_string()]) {
        database.insert(Key::new(name.as_bytes()), Entry::string(name.as_bytes(), b"", None));
    }
    let picks = (0..10_000).filter(|_| database.random().unwrap().1.key() == b"alone").count();
    assert!((50..170).contains(&picks), "{picks}");
    assert!(database.random_with_deadline().is_none());
    for timed in [1, 50] {
        (0..timed).for_each(|index| database.set_deadline(Key::new(format!("{{full}}{index}").as_bytes()), Some(1)));
        database.set_deadline(Key::new(b"alone"), Some(1));
        let picks = (0..100 * (timed + 1)).map(|_| database.random_with_deadline().unwrap().1);
        let picks = picks
            .inspect(|entry| assert!(entry.deadline().is_some()))
            .filter(|entry| entry.key() == b"{full}0")
            .count();
        assert!((50..170).contains(&picks), "{picks} with {timed}");
    }
}
