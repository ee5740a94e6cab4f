//! Reading a range of a tree whose leaves are packed sequences, from either end.

use std::ops::Range;

use super::{Leaf, Tree};
use crate::packed::{Item, Items, Packed, SMALL_CACHE_LINES};

impl<L: Leaf + AsRef<Packed>> Tree<L> {
    /// Starts loading a tree that is a single leaf.
    #[inline]
    pub fn prefetch(&self) {
        if let Tree::Leaf(leaf) = self {
            leaf.as_ref().prefetch(SMALL_CACHE_LINES);
        }
    }
}

/// The entries, of `N` items each, whose ranks lie in a range.
#[derive(Clone)]
pub(crate) struct Walk<'a, L: Leaf, const N: usize> {
    tree: &'a Tree<L>,
    ranks: Range<usize>,
    /// What is left of the front leaf.
    front: Items<'a>,
    /// Where the entries that are left of the back leaf start. Items can only be read forwards.
    back: Vec<Items<'a>>,
}

impl<'a, L: Leaf + AsRef<Packed>, const N: usize> Walk<'a, L, N> {
    pub fn new(tree: &'a Tree<L>, ranks: Range<usize>) -> Self {
        Self { tree, ranks: ranks.start..ranks.end.min(tree.len()), front: Items::default(), back: Vec::new() }
    }
}

impl<'a, L: Leaf + AsRef<Packed>, const N: usize> Iterator for Walk<'a, L, N> {
    type Item = [Item<'a>; N];

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next()?;
        if self.front.is_empty() {
            let (leaf, at) = self.tree.locate(rank);
            self.front = leaf.as_ref().items_from(at * N);
        }
        self.front.next_entry()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl<L: Leaf + AsRef<Packed>, const N: usize> DoubleEndedIterator for Walk<'_, L, N> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if let Some(mut items) = self.back.pop() {
            return items.next_entry();
        }
        let (leaf, at) = self.tree.locate(rank);
        let wanted = at.min(self.ranks.len());
        let mut items = leaf.as_ref().items_from((at - wanted) * N);
        self.back.reserve(wanted);
        for _ in 0..wanted {
            self.back.push(items.clone());
            items.advance(N);
        }
        items.next_entry()
    }
}

impl<L: Leaf + AsRef<Packed>, const N: usize> ExactSizeIterator for Walk<'_, L, N> {}
