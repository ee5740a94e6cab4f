//! A hash table made of small segments that are copied on write.
//!
//! ```text
//!            branch: 8 children, picked by the hash's top 3 bits
//!           /      \
//!     segment      branch: the next 3 bits
//!                  /    \
//!            segment    segment: at most 384 items
//! ```
//!
//! A segment grows by an eighth when it is full and becomes a branch at its limit, so no step ever rehashes more than 384
//! items, however big the table is. A clone shares everything; a write then copies one segment and the branches above
//! it. Ten million items are five branches deep.

mod deadlines;
mod segment;
#[cfg(test)]
mod tests;

use segment::{Items, Segment};
// It has no weak count, so making sure that a node is not shared takes a load, where the standard `Arc` takes a lock.
use triomphe::Arc;

use crate::defrag::{Defrag, Pass};

const FANOUT_BITS: u32 = 3;
const FANOUT: usize = 1 << FANOUT_BITS;
const MAX_SEGMENT_ITEMS: usize = 384;
/// A branch with so few items below it becomes one segment again.
const MIN_BRANCH_ITEMS: usize = MAX_SEGMENT_ITEMS / 2;
/// Below this depth the branches would use bits that pick the bucket, so segments grow without splitting.
const MAX_DEPTH: u32 = 10;

/// How many of a hash's top bits a [`Table::scan`] position holds. With a slot's 10 bits a cursor stays under 2^53.
pub const SCAN_BITS: u32 = 43;

/// What a [`Table`] holds.
pub trait Item {
    /// The hash under which the item was inserted.
    fn hash(&self) -> u64;

    /// Starts loading the memory that `hash` will read.
    fn prefetch(&self) {}

    /// When the item expires. After changing this in place, call [`Table::note_deadline`].
    fn deadline(&self) -> Option<i64> {
        None
    }

    /// What [`Item::keep_short_hash`] was given, if the item has kept it. A segment then resizes without `hash`.
    fn short_hash(&self) -> Option<u16> {
        None
    }

    fn keep_short_hash(&mut self, _bits: u16) {}
}

#[derive(Clone)]
pub struct Table<T>(Node<T>);

/// `timed` counts the items that have a deadline, and none of those is before `earliest`.
#[derive(Clone)]
enum Node<T> {
    Empty,
    Leaf { len: u32, timed: u32, earliest: i64, segment: Segment<T> },
    Branch { len: usize, timed: usize, children: Arc<[Node<T>; FANOUT]> },
}

#[inline]
fn child_index(hash: u64, depth: u32) -> usize {
    ((hash << (depth * FANOUT_BITS)) >> (64 - FANOUT_BITS)) as usize
}

/// The scan position that follows the node at this depth which holds `from`.
fn position_after(from: u64, depth: u32) -> Option<u64> {
    Some((from | ((1 << (SCAN_BITS - depth * FANOUT_BITS)) - 1)) + 1).filter(|&next| next < 1 << SCAN_BITS)
}

/// The capacity for a segment of so many items.
fn roomy(len: usize, depth: u32) -> usize {
    (len + len / 8 + 1).min(if depth == MAX_DEPTH { usize::MAX } else { MAX_SEGMENT_ITEMS })
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Table<T> {
    pub const fn new() -> Self {
        Table(Node::Empty)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        matches!(self.0, Node::Empty)
    }

    /// The item with this hash for which `is_it` holds. `is_it` may be shown items with other hashes.
    #[inline]
    pub fn find(&self, hash: u64, is_it: impl FnMut(&T) -> bool) -> Option<&T> {
        self.segment_of(hash).0?.find(hash, is_it).map(|(_, item)| item)
    }

    /// Starts loading the bucket that a search for `hash` will read.
    #[inline]
    pub fn prefetch(&self, hash: u64) {
        if let (Some(segment), _) = self.segment_of(hash) {
            segment.prefetch(hash);
        }
    }

    /// Every item, in no particular order.
    pub fn iter(&self) -> Iter<'_, T> {
        Iter { nodes: vec![std::slice::from_ref(&self.0).iter()], items: Items::default() }
    }

    /// Any item, each as likely as the others.
    pub fn random(&self) -> Option<&T> {
        let mut node = &self.0;
        loop {
            match node {
                Node::Empty => return None,
                Node::Leaf { segment, .. } => return Some(segment.random()),
                Node::Branch { len, children, .. } => {
                    node = &children[pick_weighted(*len, children.iter().map(Node::len))?];
                }
            }
        }
    }

    /// The bytes that the table itself takes, without what its items point to.
    pub fn allocated_bytes(&self) -> usize {
        self.0.allocated_bytes()
    }

    /// Shows `visit` the items of the one segment that holds scan position `from`, in no particular order, and gives
    /// the position of the next segment. Cheaper than [`Table::scan`], for callers that don't mind seeing an item twice.
    pub fn scan_segment<'a>(&'a self, from: u64, visit: impl FnMut(&'a T)) -> Option<u64> {
        let (segment, depth) = self.segment_of(from << (64 - SCAN_BITS));
        segment.map(Segment::iter).unwrap_or_default().for_each(visit);
        position_after(from, depth)
    }

    #[inline]
    fn segment_of(&self, hash: u64) -> (Option<&Segment<T>>, u32) {
        let (mut node, mut depth) = (&self.0, 0);
        loop {
            match node {
                Node::Empty => return (None, depth),
                Node::Leaf { segment, .. } => return (Some(segment), depth),
                Node::Branch { children, .. } => node = &children[child_index(hash, depth)],
            }
            depth += 1;
        }
    }
}

impl<T: Item + Clone> Table<T> {
    /// Like [`Table::find`]. The caller must not change what the item's hash is made from.
    #[inline]
    pub fn find_mut(&mut self, hash: u64, is_it: impl FnMut(&T) -> bool) -> Option<&mut T> {
        let (mut node, mut depth) = (&mut self.0, 0);
        loop {
            match node {
                Node::Empty => return None,
                Node::Leaf { segment, .. } => {
                    let (position, _) = segment.find(hash, is_it)?;
                    return segment.get_mut(position);
                }
                Node::Branch { children, .. } => node = &mut Arc::make_mut(children)[child_index(hash, depth)],
            }
            depth += 1;
        }
    }

    /// Adds an item without looking for an equal one.
    pub fn insert(&mut self, hash: u64, item: T) -> &mut T {
        let (mut node, mut depth, deadline) = (&mut self.0, 0, item.deadline());
        loop {
            if node.is_full() {
                node.rebuild(depth);
            }
            node.count_deadline(None, deadline);
            match node {
                Node::Empty => {
                    *node = Node::Leaf { len: 0, timed: 0, earliest: i64::MAX, segment: Segment::with_capacity(1) }
                }
                Node::Leaf { len, segment, .. } => {
                    *len += 1;
                    return segment.insert(hash, item);
                }
                Node::Branch { len, children, .. } => {
                    *len += 1;
                    node = &mut Arc::make_mut(children)[child_index(hash, depth)];
                    depth += 1;
                }
            }
        }
    }

    pub fn remove(&mut self, hash: u64, is_it: impl FnMut(&T) -> bool) -> Option<T> {
        self.0.remove(hash, is_it, 0)
    }

    /// Shows `visit` about `count` items in the order of their hashes, starting at position `from`, and gives the
    /// position to go on from, or `None` at the end. A position is the top [`SCAN_BITS`] bits of a hash, so it does not
    /// depend on the table's shape: an item that stays in the table is seen exactly once, whatever else changes.
    pub fn scan<'a>(&'a self, mut from: u64, count: usize, mut visit: impl FnMut(&'a T)) -> Option<u64> {
        let mut wanted = count.max(1);
        let mut found: Vec<(u64, &T)> = Vec::new();
        while from < 1 << SCAN_BITS {
            let next_segment = self.scan_segment(from, |item| {
                item.prefetch();
                found.push((0, item));
            });
            found.retain_mut(|(position, item)| {
                *position = item.hash() >> (64 - SCAN_BITS);
                *position >= from
            });
            found.sort_unstable_by_key(|&(position, _)| position);
            for (position, item) in found.drain(..) {
                // Items at one position go out together, since no cursor can point between them.
                if wanted == 0 && position != from {
                    return Some(position);
                }
                visit(item);
                (from, wanted) = (position, wanted.saturating_sub(1));
            }
            from = next_segment?;
            if wanted == 0 {
                return Some(from);
            }
        }
        None
    }
}

impl<T> Node<T> {
    fn len(&self) -> usize {
        match self {
            Node::Empty => 0,
            Node::Leaf { len, .. } => *len as usize,
            Node::Branch { len, .. } => *len,
        }
    }

    fn is_full(&self) -> bool {
        matches!(self, Node::Leaf { len, segment, .. } if *len as usize == segment.capacity())
    }

    fn is_sparse(&self) -> bool {
        match self {
            Node::Empty => false,
            Node::Leaf { len, segment, .. } => *len == 0 || segment.is_too_big_for(*len as usize),
            Node::Branch { len, .. } => *len < MIN_BRANCH_ITEMS,
        }
    }

    fn allocated_bytes(&self) -> usize {
        match self {
            Node::Empty => 0,
            Node::Leaf { segment, .. } => segment.allocated_bytes(),
            Node::Branch { children, .. } => {
                size_of_val(&**children) + children.iter().map(Node::allocated_bytes).sum::<usize>()
            }
        }
    }
}

impl<T: Item + Clone> Node<T> {
    fn remove(&mut self, hash: u64, is_it: impl FnMut(&T) -> bool, depth: u32) -> Option<T> {
        let item = match self {
            Node::Empty => return None,
            Node::Leaf { len, segment, .. } => {
                let (position, _) = segment.find(hash, is_it)?;
                *len -= 1;
                segment.remove(hash, position)
            }
            Node::Branch { len, children, .. } => {
                let item = Arc::make_mut(children)[child_index(hash, depth)].remove(hash, is_it, depth + 1)?;
                *len -= 1;
                Some(item)
            }
        };
        self.count_deadline(item.as_ref().and_then(Item::deadline), None);
        if self.is_sparse() {
            self.rebuild(depth);
        }
        item
    }

    /// Gives the node the shape that suits its number of items.
    #[cold]
    fn rebuild(&mut self, depth: u32) {
        if let Node::Leaf { len, segment, .. } = self
            && (1..MAX_SEGMENT_ITEMS).contains(&(*len as usize))
        {
            return segment.resize(roomy(*len as usize, depth));
        }
        let mut items = Vec::with_capacity(self.len());
        std::mem::replace(self, Node::Empty).drain_into(&mut items);
        *self = Node::build(items, depth);
    }

    fn build(items: Vec<(u64, T)>, depth: u32) -> Self {
        let len = items.len();
        if len == 0 {
            return Node::Empty;
        }
        let deadlines = || items.iter().filter_map(|(_, item)| item.deadline());
        let timed = deadlines().count();
        if len < MAX_SEGMENT_ITEMS || depth == MAX_DEPTH {
            let earliest = deadlines().min().unwrap_or(i64::MAX);
            let segment = Segment::from_items(roomy(len, depth), items);
            return Node::Leaf { len: len as u32, timed: timed as u32, earliest, segment };
        }
        let mut parts: [Vec<(u64, T)>; FANOUT] = std::array::from_fn(|_| Vec::with_capacity(2 * len / FANOUT));
        for (hash, item) in items {
            parts[child_index(hash, depth)].push((hash, item));
        }
        Node::Branch { len, timed, children: Arc::new(parts.map(|part| Node::build(part, depth + 1))) }
    }

    fn drain_into(self, out: &mut Vec<(u64, T)>) {
        match self {
            Node::Empty => {}
            Node::Leaf { segment, .. } => segment.drain_into(out),
            Node::Branch { children, .. } => {
                Arc::unwrap_or_clone(children).into_iter().for_each(|child| child.drain_into(out));
            }
        }
    }
}

/// The index of one of `weights`, which add up to `total`, each as likely as its weight.
pub(crate) fn pick_weighted(total: usize, weights: impl IntoIterator<Item = usize>) -> Option<usize> {
    let mut left = fastrand::usize(..total.max(1));
    weights.into_iter().position(|weight| left.checked_sub(weight).map(|rest| left = rest).is_none())
}

pub struct Iter<'a, T> {
    nodes: Vec<std::slice::Iter<'a, Node<T>>>,
    items: Items<'a, T>,
}

impl<'a, T: Item> Iterator for Iter<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        loop {
            if let Some(item) = self.items.next() {
                return Some(item);
            }
            match self.nodes.last_mut()?.next() {
                None => drop(self.nodes.pop()),
                Some(Node::Empty) => {}
                Some(Node::Leaf { segment, .. }) => {
                    segment.iter().for_each(Item::prefetch);
                    self.items = segment.iter();
                }
                Some(Node::Branch { children, .. }) => self.nodes.push(children.iter()),
            }
        }
    }
}

impl<T: Item + Clone + Defrag> Defrag for Table<T> {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.defrag(pass);
    }
}

impl<T: Item + Clone + Defrag> Defrag for Node<T> {
    fn defrag(&mut self, pass: &mut Pass) {
        match self {
            Node::Empty => {}
            Node::Leaf { segment, .. } => segment.defrag(pass),
            Node::Branch { children, .. } => children.defrag(pass),
        }
    }
}
