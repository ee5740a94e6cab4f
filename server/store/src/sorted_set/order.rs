//! The members of a sorted set in order of score, then of bytes: a tree of packed pages of (member, score).

use std::ops::Range;

use crate::Element;
use crate::defrag::{Defrag, Pass};
use crate::packed::{Item, Packed};
use crate::tree::{Child, Growth, Leaf, Tree, Walk};

/// A search reads half a page on average.
const PAGE_MEMBERS: usize = 32;
const PAGE_CACHE_LINES: usize = 10;

#[derive(Clone, Default)]
pub(super) struct Order(Tree<Page>);

/// Whether an entry comes before the given one. Members are read only to break a tie.
#[inline(always)]
fn precedes([member, score]: [Item; 2], other_score: f64, other_member: &[u8]) -> bool {
    let score = score.to_number();
    score < other_score || score == other_score && *member.element() < *other_member
}

/// Whether a subtree starts at or before the given entry.
#[inline(always)]
fn starts_by(child: &Child<Page>, score: f64, member: &[u8]) -> bool {
    child.first_key < score || child.first_key == score && *child.first_leaf().first()[0].element() <= *member
}

impl Order {
    pub fn from_sorted(entries: &[[Item; 2]]) -> Self {
        // Pages start with room, so that the first writes do not split them all.
        let per_page = if entries.len() <= PAGE_MEMBERS { PAGE_MEMBERS } else { PAGE_MEMBERS * 7 / 8 };
        Self(Tree::from_leaves(entries.chunks(per_page).map(|page| Page(Packed::from_items(page.as_flattened())))))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }

    #[inline]
    pub fn prefetch(&self) {
        self.0.prefetch();
    }

    pub fn entries(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = [Item<'_>; 2]> + ExactSizeIterator {
        Walk::new(&self.0, ranks)
    }

    /// Finds a member by reading every page.
    #[inline]
    pub fn search_score(&self, member: &[u8]) -> Option<f64> {
        let (member, mut rank) = (Item::new(member), 0);
        while rank < self.len() {
            let (page, _) = self.0.locate(rank);
            let mut items = page.0.items();
            if items.seek(member, 2) {
                return items.next_entry().map(|[_, score]| score.to_number());
            }
            rank += page.len();
        }
        None
    }

    #[inline]
    pub fn insert(&mut self, member: Item, score: f64) {
        let bytes = member.element();
        self.0.edit_found(
            |child| starts_by(child, score, &bytes),
            |page| {
                page.0.prefetch(PAGE_CACHE_LINES);
                let mut editor = page.0.edit();
                editor.pass_while(|entry| precedes(entry, score, &bytes));
                editor.splice(0, &[member, Item::number(score)]);
            },
        );
    }

    #[inline]
    pub fn remove(&mut self, member: &[u8], score: f64) {
        self.0.edit_found(
            |child| starts_by(child, score, member),
            |page| {
                page.0.prefetch(PAGE_CACHE_LINES);
                let mut editor = page.0.edit();
                if editor.seek(Item::new(member), 2) {
                    editor.splice(2, &[]);
                }
            },
        );
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        self.0.remove(ranks);
    }

    /// The number of entries before this one.
    pub fn rank(&self, member: &[u8], score: f64) -> usize {
        self.count(|child| starts_by(child, score, member), |entry| precedes(entry, score, member))
    }

    /// The number of entries whose score passes a test that only the lowest scores pass.
    pub fn count_by_score(&self, test: impl Fn(f64) -> bool) -> usize {
        self.count(|child| test(child.first_key), |[_, score]| test(score.to_number()))
    }

    /// The number of entries whose member passes a test that only the first members pass.
    pub fn count_by_member(&self, test: impl Fn(Element) -> bool) -> usize {
        self.count(|child| test(child.first_leaf().first()[0].element()), |[member, _]| test(member.element()))
    }

    fn count(&self, enter: impl FnMut(&Child<Page>) -> bool, test: impl FnMut([Item; 2]) -> bool) -> usize {
        let (page, before) = self.0.search(enter);
        page.0.prefetch(PAGE_CACHE_LINES);
        before + page.0.items().pass_while(test)
    }
}

#[derive(Clone, Default)]
struct Page(Packed);

impl Page {
    #[inline]
    fn first(&self) -> [Item<'_>; 2] {
        self.0.items().next_entry().expect("a page under a branch is not empty")
    }
}

impl AsRef<Packed> for Page {
    fn as_ref(&self) -> &Packed {
        &self.0
    }
}

impl Leaf for Page {
    type Key = f64;

    #[inline]
    fn len(&self) -> usize {
        self.0.len() / 2
    }

    #[inline]
    fn first_key(&self) -> f64 {
        self.first()[1].to_number()
    }

    #[inline]
    fn split(&mut self, _: Growth) -> Option<Self> {
        (self.len() > PAGE_MEMBERS).then(|| Page(self.0.split_off(self.len() / 2 * 2)))
    }

    fn is_sparse(&self) -> bool {
        self.len() < PAGE_MEMBERS / 4
    }

    fn try_append(&mut self, next: &Self) -> bool {
        let fits = self.len() + next.len() < PAGE_MEMBERS;
        if fits {
            self.0.append(&next.0);
        }
        fits
    }

    fn remove(&mut self, range: Range<usize>) {
        self.0.edit().advance(range.start * 2).splice(range.len() * 2, &[]);
    }

    fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }
}

impl Defrag for Order {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.defrag(pass);
    }
}

impl Defrag for Page {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.defrag(pass);
    }
}
