//! A short sequence of strings and numbers in one allocation, copied on write.
//!
//! A small collection is one such sequence. A big one is many: the leaves of a tree, or the buckets of a table.

mod block;
mod item;

use std::marker::PhantomData;
use std::ops::Range;

pub(crate) use block::{Block, Plain};
use block::{Contents, MAX_BYTES};
pub(crate) use item::{Item, canonical_integer};

use crate::defrag::{Defrag, Pass};

/// Set in a block's note, beside the count of items, once it has held a long string.
const HAS_LONG: u32 = 1 << 31;

/// How much of a small collection is worth loading ahead, without knowing its size.
pub(crate) const SMALL_CACHE_LINES: usize = 3;

struct Encoded;

impl Contents for Encoded {
    fn retain(block: &Block<Self>) {
        if block.note() & HAS_LONG != 0 {
            Items::of(block).long_strings().for_each(|long| _ = long.retain());
        }
    }

    unsafe fn release(block: &Block<Self>) {
        if block.note() & HAS_LONG != 0 {
            // SAFETY: the block owns a reference to each, and the caller gives it up.
            Items::of(block).long_strings().for_each(|long| unsafe { long.release() });
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Packed(Block<Encoded>);

impl Packed {
    /// The most bytes of items that fit in an allocation of the given size.
    pub const fn room_in(allocation_bytes: usize) -> usize {
        Block::<Encoded>::room_in(allocation_bytes)
    }

    pub fn from_items(items: &[Item]) -> Self {
        let mut packed = Self::default();
        if !items.is_empty() {
            packed.push(items);
        }
        packed
    }

    /// The number of items.
    #[inline]
    pub fn len(&self) -> usize {
        (self.0.note() & !HAS_LONG) as usize
    }

    /// The size of the items, counting a long string as its pointer.
    #[inline]
    pub fn byte_len(&self) -> usize {
        self.0.bytes().len()
    }

    #[inline]
    pub fn items(&self) -> Items<'_> {
        Items::of(&self.0)
    }

    /// The items after the first `count`.
    #[inline]
    pub fn items_from(&self, count: usize) -> Items<'_> {
        let mut items = self.items();
        items.advance(count);
        items
    }

    /// An editor placed before the first item. Nothing is copied unless it writes.
    #[inline]
    pub fn edit(&mut self) -> Editor<'_> {
        Editor { packed: self, at: 0 }
    }

    #[inline]
    pub fn push(&mut self, items: &[Item]) {
        Editor { at: self.byte_len(), packed: self }.splice(0, items);
    }

    #[inline]
    pub fn prefetch(&self, cache_lines: usize) {
        self.0.prefetch(cache_lines);
    }

    pub fn append(&mut self, other: &Packed) {
        // SAFETY: those are the other block's whole items.
        unsafe { self.append_encoded(other.0.bytes(), other.len(), other.0.note()) }
    }

    /// Keeps the first `count` items, and returns the others.
    pub fn split_off(&mut self, count: usize) -> Packed {
        assert!(count <= self.len(), "keeping more items than there are");
        let (moved, mut tail) = (self.len() - count, Packed::default());
        let at = self.byte_len() - self.items_from(count).byte_len();
        // SAFETY: `at` is the start of an item, and `moved` items follow.
        unsafe { tail.append_encoded(&self.0.bytes()[at..], moved, self.0.note()) };
        Editor { packed: self, at }.splice(moved, &[]);
        tail
    }

    /// Copies the entries, of `N` items each, into two sequences: those whose first item fails the test, and the others.
    pub fn partition<const N: usize>(&self, mut test: impl FnMut(Item) -> bool) -> (Packed, Packed) {
        let mut parts = [(); 2].map(|()| (Vec::with_capacity(self.byte_len()), 0));
        let mut items = self.items();
        loop {
            let entry = &self.0.bytes()[self.byte_len() - items.byte_len()..];
            let Some(first) = items.next_entry::<N>().map(|entry| entry[0]) else { break };
            let (bytes, count) = &mut parts[usize::from(test(first))];
            bytes.extend_from_slice(&entry[..entry.len() - items.byte_len()]);
            *count += N;
        }
        parts
            .map(|(bytes, count)| {
                let mut part = Packed::default();
                // SAFETY: those are copies of that many whole items of this block, which is still alive.
                unsafe { part.append_encoded(&bytes, count, self.0.note()) };
                part
            })
            .into()
    }

    /// # Safety
    /// `bytes` are `count` whole items of a live block with this note, or a copy of such items.
    unsafe fn append_encoded(&mut self, bytes: &[u8], count: usize, note: u32) {
        if count == 0 {
            return;
        }
        let at = self.byte_len();
        let new_note = note_for(self.len() + count, at + bytes.len()) | (self.0.note() | note) & HAS_LONG;
        // SAFETY: `note_for` has checked the length, and the gap is filled with whole items, which start at `at`.
        let appended = unsafe {
            let gap = self.0.splice(at, 0, bytes.len(), new_note);
            std::ptr::copy_nonoverlapping(bytes.as_ptr(), gap, bytes.len());
            Items::within(&self.0, at..at + bytes.len())
        };
        if note & HAS_LONG != 0 {
            appended.long_strings().for_each(|long| _ = long.retain());
        }
    }

    pub fn memory_usage(&self) -> usize {
        let long_strings = if self.0.note() & HAS_LONG == 0 { Items::default() } else { self.items() }.long_strings();
        self.0.memory_usage() + long_strings.map(|long| long.bytes().len() + 2 * size_of::<usize>()).sum::<usize>()
    }
}

/// The note of a sequence with no long strings. It panics unless a block can hold so much, and so comes before any
/// change: a count that ran into [`HAS_LONG`], or an edit left half done, would free a string that is in use.
#[inline(always)]
fn note_for(items: usize, bytes: usize) -> u32 {
    assert!((items * 2) | bytes <= MAX_BYTES, "a sequence has under 2^31 items, in under 4 GB");
    items as u32
}

/// A position in a sequence, and an iterator over what follows it.
///
/// It is made from a block and never from a slice, since reading an item may touch the bytes before it.
#[derive(Clone)]
pub(crate) struct Items<'a> {
    at: *const u8,
    end: *const u8,
    packed: PhantomData<&'a Packed>,
}

// SAFETY: this is a shared borrow of a `Packed`, which is `Sync`.
unsafe impl Send for Items<'_> {}

impl Default for Items<'_> {
    fn default() -> Self {
        Self { at: std::ptr::null(), end: std::ptr::null(), packed: PhantomData }
    }
}

impl<'a> Items<'a> {
    #[inline(always)]
    fn of(block: &'a Block<Encoded>) -> Self {
        // SAFETY: the block holds whole items.
        unsafe { Self::within(block, 0..block.bytes().len()) }
    }

    /// # Safety
    /// This range of the block's bytes holds whole items.
    #[inline(always)]
    unsafe fn within(block: &'a Block<Encoded>, bytes: Range<usize>) -> Self {
        // SAFETY: both ends lie within the block.
        unsafe { Self { at: block.start().add(bytes.start), end: block.start().add(bytes.end), packed: PhantomData } }
    }

    #[inline]
    fn long_strings(self) -> impl Iterator<Item = item::Long<'a>> {
        self.filter_map(|item| if let Item::Long(long) = item { Some(long) } else { None })
    }

    #[inline(always)]
    fn byte_len(&self) -> usize {
        self.end.addr() - self.at.addr()
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.at == self.end
    }

    /// Steps over `count` items, or all that are left.
    #[inline(always)]
    pub fn advance(&mut self, mut count: usize) {
        while count > 0 && !self.is_empty() {
            // SAFETY: a whole item starts here.
            self.at = unsafe { self.at.add(item::encoded_len(*self.at)) };
            count -= 1;
        }
    }

    /// The next `N` items, if there are as many.
    #[inline(always)]
    pub fn next_entry<const N: usize>(&mut self) -> Option<[Item<'a>; N]> {
        let mut entry = [Item::Integer(0); N];
        for item in &mut entry {
            *item = self.next()?;
        }
        Some(entry)
    }

    /// Steps over entries of `width` items until one starts with `key`, and says whether one did.
    #[inline(always)]
    pub fn seek(&mut self, key: Item, width: usize) -> bool {
        while !self.is_empty() {
            // SAFETY: a whole item starts here.
            if unsafe { Item::read(self.at) } == key {
                return true;
            }
            self.advance(width);
        }
        false
    }

    /// Steps over entries of `N` items as long as they pass the test, and counts them.
    #[inline(always)]
    pub fn pass_while<const N: usize>(&mut self, mut test: impl FnMut([Item<'a>; N]) -> bool) -> usize {
        let (mut ahead, mut passed) = (self.clone(), 0);
        while ahead.next_entry().is_some_and(&mut test) {
            self.at = ahead.at;
            passed += 1;
        }
        passed
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Item<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Item<'a>> {
        if self.is_empty() {
            return None;
        }
        // SAFETY: a whole item starts here.
        let item = unsafe { Item::read(self.at) };
        self.advance(1);
        Some(item)
    }
}

/// A position between two items, where the sequence can be changed.
pub(crate) struct Editor<'a> {
    packed: &'a mut Packed,
    at: usize,
}

impl Editor<'_> {
    #[inline(always)]
    pub fn rest(&self) -> Items<'_> {
        // SAFETY: `at` only ever moves by whole items.
        unsafe { Items::within(&self.packed.0, self.at..self.packed.byte_len()) }
    }

    /// An editor that can move on and make changes further along, leaving this one where it is.
    #[inline(always)]
    pub fn ahead(&mut self) -> Editor<'_> {
        Editor { packed: self.packed, at: self.at }
    }

    #[inline(always)]
    pub fn advance(&mut self, count: usize) -> &mut Self {
        let mut rest = self.rest();
        rest.advance(count);
        self.at = self.packed.byte_len() - rest.byte_len();
        self
    }

    /// As `Items::seek`. When no entry matches, the editor is at the end.
    #[inline(always)]
    pub fn seek(&mut self, key: Item, width: usize) -> bool {
        let mut rest = self.rest();
        let found = rest.seek(key, width);
        self.at = self.packed.byte_len() - rest.byte_len();
        found
    }

    /// As `Items::pass_while`.
    #[inline(always)]
    pub fn pass_while<const N: usize>(&mut self, test: impl FnMut([Item; N]) -> bool) -> usize {
        let mut rest = self.rest();
        let passed = rest.pass_while(test);
        self.at = self.packed.byte_len() - rest.byte_len();
        passed
    }

    /// Replaces the next `removed` items. The editor stays before the new ones.
    #[inline]
    pub fn splice(&mut self, removed: usize, inserted: &[Item]) {
        let (mut rest, old_note) = (self.rest(), self.packed.0.note());
        let rest_bytes = rest.byte_len();
        for _ in 0..removed {
            assert!(!rest.is_empty(), "removing more items than there are");
            rest.advance(1);
        }
        let removed_bytes = rest_bytes - rest.byte_len();
        let (mut inserted_bytes, mut has_long) = (0, old_note & HAS_LONG);
        for item in inserted {
            inserted_bytes += item.encoded_len();
            has_long |= if item.is_long() { HAS_LONG } else { 0 };
        }
        let new_bytes = self.packed.byte_len() - removed_bytes + inserted_bytes;
        let note = note_for(self.packed.len() - removed + inserted.len(), new_bytes) | has_long;
        let block = &mut self.packed.0;
        // SAFETY: whole items are removed, after this block has its own references to them, `note_for` has checked the
        // length, and the gap is filled with whole items. Those cannot borrow from this block, which is borrowed mutably.
        unsafe {
            if old_note & HAS_LONG != 0 {
                block.unshare();
                Items::within(block, self.at..self.at + removed_bytes).long_strings().for_each(|long| long.release());
            }
            let gap = block.splice(self.at, removed_bytes, inserted_bytes, note);
            inserted.iter().fold(gap, |to, item| item.write(to));
        }
    }
}

impl Defrag for Packed {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.defrag(pass);
        if self.0.note() & HAS_LONG == 0 || !self.0.is_unique() {
            return;
        }
        let (count, mut editor, mut passed) = (self.len(), self.edit(), 0);
        pass.indexes(count, |pass, index| {
            editor.advance(index - std::mem::replace(&mut passed, index));
            if let Some(Item::Long(long)) = editor.rest().next()
                && long.moves(pass, 1)
            {
                let bytes = long.bytes().to_vec();
                editor.splice(1, &[Item::Bytes(&bytes)]);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Snapshots, any_string, seeds};

    fn strings(packed: &Packed) -> Vec<Vec<u8>> {
        assert_eq!(packed.items().count(), packed.len());
        packed.items().map(|item| item.element().to_vec()).collect()
    }

    #[test]
    fn follows_a_vector() {
        for mut random in seeds(20) {
            let (mut packed, mut model) = (Packed::default(), Vec::new());
            let mut snapshots = Snapshots::default();
            for _ in 0..200 {
                let at = random.usize(..=model.len());
                if random.u8(..8) == 0 {
                    let tail = packed.split_off(at);
                    assert_eq!((strings(&packed), strings(&tail)), (model[..at].to_vec(), model[at..].to_vec()));
                    packed.append(&tail);
                }
                let removed = random.usize(..=(model.len() - at).min(3));
                let inserted: Vec<_> = (0..random.u8(..4)).map(|_| any_string(&mut random, 1000)).collect();
                packed.edit().advance(at).splice(removed, &inserted.iter().map(|s| Item::new(s)).collect::<Vec<_>>());
                model.splice(at..at + removed, inserted);
                snapshots.sometimes(&mut random, 10, &packed, &model);
            }
            snapshots.check((packed, model), |packed, model| assert_eq!(&strings(packed), model));
        }
    }

    /// Each part starts with the shortest integer, whose read reaches furthest back, and holds a long string, so that
    /// its items are read as it is made. `make memcheck` sees a read that leaves the block.
    #[test]
    fn the_parts_of_a_partition_outlive_the_whole() {
        let long = [[b'x'; 300], [b'y'; 300]];
        let whole = Packed::from_items(&[Item::new(b"1"), Item::new(&long[0]), Item::new(b"2"), Item::new(&long[1])]);
        let (odd, even) = whole.partition::<2>(|key| key == Item::Integer(2));
        drop(whole);
        assert_eq!(strings(&odd), [&b"1"[..], &long[0]]);
        assert_eq!(strings(&even), [&b"2"[..], &long[1]]);
    }

    #[test]
    fn an_edit_beyond_the_end_panics_and_changes_nothing() {
        fn panics(edit: impl FnOnce()) -> bool {
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(edit)).is_err()
        }
        let mut packed = Packed::from_items(&[Item::new(&[b'x'; 300])]);
        assert!(panics(|| packed.edit().splice(2, &[])) && panics(|| drop(packed.split_off(2))));
        assert_eq!(strings(&packed), [[b'x'; 300]]);
        let mut block = Block::<Plain>::default();
        block.replace(0, 0, b"abc", 0);
        for (at, removed) in [(4, 0), (2, 2), (usize::MAX, 2), (2, usize::MAX)] {
            assert!(panics(|| block.replace(at, removed, b"", 0)), "{removed} at {at}");
        }
        assert_eq!(block.bytes(), b"abc");
        assert!(panics(|| _ = note_for(1 << 31, 1 << 31)) && panics(|| _ = note_for(1, 1 << 32)));
    }

    #[test]
    fn numbers_of_every_width_come_back_exactly() {
        for shift in 0..64 {
            let edge = i64::MAX >> shift;
            for integer in [edge, edge.wrapping_add(1), -edge, !edge, (!edge).wrapping_sub(1)] {
                let text = integer.to_string().into_bytes();
                let packed = Packed::from_items(&[Item::new(&text)]);
                assert!(packed.items().next() == Some(Item::Integer(integer)));
                assert_eq!(strings(&packed), [text]);
            }
        }
        for number in [0.0, -0.0, 1.5, -3.0, 2f64.powi(63), -(2f64.powi(63)), 1e300, f64::INFINITY] {
            let packed = Packed::from_items(&[Item::number(number)]);
            assert_eq!(packed.items().next().unwrap().to_number().to_bits(), number.to_bits());
        }
    }

    #[test]
    fn other_spellings_of_integers_stay_strings() {
        for text in ["", "-", "-0", "00", "01", "+1", " 1", "1 ", "9223372036854775808", "-9223372036854775809"] {
            assert_eq!(canonical_integer(text.as_bytes()), None, "{text:?}");
        }
    }
}
