//! Gathers a collection's elements as they are read, and builds it in bulk.

use kiloslot_store::{End, Hash, List, Packing, Set, SortedSet, Value};

use super::error::{Result, ensure};

/// Past these the batch is built, and later batches are inserted into it, so that loading a huge collection needs
/// little more memory than holding it.
const BATCH_STRINGS: usize = 1 << 21;
const BATCH_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    List,
    Set,
    /// Fields and values in turn.
    Hash,
    /// Members, each followed by [`Builder::score`].
    SortedSet,
}

/// Serves one collection after another, keeping its buffers.
pub struct Builder {
    packing: Packing,
    shape: Shape,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    scores: Vec<f64>,
    built: Option<Value>,
}

impl Builder {
    pub fn new(packing: Packing) -> Self {
        Builder { packing, shape: Shape::List, bytes: Vec::new(), ends: Vec::new(), scores: Vec::new(), built: None }
    }

    pub fn start(&mut self, shape: Shape) {
        (self.shape, self.built) = (shape, None);
        self.clear_batch();
    }

    /// Whether the last string was a member of a sorted set.
    #[inline]
    pub fn wants_score(&self) -> bool {
        self.shape == Shape::SortedSet && self.scores.len() < self.ends.len()
    }

    /// Adds the string that `append` writes.
    #[inline]
    pub fn string(&mut self, append: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        if (self.ends.len() >= BATCH_STRINGS || self.bytes.len() >= BATCH_BYTES) && self.ends.len().is_multiple_of(2) {
            self.build_batch()?;
        }
        append(&mut self.bytes)?;
        self.ends.push(self.bytes.len());
        Ok(())
    }

    #[inline]
    pub fn score(&mut self, score: f64) -> Result<()> {
        self.scores.push(score);
        ensure(!score.is_nan(), "a score is not a number")
    }

    /// Gives `None` if there was no element.
    pub fn finish(&mut self) -> Result<Option<Value>> {
        ensure(!self.wants_score(), "a member has no score")?;
        ensure(self.shape != Shape::Hash || self.ends.len().is_multiple_of(2), "a field has no value")?;
        if !self.ends.is_empty() {
            self.build_batch()?;
        }
        Ok(self.built.take())
    }

    fn build_batch(&mut self) -> Result<()> {
        let string =
            |index: usize| &self.bytes[index.checked_sub(1).map_or(0, |last| self.ends[last])..self.ends[index]];
        let strings = (0..self.ends.len()).map(string);
        let pairs = (0..self.ends.len() / 2).map(|pair| (string(2 * pair), string(2 * pair + 1)));
        let scored = strings.clone().zip(self.scores.iter().copied());
        let added = if self.shape == Shape::Hash { pairs.len() } else { strings.len() };
        let expected = self.built.as_ref().map_or(0, Value::len) + added;
        let Packing { hash, sorted_set, set_integers, .. } = self.packing;
        match &mut self.built {
            Some(Value::List(built)) => strings.for_each(|element| built.push(End::Back, element)),
            Some(Value::Set(built)) => strings.for_each(|member| _ = built.insert(member, set_integers)),
            Some(Value::Hash(built)) => pairs.for_each(|(field, value)| _ = built.insert(field, value, hash)),
            Some(Value::SortedSet(built)) => scored.for_each(|(name, score)| _ = built.insert(name, score, sorted_set)),
            _ => {
                self.built = Some(match self.shape {
                    Shape::List => Value::List(List::from_elements(&Vec::from_iter(strings))),
                    Shape::Set => Value::Set(Set::from_members(&Vec::from_iter(strings), set_integers)),
                    Shape::Hash => Value::Hash(Hash::from_pairs(&Vec::from_iter(pairs), hash)),
                    Shape::SortedSet => Value::SortedSet(SortedSet::from_pairs(&Vec::from_iter(scored), sorted_set)),
                });
            }
        }
        self.clear_batch();
        ensure(self.built.as_ref().map(Value::len) == Some(expected), "a member or field occurs twice")
    }

    fn clear_batch(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(2 * BATCH_BYTES);
        self.ends.clear();
        self.scores.clear();
    }
}
