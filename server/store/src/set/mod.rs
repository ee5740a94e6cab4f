//! Sets. A small one of integers keeps them in ascending order, as Redis's does.

mod integers;

use integers::Integers;

use crate::Element;
use crate::defrag::{Defrag, Pass};
use crate::dict::Dict;
use crate::limits::MAX_COMPACT_ENTRIES;
use crate::packed::{Item, canonical_integer};

#[derive(Clone)]
pub struct Set(Form);

#[derive(Clone)]
enum Form {
    Integers(Integers),
    Strings(Dict<1>),
}

impl Default for Set {
    fn default() -> Self {
        Self(Form::Integers(Integers::default()))
    }
}

impl Set {
    /// Faster than inserting one by one. Members may repeat.
    pub fn from_members(members: &[impl AsRef<[u8]>], max_integers: usize) -> Self {
        let integers: Option<Vec<_>> = members.iter().map(|member| canonical_integer(member.as_ref())).collect();
        if let Some(integers) = integers {
            return Self::from_integers(integers, max_integers);
        }
        let entries: Vec<_> = members.iter().map(|member| [Item::new(member.as_ref())]).collect();
        Self(Form::Strings(Dict::from_entries(&entries, false)))
    }

    /// Members may repeat. Runs that are in order are merged.
    pub fn from_integers(mut integers: Vec<i64>, max_integers: usize) -> Self {
        integers.sort();
        integers.dedup();
        if integers.len() <= max_integers.min(MAX_COMPACT_ENTRIES) {
            return Self(Form::Integers(Integers::from_sorted(&integers)));
        }
        let entries = Vec::from_iter(integers.into_iter().map(|integer| [Item::Integer(integer)]));
        Self(Form::Strings(Dict::from_entries(&entries, false)))
    }

    /// The members in ascending order, if the set is an array of integers.
    pub fn integers(&self) -> Option<impl Iterator<Item = i64>> {
        let Form::Integers(integers) = &self.0 else { return None };
        Some((0..integers.len()).map(|index| integers.get(index)))
    }

    #[inline]
    pub fn contains_integer(&self, integer: i64) -> bool {
        match &self.0 {
            Form::Integers(integers) => integers.search(integer).is_ok(),
            Form::Strings(dict) => dict.get(&Element::from(integer)).is_some(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.len(),
            Form::Strings(dict) => dict.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Integers(_) => "intset",
            Form::Strings(_) => "hashtable",
        }
    }

    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.memory_usage(),
            Form::Strings(dict) => dict.memory_usage(),
        }
    }

    #[inline]
    pub(crate) fn prefetch(&self, member: &[u8]) {
        if let Form::Strings(dict) = &self.0 {
            dict.prefetch(member);
        }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Form::Integers(integers) => canonical_integer(member).is_some_and(|n| integers.search(n).is_ok()),
            Form::Strings(dict) => dict.get(member).is_some(),
        }
    }

    /// Returns whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], max_integers: usize) -> bool {
        match &mut self.0 {
            Form::Strings(dict) => {
                let mut slot = dict.slot(member);
                let is_new = !slot.is_taken();
                if is_new {
                    slot.set([Item::new(member)]);
                }
                is_new
            }
            Form::Integers(integers) => match canonical_integer(member) {
                Some(integer) if integers.len() < max_integers.min(MAX_COMPACT_ENTRIES) => integers.insert(integer),
                Some(integer) if integers.search(integer).is_ok() => false,
                _ => {
                    let members = (0..integers.len()).map(|index| [Item::Integer(integers.get(index))]);
                    let entries: Vec<_> = members.chain([[Item::new(member)]]).collect();
                    self.0 = Form::Strings(Dict::from_entries(&entries, false));
                    true
                }
            },
        }
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Integers(integers) => canonical_integer(member).is_some_and(|n| integers.remove(n)),
            Form::Strings(dict) => dict.slot(member).remove(),
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Element<'_>> {
        let mut entries = if let Form::Strings(dict) = &self.0 { Some(dict.iter()) } else { None };
        (0..self.len()).map(move |index| match &self.0 {
            Form::Integers(integers) => integers.get(index).into(),
            Form::Strings(_) => {
                entries.as_mut().and_then(Iterator::next).expect("a set is as long as it says")[0].element()
            }
        })
    }

    /// As `Hash::scan`.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Element<'a>)) -> u64 {
        match &self.0 {
            Form::Integers(_) => {
                self.iter().for_each(visit);
                0
            }
            Form::Strings(dict) => dict.scan(cursor, count, |[member]| visit(member.element())),
        }
    }

    pub fn random(&self) -> Option<Element<'_>> {
        match &self.0 {
            Form::Integers(integers) => fastrand::choice(0..integers.len()).map(|index| integers.get(index).into()),
            Form::Strings(dict) => dict.random().map(|[member]| member.element()),
        }
    }
}

impl Defrag for Set {
    fn defrag(&mut self, pass: &mut Pass) {
        match &mut self.0 {
            Form::Integers(inner) => inner.defrag(pass),
            Form::Strings(inner) => inner.defrag(pass),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::testing::{Snapshots, any_string, seeds};

    #[test]
    fn follows_a_set_and_leaves_clones_alone() {
        for (mut random, variety) in seeds(4).zip([3, 20, 100, 2000]) {
            let members: Vec<_> = (0..variety / 4).map(|_| any_string(&mut random, variety)).collect();
            let (mut set, mut model) = (Set::from_members(&members, 16), BTreeSet::from_iter(members));
            let mut snapshots = Snapshots::default();
            for _ in 0..3000 {
                let member = any_string(&mut random, variety);
                assert_eq!(set.contains(&member), model.contains(&member));
                match random.bool() {
                    true => assert_eq!(set.insert(&member, 16), model.insert(member)),
                    false => assert_eq!(set.remove(&member), model.remove(&member)),
                }
                assert!(set.random().map_or(model.is_empty(), |member| model.contains(&*member)));
                snapshots.sometimes(&mut random, 400, &set, &model);
            }
            snapshots.check((set, model), |set, model| {
                assert_eq!(set.len(), model.len());
                assert_eq!(&set.iter().map(|member| member.to_vec()).collect::<BTreeSet<_>>(), model);
            });
        }
    }

    #[test]
    fn integers_stay_sorted_as_they_widen_until_there_are_too_many() {
        for mut random in seeds(10) {
            let (mut set, mut model, mut snapshots) = (Set::default(), BTreeSet::new(), Snapshots::default());
            while model.len() < 50 {
                let integer = random.i64(..) >> random.usize(60 - model.len()..64);
                match random.u8(..4) {
                    0 => assert_eq!(set.remove(integer.to_string().as_bytes()), model.remove(&integer)),
                    _ => assert_eq!(set.insert(integer.to_string().as_bytes(), 50), model.insert(integer)),
                }
                snapshots.sometimes(&mut random, 10, &set, &model);
            }
            let mut grown = set.clone();
            assert!(!grown.insert(&set.random().unwrap(), 50) && grown.encoding() == "intset");
            assert!(grown.insert(i64::MIN.to_string().as_bytes(), 50) && grown.encoding() == "hashtable");
            assert!(grown.len() == 51 && set.iter().all(|member| grown.contains(&member)));
            snapshots.check((set, model), |set, model| assert!(set.iter().eq(model.iter().map(|&n| n.into()))));
        }
    }
}
