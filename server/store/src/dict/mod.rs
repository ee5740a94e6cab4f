//! Entries found by a string key: the fields of a hash, the members of a set, the scores of a sorted set.

mod buckets;
mod linear;

use linear::Linear;

use crate::defrag::{Defrag, Pass};
use crate::packed::{Editor, Item, Items, Packed, SMALL_CACHE_LINES};
use crate::shared::Shared;

/// Where order does not matter, a table takes over from a single sequence at this many entries.
pub(crate) const MAX_SCANNED: usize = 32;

/// Entries are `N` items, the first being the key.
#[derive(Clone)]
pub(crate) enum Dict<const N: usize> {
    /// Entries in the order of their arrival. If `ordered`, that is a promise, and they stay so at any length.
    Sequence {
        items: Packed,
        ordered: bool,
    },
    Table(Shared<Linear<N>>),
}

impl<const N: usize> Dict<N> {
    pub fn new(ordered: bool) -> Self {
        Dict::Sequence { items: Packed::default(), ordered }
    }

    /// Of entries with the same key, the first is kept.
    pub fn from_entries(entries: &[[Item; N]], ordered: bool) -> Self {
        if !ordered && entries.len() > MAX_SCANNED {
            return Dict::Table(Shared::new(Linear::from_entries(entries)));
        }
        if has_distinct_keys(entries) {
            return Dict::Sequence { items: Packed::from_items(entries.as_flattened()), ordered };
        }
        let mut dict = Self::new(ordered);
        for entry in entries {
            let key = entry[0].element();
            let mut slot = dict.slot(&key);
            if !slot.is_taken() {
                slot.set(*entry);
            }
        }
        dict
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Dict::Sequence { items, .. } => items.len() / N,
            Dict::Table(table) => table.len(),
        }
    }

    #[inline]
    pub fn is_ordered(&self) -> bool {
        matches!(self, Dict::Sequence { ordered: true, .. })
    }

    /// Whether entries keep their positions, apart from closing the gap that a removal leaves, until one is added.
    pub fn is_short_sequence(&self) -> bool {
        matches!(self, Dict::Sequence { .. }) && self.len() <= MAX_SCANNED
    }

    /// The place of a key's entry in a sequence.
    pub fn position(&self, key: &[u8]) -> Option<usize> {
        let key = Item::new(key);
        self.iter().position(|entry| entry[0] == key)
    }

    pub fn forget_order(&mut self) {
        *self = Self::from_entries(&self.iter().collect::<Vec<_>>(), false);
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<[Item<'_>; N]> {
        let mut items = match self {
            Dict::Sequence { items, .. } => items.items(),
            Dict::Table(table) => table.bucket(key).items(),
        };
        items.seek(Item::new(key), N);
        items.next_entry()
    }

    /// Starts loading what a search for the key will read.
    #[inline]
    pub fn prefetch(&self, key: &[u8]) {
        match self {
            Dict::Sequence { items, .. } => items.prefetch(SMALL_CACHE_LINES),
            Dict::Table(table) => _ = table.bucket(key),
        }
    }

    /// The place of a key's entry, taken or not.
    #[inline]
    pub fn slot(&mut self, key: &[u8]) -> Slot<'_, N> {
        if matches!(self, Dict::Sequence { items, ordered: false } if items.len() > MAX_SCANNED * N) {
            self.forget_order();
        }
        let (mut editor, len) = match self {
            Dict::Sequence { items, .. } => (items.edit(), None),
            Dict::Table(table) => {
                let (bucket, len) = Shared::make_mut(table).bucket_mut(key);
                (bucket.edit(), Some(len))
            }
        };
        Slot { taken: editor.seek(Item::new(key), N), editor, len }
    }

    pub fn iter(&self) -> Entries<'_, N> {
        match self {
            Dict::Sequence { items, .. } => Entries { items: items.items(), table: None, next: 0, left: self.len() },
            Dict::Table(table) => Entries { items: Items::default(), table: Some(table), next: 0, left: self.len() },
        }
    }

    /// Visits about `count` entries from a cursor on, and returns the next cursor, which is 0 at the end.
    ///
    /// An entry that is present from the first call to the last is visited: just once, unless the table shrinks.
    pub fn scan<'a>(&'a self, mut cursor: u64, count: usize, mut visit: impl FnMut([Item<'a>; N])) -> u64 {
        let Dict::Table(table) = self else {
            self.iter().for_each(visit);
            return 0;
        };
        let mut visited = 0;
        loop {
            let (bucket, next) = table.scan(cursor);
            let mut items = bucket.items();
            std::iter::from_fn(|| items.next_entry()).for_each(&mut visit);
            (cursor, visited) = (next, visited + bucket.len() / N);
            if cursor == 0 || visited >= count {
                return cursor;
            }
        }
    }

    pub fn random(&self) -> Option<[Item<'_>; N]> {
        let (items, index) = match self {
            _ if self.len() == 0 => return None,
            Dict::Sequence { items, .. } => (items, fastrand::usize(..self.len())),
            Dict::Table(table) => table.random(),
        };
        items.items_from(index * N).next_entry()
    }

    pub fn memory_usage(&self) -> usize {
        match self {
            Dict::Sequence { items, .. } => items.memory_usage(),
            Dict::Table(table) => table.memory_usage(),
        }
    }
}

pub(crate) fn has_distinct_keys<const N: usize>(entries: &[[Item; N]]) -> bool {
    if entries.len() <= MAX_SCANNED {
        return (1..entries.len()).all(|at| entries[..at].iter().all(|earlier| earlier[0] != entries[at][0]));
    }
    let mut keys: Vec<_> = entries.iter().map(|entry| entry[0].element()).collect();
    keys.sort_unstable();
    keys.windows(2).all(|pair| pair[0] != pair[1])
}

pub(crate) struct Slot<'a, const N: usize> {
    editor: Editor<'a>,
    taken: bool,
    /// A table's count of entries.
    len: Option<&'a mut usize>,
}

impl<const N: usize> Slot<'_, N> {
    #[inline]
    pub fn is_taken(&self) -> bool {
        self.taken
    }

    #[inline]
    pub fn get(&self) -> Option<[Item<'_>; N]> {
        if self.taken { self.editor.rest().next_entry() } else { None }
    }

    /// The entry's key must be the one that was looked up.
    #[inline]
    pub fn set(&mut self, entry: [Item; N]) {
        if self.taken {
            return self.editor.ahead().advance(1).splice(N - 1, &entry[1..]);
        }
        self.editor.splice(0, &entry);
        self.taken = true;
        if let Some(len) = &mut self.len {
            **len += 1;
        }
    }

    /// Returns whether there was an entry.
    #[inline]
    pub fn remove(mut self) -> bool {
        if self.taken {
            self.editor.splice(N, &[]);
            if let Some(len) = self.len {
                *len -= 1;
            }
        }
        self.taken
    }
}

pub(crate) struct Entries<'a, const N: usize> {
    items: Items<'a>,
    table: Option<&'a Linear<N>>,
    next: usize,
    left: usize,
}

impl<'a, const N: usize> Iterator for Entries<'a, N> {
    type Item = [Item<'a>; N];

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        while self.items.is_empty() {
            self.items = self.table?.nth_bucket(self.next)?.items();
            self.next += 1;
        }
        self.left -= 1;
        self.items.next_entry()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl<const N: usize> ExactSizeIterator for Entries<'_, N> {}

impl<const N: usize> Defrag for Dict<N> {
    fn defrag(&mut self, pass: &mut Pass) {
        match self {
            Dict::Sequence { items: inner, .. } => inner.defrag(pass),
            Dict::Table(inner) => inner.defrag(pass),
        }
    }
}
