//! A stream's entries, and what it remembers of those that are gone.

use std::ops::RangeInclusive;

use super::block::Block;
use super::{StreamEntry, StreamId, sampled_usage};
use crate::defrag::{Defrag, Pass};
use crate::{OrderedMap, Packing};

/// Whatever the settings say, since one allocation holds less than 4 GB.
const MAX_BLOCK_BYTES: usize = 1 << 30;

#[derive(Clone, Default)]
pub struct StreamLog {
    /// None is empty.
    blocks: OrderedMap<StreamId, Block>,
    len: usize,
    /// No entry's id is above this, and the next one's must be.
    pub last_id: StreamId,
    /// The highest id that XDEL has removed.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

/// Which of the oldest entries are surplus.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub threshold: Threshold,
    /// If given, only whole blocks go, and at most so many entries.
    pub approximate_limit: Option<usize>,
}

impl StreamLog {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn memory_usage(&self) -> usize {
        sampled_usage(&self.blocks, |_, block| block.memory_usage())
    }

    /// The id of the oldest entry, or 0-0.
    pub fn first_id(&self) -> StreamId {
        self.blocks().flatten().next().map_or(StreamId::MIN, |entry| entry.id)
    }

    /// All entries, block by block.
    pub fn blocks(&self) -> impl ExactSizeIterator<Item = impl Iterator<Item = StreamEntry<'_>>> {
        self.blocks.iter().map(|(_, block)| block.entries())
    }

    fn blocks_over(&self, ids: &RangeInclusive<StreamId>) -> impl DoubleEndedIterator<Item = &Block> + use<'_> {
        let [start, end] = [ids.start(), ids.end()].map(|id| self.blocks.count_while(|base| base <= id));
        self.blocks.ranked(start.saturating_sub(1)..end).map(|(_, block)| block)
    }

    /// Oldest first.
    pub fn range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (entries, (start, end)) = (self.blocks_over(&ids).flat_map(Block::entries), ids.into_inner());
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// Newest first.
    pub fn range_back(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let entries = self.blocks_over(&ids).flat_map(|block| block.entries().collect::<Vec<_>>()).rev();
        entries.filter(move |entry| ids.contains(&entry.id))
    }

    /// The entries whose ids are above `id`, oldest first.
    pub fn after(&self, id: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        (id < self.last_id).then(|| self.range(id..=StreamId::MAX)).into_iter().flatten().filter(move |e| e.id > id)
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id..=id).next()
    }

    /// The id must be above `last_id`, and there must be at least one field.
    pub fn append(&mut self, id: StreamId, fields: &[[&[u8]; 2]], packing: Packing) {
        let or_unlimited = |limit: usize| if limit == 0 { MAX_BLOCK_BYTES } else { limit.min(MAX_BLOCK_BYTES) };
        let bytes: usize = fields.as_flattened().iter().map(|string| string.len()).sum();
        let has_room = |block: &Block| {
            block.added < or_unlimited(packing.stream_node_entries)
                && block.redis_bytes + bytes < or_unlimited(packing.stream_node_bytes)
        };
        match self.blocks.last_mut().filter(|block| has_room(block)) {
            Some(block) => block.push(id, fields),
            None => _ = self.blocks.insert(id, Block::new(id, fields)),
        }
        (self.len, self.last_id, self.entries_added) = (self.len + 1, id, self.entries_added.wrapping_add(1));
    }

    /// Returns whether the entry was there.
    pub fn remove(&mut self, id: StreamId) -> bool {
        let locate = |block: &Block| Some((block.base, block.entries().position(|entry| entry.id == id)?));
        let Some((base, at)) = self.blocks_over(&(id..=id)).find_map(locate) else { return false };
        self.remove_in_block(base, at, 1);
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Returns how many entries went.
    pub fn trim(&mut self, trim: Trim) -> usize {
        let old_len = self.len;
        loop {
            let Some(&(base, ref block)) = self.blocks.iter().next() else { return old_len };
            let surplus = match trim.threshold {
                Threshold::MaxLen(max_len) => self.len.saturating_sub(max_len).min(block.len),
                Threshold::MinId(min_id) if block.top < min_id => block.len,
                Threshold::MinId(_) if trim.approximate_limit.is_some() => 0,
                Threshold::MinId(min_id) => block.entries().take_while(|entry| entry.id < min_id).count(),
            };
            let removed = old_len - self.len;
            if surplus == 0
                || trim.approximate_limit.is_some_and(|limit| surplus < block.len || removed + surplus > limit)
            {
                return removed;
            }
            self.remove_in_block(base, 0, surplus);
        }
    }

    /// What [`StreamLog::trim`] would take if it spared the entries that fail `may_go`. As in Redis, it looks at the
    /// blocks that could go whole and at one more, and an approximate trim then goes as far as an exact one.
    pub fn surplus(&self, trim: Trim, may_go: impl Fn(StreamId) -> bool) -> Vec<StreamId> {
        let mut surplus = Vec::new();
        for (_, block) in self.blocks.iter() {
            let is_whole = match trim.threshold {
                Threshold::MaxLen(max_len) => self.len - surplus.len() - block.len >= max_len,
                Threshold::MinId(min_id) => block.top < min_id,
            };
            if trim.approximate_limit.is_some_and(|limit| surplus.len() + block.len > limit) {
                break;
            }
            for id in block.entries().map(|entry| entry.id) {
                match trim.threshold {
                    Threshold::MaxLen(max_len) if self.len - surplus.len() <= max_len => return surplus,
                    Threshold::MinId(min_id) if id >= min_id => return surplus,
                    _ => surplus.extend(may_go(id).then_some(id)),
                }
            }
            if !is_whole {
                break;
            }
        }
        surplus
    }

    /// Removes entries as a trim does, which leaves `max_deleted_id` alone.
    pub fn trim_entries(&mut self, ids: &[StreamId]) {
        let max_deleted_id = self.max_deleted_id;
        ids.iter().for_each(|&id| _ = self.remove(id));
        self.max_deleted_id = max_deleted_id;
    }

    fn remove_in_block(&mut self, base: StreamId, skipped: usize, count: usize) {
        match self.blocks.get_mut(&base).filter(|block| block.len > count) {
            Some(block) => block.remove(skipped, count),
            None => _ = self.blocks.remove(&base),
        }
        self.len -= count;
    }

    /// Whether XDEL may have left a gap among the entries from `id` on.
    pub(super) fn has_gap_from(&self, id: StreamId) -> bool {
        self.max_deleted_id != StreamId::MIN && !self.is_empty() && self.max_deleted_id >= id.max(self.first_id())
    }

    /// How many entries were ever added up to and including `id`, where that can be told without counting.
    pub fn added_up_to(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 || id == self.last_id || self.is_empty() && id < self.last_id {
            return Some(self.entries_added);
        }
        let first = self.first_id();
        let before_first = self.entries_added.wrapping_sub(self.len as u64);
        (id <= first && self.max_deleted_id < first).then(|| before_first.wrapping_add(u64::from(id == first)))
    }
}

impl Defrag for StreamLog {
    fn defrag(&mut self, pass: &mut Pass) {
        self.blocks.defrag(pass);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::testing::{Snapshots, any_string, seeds};

    type Fields = Vec<[Vec<u8>; 2]>;

    fn owned<'a>(entries: impl Iterator<Item = StreamEntry<'a>>) -> Vec<(StreamId, Fields)> {
        entries.map(|entry| (entry.id, entry.fields().map(|(n, v)| [n.to_vec(), v.to_vec()]).collect())).collect()
    }

    #[test]
    fn follows_a_map_and_leaves_clones_alone() {
        for (mut random, stream_node_entries) in seeds(3).zip([1, 7, 100]) {
            let packing = Packing { stream_node_entries, ..Default::default() };
            let (mut log, mut model) = (StreamLog::default(), BTreeMap::<StreamId, Fields>::new());
            let mut snapshots = Snapshots::default();
            for _ in 0..2000 {
                let id = StreamId { ms: random.u64(..=log.last_id.ms), sequence: random.u64(..2).wrapping_neg() };
                let ids = id..=StreamId { ms: id.ms + 1 + random.u64(..20), sequence: 0 };
                match random.u8(..100) {
                    0..60 => {
                        let id = StreamId { ms: log.last_id.ms + random.u64(1..3), ..id };
                        let fields: Fields = (0..random.u8(1..3))
                            .map(|_| [2, 500].map(|variety| any_string(&mut random, variety)))
                            .collect();
                        log.append(id, &Vec::from_iter(fields.iter().map(|[n, v]| [&n[..], &v[..]])), packing);
                        model.insert(id, fields);
                    }
                    60..85 => assert_eq!(log.remove(id), model.remove(&id).is_some()),
                    85 => {
                        let min_id = StreamId { ms: id.ms / 4, ..id };
                        let (old_len, trim) =
                            (model.len(), Trim { threshold: Threshold::MinId(min_id), approximate_limit: None });
                        model = model.split_off(&min_id);
                        assert_eq!(log.trim(trim), old_len - model.len());
                    }
                    _ => {
                        let mut expected: Vec<_> = model.range(ids.clone()).map(|(id, f)| (*id, f.clone())).collect();
                        assert_eq!(owned(log.range(ids.clone())), expected);
                        expected.reverse();
                        assert_eq!(owned(log.range_back(ids)), expected);
                    }
                }
                snapshots.sometimes(&mut random, 300, &log, &model);
            }
            snapshots.check((log, model), |log, model| {
                assert_eq!(log.len(), model.len());
                assert_eq!(owned(log.after(StreamId::MIN)), Vec::from_iter(model.clone()));
            });
        }
    }

    #[test]
    fn approximate_trimming_takes_whole_blocks_up_to_its_limit() {
        let mut log = StreamLog::default();
        (1..=450).for_each(|ms| log.append(StreamId { ms, sequence: 0 }, &[[b"f", b"v"]], Packing::default()));
        let trim = |limit| Trim { threshold: Threshold::MaxLen(100), approximate_limit: Some(limit) };
        assert_eq!([log.trim(trim(150)), log.trim(trim(1000)), log.trim(trim(1000))], [100, 200, 0]);
        assert_eq!(log.trim(Trim { approximate_limit: None, ..trim(0) }), 50);
    }
}
