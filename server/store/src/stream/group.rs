//! A consumer group: how far it has read, and which consumer holds each entry that is not yet acknowledged.

use std::ops::RangeInclusive;

use super::{StreamId, StreamLog, sampled_usage};
use crate::{OrderedMap, UnixMs};

/// Of a group or a consumer.
pub type Name = std::sync::Arc<[u8]>;

#[derive(Clone)]
pub struct Delivery {
    pub consumer: Name,
    pub time: UnixMs,
    pub count: u64,
}

#[derive(Clone)]
pub struct Consumer {
    name: Name,
    pub seen_at: UnixMs,
    pending: OrderedMap<StreamId, ()>,
}

impl Consumer {
    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }
}

/// An id is in the group's pending list if and only if it is in that of the consumer that its delivery names.
#[derive(Clone, Default)]
pub struct ConsumerGroup {
    pub last_id: StreamId,
    /// How many entries had been added when the one at `last_id` was, if that is known.
    pub entries_read: Option<u64>,
    pending: OrderedMap<StreamId, Delivery>,
    consumers: OrderedMap<Name, Consumer>,
}

impl ConsumerGroup {
    pub fn new(last_id: StreamId, entries_read: Option<u64>) -> Self {
        ConsumerGroup { last_id, entries_read, ..Default::default() }
    }

    pub fn pending(&self) -> &OrderedMap<StreamId, Delivery> {
        &self.pending
    }

    pub fn consumers(&self) -> &OrderedMap<Name, Consumer> {
        &self.consumers
    }

    /// The pending entries that one of this group's consumers holds.
    pub fn pending_of<'a>(
        &'a self,
        consumer: &'a Consumer,
        ids: RangeInclusive<StreamId>,
    ) -> impl ExactSizeIterator<Item = (StreamId, &'a Delivery)> {
        let delivery = |id| self.pending.get(id).expect("a consumer's entries are pending in its group");
        consumer.pending.range(ids).map(move |(id, ())| (*id, delivery(id)))
    }

    /// Notes that a consumer is active, and returns whether it is new.
    pub fn see(&mut self, name: &[u8], now: UnixMs) -> bool {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.seen_at = now;
            return false;
        }
        let name = Name::from(name);
        self.consumers.insert(name.clone(), Consumer { name, seen_at: now, pending: OrderedMap::default() });
        true
    }

    /// Returns how many pending entries went with it.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.pending.iter().for_each(|(id, ())| _ = self.pending.remove(id));
        Some(consumer.pending.len())
    }

    /// Makes an entry pending for a consumer that has been seen, taking it from any other.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], time: UnixMs, count: u64) {
        let Some(holder) = self.consumers.get_mut(consumer) else { return };
        holder.pending.insert(id, ());
        let earlier = self.pending.insert(id, Delivery { consumer: holder.name.clone(), time, count });
        if let Some(earlier) = earlier.filter(|earlier| *earlier.consumer != *consumer) {
            self.release(id, &earlier);
        }
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).map(|delivery| self.release(id, &delivery)).is_some()
    }

    fn release(&mut self, id: StreamId, delivery: &Delivery) {
        self.consumers.get_mut(&*delivery.consumer).map(|consumer| consumer.pending.remove(&id));
    }

    /// Moves on to the next entry of the log.
    pub fn advance(&mut self, id: StreamId, log: &StreamLog) {
        self.entries_read = match self.entries_read {
            Some(read) if !log.has_gap_from(id) => Some(read.wrapping_add(1)),
            _ => log.added_up_to(id),
        };
        self.last_id = id;
    }

    /// How many entries the group has yet to read, where that can be told without counting.
    pub fn lag(&self, log: &StreamLog) -> Option<i64> {
        let counted = self.entries_read.filter(|_| log.entries_added > 0 && !log.has_gap_from(self.last_id));
        Some(log.entries_added.wrapping_sub(counted.or_else(|| log.added_up_to(self.last_id))?) as i64)
    }

    pub(super) fn memory_usage(&self) -> usize {
        let consumers = sampled_usage(&self.consumers, |name, consumer| name.len() + consumer.pending.memory_usage());
        self.pending.memory_usage() + consumers
    }
}
