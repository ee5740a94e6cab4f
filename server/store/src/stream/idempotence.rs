//! The ids that producers gave their latest entries, by which an entry that is sent twice is added once.

use super::{Name, StreamId, sampled_usage};
use crate::defrag::{Defrag, Pass};
use crate::{OrderedMap, UnixMs};

/// For how long an id is remembered, and how many of each producer are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub seconds: u64,
    pub ids: usize,
}

impl Window {
    pub const DEFAULT: Window = Window { seconds: 100, ids: 100 };
    pub const MAX: Window = Window { seconds: 86_400, ids: 10_000 };

    /// An id is as old as its entry's own id says.
    fn covers(self, entry: StreamId, now: UnixMs) -> bool {
        entry.ms.saturating_add(self.seconds * 1000) > now.max(0) as u64
    }
}

#[derive(Clone)]
pub struct Idempotence {
    window: Window,
    producers: OrderedMap<Name, Producer>,
    pub added: u64,
    pub duplicates: u64,
}

#[derive(Clone, Default)]
struct Producer {
    entries: OrderedMap<Name, StreamId>,
    by_age: OrderedMap<(StreamId, Name), ()>,
}

impl Producer {
    fn forget_oldest_while(&mut self, is_surplus: impl Fn(usize, StreamId) -> bool) {
        loop {
            let oldest = self.by_age.iter().next().map(|(oldest, ())| oldest.clone());
            let Some(oldest) = oldest.filter(|(entry, _)| is_surplus(self.by_age.len(), *entry)) else { return };
            self.by_age.remove(&oldest);
            self.entries.remove(&oldest.1);
        }
    }
}

impl Idempotence {
    pub fn new(window: Window) -> Self {
        Idempotence { window, producers: OrderedMap::default(), added: 0, duplicates: 0 }
    }

    pub fn window(&self) -> Window {
        self.window
    }

    /// As in Redis, all ids are forgotten.
    pub fn set_window(&mut self, window: Window) {
        (self.window, self.producers) = (window, OrderedMap::default());
    }

    /// The entry that a producer has added under this id, within the window.
    pub fn find(&self, producer: &[u8], id: &[u8], now: UnixMs) -> Option<StreamId> {
        self.producers.get(producer)?.entries.get(id).copied().filter(|&entry| self.window.covers(entry, now))
    }

    pub fn record(&mut self, producer: &[u8], id: &[u8], entry: StreamId) {
        if self.producers.get(producer).is_none() {
            self.producers.insert(producer.into(), Producer::default());
        }
        let (Some(producer), id) = (self.producers.get_mut(producer), Name::from(id)) else { return };
        if let Some(earlier) = producer.entries.insert(id.clone(), entry) {
            producer.by_age.remove(&(earlier, id.clone()));
        }
        producer.by_age.insert((entry, id), ());
        producer.forget_oldest_while(|count, _| count > self.window.ids);
    }

    /// Frees what a few producers hold beyond the window. With a call for each id that is recorded, those that have
    /// gone quiet are dropped faster than new ones come.
    pub fn forget_some_expired(&mut self, now: UnixMs) {
        for _ in 0..self.producers.len().min(3) {
            let rank = fastrand::usize(..self.producers.len().max(1));
            let Some(name) = self.producers.ranked(rank..rank + 1).next().map(|(name, _)| name.clone()) else { return };
            let Some(producer) = self.producers.get_mut(&name) else { return };
            producer.forget_oldest_while(|_, entry| !self.window.covers(entry, now));
            if producer.entries.is_empty() {
                self.producers.remove(&name);
            }
        }
    }

    /// Each producer with its ids, the oldest first.
    pub fn producers(
        &self,
    ) -> impl ExactSizeIterator<Item = (&Name, impl ExactSizeIterator<Item = &(StreamId, Name)>)> {
        self.producers.iter().map(|(name, producer)| (name, producer.by_age.iter().map(|(id, ())| id)))
    }

    /// How many producers have ids within the window, and how many ids those are.
    pub fn counts(&self, now: UnixMs) -> (usize, usize) {
        let expired = |producer: &Producer| producer.by_age.count_while(|(entry, _)| !self.window.covers(*entry, now));
        let live = self.producers.iter().map(|(_, producer)| producer.by_age.len() - expired(producer));
        live.fold((0, 0), |(producers, ids), live| (producers + usize::from(live > 0), ids + live))
    }

    pub(super) fn memory_usage(&self) -> usize {
        let of_producer = |it: &Producer| sampled_usage(&it.entries, |id, _| id.len()) + it.by_age.memory_usage();
        size_of::<Self>() + sampled_usage(&self.producers, |name, producer| name.len() + of_producer(producer))
    }
}

impl Defrag for Idempotence {
    fn defrag(&mut self, pass: &mut Pass) {
        self.producers.defrag(pass);
    }
}

impl Defrag for Producer {
    fn defrag(&mut self, pass: &mut Pass) {
        pass.parts(&mut [&mut self.entries, &mut self.by_age]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_forgotten_by_count_and_by_age() {
        let (mut ids, entry) = (Idempotence::new(Window { seconds: 1, ids: 2 }), |ms| StreamId { ms, sequence: 0 });
        [(b"a", 100), (b"b", 200), (b"c", 300)].into_iter().for_each(|(id, ms)| ids.record(b"p", id, entry(ms)));
        assert_eq!([b"a", b"b", b"c"].map(|id| ids.find(b"p", id, 500)), [None, Some(entry(200)), Some(entry(300))]);
        assert_eq!((ids.find(b"p", b"b", 1200), ids.find(b"q", b"c", 500), ids.counts(1200)), (None, None, (1, 1)));
        for ms in 2000..20_000 {
            ids.record(ms.to_string().as_bytes(), b"once", entry(ms));
            ids.forget_some_expired(ms as UnixMs);
        }
        assert!((1000..2000).contains(&ids.producers().len()), "{}", ids.producers().len());
    }
}
