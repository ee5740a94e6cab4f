//! A counted B+ tree, copied on write. It knows its leaves' lengths and first keys, and nothing of their elements.
//!
//! A clone shares the root. A write copies the shared nodes on the way to one leaf, so it costs O(log n) whether or not
//! clones exist. A tree of one leaf is just that leaf.

mod walk;

use std::ops::Range;

pub(crate) use walk::Walk;

use crate::defrag::{Defrag, Pass};
use crate::shared::Shared;

const MAX_CHILDREN: usize = 32;

/// `memory_usage` reads this many leaves at most.
const SAMPLED_LEAVES: usize = 64;

/// Where a tree is growing. A leaf that splits at an end of the tree can stay full, since no more will be added to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Growth {
    Front,
    Middle,
    Back,
}

pub(crate) trait Leaf: Clone + Default {
    /// What branches keep of each child's first element, to guide a search.
    type Key: Clone;

    fn len(&self) -> usize;

    /// Never called on an empty leaf.
    fn first_key(&self) -> Self::Key;

    /// If the leaf has grown too big, cuts off a tail. Neither part is empty.
    fn split(&mut self, growth: Growth) -> Option<Self>;

    /// Whether the leaf is small enough to look for a neighbour to join.
    fn is_sparse(&self) -> bool;

    /// Takes on the elements of the next leaf, if they fit.
    fn try_append(&mut self, next: &Self) -> bool;

    fn remove(&mut self, range: Range<usize>);

    fn memory_usage(&self) -> usize;
}

#[derive(Clone)]
pub(crate) enum Tree<L: Leaf> {
    Leaf(L),
    Branch(Shared<Branch<L>>),
}

#[derive(Clone)]
pub(crate) struct Branch<L: Leaf> {
    len: usize,
    /// Never empty, and all of one height.
    children: Vec<Child<L>>,
}

/// A subtree that is not empty.
#[derive(Clone)]
pub(crate) struct Child<L: Leaf> {
    len: usize,
    pub first_key: L::Key,
    tree: Tree<L>,
}

impl<L: Leaf> Child<L> {
    fn new(tree: Tree<L>) -> Self {
        Self { len: tree.len(), first_key: tree.first_key(), tree }
    }

    /// For searches that `first_key` cannot settle.
    pub fn first_leaf(&self) -> &L {
        let mut tree = &self.tree;
        loop {
            match tree {
                Tree::Leaf(leaf) => return leaf,
                Tree::Branch(branch) => tree = &branch.children[0].tree,
            }
        }
    }
}

impl<L: Leaf> Default for Tree<L> {
    fn default() -> Self {
        Tree::Leaf(L::default())
    }
}

impl<L: Leaf> Tree<L> {
    /// Builds a tree from leaves in order, none of them empty.
    pub fn from_leaves(leaves: impl IntoIterator<Item = L>) -> Self {
        let mut level: Vec<_> = leaves.into_iter().map(Tree::Leaf).collect();
        while level.len() > 1 {
            let (parents, mut trees) = (level.len().div_ceil(MAX_CHILDREN), level.into_iter());
            level =
                (0..parents).map(|_| Self::over(trees.by_ref().take(MAX_CHILDREN).map(Child::new).collect())).collect();
        }
        level.pop().unwrap_or_default()
    }

    fn over(children: Vec<Child<L>>) -> Self {
        Tree::Branch(Shared::new(Branch { len: children.iter().map(|child| child.len).sum(), children }))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Tree::Leaf(leaf) => leaf.len(),
            Tree::Branch(branch) => branch.len,
        }
    }

    #[inline]
    fn first_key(&self) -> L::Key {
        match self {
            Tree::Leaf(leaf) => leaf.first_key(),
            Tree::Branch(branch) => branch.children[0].first_key.clone(),
        }
    }

    /// The leaf that holds the element of this rank, and the element's place in it.
    #[inline]
    pub fn locate(&self, mut rank: usize) -> (&L, usize) {
        let mut tree = self;
        loop {
            match tree {
                Tree::Leaf(leaf) => return (leaf, rank),
                Tree::Branch(branch) => tree = &branch.children[branch.child_at(&mut rank)].tree,
            }
        }
    }

    /// The last leaf whose first element passes the test (else the first leaf), and the rank of its first element.
    /// The test must pass for a prefix of the elements.
    #[inline]
    pub fn search(&self, mut test: impl FnMut(&Child<L>) -> bool) -> (&L, usize) {
        let (mut tree, mut rank) = (self, 0);
        loop {
            match tree {
                Tree::Leaf(leaf) => return (leaf, rank),
                Tree::Branch(branch) => {
                    let index = branch.last_child_passing(&mut test);
                    rank += branch.children[..index].iter().map(|child| child.len).sum::<usize>();
                    tree = &branch.children[index].tree;
                }
            }
        }
    }

    /// The leaf that `search` would give, for a change that keeps its length and its first key.
    pub fn search_mut(&mut self, mut test: impl FnMut(&Child<L>) -> bool) -> &mut L {
        let mut tree = self;
        loop {
            match tree {
                Tree::Leaf(leaf) => return leaf,
                Tree::Branch(branch) => {
                    let index = branch.last_child_passing(&mut test);
                    tree = &mut Shared::make_mut(branch).children[index].tree;
                }
            }
        }
    }

    /// Has `add_one` add an element to the first or the last leaf, or say that there is no room. The tree must have no
    /// use for first keys. This is `edit_at` without the work of splitting and joining.
    #[inline]
    pub fn lengthen_end(&mut self, is_front: bool, add_one: impl FnOnce(&mut L) -> bool) -> bool {
        // Nearly always there is room, so the counts are raised on the way down and lowered again if there is none.
        let is_added = add_one(self.count_at_end(is_front, 1));
        if !is_added {
            self.count_at_end(is_front, -1);
        }
        is_added
    }

    #[inline(always)]
    fn count_at_end(&mut self, is_front: bool, change: isize) -> &mut L {
        let mut tree = self;
        loop {
            match tree {
                Tree::Leaf(leaf) => return leaf,
                Tree::Branch(branch) => {
                    let branch = Shared::make_mut(branch);
                    let index = if is_front { 0 } else { branch.children.len() - 1 };
                    let child = &mut branch.children[index];
                    (branch.len, child.len) =
                        (branch.len.wrapping_add_signed(change), child.len.wrapping_add_signed(change));
                    tree = &mut child.tree;
                }
            }
        }
    }

    /// Changes the leaf that `locate` would give. A rank equal to the length is the end of the last leaf.
    #[inline]
    pub fn edit_at<R>(&mut self, rank: usize, change: impl FnOnce(&mut L, usize) -> R) -> R {
        let growth = match rank {
            _ if rank == self.len() => Growth::Back,
            0 => Growth::Front,
            _ => Growth::Middle,
        };
        self.edit(growth, rank, Branch::child_at, change)
    }

    /// Changes the leaf that `search` would give.
    #[inline]
    pub fn edit_found<R>(&mut self, mut test: impl FnMut(&Child<L>) -> bool, change: impl FnOnce(&mut L) -> R) -> R {
        self.edit(Growth::Middle, 0, |branch, _| branch.last_child_passing(&mut test), |leaf, _| change(leaf))
    }

    pub fn remove(&mut self, ranks: Range<usize>) {
        let mut left = ranks.end.min(self.len()).saturating_sub(ranks.start);
        while left > 0 {
            left -= self.edit_at(ranks.start, |leaf, at| {
                let count = left.min(leaf.len() - at);
                if count == leaf.len() {
                    *leaf = L::default();
                } else {
                    leaf.remove(at..at + count);
                }
                count
            });
        }
    }

    #[inline]
    fn edit<R>(
        &mut self,
        growth: Growth,
        rank: usize,
        mut choose: impl FnMut(&Branch<L>, &mut usize) -> usize,
        change: impl FnOnce(&mut L, usize) -> R,
    ) -> R {
        let result = match self {
            Tree::Leaf(leaf) => change(leaf, rank),
            Tree::Branch(branch) => Shared::make_mut(branch).edit(growth, rank, &mut choose, change),
        };
        if let Some(tail) = self.split(growth) {
            *self = Self::over(vec![Child::new(std::mem::take(self)), Child::new(tail)]);
        }
        while let Tree::Branch(branch) = self
            && branch.children.len() < 2
        {
            *self = Shared::make_mut(branch).children.pop().map(|only| only.tree).unwrap_or_default();
        }
        result
    }

    #[inline]
    fn split(&mut self, growth: Growth) -> Option<Self> {
        match self {
            Tree::Leaf(leaf) => leaf.split(growth).map(Tree::Leaf),
            Tree::Branch(branch) if branch.children.len() > MAX_CHILDREN => Some(Shared::make_mut(branch).split()),
            Tree::Branch(_) => None,
        }
    }

    fn is_sparse(&self) -> bool {
        match self {
            Tree::Leaf(leaf) => leaf.is_sparse(),
            Tree::Branch(branch) => branch.children.len() < MAX_CHILDREN / 4,
        }
    }

    fn try_append(&mut self, next: &Self) -> bool {
        match (self, next) {
            (Tree::Leaf(leaf), Tree::Leaf(next)) => leaf.try_append(next),
            (Tree::Branch(branch), Tree::Branch(next))
                if branch.children.len() + next.children.len() < MAX_CHILDREN =>
            {
                let branch = Shared::make_mut(branch);
                branch.children.extend_from_slice(&next.children);
                branch.len += next.len;
                true
            }
            _ => false,
        }
    }

    /// Exact for a small tree, and estimated from evenly spaced leaves for a big one.
    pub fn memory_usage(&self) -> usize {
        if let Tree::Leaf(leaf) = self {
            return leaf.memory_usage();
        }
        let (mut rank, mut bytes, mut elements) = (0, 0, 0);
        while rank < self.len() {
            let (leaf, at) = self.locate(rank);
            bytes += leaf.memory_usage() + size_of::<Child<L>>();
            elements += leaf.len();
            rank += (leaf.len() - at).max(self.len() / SAMPLED_LEAVES);
        }
        size_of::<Branch<L>>() + (bytes as f64 / elements as f64 * self.len() as f64) as usize
    }
}

impl<L: Leaf> Branch<L> {
    /// The index of the child that holds a rank, which is made relative to that child.
    #[inline]
    fn child_at(&self, rank: &mut usize) -> usize {
        if *rank <= self.len / 2 {
            for (index, child) in self.children.iter().enumerate() {
                if *rank < child.len {
                    return index;
                }
                *rank -= child.len;
            }
        } else {
            let mut start = self.len;
            for (index, child) in self.children.iter().enumerate().rev() {
                start -= child.len;
                if *rank >= start {
                    *rank -= start;
                    return index;
                }
            }
        }
        unreachable!("a branch is as long as its children")
    }

    #[inline]
    fn last_child_passing(&self, test: impl FnMut(&Child<L>) -> bool) -> usize {
        self.children[1..].partition_point(test)
    }

    fn edit<R>(
        &mut self,
        growth: Growth,
        mut rank: usize,
        choose: &mut impl FnMut(&Branch<L>, &mut usize) -> usize,
        change: impl FnOnce(&mut L, usize) -> R,
    ) -> R {
        let index = choose(self, &mut rank);
        let child = &mut self.children[index];
        let result = match &mut child.tree {
            Tree::Leaf(leaf) => change(leaf, rank),
            Tree::Branch(branch) => Shared::make_mut(branch).edit(growth, rank, choose, change),
        };
        let (old_len, new_len) = (child.len, child.tree.len());
        self.len = self.len - old_len + new_len;
        if new_len == 0 {
            self.children.remove(index);
            return result;
        }
        (child.len, child.first_key) = (new_len, child.tree.first_key());
        if let Some(tail) = child.tree.split(growth) {
            child.len -= tail.len();
            if self.children.len() == self.children.capacity() {
                self.children.reserve_exact(4);
            }
            self.children.insert(index + 1, Child::new(tail));
        } else if new_len < old_len && child.tree.is_sparse() && !self.join(index) && index > 0 {
            self.join(index - 1);
        }
        result
    }

    /// Joins a child and the next, if there is one and they fit together.
    fn join(&mut self, index: usize) -> bool {
        let [child, next, ..] = &mut self.children[index..] else { return false };
        let joined = child.tree.try_append(&next.tree);
        if joined {
            child.len += next.len;
            self.children.remove(index + 1);
        }
        joined
    }

    fn split(&mut self) -> Tree<L> {
        let tail = Tree::over(self.children.split_off(self.children.len() / 2));
        self.children.shrink_to_fit();
        self.len -= tail.len();
        tail
    }
}

impl<L: Leaf + Defrag> Defrag for Tree<L> {
    fn defrag(&mut self, pass: &mut Pass) {
        match self {
            Tree::Leaf(inner) => inner.defrag(pass),
            Tree::Branch(inner) => inner.defrag(pass),
        }
    }
}

impl<L: Leaf + Defrag> Defrag for Branch<L> {
    fn defrag(&mut self, pass: &mut Pass) {
        self.children.defrag(pass);
    }
}

impl<L: Leaf + Defrag> Defrag for Child<L> {
    fn defrag(&mut self, pass: &mut Pass) {
        self.tree.defrag(pass);
    }
}
