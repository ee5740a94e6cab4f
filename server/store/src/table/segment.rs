//! A leaf of a table: a small open-addressed array of buckets, shared between clones until one writes.

use triomphe::Arc;

use super::Item;
use crate::defrag::{Defrag, Pass};

const PLACES: usize = 7;
/// A segment grows once its buckets hold six items each on average.
const ITEMS_PER_BUCKET: usize = 6;

/// One cache line, for items the size of a pointer.
#[derive(Clone)]
#[repr(C, align(64))]
pub(super) struct Bucket<T> {
    /// A byte of each item's hash, or 0 for an empty place. The last byte counts the items that found this bucket full
    /// and went on to the next: while it is 0, a search ends here.
    tags: [u8; PLACES + 1],
    items: [Option<T>; PLACES],
}

impl<T> Bucket<T> {
    fn empty() -> Self {
        Bucket { tags: [0; PLACES + 1], items: [const { None }; PLACES] }
    }

    /// The places whose tag is `tag`, all compared in one step.
    #[inline]
    fn places_with(&self, tag: u8) -> impl Iterator<Item = usize> + use<T> {
        const LOW_BITS: u64 = 0x7f7f_7f7f_7f7f_7f7f;
        let difference = u64::from_le_bytes(self.tags) ^ (0x0101_0101_0101_0101 * u64::from(tag));
        let mut equal = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS) & (u64::MAX >> 8);
        std::iter::from_fn(move || {
            let place = (equal != 0).then(|| equal.trailing_zeros() as usize / 8);
            equal &= equal.wrapping_sub(1);
            place
        })
    }
}

/// The branches above use the hash from the top down, the home bucket bits 16 to 31, and the tag the lowest 8.
#[inline]
fn short(hash: u64) -> u16 {
    (hash >> 16) as u16
}

#[inline]
fn home(hash: u64, buckets: usize) -> usize {
    (usize::from(short(hash)) * buckets) >> 16
}
#[inline]
fn tag(hash: u64) -> u8 {
    (hash as u8).max(1)
}

#[inline]
fn following(bucket: usize, buckets: usize) -> usize {
    if bucket + 1 == buckets { 0 } else { bucket + 1 }
}

#[derive(Clone)]
pub(super) struct Segment<T>(Arc<[Bucket<T>]>);

/// Where an item is: its bucket, and its place in that.
#[derive(Clone, Copy)]
pub(super) struct Position(usize, usize);

impl<T> Segment<T> {
    pub fn with_capacity(items: usize) -> Self {
        Segment((0..items.div_ceil(ITEMS_PER_BUCKET).max(1)).map(|_| Bucket::empty()).collect())
    }

    pub fn capacity(&self) -> usize {
        self.0.len() * ITEMS_PER_BUCKET
    }

    pub fn is_too_big_for(&self, items: usize) -> bool {
        items + items / 2 + ITEMS_PER_BUCKET <= self.capacity()
    }

    pub fn allocated_bytes(&self) -> usize {
        align_of::<Bucket<T>>() + size_of_val(&*self.0)
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        let first = self.0[..].as_ptr();
        crate::prefetch(first.wrapping_add(home(hash, self.0.len())));
        // A write also reads the count of sharers, which is in the cache line before the buckets.
        crate::prefetch(first.wrapping_sub(1));
    }

    #[inline]
    pub fn find(&self, hash: u64, mut is_it: impl FnMut(&T) -> bool) -> Option<(Position, &T)> {
        let mut index = home(hash, self.0.len());
        for _ in 0..self.0.len() {
            let bucket = &self.0[index];
            for place in bucket.places_with(tag(hash)) {
                if let Some(item) = &bucket.items[place]
                    && is_it(item)
                {
                    return Some((Position(index, place), item));
                }
            }
            if bucket.tags[PLACES] == 0 {
                break;
            }
            index = following(index, self.0.len());
        }
        None
    }

    pub fn iter(&self) -> Items<'_, T> {
        Items { buckets: self.0.iter(), places: [].iter() }
    }

    /// Any item, each as likely as the others. The segment must not be empty.
    pub fn random(&self) -> &T {
        loop {
            if let Some(item) = &self.0[fastrand::usize(..self.0.len())].items[fastrand::usize(..PLACES)] {
                return item;
            }
        }
    }
}

impl<T: Item + Clone> Segment<T> {
    #[inline]
    fn buckets_mut(&mut self) -> &mut [Bucket<T>] {
        if !self.0.is_unique() {
            self.0 = self.0.iter().cloned().collect();
        }
        Arc::get_mut(&mut self.0).expect("only a sharer could have shared it again")
    }

    #[inline]
    pub fn get_mut(&mut self, Position(bucket, place): Position) -> Option<&mut T> {
        self.buckets_mut()[bucket].items[place].as_mut()
    }

    /// Adds an item. The segment must have room.
    pub fn insert(&mut self, hash: u64, item: T) -> &mut T {
        place(self.buckets_mut(), hash, item)
    }

    pub fn remove(&mut self, hash: u64, Position(bucket, place): Position) -> Option<T> {
        let buckets = self.buckets_mut();
        let mut index = home(hash, buckets.len());
        while index != bucket {
            let passed = &mut buckets[index].tags[PLACES];
            // A count that reached its limit is no longer exact, so it stays there.
            if *passed != u8::MAX {
                *passed -= 1;
            }
            index = following(index, buckets.len());
        }
        buckets[bucket].tags[place] = 0;
        buckets[bucket].items[place].take()
    }

    pub fn from_items(capacity: usize, items: impl IntoIterator<Item = (u64, T)>) -> Self {
        let mut segment = Segment::with_capacity(capacity);
        let buckets = segment.buckets_mut();
        for (hash, item) in items {
            place(buckets, hash, item);
        }
        segment
    }

    pub fn resize(&mut self, capacity: usize) {
        self.iter().filter(|item| item.short_hash().is_none()).for_each(Item::prefetch);
        let mut resized = Segment::with_capacity(capacity);
        let buckets = resized.buckets_mut();
        for bucket in self.buckets_mut() {
            for (item, tag) in
                bucket.items.iter_mut().zip(bucket.tags).filter_map(|(item, tag)| Some((item.take()?, tag)))
            {
                // Those are all the bits that a segment uses.
                let hash = item.short_hash().map_or_else(|| item.hash(), |bits| u64::from(bits) << 16 | u64::from(tag));
                place(buckets, hash, item);
            }
        }
        *self = resized;
    }

    /// Moves every item, with its hash, to `out`.
    pub fn drain_into(mut self, out: &mut Vec<(u64, T)>) {
        // Hashing reads each item's memory: start all those loads before waiting for the first.
        self.iter().for_each(Item::prefetch);
        let items = self.buckets_mut().iter_mut().flat_map(|bucket| &mut bucket.items).filter_map(Option::take);
        out.extend(items.map(|item| (item.hash(), item)));
    }
}

#[inline]
fn place<T: Item>(buckets: &mut [Bucket<T>], hash: u64, mut item: T) -> &mut T {
    item.keep_short_hash(short(hash));
    let mut index = home(hash, buckets.len());
    let place = loop {
        let bucket = &mut buckets[index];
        if let Some(place) = bucket.places_with(0).next() {
            break place;
        }
        bucket.tags[PLACES] = bucket.tags[PLACES].saturating_add(1);
        index = following(index, buckets.len());
    };
    buckets[index].tags[place] = tag(hash);
    buckets[index].items[place].insert(item)
}

pub(super) struct Items<'a, T> {
    buckets: std::slice::Iter<'a, Bucket<T>>,
    places: std::slice::Iter<'a, Option<T>>,
}

impl<T> Default for Items<'_, T> {
    fn default() -> Self {
        Items { buckets: [].iter(), places: [].iter() }
    }
}

impl<'a, T> Iterator for Items<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        loop {
            if let Some(item) = self.places.find_map(Option::as_ref) {
                return Some(item);
            }
            self.places = self.buckets.next()?.items.iter();
        }
    }
}

impl<T: Item + Clone + Defrag> Defrag for Segment<T> {
    fn defrag(&mut self, pass: &mut Pass) {
        let Some(buckets) = Arc::get_mut(&mut self.0) else { return };
        if pass.moves(buckets.as_ptr(), size_of_val(buckets)) {
            self.0 = buckets.iter_mut().map(|bucket| std::mem::replace(bucket, Bucket::empty())).collect();
        }
        self.iter().for_each(Item::prefetch);
        let buckets = self.buckets_mut();
        pass.indexes(buckets.len() * PLACES, |pass, at| buckets[at / PLACES].items[at % PLACES].defrag(pass));
    }
}
