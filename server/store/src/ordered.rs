//! A map in the order of its keys, copied on write. Streams keep their blocks, groups and pending entries in these.

use std::borrow::Borrow;
use std::ops::{Range, RangeInclusive};

use triomphe::Arc;

use crate::defrag::{Defrag, Pass};
use crate::tree::{Growth, Leaf, Tree};

const PAGE_ENTRIES: usize = 32;

#[derive(Clone)]
pub struct OrderedMap<K: Clone, V: Clone>(Tree<Page<K, V>>);

impl<K: Clone, V: Clone> Default for OrderedMap<K, V> {
    fn default() -> Self {
        Self(Tree::default())
    }
}

impl<K: Ord + Clone, V: Clone> OrderedMap<K, V> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Without what the keys and values point to.
    pub fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let (page, _) = self.0.search(|child| child.first_key.borrow() <= key);
        Some(&page.0[page.find(key).ok()?].1)
    }

    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let page = self.0.search_mut(|child| child.first_key.borrow() <= key);
        let at = page.find(key).ok()?;
        Some(&mut page.edit()[at].1)
    }

    pub fn last_mut(&mut self) -> Option<&mut V> {
        self.0.search_mut(|_| true).edit().last_mut().map(|(_, value)| value)
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.0.edit_found(
            |child| child.first_key <= key,
            |page| match page.find(&key) {
                Ok(at) => Some(std::mem::replace(&mut page.edit()[at].1, value)),
                Err(at) => {
                    page.edit().insert(at, (key.clone(), value));
                    None
                }
            },
        )
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.0.edit_found(
            |child| child.first_key.borrow() <= key,
            |page| page.find(key).ok().map(|at| page.edit().remove(at).1),
        )
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &(K, V)> + ExactSizeIterator + Clone {
        self.ranked(0..self.len())
    }

    pub fn range(&self, keys: RangeInclusive<K>) -> impl DoubleEndedIterator<Item = &(K, V)> + ExactSizeIterator {
        self.ranked(self.count_while(|key| key < keys.start())..self.count_while(|key| key <= keys.end()))
    }

    /// The number of keys that pass a test which only the lowest keys pass.
    pub(crate) fn count_while(&self, test: impl Fn(&K) -> bool) -> usize {
        let (page, before) = self.0.search(|child| test(&child.first_key));
        before + page.0.partition_point(|(key, _)| test(key))
    }

    pub(crate) fn ranked(&self, ranks: Range<usize>) -> Entries<'_, K, V> {
        Entries { tree: &self.0, ranks, front: &[], back: &[] }
    }
}

#[derive(Clone)]
pub(crate) struct Entries<'a, K: Clone, V: Clone> {
    tree: &'a Tree<Page<K, V>>,
    ranks: Range<usize>,
    /// What is left of the pages at the two ends.
    front: &'a [(K, V)],
    back: &'a [(K, V)],
}

impl<'a, K: Clone, V: Clone> Iterator for Entries<'a, K, V> {
    type Item = &'a (K, V);

    fn next(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next()?;
        if self.front.is_empty() {
            let (page, at) = self.tree.locate(rank);
            self.front = &page.0[at..];
        }
        self.front.split_off_first()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl<K: Clone, V: Clone> DoubleEndedIterator for Entries<'_, K, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.is_empty() {
            let (page, at) = self.tree.locate(rank);
            self.back = &page.0[..=at];
        }
        self.back.split_off_last()
    }
}

impl<K: Clone, V: Clone> ExactSizeIterator for Entries<'_, K, V> {}

#[derive(Clone)]
struct Page<K, V>(Arc<Vec<(K, V)>>);

impl<K, V> Default for Page<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Clone, V: Clone> Page<K, V> {
    fn find<Q: Ord + ?Sized>(&self, wanted: &Q) -> Result<usize, usize>
    where
        K: Borrow<Q>,
    {
        self.0.binary_search_by(|(key, _)| key.borrow().cmp(wanted))
    }

    fn edit(&mut self) -> &mut Vec<(K, V)> {
        Arc::make_mut(&mut self.0)
    }
}

impl<K: Clone, V: Clone> Leaf for Page<K, V> {
    type Key = K;

    fn len(&self) -> usize {
        self.0.len()
    }

    fn first_key(&self) -> K {
        self.0[0].0.clone()
    }

    fn split(&mut self, _: Growth) -> Option<Self> {
        (self.len() >= PAGE_ENTRIES).then(|| {
            let tail = self.edit().split_off(PAGE_ENTRIES / 2);
            self.edit().shrink_to_fit();
            Page(Arc::new(tail))
        })
    }

    fn is_sparse(&self) -> bool {
        self.len() < PAGE_ENTRIES / 4
    }

    fn try_append(&mut self, next: &Self) -> bool {
        let fits = self.len() + next.len() < PAGE_ENTRIES;
        if fits {
            self.edit().extend_from_slice(&next.0);
        }
        fits
    }

    fn remove(&mut self, range: Range<usize>) {
        self.edit().drain(range);
    }

    fn memory_usage(&self) -> usize {
        size_of::<(usize, Vec<()>)>() + self.0.capacity() * size_of::<(K, V)>()
    }
}

impl<K: Clone, V: Clone + Defrag> Defrag for OrderedMap<K, V> {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.defrag(pass);
    }
}

impl<K: Clone, V: Clone + Defrag> Defrag for Page<K, V> {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.defrag(pass);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::testing::{Snapshots, seeds};

    #[test]
    fn follows_a_map_and_leaves_clones_alone() {
        for (mut random, variety) in seeds(3).zip([10, 200, 4000]) {
            let (mut map, mut model, mut snapshots) = (OrderedMap::default(), BTreeMap::new(), Snapshots::default());
            for step in 0..variety * 5 {
                let key = random.u32(..variety);
                match random.u8(..10) {
                    0 => assert_eq!(map.get_mut(&key).map(|v| *v += 1), model.get_mut(&key).map(|v| *v += 1)),
                    1 => assert!(map.range(key..=key + 50).rev().copied().eq(pairs(model.range(key..=key + 50).rev()))),
                    _ if step < variety * 2 => assert_eq!(map.insert(key, step), model.insert(key, step)),
                    _ => assert_eq!(map.remove(&key), model.remove(&key)),
                }
                assert_eq!(map.get(&key), model.get(&key));
                snapshots.sometimes(&mut random, variety, &map, &model);
            }
            snapshots.check((map, model), |map, model| assert!(map.iter().copied().eq(pairs(model.iter()))));
        }
    }

    fn pairs<'a>(model: impl Iterator<Item = (&'a u32, &'a u32)>) -> impl Iterator<Item = (u32, u32)> {
        model.map(|(&key, &value)| (key, value))
    }
}
