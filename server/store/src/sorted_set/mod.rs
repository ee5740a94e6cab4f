//! Sorted sets: the members in order, and for a big set also a table from member to score.
//!
//! A big set holds each short member twice, which for 16 bytes is less than an allocation and two pointers to it would
//! take. A long member is held once.

mod order;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::ops::{Bound, Range, RangeBounds};

use order::Order;

use crate::defrag::{Defrag, Pass};
use crate::dict::{Dict, has_distinct_keys};
use crate::packed::Item;
use crate::shared::Shared;
use crate::{Element, End, PackLimit};

/// Scores must not be NaN.
#[derive(Clone)]
pub struct SortedSet(Form);

#[derive(Clone)]
enum Form {
    Compact(Order),
    Indexed(Shared<Indexed>),
}

#[derive(Clone)]
struct Indexed {
    order: Order,
    scores: Dict<2>,
}

/// One end of a range of members, in a set whose scores are all equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LexBound<'a> {
    Lowest,
    Included(&'a [u8]),
    Excluded(&'a [u8]),
    Highest,
}

impl LexBound<'_> {
    /// Whether the bound admits a member, as a minimum (`Less`) or a maximum (`Greater`).
    fn is_on_side(self, member: &[u8], side: Ordering) -> bool {
        match self {
            LexBound::Lowest => side == Ordering::Less,
            LexBound::Included(limit) => limit.cmp(member) != side.reverse(),
            LexBound::Excluded(limit) => limit.cmp(member) == side,
            LexBound::Highest => side == Ordering::Greater,
        }
    }
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Compact(Order::default()))
    }
}

#[inline]
fn scored([member, score]: [Item<'_>; 2]) -> (Element<'_>, f64) {
    (member.element(), score.to_number())
}

/// Redis's compact form stores a whole score as an integer, which has no such value.
#[inline]
fn without_negative_zero(score: f64) -> f64 {
    score + 0.0
}

fn compare(a: &[Item; 2], b: &[Item; 2]) -> Ordering {
    let by_score = a[1].to_number().partial_cmp(&b[1].to_number()).expect("scores are not NaN");
    by_score.then_with(|| a[0].element().cmp(&b[0].element()))
}

impl SortedSet {
    /// Faster than inserting one by one, most of all if the pairs are in order or in reverse. Of pairs with the same
    /// member, the first is kept.
    pub fn from_pairs(pairs: &[(impl AsRef<[u8]>, f64)], limit: PackLimit) -> Self {
        let mut entries: Vec<_> =
            pairs.iter().map(|(m, score)| [Item::new(m.as_ref()), Item::number(*score)]).collect();
        if pairs.iter().all(|(member, _)| limit.allows(pairs.len(), member.as_ref().len()))
            && has_distinct_keys(&entries)
        {
            entries.iter_mut().for_each(|[_, score]| *score = Item::number(without_negative_zero(score.to_number())));
            entries.sort_unstable_by(compare);
            return Self(Form::Compact(Order::from_sorted(&entries)));
        }
        let scores = Dict::from_entries(&entries, false);
        // Read from the table, the entries are distinct and share their long members with it.
        if scores.len() < entries.len() || entries.iter().any(|[member, _]| member.is_long()) {
            entries = scores.iter().collect();
        }
        entries.sort_unstable_by(compare);
        let order = Order::from_sorted(&entries);
        Self(Form::Indexed(Shared::new(Indexed { order, scores })))
    }

    #[inline]
    fn order(&self) -> &Order {
        match &self.0 {
            Form::Compact(order) => order,
            Form::Indexed(indexed) => &indexed.order,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.order().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Compact(_) => "listpack",
            Form::Indexed(_) => "skiplist",
        }
    }

    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Form::Compact(order) => order.memory_usage(),
            Form::Indexed(indexed) => {
                size_of::<Indexed>() + indexed.order.memory_usage() + indexed.scores.memory_usage()
            }
        }
    }

    #[inline]
    pub(crate) fn prefetch(&self, member: &[u8]) {
        match &self.0 {
            Form::Compact(order) => order.prefetch(),
            Form::Indexed(indexed) => indexed.scores.prefetch(member),
        }
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Compact(order) => order.search_score(member),
            Form::Indexed(indexed) => indexed.scores.get(member).map(|[_, score]| score.to_number()),
        }
    }

    /// The number of members before this one.
    pub fn rank(&self, member: &[u8]) -> Option<usize> {
        Some(self.order().rank(member, self.score(member)?))
    }

    /// Returns the member's earlier score.
    pub fn insert(&mut self, member: &[u8], score: f64, limit: PackLimit) -> Option<f64> {
        self.update(member, limit, |_| Some(score)).0
    }

    /// Gives a member the score that `decide` makes of its present one, or leaves it be if that is `None`. Returns the
    /// earlier score and the decision.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        limit: PackLimit,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> (Option<f64>, Option<f64>) {
        match &mut self.0 {
            Form::Compact(order) => {
                let old = order.search_score(member);
                let new = decide(old);
                if let Some(score) = new.filter(|_| new != old) {
                    old.inspect(|&old| order.remove(member, old));
                    let outgrows = old.is_none() && !limit.allows(order.len() + 1, member.len());
                    order.insert(Item::new(member), if outgrows { score } else { without_negative_zero(score) });
                    if outgrows {
                        let scores = Dict::from_entries(&order.entries(0..order.len()).collect::<Vec<_>>(), false);
                        self.0 = Form::Indexed(Shared::new(Indexed { order: std::mem::take(order), scores }));
                    }
                }
                (old, new)
            }
            Form::Indexed(indexed) => {
                let Indexed { order, scores } = Shared::make_mut(indexed);
                let mut slot = scores.slot(member);
                let old = slot.get().map(|[_, score]| score.to_number());
                let new = decide(old);
                if let Some(score) = new.filter(|_| new != old) {
                    old.inspect(|&old| order.remove(member, old));
                    slot.set([Item::new(member), Item::number(score)]);
                    order.insert(slot.get().expect("the slot was just set")[0], score);
                }
                (old, new)
            }
        }
    }

    /// Returns the member's score.
    pub fn remove(&mut self, member: &[u8]) -> Option<f64> {
        match &mut self.0 {
            Form::Compact(order) => order.search_score(member).inspect(|&score| order.remove(member, score)),
            Form::Indexed(indexed) => {
                let Indexed { order, scores } = Shared::make_mut(indexed);
                let slot = scores.slot(member);
                let score = slot.get()?[1].to_number();
                slot.remove();
                order.remove(member, score);
                Some(score)
            }
        }
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Form::Compact(order) => order.remove_range(ranks),
            Form::Indexed(indexed) => {
                let Indexed { order, scores } = Shared::make_mut(indexed);
                for [member, _] in order.entries(ranks.clone()) {
                    scores.slot(&member.element()).remove();
                }
                order.remove_range(ranks);
            }
        }
    }

    /// Members and scores, from the lowest.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (Element<'_>, f64)> + ExactSizeIterator {
        self.range(0..self.len())
    }

    /// The members and scores at those of the ranks that exist.
    pub fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (Element<'_>, f64)> + ExactSizeIterator {
        self.order().entries(ranks).map(scored)
    }

    /// The ranks of the members whose scores lie between two bounds.
    pub fn ranks_by_score(&self, min: Bound<f64>, max: Bound<f64>) -> Range<usize> {
        let start = self.order().count_by_score(|score| !(min, Bound::Unbounded).contains(&score));
        start..self.order().count_by_score(|score| (Bound::Unbounded, max).contains(&score)).max(start)
    }

    /// The ranks of the members that lie between two bounds.
    fn ranks_by_member(&self, min: LexBound, max: LexBound) -> Range<usize> {
        let below = |limit: &[u8]| self.order().count_by_member(|member| *member < *limit);
        let up_to = |limit: &[u8]| self.order().count_by_member(|member| *member <= *limit);
        let rank = |bound, is_min| match (bound, is_min) {
            (LexBound::Lowest, _) => 0,
            (LexBound::Included(limit), true) | (LexBound::Excluded(limit), false) => below(limit),
            (LexBound::Included(limit), false) | (LexBound::Excluded(limit), true) => up_to(limit),
            (LexBound::Highest, _) => self.len(),
        };
        let start = rank(min, true);
        start..rank(max, false).max(start)
    }

    /// Like `ranks_by_member`, reading from one end until a member is outside the bounds. The two differ only where
    /// scores do, which leaves the result undefined; but on a compact set clients can rely on what Redis then gives.
    pub fn walk_by_member(&self, min: LexBound, max: LexBound, from: End) -> Range<usize> {
        if let Form::Indexed(_) = self.0 {
            return self.ranks_by_member(min, max);
        }
        let fits = |(member, _): (Element, f64)| {
            (min.is_on_side(&member, Ordering::Less), max.is_on_side(&member, Ordering::Greater))
        };
        let fits: Vec<_> = self.iter().map(fits).collect();
        match (fits.first(), fits.last(), from) {
            (Some((_, true)), Some((true, _)), End::Front) => {
                let start = fits.iter().take_while(|(above_min, _)| !above_min).count();
                start..start + fits[start..].iter().take_while(|(_, below_max)| *below_max).count()
            }
            (Some((_, true)), Some((true, _)), End::Back) => {
                let end = fits.len() - fits.iter().rev().take_while(|(_, below_max)| !below_max).count();
                end - fits[..end].iter().rev().take_while(|(above_min, _)| *above_min).count()..end
            }
            _ => 0..0,
        }
    }

    /// As `Hash::scan`.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Element<'a>, f64)) -> u64 {
        match &self.0 {
            Form::Compact(_) => {
                self.iter().for_each(|(member, score)| visit(member, score));
                0
            }
            Form::Indexed(indexed) => {
                indexed.scores.scan(cursor, count, |[member, score]| visit(member.element(), score.to_number()))
            }
        }
    }

    pub fn random(&self) -> Option<(Element<'_>, f64)> {
        let rank = fastrand::choice(0..self.len())?;
        self.range(rank..rank + 1).next()
    }
}

impl Defrag for SortedSet {
    fn defrag(&mut self, pass: &mut Pass) {
        match &mut self.0 {
            Form::Compact(inner) => inner.defrag(pass),
            Form::Indexed(inner) => inner.defrag(pass),
        }
    }
}

impl Defrag for Indexed {
    fn defrag(&mut self, pass: &mut Pass) {
        pass.indexes(3, |pass, part| match part {
            0 => self.order.defrag(pass),
            1 => self.scores.defrag(pass),
            _ => self.move_long_members(pass),
        });
    }
}

impl Indexed {
    /// The order and the table share each long member, so neither can move it alone. It is removed and added again.
    fn move_long_members(&mut self, pass: &mut Pass) {
        const RUN: usize = 8;
        let runs = if pass.has_snapshot() { 0 } else { self.order.len().div_ceil(RUN) };
        pass.indexes(runs, |pass, run| {
            let entries = self.order.entries(run * RUN..(run + 1) * RUN);
            let misplaced = entries.filter(|[member, _]| matches!(member, Item::Long(long) if long.moves(pass, 2)));
            for (member, score) in Vec::from_iter(misplaced.map(scored).map(|(member, score)| (member.to_vec(), score)))
            {
                self.order.remove(&member, score);
                self.scores.slot(&member).remove();
                let mut slot = self.scores.slot(&member);
                slot.set([Item::new(&member), Item::number(score)]);
                self.order.insert(slot.get().expect("the slot was just set")[0], score);
                pass.spend(32);
            }
            pass.spend(RUN);
        });
    }
}
