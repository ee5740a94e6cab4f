use fastrand::Rng;

use super::*;
use crate::Packing;
use crate::testing::{Snapshots, any_string, seeds};

/// Scores and members, kept sorted.
type Model = Vec<(f64, Vec<u8>)>;

const LIMIT: PackLimit = PackLimit { entries: 100, string_bytes: 64 };

fn any_score(random: &mut Rng) -> f64 {
    match random.u8(..20) {
        0 => f64::INFINITY,
        1 => f64::NEG_INFINITY,
        2..10 => f64::from(random.i32(-3..3)),
        _ => f64::from(random.i32(-4000..4000)) / 4.0,
    }
}

fn any_bound(random: &mut Rng) -> Bound<f64> {
    [Bound::Included(any_score(random)), Bound::Excluded(any_score(random)), Bound::Unbounded][random.usize(..3)]
}

fn assert_same(set: &SortedSet, model: &Model) {
    assert_eq!(&set.iter().map(|(member, score)| (score, member.to_vec())).collect::<Model>(), model);
    assert!(set.iter().rev().map(|(_, score)| score).eq(model.iter().rev().map(|(score, _)| *score)));
    let mut scanned = 0;
    assert_eq!(set.scan(0, usize::MAX, |_, _| scanned += 1), 0);
    assert_eq!((set.len(), scanned), (model.len(), model.len()));
    for (rank, (score, member)) in model.iter().enumerate() {
        assert_eq!((set.score(member), set.rank(member)), (Some(*score), Some(rank)));
    }
}

#[test]
fn follows_a_sorted_vector_and_leaves_clones_alone() {
    for (mut random, variety) in seeds(5).zip([5, 40, 100, 600, 4000]) {
        let pairs: Vec<_> =
            (0..variety / 2).map(|_| (any_string(&mut random, variety), any_score(&mut random))).collect();
        let mut set = SortedSet::from_pairs(&pairs, LIMIT);
        let firsts = std::collections::HashMap::<_, _>::from_iter(pairs.into_iter().rev());
        let mut model: Model = firsts.into_iter().map(|(member, score)| (score, member)).collect();
        model.sort_by(|a, b| a.partial_cmp(b).unwrap());
        let mut snapshots = Snapshots::default();
        for _ in 0..3000 {
            let (member, score) = (any_string(&mut random, variety), any_score(&mut random));
            let rank = model.iter().position(|(_, other)| *other == member);
            assert_eq!(set.rank(&member), rank);
            match random.u8(..100) {
                0..70 => {
                    assert_eq!(set.insert(&member, score, LIMIT), rank.map(|rank| model.remove(rank).0));
                    let entry = (score, member);
                    model.insert(model.partition_point(|other| *other < entry), entry);
                }
                70..90 => assert_eq!(set.remove(&member), rank.map(|rank| model.remove(rank).0)),
                90..99 => {
                    let bounds = (any_bound(&mut random), any_bound(&mut random));
                    let expected = (0..model.len()).filter(|&rank| bounds.contains(&model[rank].0));
                    assert!(set.ranks_by_score(bounds.0, bounds.1).eq(expected), "{bounds:?}");
                }
                _ => {
                    let start = random.usize(..=model.len());
                    let ranks = start..(start + random.usize(..80)).min(model.len());
                    set.remove_range(ranks.clone());
                    model.drain(ranks);
                }
            }
            snapshots.sometimes(&mut random, 700, &set, &model);
        }
        snapshots.check((set, model), assert_same);
    }
}

#[test]
fn members_of_equal_score_are_ranged_by_their_bytes() {
    let mut random = Rng::with_seed(1);
    let pairs: Vec<_> = (0..3000).map(|_| (any_string(&mut random, 5000), 0.0)).collect();
    let set = SortedSet::from_pairs(&pairs, LIMIT);
    let members: Vec<_> = set.iter().map(|(member, _)| member.to_vec()).collect();
    assert!(members.is_sorted());
    for _ in 0..200 {
        let (low, high) = (any_string(&mut random, 5000), any_string(&mut random, 5000));
        let closed = (0..members.len()).filter(|&rank| low <= members[rank] && members[rank] <= high);
        assert!(set.ranks_by_member(LexBound::Included(&low), LexBound::Included(&high)).eq(closed));
        let open = (0..members.len()).filter(|&rank| low < members[rank] && members[rank] < high);
        assert!(set.ranks_by_member(LexBound::Excluded(&low), LexBound::Excluded(&high)).eq(open));
    }
    assert_eq!(set.ranks_by_member(LexBound::Lowest, LexBound::Highest), 0..members.len());
    assert!(set.ranks_by_member(LexBound::Highest, LexBound::Lowest).is_empty());
}

#[test]
fn a_big_set_is_dense_and_gives_memory_back() {
    let (mut set, mut random) = (SortedSet::default(), Rng::with_seed(1));
    for n in 0..20_000 {
        set.insert(format!("member:{n:09}").as_bytes(), random.f64(), Packing::default().sorted_set);
    }
    assert_eq!(set.encoding(), "skiplist");
    assert!((52 * 20_000..68 * 20_000).contains(&set.memory_usage()), "{}", set.memory_usage());
    (0..200).for_each(|kept| set.remove_range(kept + 1..kept + 100));
    assert!(set.len() == 200 && set.memory_usage() < 90 * 200, "{}", set.memory_usage());
}
