//! Which slots to move so that each group carries its share, moving as little as possible.

use std::collections::BTreeMap;

use kiloslot_proto::slot::{SLOT_COUNT, SlotSet};
use kiloslot_proto::topology::{GroupId, Topology};

/// The slots that each group is to receive.
pub type Transfers = BTreeMap<GroupId, SlotSet>;

/// Memory and load are estimates that drift. Groups this close to their share are left alone.
const TOLERANCE: f64 = 0.02;

struct Holder {
    id: GroupId,
    weight: f64,
    /// The slots that it may yet give away: none moves twice.
    own: SlotSet,
    count: usize,
    /// How much more than its share it carries.
    excess: f64,
    share: f64,
}

/// `None` if no group has any weight.
fn holders(topology: &Topology, cost: impl Fn(u16) -> f64) -> Option<Vec<Holder>> {
    let total_weight: f64 = topology.groups.values().map(|group| f64::from(group.weight)).sum();
    let total_cost: f64 = SlotSet::ALL.iter().map(&cost).sum();
    let slots = topology.slots_by_group();
    let holder = |(&id, group): (&GroupId, &kiloslot_proto::topology::Group)| {
        let (own, weight) = (slots.get(&id).copied().unwrap_or_default(), f64::from(group.weight));
        let share = total_cost * weight / total_weight;
        Holder { id, weight, own, count: own.len(), excess: own.iter().map(&cost).sum::<f64>() - share, share }
    };
    (total_weight > 0.0).then(|| topology.groups.iter().map(holder).collect())
}

/// Evens out the number of slots, taking only from the groups that `gives` accepts.
pub fn by_count(topology: &Topology, gives: impl Fn(GroupId) -> bool) -> Option<Transfers> {
    let holders = holders(topology, |_| 1.0)?;
    let mut quotas: Vec<usize> = holders.iter().map(|holder| holder.share as usize).collect();
    // The slots left over by rounding stay with groups that hold them already, where they can.
    let mut order: Vec<usize> = (0..holders.len()).filter(|&at| holders[at].share.fract() > 0.0).collect();
    let rank = |at: usize| (holders[at].count > quotas[at], (holders[at].share.fract() * 1e6) as u32);
    order.sort_by_key(|&at| std::cmp::Reverse(rank(at)));
    let left_over = SLOT_COUNT.saturating_sub(quotas.iter().sum());
    order.into_iter().take(left_over).for_each(|at| quotas[at] += 1);

    let givers = holders.iter().zip(&quotas).filter(|(holder, _)| gives(holder.id));
    let spare: Vec<u16> = givers.flat_map(|(holder, &quota)| holder.own.iter().skip(quota)).collect();
    // There may be fewer spare slots than room for them. The neediest are served first, and each gets one run.
    let mut room: Vec<usize> = holders.iter().zip(&quotas).map(|(h, quota)| quota.saturating_sub(h.count)).collect();
    let mut taken = vec![0; holders.len()];
    for _ in &spare {
        let neediest = (0..room.len()).max_by_key(|&at| room[at])?;
        room[neediest] = room[neediest].saturating_sub(1);
        taken[neediest] += 1;
    }
    let mut spare = spare.into_iter();
    let takers = holders.iter().zip(taken).filter(|&(_, count)| count > 0);
    Some(takers.map(|(holder, count)| (holder.id, spare.by_ref().take(count).collect())).collect())
}

/// Evens out a cost that differs from slot to slot, such as memory or load.
pub fn by_cost(topology: &Topology, costs: &[f64; SLOT_COUNT]) -> Option<Transfers> {
    if costs.iter().all(|&cost| cost == 0.0) {
        return by_count(topology, |_| true);
    }
    let cost = |slot: u16| costs[usize::from(slot)];
    let mut holders = holders(topology, cost)?;
    let mut transfers = Transfers::new();
    let mut hand_over = |holders: &mut [Holder], slot: u16, from: usize, to: usize| {
        holders[from].own.remove(slot);
        holders[from].excess -= cost(slot);
        holders[to].excess += cost(slot);
        holders[to].count += 1;
        transfers.entry(holders[to].id).or_default().insert(slot);
    };

    for from in 0..holders.len() {
        if holders[from].weight == 0.0 {
            let mut slots: Vec<u16> = holders[from].own.iter().collect();
            slots.sort_by(|&a, &b| cost(b).total_cmp(&cost(a)));
            for slot in slots {
                // Slots that cost nothing today are spread by number, for the keys of tomorrow.
                let need = |h: &Holder| if cost(slot) > 0.0 { h.excess } else { h.count as f64 / h.weight };
                let to = least(&holders, need)?;
                hand_over(&mut holders, slot, from, to);
            }
        }
    }
    while let Some((slot, from, to)) = best_step(&holders, cost) {
        hand_over(&mut holders, slot, from, to);
    }
    Some(transfers)
}

/// The group with any weight for which `measure` is least.
fn least(holders: &[Holder], measure: impl Fn(&Holder) -> f64) -> Option<usize> {
    let takers = (0..holders.len()).filter(|&at| holders[at].weight > 0.0);
    takers.min_by(|&a, &b| measure(&holders[a]).total_cmp(&measure(&holders[b])))
}

/// The slot to give to the neediest group that lowers the sum of squared excesses most.
fn best_step(holders: &[Holder], cost: impl Fn(u16) -> f64) -> Option<(u16, usize, usize)> {
    let to = least(holders, |holder| holder.excess)?;
    let taker = &holders[to];
    let is_off = |holder: &Holder| holder.excess.abs() > TOLERANCE * holder.share;
    let givers = holders.iter().enumerate().filter(|(_, h)| h.excess > 0.0 && (is_off(h) || is_off(taker)));
    let steps = givers.flat_map(|(from, giver)| giver.own.iter().map(move |slot| (slot, from)));
    let gain = |&(slot, from): &(u16, usize)| {
        let gap = holders[from].excess - taker.excess;
        // A slot that would do little but turn the gap around is not worth moving.
        if cost(slot) < 0.9 * gap { cost(slot) * (gap - cost(slot)) } else { 0.0 }
    };
    let (slot, from) = steps.max_by(|a, b| gain(a).total_cmp(&gain(b))).filter(|step| gain(step) > 0.0)?;
    Some((slot, from, to))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first `owning` groups share the slots evenly.
    fn cluster(owning: u32, weights: &[u32]) -> Topology {
        let mut topology = Topology::new(Default::default(), Default::default(), Default::default());
        for (id, &weight) in (1..).zip(weights) {
            topology.add_group(id).unwrap();
            topology.set_weight(id, weight).unwrap();
        }
        topology.assign_evenly(&Vec::from_iter(1..=owning)).unwrap();
        topology
    }

    fn after(topology: &Topology, transfers: &Transfers) -> Vec<SlotSet> {
        let moved = transfers.values().fold(SlotSet::EMPTY, |all, &slots| all | slots);
        assert_eq!(moved.len(), transfers.values().map(SlotSet::len).sum::<usize>(), "a slot moves twice");
        let received = |id| transfers.get(id).copied().unwrap_or_default();
        topology.groups.keys().map(|id| (topology.slots_of(*id) - moved) | received(id)).collect()
    }

    fn counts(topology: &Topology, gives: impl Fn(GroupId) -> bool) -> (Vec<usize>, usize) {
        let transfers = by_count(topology, gives).unwrap();
        (after(topology, &transfers).iter().map(SlotSet::len).collect(), transfers.values().map(SlotSet::len).sum())
    }

    #[test]
    fn counts_follow_the_weights_with_the_fewest_moves() {
        assert_eq!(counts(&cluster(2, &[1, 1, 1]), |_| true), (vec![342, 341, 341], 341));
        assert_eq!(counts(&cluster(3, &[1, 1, 1]), |_| true), (vec![342, 341, 341], 0));
        assert_eq!(counts(&cluster(2, &[3, 1]), |_| true), (vec![768, 256], 256));
        assert_eq!(counts(&cluster(1000, &[1; 1000]), |_| true).1, 0);
        assert_eq!(by_count(&cluster(2, &[0, 0]), |_| true), None);
    }

    #[test]
    fn a_drain_takes_from_one_group_only() {
        assert_eq!(counts(&cluster(2, &[1, 0, 1, 1]), |id| id == 2), (vec![512, 0, 256, 256], 512));
    }

    #[test]
    fn costs_even_out_and_a_giant_slot_stays_put() {
        let mut costs = [1.0; SLOT_COUNT];
        costs[0] = 5000.0;
        let topology = cluster(2, &[1, 1]);
        assert_eq!(after(&topology, &by_cost(&topology, &costs).unwrap())[0], SlotSet::from_range(0..=0));

        for seed in 0..10 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let costs = std::array::from_fn(|slot| if rng.bool() { rng.f64() * slot as f64 } else { 0.0 });
            let topology = cluster(3, &[1, 0, 1, 2]);
            let shares = after(&topology, &by_cost(&topology, &costs).unwrap());
            let part =
                |at: usize| shares[at].iter().map(|s| costs[usize::from(s)]).sum::<f64>() / costs.iter().sum::<f64>();
            assert!(shares[1].is_empty(), "seed {seed}");
            for (at, wanted) in [(0, 0.25), (2, 0.25), (3, 0.5)] {
                assert!((part(at) / wanted - 1.0).abs() < 0.03, "seed {seed}: group {} has {}", at + 1, part(at));
            }
        }
    }
}
