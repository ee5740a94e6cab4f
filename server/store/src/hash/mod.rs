//! Hashes. A compact one keeps its fields in the order of their arrival, as Redis's does.

mod deadlines;

use deadlines::Deadlines;
pub use deadlines::MAX_FIELD_DEADLINE;

use crate::defrag::{Defrag, Pass};
use crate::dict::Dict;
use crate::packed::Item;
use crate::shared::Shared;
use crate::{Element, PackLimit};

#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Plain(Dict<2>),
    /// For as long as any field has a deadline.
    Expiring(Shared<Expiring>),
}

#[derive(Clone)]
struct Expiring {
    fields: Dict<2>,
    deadlines: Deadlines,
}

const _: () = assert!(size_of::<Hash>() == size_of::<Dict<2>>(), "a hash without deadlines pays nothing for them");

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Plain(Dict::new(true)))
    }
}

#[inline]
fn pair([field, value]: [Item<'_>; 2]) -> (Element<'_>, Element<'_>) {
    (field.element(), value.element())
}

impl Hash {
    /// Faster than inserting one by one. Of pairs with the same field, the first is kept.
    pub fn from_pairs<T: AsRef<[u8]>>(pairs: &[(T, T)], limit: PackLimit) -> Self {
        let compact = pairs.iter().all(|(f, v)| limit.allows(pairs.len(), f.as_ref().len().max(v.as_ref().len())));
        let entries: Vec<_> = pairs.iter().map(|(f, v)| [Item::new(f.as_ref()), Item::new(v.as_ref())]).collect();
        Self(Form::Plain(Dict::from_entries(&entries, compact)))
    }

    #[inline]
    fn fields(&self) -> &Dict<2> {
        match &self.0 {
            Form::Plain(fields) => fields,
            Form::Expiring(expiring) => &expiring.fields,
        }
    }

    #[inline]
    fn fields_mut(&mut self) -> &mut Dict<2> {
        match &mut self.0 {
            Form::Plain(fields) => fields,
            Form::Expiring(expiring) => Shared::make_mut(expiring).fields_mut(),
        }
    }

    /// Fields whose deadline has passed count until they are removed.
    #[inline]
    pub fn len(&self) -> usize {
        self.fields().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn is_compact(&self) -> bool {
        self.fields().is_ordered()
    }

    pub fn encoding(&self) -> &'static str {
        match (self.is_compact(), self.has_deadlines()) {
            (true, false) => "listpack",
            (true, true) => "listpackex",
            (false, _) => "hashtable",
        }
    }

    pub fn memory_usage(&self) -> usize {
        let deadlines = self.expiring().map_or(0, |it| size_of::<Expiring>() + it.deadlines.memory_usage());
        self.fields().memory_usage() + deadlines
    }

    #[inline]
    pub(crate) fn prefetch(&self, field: &[u8]) {
        self.fields().prefetch(field);
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<Element<'_>> {
        self.fields().get(field).map(|[_, value]| value.element())
    }

    /// Returns whether the field is new. One that is not keeps its deadline.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8], limit: PackLimit) -> bool {
        let fields = self.fields_mut();
        let mut slot = fields.slot(field);
        let is_new = !slot.is_taken();
        slot.set([Item::new(field), Item::new(value)]);
        if fields.is_ordered() && !limit.allows(fields.len(), field.len().max(value.len())) {
            fields.forget_order();
        }
        is_new
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        self.forget_deadline(field, &[]);
        match &mut self.0 {
            Form::Plain(fields) => fields.slot(field).remove(),
            Form::Expiring(expiring) => Shared::make_mut(expiring).fields.slot(field).remove(),
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Element<'_>, Element<'_>)> {
        self.fields().iter().map(pair)
    }

    /// Visits about `count` fields from a cursor on (a compact hash whole), and returns the next cursor, or 0 at the
    /// end. A field that is there throughout is visited; exactly once if nothing is removed meanwhile.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Element<'a>, Element<'a>)) -> u64 {
        self.fields().scan(cursor, count, |[field, value]| visit(field.element(), value.element()))
    }

    pub fn random(&self) -> Option<(Element<'_>, Element<'_>)> {
        self.fields().random().map(pair)
    }
}

impl Defrag for Hash {
    fn defrag(&mut self, pass: &mut Pass) {
        match &mut self.0 {
            Form::Plain(inner) => inner.defrag(pass),
            Form::Expiring(inner) => inner.defrag(pass),
        }
    }
}

impl Defrag for Expiring {
    fn defrag(&mut self, pass: &mut Pass) {
        pass.parts(&mut [&mut self.fields, &mut self.deadlines]);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use super::*;
    use crate::Packing;
    use crate::testing::{Snapshots, any_string, seeds};

    type Model = HashMap<Vec<u8>, Vec<u8>>;

    fn assert_same(hash: &Hash, model: &Model) {
        assert_eq!((hash.len(), hash.iter().count()), (model.len(), model.len()));
        assert_eq!(&hash.iter().map(|(field, value)| (field.to_vec(), value.to_vec())).collect::<Model>(), model);
        assert!(model.iter().all(|(field, value)| hash.get(field).as_deref() == Some(value)));
    }

    fn numbered(fields: std::ops::Range<usize>) -> Hash {
        let mut hash = Hash::default();
        fields.for_each(|n| _ = hash.insert(format!("field:{n:010}").as_bytes(), &[b'v'; 16], Packing::default().hash));
        hash
    }

    #[test]
    fn follows_a_map_and_leaves_clones_alone() {
        let limit = PackLimit { entries: 60, string_bytes: 64 };
        for (mut random, variety) in seeds(5).zip([10, 50, 100, 1000, 5000]) {
            let pairs: Vec<_> = (0..variety / 5).map(|_| (any_string(&mut random, variety), b"1".to_vec())).collect();
            let (mut hash, mut model) = (Hash::from_pairs(&pairs, limit), Model::from_iter(pairs));
            let mut snapshots = Snapshots::default();
            for step in 0..variety * 4 + 500 {
                let (field, value) = (any_string(&mut random, variety), any_string(&mut random, variety));
                assert_eq!(hash.get(&field).as_deref(), model.get(&field).map(Vec::as_slice));
                if random.u8(..10) < if step < variety { 9 } else { 1 } {
                    assert_eq!(hash.insert(&field, &value, limit), model.insert(field, value).is_none());
                } else {
                    assert_eq!(hash.remove(&field), model.remove(&field).is_some());
                }
                snapshots.sometimes(&mut random, variety, &hash, &model);
            }
            snapshots.check((hash, model), assert_same);
        }
    }

    #[test]
    fn keeps_the_order_of_arrival_until_a_limit_is_passed() {
        let limit = PackLimit { entries: 3, string_bytes: 4 };
        let mut hash = Hash::from_pairs(&[("c", "1"), ("a", "2"), ("b", "3")], limit);
        hash.insert(b"c", b"four", limit);
        assert!(hash.iter().map(|(field, _)| field[0]).eq(*b"cab"));
        assert_eq!(hash.encoding(), "listpack");
        for (field, value) in [("d", "4"), ("a", "seven")] {
            let mut grown = hash.clone();
            grown.insert(field.as_bytes(), value.as_bytes(), limit);
            assert_eq!(grown.encoding(), "hashtable");
        }
    }

    #[test]
    fn a_scan_misses_nothing_while_the_table_grows_and_shrinks() {
        let (mut hash, mut seen, mut cursor) = (numbered(0..1000), HashSet::new(), 0);
        for round in 0.. {
            cursor = hash.scan(cursor, 20, |field, _| _ = seen.insert(field.to_vec()));
            if cursor == 0 {
                break;
            }
            for passing in (0..500).map(|n| format!("{}:{n}", round % 10)) {
                match round / 10 % 2 {
                    0 => hash.insert(passing.as_bytes(), b"", Packing::default().hash),
                    _ => hash.remove(passing.as_bytes()),
                };
            }
        }
        assert!(numbered(0..1000).iter().all(|(field, _)| seen.contains(&*field)));
    }

    #[test]
    fn a_big_hash_is_dense_and_gives_memory_back() {
        let mut hash = numbered(0..25_000);
        assert!((34 * 25_000..44 * 25_000).contains(&hash.memory_usage()), "{}", hash.memory_usage());
        let (mut visited, mut cursor) = (0, 0);
        while cursor != 0 || visited == 0 {
            cursor = hash.scan(cursor, 100, |_, _| visited += 1);
        }
        assert_eq!(visited, 25_000);
        (100..25_000).for_each(|n| assert!(hash.remove(format!("field:{n:010}").as_bytes())));
        assert!(hash.memory_usage() < 60 * 100, "{}", hash.memory_usage());
    }

    #[test]
    fn random_fields_are_spread_evenly() {
        let (hash, mut draws) = (numbered(0..600), HashMap::new());
        (0..60_000).for_each(|_| *draws.entry(hash.random().unwrap().0).or_insert(0) += 1);
        assert_eq!(draws.len(), 600);
        assert!(draws.values().all(|count| (15..200).contains(count)), "{draws:?}");
    }
}
