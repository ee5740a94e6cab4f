//! Finding a table's items that expire, with no index: each node counts them, and each segment knows a time before which
//! none of its own does.

use triomphe::Arc;

use super::{Item, Node, SCAN_BITS, Table, child_index, pick_weighted, position_after};

impl<T: Item + Clone> Table<T> {
    /// How many items have a deadline.
    #[inline]
    pub fn deadline_count(&self) -> usize {
        self.0.timed()
    }

    /// Any item that has a deadline, each as likely as the others.
    pub fn random_with_deadline(&self) -> Option<&T> {
        let mut node = &self.0;
        loop {
            match node {
                Node::Empty | Node::Leaf { timed: 0, .. } => return None,
                Node::Leaf { len, timed, segment, .. } => {
                    let is_timed = |item: &&T| item.deadline().is_some();
                    return match timed * 8 >= *len {
                        true => std::iter::repeat_with(|| segment.random()).find(is_timed),
                        false => segment.iter().filter(is_timed).nth(fastrand::usize(..*timed as usize)),
                    };
                }
                Node::Branch { timed, children, .. } => {
                    node = &children[pick_weighted(*timed, children.iter().map(Node::timed))?]
                }
            }
        }
    }

    /// Says that the deadline of an item with this hash has been changed in place.
    #[inline]
    pub fn note_deadline(&mut self, hash: u64, old: Option<i64>, new: Option<i64>) {
        if old.is_some() != new.is_some() || new < old {
            self.leaf_mut(hash, |node| node.count_deadline(old, new));
        }
    }

    /// Shows `visit` the items whose deadline is before `now`, in the one segment that holds scan position `from`. Gives a
    /// time that no deadline there is before, and the position of the next segment.
    pub fn sweep_segment(&mut self, from: u64, now: i64, mut visit: impl FnMut(&T)) -> (i64, Option<u64>) {
        let (node, depth) = self.leaf_mut(from << (64 - SCAN_BITS), |_| {});
        let Node::Leaf { earliest, segment, .. } = node else { return (i64::MAX, position_after(from, depth)) };
        if *earliest < now {
            *earliest = i64::MAX;
            segment.iter().filter(|item| item.deadline().is_some()).for_each(Item::prefetch);
            for (item, deadline) in segment.iter().filter_map(|item| Some((item, item.deadline()?))) {
                *earliest = deadline.min(*earliest);
                if deadline < now {
                    visit(item);
                }
            }
        }
        (*earliest, position_after(from, depth))
    }

    /// The last node on the way of a hash, and its depth. `visit` sees that one and all above it.
    fn leaf_mut(&mut self, hash: u64, mut visit: impl FnMut(&mut Node<T>)) -> (&mut Node<T>, u32) {
        let (mut node, mut depth) = (&mut self.0, 0);
        loop {
            visit(node);
            match node {
                Node::Branch { children, .. } => node = &mut Arc::make_mut(children)[child_index(hash, depth)],
                _ => return (node, depth),
            }
            depth += 1;
        }
    }
}

impl<T> Node<T> {
    #[inline]
    fn timed(&self) -> usize {
        match self {
            Node::Empty => 0,
            Node::Leaf { timed, .. } => *timed as usize,
            Node::Branch { timed, .. } => *timed,
        }
    }

    #[inline]
    pub(super) fn count_deadline(&mut self, old: Option<i64>, new: Option<i64>) {
        match self {
            Node::Empty => {}
            Node::Leaf { timed, earliest, .. } => {
                *timed = *timed + u32::from(new.is_some()) - u32::from(old.is_some());
                *earliest = new.unwrap_or(i64::MAX).min(*earliest);
            }
            Node::Branch { timed, .. } => *timed = *timed + usize::from(new.is_some()) - usize::from(old.is_some()),
        }
    }
}
