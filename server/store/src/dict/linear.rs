//! A hash table by linear hashing, whose buckets are packed sequences.
//!
//! Entries lie inside their bucket, so a 16-byte field with a 16-byte value costs its own 34 bytes and a fifth of the
//! bucket's 30 (pointer, header, rounding). An allocation for each entry would cost 48 and a pointer.
//!
//! The table grows by splitting one bucket at a time, in turn. With 6 buckets, 0 and 1 have been split into 4 and 5 and
//! are told apart by three bits of the hash; 2 and 3 still go by two bits.

use super::buckets::Buckets;
use crate::defrag::{Defrag, Pass};
use crate::hash_of;
use crate::packed::{Item, Packed};

/// Entries per bucket, on average.
const GROW_AT: usize = 5;
const SHRINK_AT: usize = 3;

/// Enough for most buckets of short entries.
const BUCKET_CACHE_LINES: usize = 4;

/// Few buckets hold more entries than this.
const FAIR_BUCKET: usize = 16;

const SAMPLED_BUCKETS: usize = 128;

/// Entries are `N` items, the first being the key.
#[derive(Clone)]
pub(crate) struct Linear<const N: usize> {
    buckets: Buckets,
    len: usize,
}

/// The bucket of a hash, and the bits of the hash that decide it.
#[inline]
fn place(hash: u64, buckets: usize) -> (usize, usize) {
    let wide = usize::MAX >> buckets.leading_zeros();
    let (narrow, hash) = (wide >> 1, hash as usize);
    let is_split = (hash & narrow) + narrow + 1 < buckets;
    let mask = if is_split { wide } else { narrow };
    (hash & mask, mask)
}

/// The bucket that the one at this index is split off from.
fn parent(index: usize) -> usize {
    index - (1 << index.ilog2())
}

impl<const N: usize> Linear<N> {
    /// Builds each bucket once. Of entries with the same key, the first is kept.
    pub fn from_entries(entries: &[[Item; N]]) -> Self {
        let count = entries.len() / GROW_AT + 1;
        // The entries of each bucket, chained by their indexes.
        let (mut first, mut next) = (vec![usize::MAX; count], vec![usize::MAX; entries.len()]);
        for (index, entry) in entries.iter().enumerate().rev() {
            next[index] = std::mem::replace(&mut first[place(hash_of(&entry[0].element()), count).0], index);
        }
        let (mut table, mut bucket) = (Self { buckets: Buckets::default(), len: 0 }, Vec::<[Item; N]>::new());
        for mut index in first {
            bucket.clear();
            while let Some(entry) = entries.get(index) {
                if bucket.iter().all(|earlier| earlier[0] != entry[0]) {
                    bucket.push(*entry);
                }
                index = next[index];
            }
            table.len += bucket.len();
            table.buckets.push(Packed::from_items(bucket.as_flattened()));
        }
        table
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn bucket(&self, key: &[u8]) -> &Packed {
        let bucket = self.buckets.get(place(hash_of(key), self.buckets.len()).0);
        bucket.prefetch(BUCKET_CACHE_LINES);
        bucket
    }

    /// A key's bucket, and the count of entries for the caller to keep right. First takes a step of resizing if one is due.
    #[inline]
    pub fn bucket_mut(&mut self, key: &[u8]) -> (&mut Packed, &mut usize) {
        if self.len > self.buckets.len() * GROW_AT {
            self.split_one();
        } else if self.len < (self.buckets.len() - 1) * SHRINK_AT {
            self.join_one();
        }
        let bucket = self.buckets.get_mut(place(hash_of(key), self.buckets.len()).0);
        bucket.prefetch(BUCKET_CACHE_LINES);
        (bucket, &mut self.len)
    }

    fn split_one(&mut self) {
        let index = self.buckets.len();
        let bucket = self.buckets.get_mut(parent(index));
        let (kept, moved) = bucket.partition::<N>(|key| hash_of(&key.element()) >> index.ilog2() & 1 == 1);
        *bucket = kept;
        self.buckets.push(moved);
        self.buckets.get(parent(index + 1)).prefetch(2 * BUCKET_CACHE_LINES);
    }

    fn join_one(&mut self) {
        let last = self.buckets.pop();
        self.buckets.get_mut(parent(self.buckets.len())).append(&last);
    }

    /// The bucket at an index, if there are that many. This is the fastest order to read them in.
    #[inline]
    pub fn nth_bucket(&self, index: usize) -> Option<&Packed> {
        const AHEAD: usize = 4;
        if index + AHEAD < self.buckets.len() {
            self.buckets.get(index + AHEAD).prefetch(BUCKET_CACHE_LINES);
        }
        (index < self.buckets.len()).then(|| self.buckets.get(index))
    }

    /// The bucket at a cursor and the next cursor, which is 0 after the last.
    ///
    /// Cursors count with their bits reversed. In that order the two halves of a split bucket are neighbours and stand
    /// where the whole stood, so a resize between calls never moves an entry from ahead of the cursor to behind it.
    pub fn scan(&self, cursor: u64) -> (&Packed, u64) {
        let (index, mask) = place(cursor, self.buckets.len());
        (self.buckets.get(index), (cursor | !(mask as u64)).reverse_bits().wrapping_add(1).reverse_bits())
    }

    /// A bucket and the index of an entry in it. The table must not be empty.
    pub fn random(&self) -> (&Packed, usize) {
        loop {
            // Drawing among a fixed number of places, and again if that one is vacant, favours no size of bucket.
            let bucket = self.buckets.get(fastrand::usize(..self.buckets.len()));
            let (entries, places) = (bucket.len() / N, FAIR_BUCKET.max(bucket.len() / N));
            let place = fastrand::usize(..places);
            if place < entries {
                return (bucket, place);
            }
        }
    }

    pub fn memory_usage(&self) -> usize {
        let sample = (0..self.buckets.len()).step_by(self.buckets.len().div_ceil(SAMPLED_BUCKETS));
        let (bytes, entries) = sample
            .map(|index| self.buckets.get(index))
            .fold((0, 0), |(bytes, entries), bucket| (bytes + bucket.memory_usage(), entries + bucket.len() / N));
        size_of::<Self>() + self.buckets.len() * size_of::<Packed>() + bytes * self.len / entries.max(1)
    }
}

impl<const N: usize> Defrag for Linear<N> {
    fn defrag(&mut self, pass: &mut Pass) {
        self.buckets.defrag(pass);
    }
}
