//! A consumer group: how far it has read, and which consumer holds each entry that is not yet acknowledged.

use std::ops::RangeInclusive;

use super::{StreamId, StreamLog, sampled_usage};
use crate::defrag::{Defrag, Pass};
use crate::{OrderedMap, UnixMs};

/// Of a group or a consumer.
pub type Name = std::sync::Arc<[u8]>;

#[derive(Clone)]
pub struct Delivery {
    /// `None` for an entry that has been released. Its time is 0.
    pub consumer: Option<Name>,
    pub time: UnixMs,
    pub count: u64,
    /// Orders the deliveries of one millisecond.
    number: u64,
}

impl Delivery {
    fn age(&self) -> (UnixMs, u64) {
        (self.time, self.number)
    }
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

/// An id is in a consumer's pending list if and only if it is in the group's, with a delivery that names the consumer.
#[derive(Clone, Default)]
pub struct ConsumerGroup {
    pub last_id: StreamId,
    /// How many entries had been added when the one at `last_id` was, if that is known.
    pub entries_read: Option<u64>,
    pending: OrderedMap<StreamId, Delivery>,
    consumers: OrderedMap<Name, Consumer>,
    released_len: usize,
    last_number: u64,
    /// The pending entries again. Only a group that is read with CLAIM pays for this.
    by_age: Option<OrderedMap<(UnixMs, u64), StreamId>>,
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
        consumer.pending.iter().for_each(|(id, ())| _ = self.acknowledge(*id));
        Some(consumer.pending.len())
    }

    /// Makes an entry pending for a consumer that has been seen, taking it from any other.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], time: UnixMs, count: u64) {
        let Some(holder) = self.consumers.get_mut(consumer) else { return };
        holder.pending.insert(id, ());
        let consumer = Some(holder.name.clone());
        self.enter(id, consumer, time, count);
    }

    /// Makes an entry pending for no consumer.
    pub fn release(&mut self, id: StreamId, count: u64) {
        self.released_len += 1;
        self.enter(id, None, 0, count);
    }

    fn enter(&mut self, id: StreamId, consumer: Option<Name>, time: UnixMs, count: u64) {
        self.last_number += 1;
        let delivery = Delivery { consumer: consumer.clone(), time, count, number: self.last_number };
        if let Some(by_age) = &mut self.by_age {
            by_age.insert(delivery.age(), id);
        }
        if let Some(earlier) = self.pending.insert(id, delivery) {
            self.forget(id, &earlier, earlier.consumer == consumer);
        }
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).map(|delivery| self.forget(id, &delivery, false)).is_some()
    }

    fn forget(&mut self, id: StreamId, delivery: &Delivery, consumer_keeps_it: bool) {
        self.by_age.as_mut().map(|by_age| by_age.remove(&delivery.age()));
        match &delivery.consumer {
            None => self.released_len -= 1,
            Some(_) if consumer_keeps_it => {}
            Some(name) => _ = self.consumers.get_mut(name).map(|consumer| consumer.pending.remove(&id)),
        }
    }

    pub fn released_len(&self) -> usize {
        self.released_len
    }

    /// The entries that are pending for no consumer, in the order of their release.
    pub fn released(&self) -> Vec<(StreamId, &Delivery)> {
        let released = self.pending.iter().filter(|(_, delivery)| delivery.consumer.is_none());
        let mut released = Vec::from_iter(released.take(self.released_len).map(|(id, delivery)| (*id, delivery)));
        released.sort_unstable_by_key(|(_, delivery)| delivery.number);
        released
    }

    /// The pending entries by the time of their delivery and their order within it.
    pub fn by_age(&mut self) -> &OrderedMap<(UnixMs, u64), StreamId> {
        self.by_age.get_or_insert_with(|| {
            let mut by_age = OrderedMap::default();
            self.pending.iter().for_each(|(id, delivery)| _ = by_age.insert(delivery.age(), *id));
            by_age
        })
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
        self.pending.memory_usage() + self.by_age.as_ref().map_or(0, OrderedMap::memory_usage) + consumers
    }
}

impl Defrag for ConsumerGroup {
    fn defrag(&mut self, pass: &mut Pass) {
        pass.parts(&mut [&mut self.pending, &mut self.consumers, &mut self.by_age]);
    }
}

impl Defrag for Consumer {
    fn defrag(&mut self, pass: &mut Pass) {
        self.pending.defrag(pass);
    }
}

impl Defrag for Delivery {
    fn defrag(&mut self, _: &mut Pass) {}
}
