//! The deadlines of a hash's fields. A hash only keeps them: whoever has a clock removes the fields that have expired.

use std::ops::Bound;

use triomphe::Arc;

use super::{Expiring, Form, Hash};
use crate::{Element, PackLimit, SortedSet, UnixMs};

/// Redis's limit, in the year 4199. A score holds every time up to it exactly.
pub const MAX_FIELD_DEADLINE: UnixMs = (1 << 46) - 1;

/// Every read of a field looks for its deadline, so only a short index is searched from end to end.
const COMPACT_INDEX: PackLimit = PackLimit { entries: 32, string_bytes: 64 };

impl Hash {
    #[inline]
    pub(super) fn deadline_index(&self) -> Option<&SortedSet> {
        if let Form::Expiring(expiring) = &self.0 { Some(&expiring.deadlines) } else { None }
    }

    #[inline]
    pub fn has_deadlines(&self) -> bool {
        self.deadline_index().is_some()
    }

    #[inline]
    pub fn deadline(&self, field: &[u8]) -> Option<UnixMs> {
        Some(self.deadline_index()?.score(field)? as UnixMs)
    }

    /// The fields that have a deadline, the earliest first.
    pub fn deadlines(&self) -> impl Iterator<Item = (Element<'_>, UnixMs)> {
        self.deadline_index().into_iter().flat_map(SortedSet::iter).map(|(field, at)| (field, at as UnixMs))
    }

    #[inline]
    pub fn earliest_deadline(&self) -> Option<UnixMs> {
        Some(self.deadline_index()?.iter().next()?.1 as UnixMs)
    }

    /// Like a key, a field is still there during the millisecond of its deadline.
    #[inline]
    pub fn is_expired(&self, field: &[u8], now: UnixMs) -> bool {
        self.deadline(field).is_some_and(|deadline| now > deadline)
    }

    /// So many of the first [deadlines](Hash::deadlines) have passed.
    #[inline]
    pub fn expired_count(&self, now: UnixMs) -> usize {
        let passed = |index: &SortedSet| index.ranks_by_score(Bound::Unbounded, Bound::Excluded(now as f64)).len();
        self.deadline_index().map_or(0, passed)
    }

    /// The field must be there. A deadline out of range becomes the nearest that is within it.
    pub fn set_deadline(&mut self, field: &[u8], deadline: UnixMs) {
        debug_assert!(self.get(field).is_some());
        if let Form::Plain(fields) = &self.0 {
            self.0 = Form::Expiring(Arc::new(Expiring { fields: fields.clone(), deadlines: SortedSet::default() }));
        }
        if let Form::Expiring(expiring) = &mut self.0 {
            let score = deadline.clamp(1, MAX_FIELD_DEADLINE) as f64;
            Arc::make_mut(expiring).deadlines.insert(field, score, COMPACT_INDEX);
        }
    }

    /// Takes the field's deadline away, and returns whether it had one.
    #[inline]
    pub fn persist(&mut self, field: &[u8]) -> bool {
        let Form::Expiring(expiring) = &mut self.0 else { return false };
        let Expiring { fields, deadlines } = Arc::make_mut(expiring);
        let had_deadline = deadlines.remove(field).is_some();
        if deadlines.is_empty() {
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
        for (mut random, variety) in seeds(3).zip([3, 30, 1000]) {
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
            });
        }
    }
}
