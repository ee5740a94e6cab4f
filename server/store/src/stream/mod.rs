//! Streams: a log of entries in order of their ids, and the consumer groups that read it.

mod block;
mod group;
mod id;
mod idempotence;
mod log;

use std::ops::{Deref, DerefMut};

pub use block::StreamEntry;
pub use group::{Consumer, ConsumerGroup, Delivery, Name};
pub use id::StreamId;
pub use idempotence::{Idempotence, Window};
pub use log::{StreamLog, Threshold, Trim};

use crate::OrderedMap;
use crate::defrag::{Defrag, Pass};
use crate::shared::Shared;

/// Unlike other collections, a stream goes on existing when it has no entry.
#[derive(Clone, Default)]
pub struct Stream(Shared<StreamParts>);

#[derive(Clone, Default)]
pub struct StreamParts {
    pub log: StreamLog,
    pub groups: OrderedMap<Name, ConsumerGroup>,
    /// Set once a producer has used an idempotent id, or the stream's window has been chosen.
    pub idempotence: Option<Box<Idempotence>>,
}

impl StreamParts {
    pub fn has_released_entries(&self) -> bool {
        self.groups.iter().any(|(_, group)| group.released_len() > 0)
    }

    /// Whether any group has yet to read or to acknowledge the entry.
    pub fn is_referenced(&self, id: StreamId) -> bool {
        self.groups.iter().any(|(_, group)| group.last_id < id || group.pending().get(&id).is_some())
    }
}

impl Deref for Stream {
    type Target = StreamParts;

    fn deref(&self) -> &StreamParts {
        &self.0
    }
}

impl DerefMut for Stream {
    fn deref_mut(&mut self) -> &mut StreamParts {
        Shared::make_mut(&mut self.0)
    }
}

impl Stream {
    pub fn len(&self) -> usize {
        self.log.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        "stream"
    }

    pub fn memory_usage(&self) -> usize {
        let groups = sampled_usage(&self.groups, |name, group| name.len() + group.memory_usage());
        let idempotence = self.idempotence.as_ref().map_or(0, |it| it.memory_usage());
        size_of::<StreamParts>() + self.log.memory_usage() + groups + idempotence
    }
}

/// A map's own memory, and an estimate from its first entries of what all of them point to.
fn sampled_usage<K: Ord + Clone, V: Clone>(map: &OrderedMap<K, V>, outside: impl Fn(&K, &V) -> usize) -> usize {
    let samples = map.len().min(16);
    let sampled: usize = map.iter().take(samples).map(|(key, value)| outside(key, value)).sum();
    map.memory_usage() + sampled * map.len() / samples.max(1)
}

impl Defrag for Stream {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.defrag(pass);
    }
}

impl Defrag for StreamParts {
    fn defrag(&mut self, pass: &mut Pass) {
        pass.parts(&mut [&mut self.log, &mut self.groups, &mut self.idempotence]);
    }
}
