//! Lists: a tree of packed pages, which is a single page while the list is short.

use std::ops::Range;

use crate::Element;
use crate::defrag::{Defrag, Pass};
use crate::packed::{Item, Packed};
use crate::tree::{Growth, Leaf, Tree, Walk};

/// Finding a page's last element steps over all the others, and a push at its front moves them.
const PAGE_ELEMENTS: usize = 120;
const PAGE_BYTES: usize = Packed::room_in(2048);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

#[derive(Clone, Default)]
pub struct List(Tree<Page>);

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        "quicklist"
    }

    pub fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }

    #[inline]
    pub(crate) fn prefetch(&self) {
        self.0.prefetch();
    }

    pub fn get(&self, index: usize) -> Option<Element<'_>> {
        self.range(index..index.saturating_add(1)).next()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Element<'_>> + ExactSizeIterator {
        self.range(0..self.len())
    }

    /// The elements at those of the indexes that exist.
    pub fn range(&self, indexes: Range<usize>) -> impl DoubleEndedIterator<Item = Element<'_>> + ExactSizeIterator {
        Walk::new(&self.0, indexes).map(|[item]| item.element())
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8]) {
        let item = Item::new(element);
        let add_one = |page: &mut Page| {
            let has_room = fits(page.len() + 1, page.0.byte_len() + item.encoded_len());
            match end {
                End::Front if has_room => page.0.edit().splice(0, &[item]),
                End::Back if has_room => page.0.push(&[item]),
                _ => {}
            }
            has_room
        };
        if !self.0.lengthen_end(end == End::Front, add_one) {
            self.insert(if end == End::Front { 0 } else { self.len() }, element);
        }
    }

    /// Removes the element at one end, and shows it to `read` on the way.
    #[inline]
    pub fn pop<R>(&mut self, end: End, read: impl FnOnce(&[u8]) -> R) -> Option<R> {
        let last = self.len().checked_sub(1)?;
        self.0.edit_at(if end == End::Front { 0 } else { last }, |page, at| {
            let mut editor = page.0.edit();
            let result = read(&editor.advance(at).rest().next()?.element());
            editor.splice(1, &[]);
            Some(result)
        })
    }

    /// An index past the end appends.
    #[inline]
    pub fn insert(&mut self, index: usize, element: &[u8]) {
        self.0.edit_at(index.min(self.len()), |page, at| page.0.edit().advance(at).splice(0, &[Item::new(element)]));
    }

    /// Returns whether the index exists.
    pub fn set(&mut self, index: usize, element: &[u8]) -> bool {
        let exists = index < self.len();
        if exists {
            self.0.edit_at(index, |page, at| page.0.edit().advance(at).splice(1, &[Item::new(element)]));
        }
        exists
    }

    pub fn remove_range(&mut self, indexes: Range<usize>) {
        self.0.remove(indexes);
    }

    /// The indexes of the elements equal to `element` among the `within` nearest to one end, nearest first.
    pub fn positions(&self, element: &[u8], from: End, within: usize) -> impl Iterator<Item = usize> {
        let (wanted, len) = (Item::new(element), self.len());
        let mut walk = Walk::new(&self.0, 0..len);
        (0..len.min(within)).filter_map(move |distance| match from {
            End::Front => (walk.next()? == [wanted]).then_some(distance),
            End::Back => (walk.next_back()? == [wanted]).then_some(len - 1 - distance),
        })
    }

    /// Removes up to `limit` elements equal to `element`, those nearest to one end, and counts them.
    pub fn remove_equal(&mut self, element: &[u8], from: End, limit: usize) -> usize {
        let mut indexes: Vec<_> = self.positions(element, from, usize::MAX).take(limit).collect();
        if from == End::Back {
            indexes.reverse();
        }
        for run in indexes.chunk_by(|a, b| a + 1 == *b).rev() {
            self.remove_range(run[0]..run[0] + run.len());
        }
        indexes.len()
    }

    /// Builds each page once, which is faster than pushing.
    pub fn from_elements(elements: &[impl AsRef<[u8]>]) -> Self {
        let (mut pages, mut items, mut bytes) = (Vec::new(), Vec::with_capacity(elements.len().min(PAGE_ELEMENTS)), 0);
        for item in elements.iter().map(|element| Item::new(element.as_ref())) {
            if !fits(items.len() + 1, bytes + item.encoded_len()) {
                pages.push(Page(Packed::from_items(&items)));
                items.clear();
                bytes = 0;
            }
            bytes += item.encoded_len();
            items.push(item);
        }
        let last = Page(Packed::from_items(&items));
        Self(if pages.is_empty() { Tree::Leaf(last) } else { Tree::from_leaves(pages.into_iter().chain([last])) })
    }
}

#[derive(Clone, Default)]
struct Page(Packed);

#[inline]
fn fits(elements: usize, bytes: usize) -> bool {
    elements <= PAGE_ELEMENTS && bytes <= PAGE_BYTES
}

impl AsRef<Packed> for Page {
    fn as_ref(&self) -> &Packed {
        &self.0
    }
}

impl Leaf for Page {
    type Key = ();

    #[inline]
    fn len(&self) -> usize {
        self.0.len()
    }

    fn first_key(&self) {}

    #[inline]
    fn split(&mut self, growth: Growth) -> Option<Self> {
        if fits(self.len(), self.0.byte_len()) {
            return None;
        }
        let kept = match growth {
            Growth::Front => 1,
            Growth::Middle => self.len() / 2,
            Growth::Back => self.len() - 1,
        };
        Some(Page(self.0.split_off(kept)))
    }

    fn is_sparse(&self) -> bool {
        fits(self.len() * 4, self.0.byte_len() * 4)
    }

    fn try_append(&mut self, next: &Self) -> bool {
        let fits = fits(self.len() + next.len(), self.0.byte_len() + next.0.byte_len());
        if fits {
            self.0.append(&next.0);
        }
        fits
    }

    fn remove(&mut self, range: Range<usize>) {
        self.0.edit().advance(range.start).splice(range.len(), &[]);
    }

    fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }
}

impl Defrag for List {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.defrag(pass);
    }
}

impl Defrag for Page {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.defrag(pass);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Snapshots, any_string, seeds};

    fn assert_same(list: &List, model: &[Vec<u8>]) {
        assert_eq!(list.len(), model.len());
        assert!(list.iter().map(|element| element.to_vec()).eq(model.iter().cloned()));
        assert!(list.iter().rev().map(|element| element.to_vec()).eq(model.iter().rev().cloned()));
    }

    #[test]
    fn follows_a_vector_and_leaves_clones_alone() {
        for (mut random, start) in seeds(6).zip([0, 0, 100, 500, 4000, 9000]) {
            let mut model: Vec<_> = (0..start).map(|_| any_string(&mut random, 300)).collect();
            let mut list = List::from_elements(&model);
            let mut snapshots = Snapshots::default();
            for _ in 0..3000 {
                let (element, index) = (any_string(&mut random, 300), random.usize(..=model.len()));
                let end = if random.bool() { End::Front } else { End::Back };
                let range = index..(index + random.usize(..200)).min(model.len());
                match random.u8(..100) {
                    0..35 => {
                        list.push(end, &element);
                        model.insert(if end == End::Front { 0 } else { model.len() }, element);
                    }
                    35..60 => {
                        list.insert(index, &element);
                        model.insert(index, element);
                    }
                    60..75 => {
                        let at = if end == End::Front { 0 } else { model.len().saturating_sub(1) };
                        assert_eq!(list.pop(end, <[u8]>::to_vec), (!model.is_empty()).then(|| model.remove(at)));
                    }
                    75..85 => {
                        assert_eq!(list.set(index, &element), model.get_mut(index).map(|e| *e = element).is_some())
                    }
                    85..95 => assert_eq!(list.get(index).as_deref(), model.get(index).map(Vec::as_slice)),
                    95..98 => {
                        assert!(list.range(range.clone()).rev().eq(model[range].iter().rev().map(|e| e[..].into())))
                    }
                    98 => {
                        list.remove_range(range.clone());
                        model.drain(range);
                    }
                    _ => {
                        let mut found: Vec<_> = (0..model.len()).filter(|&at| model[at] == element).collect();
                        let surplus = found.len().saturating_sub(3);
                        found.drain(if end == End::Front { found.len() - surplus..found.len() } else { 0..surplus });
                        assert_eq!(list.remove_equal(&element, end, 3), found.len());
                        found.iter().rev().for_each(|&at| drop(model.remove(at)));
                    }
                }
                snapshots.sometimes(&mut random, 500, &list, &model);
            }
            snapshots.check((list, model), |list, model| assert_same(list, model));
        }
    }

    #[test]
    fn gives_memory_back_as_it_shrinks() {
        let mut list = List::default();
        (0..20_000).for_each(|n| list.push(End::Front, format!("element:{n:08}").as_bytes()));
        assert!((17 * 20_000..18 * 20_000).contains(&list.memory_usage()), "{}", list.memory_usage());
        (0..200).for_each(|kept| list.remove_range(kept + 1..kept + 100));
        assert_eq!(list.len(), 200);
        assert!(list.memory_usage() < 24 * 200, "{}", list.memory_usage());
    }
}
