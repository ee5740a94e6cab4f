use std::collections::HashSet;
use std::sync::Mutex;

use super::*;
use crate::stream::{Stream, StreamId};
use crate::testing::any_string;
use crate::{Collection, Entry, Hash, Held, Key, Keyspace, List, Packing, Set, SortedSet, Value};

/// Strings and collections of every form.
fn keyspace() -> Keyspace {
    let (mut random, mut keyspace, packing) = (fastrand::Rng::with_seed(1), Keyspace::new(2), Packing::default());
    let mut entries =
        Vec::from_iter((0..500).map(|n| Entry::string(format!("{{a}}{n}").as_bytes(), &vec![7; n * 3], None)));
    for len in [3, 1500] {
        let strings = Vec::from_iter((0..len).map(|_| any_string(&mut random, 5000)));
        let hash = Hash::from_pairs(&Vec::from_iter(strings.iter().zip(&strings)), packing.hash);
        let (mut expiring, mut stream) = (Hash::default(), Stream::default());
        for (ms, string) in (1..).zip(&strings) {
            expiring.insert(string, b"value", packing.hash);
            expiring.set_deadline(string, ms);
            stream.log.append(StreamId { ms: ms as u64, sequence: 0 }, &[[b"field", string]], packing);
        }
        let scored = Vec::from_iter(strings.iter().map(|string| (string, random.f64())));
        let values = [
            hash.into_value(),
            expiring.into_value(),
            stream.into_value(),
            List::from_elements(&strings).into_value(),
            Set::from_members(&strings, 512).into_value(),
            Set::from_members(&["1", "2"], 512).into_value(),
            SortedSet::from_pairs(&scored, packing.sorted_set).into_value(),
        ];
        let named = values.into_iter().enumerate().map(|(n, value)| (format!("{len}:{n}"), value));
        entries.extend(named.map(|(name, value)| Entry::collection(name.as_bytes(), value, Some(5))));
    }
    entries.into_iter().for_each(|entry| _ = keyspace[1].insert(Key::new(&Vec::from(entry.key())), entry));
    keyspace
}

fn contents(keyspace: &Keyspace) -> Vec<String> {
    let show = |entry: &Entry| {
        let value = match entry.held() {
            Held::String(bytes) => bytes.escape_ascii().to_string(),
            Held::Collection(Value::Hash(it)) => format!(
                "{:?}",
                Vec::from_iter(it.iter().map(|p| (p, it.deadline(&p.0))).collect::<std::collections::BTreeSet<_>>())
            ),
            Held::Collection(Value::List(it)) => format!("{:?}", Vec::from_iter(it.iter())),
            Held::Collection(Value::Set(it)) => format!("{:?}", Vec::from_iter(it.iter())),
            Held::Collection(Value::SortedSet(it)) => {
                format!("{:?}", Vec::from_iter(it.iter().map(|p| (p, it.score(&p.0)))))
            }
            Held::Collection(Value::Stream(it)) => {
                format!("{:?}", Vec::from_iter(it.log.after(StreamId::MIN).flat_map(|entry| entry.fields())))
            }
            Held::Collection(Value::Bloom(_)) => unreachable!(),
        };
        assert!(keyspace[1].get(Key::new(entry.key())).is_some());
        format!("{:?} {:?} {value}", entry.key(), entry.deadline())
    };
    keyspace[1].slots().flat_map(|(_, slot)| slot.entries().iter()).map(show).collect()
}

/// Gives the number of allocations moved, and of turns taken.
fn whole_pass(keyspace: &mut Keyspace, is_misplaced: fn(*const u8) -> bool, steps: usize) -> (u64, usize) {
    let (mut pass, mut total) = (Pass::new(is_misplaced), 0);
    for turns in 1..usize::MAX {
        let (moved, is_over) = pass.advance(keyspace, steps, false);
        total += moved;
        if is_over {
            return (total, turns);
        }
    }
    unreachable!()
}

#[test]
fn moving_everything_changes_nothing() {
    let mut keyspace = keyspace();
    let before = contents(&keyspace);
    for steps in [usize::MAX, 500] {
        assert!(whole_pass(&mut keyspace, |_| true, steps).0 > 2000);
        assert_eq!(contents(&keyspace), before);
    }
}

#[test]
fn a_pass_in_single_steps_sees_what_one_without_pauses_does() {
    static SEEN: Mutex<Vec<usize>> = Mutex::new(Vec::new());
    let mut keyspace = keyspace();
    let [(all, one_turn), (stepwise, turns)] = [usize::MAX, 1].map(|steps| {
        let note = |address: *const u8| {
            SEEN.lock().unwrap().push(address.addr());
            false
        };
        let (_, turns) = whole_pass(&mut keyspace, note, steps);
        (HashSet::<usize>::from_iter(SEEN.lock().unwrap().drain(..)), turns)
    });
    assert!(all == stepwise && one_turn == 1 && turns > all.len() / 2, "{} allocations, {turns} turns", all.len());
}

#[test]
fn nothing_that_a_snapshot_shares_is_moved() {
    let mut keyspace = keyspace();
    let _snapshot = keyspace.clone();
    // A slot's index of later values is a box that each clone has for itself.
    assert!(whole_pass(&mut keyspace, |_| true, 100).0 <= 2);
}
