//! Finding the families of keys in samples of their names.
//!
//! A name is read part by part. Parts that look like ids become `*`, and so do those too rare to matter, so that
//! `user:17:cart` and `user:ann:cart` both end up under `user:*:cart`. A prefix stays only with a hundredth of the keys,
//! the memory or the requests, so the tree is small whatever the names are.

mod names;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use kiloslot_proto::insight::Sample;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::names::{Name, Part};

const LEAST_SHARE: f64 = 0.01;
const MOST_CHILDREN: usize = 16;
const MOST_PARTS: usize = 6;
/// Of a normal distribution, 95% lies within so many standard deviations.
const CONFIDENCE: f64 = 1.96;

/// 19 times in 20, the true figure is within `error` of `value`. The error is 0 where everything was counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Estimate {
    pub value: f64,
    pub error: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Prefix {
    /// Such as `user:*:cart`, where `*` stands for a part that varies, or at the end for the rest of the name.
    pub pattern: String,
    /// How many prefixes it lies within.
    pub depth: usize,
    /// It holds only the keys of this pattern that none of its siblings has.
    pub is_rest: bool,
    pub keys: Estimate,
    pub memory: Estimate,
    pub requests_per_second: Estimate,
    /// The share of its keys that never expire, from 0 to 1. `null` if it has requests but no keys.
    pub share_without_deadline: Option<f64>,
}

/// A sampled key or request, with what is left to read of its name.
struct Item<'a> {
    name: Name<'a>,
    figures: Figures,
}

#[derive(Clone, Copy, Default)]
struct Figures {
    /// Keys, memory and requests a second.
    sums: [f64; 3],
    variances: [f64; 3],
    keys_without_deadline: f64,
}

impl Figures {
    /// Of one thing that was picked with a chance of one in `weight`.
    fn of_one(amounts: [f64; 3], weight: f64, is_kept_for_ever: bool) -> Self {
        Self {
            sums: amounts.map(|amount| weight * amount),
            variances: amounts.map(|amount| weight * (weight - 1.0).max(0.0) * amount * amount),
            keys_without_deadline: if is_kept_for_ever { weight } else { 0.0 },
        }
    }

    fn of(items: &[Item]) -> Self {
        let mut all = Self::default();
        for Item { figures, .. } in items {
            for at in 0..3 {
                all.sums[at] += figures.sums[at];
                all.variances[at] += figures.variances[at];
            }
            all.keys_without_deadline += figures.keys_without_deadline;
        }
        all
    }

    /// The greatest of its shares of the keys, the memory and the requests.
    fn share_of(&self, total: &Self) -> f64 {
        self.sums.iter().zip(total.sums).map(|(own, total)| own / total).fold(0.0, f64::max)
    }

    fn describe(&self, pattern: String, depth: usize, is_rest: bool) -> Prefix {
        let [keys, memory, requests_per_second] =
            std::array::from_fn(|at| Estimate { value: self.sums[at], error: CONFIDENCE * self.variances[at].sqrt() });
        let share_without_deadline = (keys.value > 0.0).then(|| self.keys_without_deadline / keys.value);
        Prefix { pattern, depth, is_rest, keys, memory, requests_per_second, share_without_deadline }
    }
}

/// The whole keyspace, then each prefix followed by those within it.
pub fn tree(samples: &[Sample]) -> Vec<Prefix> {
    let mut items = Vec::new();
    for Sample { keys, requests, seconds } in samples {
        items.extend(keys.iter().map(|key| Item {
            name: Name::new(&key.name),
            figures: Figures::of_one([1.0, key.memory as f64, 0.0], key.weight, !key.has_deadline),
        }));
        items.extend(requests.iter().map(|request| Item {
            name: Name::new(&request.name),
            figures: Figures::of_one([0.0, 0.0, 1.0 / seconds.max(0.001)], request.weight, false),
        }));
    }
    let mut tree = Tree { total: Figures::of(&items), prefixes: Vec::new() };
    let mut whole = tree.total.describe("*".into(), 0, false);
    // Servers know how many keys they have.
    whole.keys.error = 0.0;
    tree.prefixes.push(whole);
    tree.add_families(tree.split(items), "", 1, 1);
    tree.prefixes
}

struct Tree {
    total: Figures,
    prefixes: Vec<Prefix>,
}

impl Tree {
    /// Sorts items by the next part of their names, the most memory first.
    fn split<'a>(&self, items: Vec<Item<'a>>) -> Vec<(Part<'a>, Vec<Item<'a>>)> {
        let mut by_part = BTreeMap::<Part, Vec<Item>>::new();
        for mut item in items {
            by_part.entry(item.name.next_part()).or_default().push(item);
        }
        let share = |(part, items): (Part<'a>, Vec<Item<'a>>)| (Figures::of(&items).share_of(&self.total), part, items);
        let mut ranked = Vec::from_iter(by_part.into_iter().map(share));
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut families = BTreeMap::<Part, Vec<Item>>::new();
        for (rank, (share, part, items)) in ranked.into_iter().enumerate() {
            // One sampled key that stands for many says nothing of their names.
            let is_a_guess = items.len() == 1 && items[0].figures.variances.iter().any(|&it| it > 0.0);
            let stands_out = rank < MOST_CHILDREN && share >= LEAST_SHARE && !is_a_guess;
            families.entry(if stands_out { part } else { part.any() }).or_default().extend(items);
        }
        let mut families = Vec::from_iter(families);
        families.sort_by_cached_key(|(_, items)| std::cmp::Reverse(Figures::of(items).sums[1] as u64));
        families
    }

    /// `start` is the pattern so far, and the families differ in the name's part of this `number`.
    fn add_families(&mut self, families: Vec<(Part, Vec<Item>)>, start: &str, depth: usize, number: usize) {
        let has_siblings = families.len() > 1;
        for (part, items) in families {
            let (figures, pattern) = (Figures::of(&items), format!("{start}{part}"));
            let is_rest = has_siblings && part.is_any();
            if part.is_last() {
                self.prefixes.push(figures.describe(pattern, depth, is_rest));
                continue;
            }
            let is_worth_a_look = number < MOST_PARTS && figures.share_of(&self.total) >= LEAST_SHARE;
            let within = if is_worth_a_look { self.split(items) } else { Vec::new() };
            // A prefix with only one within it is left out for that.
            let (own, is_left_out) = (self.prefixes.len(), within.len() == 1);
            if !is_left_out {
                self.prefixes.push(figures.describe(format!("{pattern}*"), depth, is_rest));
            }
            self.add_families(within, &pattern, depth + usize::from(!is_left_out), number + 1);
            self.prefixes[own].is_rest |= is_rest;
        }
    }
}
