//! The deadlines of a hash's fields. A hash only keeps them: whoever has a clock removes the fields that have expired.

use std::ops::Bound;

use super::{Expiring, Form, Hash};
use crate::defrag::{Defrag, Pass};
use crate::dict::{Dict, MAX_SCANNED};
use crate::packed::{Item, Packed};
use crate::shared::Shared;
use crate::{Element, PackLimit, SortedSet, UnixMs};
/// Redis's limit, in the year 4199. A score holds every time up to it exactly.
pub const MAX_FIELD_DEADLINE: UnixMs = (1 << 46) - 1;

/// Every read of a field looks for its deadline, so only a short index is searched from end to end.
const COMPACT_INDEX: PackLimit = PackLimit { entries: 32, string_bytes: 64 };

#[derive(Clone)]
pub(super) enum Deadlines {
    /// While the fields are a short sequence: a time for each of the first so many, or 0. It spares a copy of their names.
    ByPosition(Packed),
    /// The fields that have a deadline, with that as their score.
    Indexed(SortedSet),
}

fn times(list: &Packed) -> impl Iterator<Item = Option<UnixMs>> {
    list.items().map(|time| Some(time.to_number() as UnixMs).filter(|&time| time != 0))
}

impl Deadlines {
    pub fn memory_usage(&self) -> usize {
        match self {
            Deadlines::ByPosition(list) => list.memory_usage(),
            Deadlines::Indexed(index) => index.memory_usage(),
        }
    }
}

impl Defrag for Deadlines {
    fn defrag(&mut self, pass: &mut Pass) {
        match self {
            Deadlines::ByPosition(list) => list.defrag(pass),
            Deadlines::Indexed(index) => index.defrag(pass),
        }
    }
}

impl Expiring {
    /// For a change that may add one field, and removes none.
    pub(super) fn fields_mut(&mut self) -> &mut Dict<2> {
        if self.fields.len() >= MAX_SCANNED && matches!(self.deadlines, Deadlines::ByPosition(_)) {
            let pairs = Vec::from_iter(self.listed().map(|(field, at)| (field, at as f64)));
            self.deadlines = Deadlines::Indexed(SortedSet::from_pairs(&pairs, COMPACT_INDEX));
        }
        &mut self.fields
    }

    /// The fields that have a deadline by their position.
    fn listed(&self) -> impl Iterator<Item = (Element<'_>, UnixMs)> {
        let list = if let Deadlines::ByPosition(list) = &self.deadlines { Some(list) } else { None };
        let pairs = list.into_iter().flat_map(times).zip(self.fields.iter());
        pairs.filter_map(|(at, [field, _])| Some((field.element(), at?)))
    }
}

impl Hash {
    #[inline]
    pub(super) fn expiring(&self) -> Option<&Expiring> {
        if let Form::Expiring(expiring) = &self.0 { Some(expiring) } else { None }
    }

    #[inline]
    pub fn has_deadlines(&self) -> bool {
        self.expiring().is_some()
    }

    #[inline]
    pub fn deadline(&self, field: &[u8]) -> Option<UnixMs> {
        match &self.expiring()?.deadlines {
            Deadlines::ByPosition(list) => times(list).nth(self.fields().position(field)?)?,
            Deadlines::Indexed(index) => Some(index.score(field)? as UnixMs),
        }
    }

    /// The fields that have a deadline, the earliest first.
    pub fn deadlines(&self) -> impl Iterator<Item = (Element<'_>, UnixMs)> {
        let mut listed = Vec::from_iter(self.expiring().into_iter().flat_map(Expiring::listed));
        listed.sort_unstable_by_key(|&(field, at)| (at, field));
        let index = self
            .expiring()
            .and_then(|it| if let Deadlines::Indexed(index) = &it.deadlines { Some(index) } else { None });
        listed.into_iter().chain(index.into_iter().flat_map(SortedSet::iter).map(|(field, at)| (field, at as UnixMs)))
    }

    #[inline]
    pub fn earliest_deadline(&self) -> Option<UnixMs> {
        match &self.expiring()?.deadlines {
            Deadlines::ByPosition(list) => times(list).flatten().min(),
            Deadlines::Indexed(index) => Some(index.iter().next()?.1 as UnixMs),
        }
    }

    /// Like a key, a field is still there during the millisecond of its deadline.
    #[inline]
    pub fn is_expired(&self, field: &[u8], now: UnixMs) -> bool {
        self.deadline(field).is_some_and(|deadline| now > deadline)
    }

    /// So many of the first [deadlines](Hash::deadlines) have passed.
    #[inline]
    pub fn expired_count(&self, now: UnixMs) -> usize {
        self.expiring().map_or(0, |expiring| match &expiring.deadlines {
            Deadlines::ByPosition(list) => times(list).flatten().filter(|&at| at < now).count(),
            Deadlines::Indexed(index) => index.ranks_by_score(Bound::Unbounded, Bound::Excluded(now as f64)).len(),
        })
    }

    /// The field must be there. A deadline out of range becomes the nearest that is within it.
    pub fn set_deadline(&mut self, field: &[u8], deadline: UnixMs) {
        debug_assert!(self.get(field).is_some());
        if let Form::Plain(fields) = &self.0 {
            let deadlines = match fields.is_short_sequence() {
                true => Deadlines::ByPosition(Packed::default()),
                false => Deadlines::Indexed(SortedSet::default()),
            };
            self.0 = Form::Expiring(Shared::new(Expiring { fields: fields.clone(), deadlines }));
        }
        let Form::Expiring(expiring) = &mut self.0 else { return };
        let (Expiring { fields, deadlines }, deadline) =
            (Shared::make_mut(expiring), deadline.clamp(1, MAX_FIELD_DEADLINE));
        match deadlines {
            Deadlines::ByPosition(list) => {
                let Some(position) = fields.position(field) else { return };
                (list.len()..position).for_each(|_| list.push(&[Item::Integer(0)]));
                let replaced = usize::from(position < list.len());
                list.edit().advance(position).splice(replaced, &[Item::Integer(deadline)]);
            }
            Deadlines::Indexed(index) => _ = index.insert(field, deadline as f64, COMPACT_INDEX),
        }
    }

    /// Takes the field's deadline away, and returns whether it had one.
    #[inline]
    pub fn persist(&mut self, field: &[u8]) -> bool {
        self.forget_deadline(field, &[Item::Integer(0)])
    }

    /// `filler` takes its position: nothing, if the field is about to go.
    #[inline]
    pub(super) fn forget_deadline(&mut self, field: &[u8], filler: &[Item]) -> bool {
        let Form::Expiring(expiring) = &mut self.0 else { return false };
        let Expiring { fields, deadlines } = Shared::make_mut(expiring);
        let (had_deadline, was_last) = match deadlines {
            Deadlines::ByPosition(list) => {
                let Some(position) = fields.position(field) else { return false };
                let Some(old) = times(list).nth(position) else { return false };
                list.edit().advance(position).splice(1, filler);
                (old.is_some(), times(list).all(|at| at.is_none()))
            }
            Deadlines::Indexed(index) => (index.remove(field).is_some(), index.is_empty()),
        };
        if was_last {
            self.0 = Form::Plain(fields.clone());
        }
        had_deadline
    }
}
#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::Packing;
    use crate::testing::{Snapshots, any_string, seeds};

    #[test]
    fn follows_a_map_and_leaves_clones_alone() {
        for (mut random, variety) in seeds(5).zip([3, 30, 45, 50, 1000]) {
            let (mut hash, mut model) = (Hash::default(), BTreeMap::<Vec<u8>, Option<UnixMs>>::new());
            let mut snapshots = Snapshots::default();
            for _ in 0..3000 {
                let field = any_string(&mut random, variety);
                match (random.u8(..5), model.get_mut(&field)) {
                    (0, _) => assert_eq!(hash.remove(&field), model.remove(&field).is_some()),
                    (1, Some(old)) => assert_eq!(hash.persist(&field), old.take().is_some()),
                    (2 | 3, Some(old)) => hash.set_deadline(&field, *old.insert(random.i64(1..100))),
                    _ => {
                        hash.insert(&field, b"value", Packing::default().hash);
                        model.entry(field).or_default();
                    }
                }
                assert_eq!(hash.earliest_deadline(), model.values().flatten().min().copied());
                snapshots.sometimes(&mut random, 300, &hash, &model);
            }
            snapshots.check((hash, model), |hash, model| {
                let found = hash.iter().map(|(field, _)| (field.to_vec(), hash.deadline(&field)));
                assert_eq!(&BTreeMap::from_iter(found), model);
                assert_eq!(hash.expired_count(50), model.values().flatten().filter(|&&at| at < 50).count());
                assert_eq!(hash.has_deadlines(), model.values().any(Option::is_some));
                let mut timed = Vec::from_iter(model.iter().filter_map(|(field, at)| Some((field[..].into(), (*at)?))));
                timed.sort_by_key(|&(_, at)| at);
                assert_eq!(Vec::from_iter(hash.deadlines()), timed);
            });
        }
    }
}
