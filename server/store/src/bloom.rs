//! Bloom filters that grow: when one layer holds its capacity, a bigger one with half the error rate is added.
//!
//! The rates form a series that sums to less than the one asked for, however many layers there come to be. Bits are
//! kept in pages that are copied on write, and allocated when the first of their bits is set.

use std::f64::consts::LN_2;
use std::sync::Arc;

use crate::defrag::{Defrag, Pass};
use crate::hashing::murmur64;
use crate::shared::Shared;

pub const BLOOM_PAGE_BYTES: usize = 16 * 1024;
const MAX_LAYER_BYTES: usize = 1 << 32;

/// Filters aim at this share of the rate asked for, so that chance does not carry a measured rate above it.
const RATE_MARGIN: f64 = 0.8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BloomOptions {
    pub error_rate: f64,
    pub capacity: u64,
    /// How many times bigger each layer is than the one before; 0 for a filter that does not grow.
    pub expansion: u64,
}

impl Default for BloomOptions {
    fn default() -> Self {
        BloomOptions { error_rate: 0.01, capacity: 100, expansion: 2 }
    }
}

/// The filter holds its capacity, and may not or cannot grow.
#[derive(Debug, PartialEq, Eq)]
pub struct Full;

#[derive(Clone)]
pub struct BloomLayer {
    pub capacity: u64,
    pub items: u64,
    /// How many bits each item sets.
    pub probes: u32,
    pub bytes: usize,
    /// `None` is all zeros. Only the last may be short.
    pub pages: Vec<Option<Arc<[u8]>>>,
}

impl BloomLayer {
    fn new(capacity: u64, error_rate: f64) -> Option<Self> {
        let probes = (-error_rate.log2()).ceil();
        // With a whole number of probes this gives a rate of at most 2^-probes, at which half of the bits are set.
        let bytes = (capacity as f64 * probes / LN_2 / 64.0).ceil() * 8.0;
        (error_rate.is_normal() && capacity > 0 && bytes <= MAX_LAYER_BYTES as f64).then(|| {
            let pages = vec![None; (bytes as usize).div_ceil(BLOOM_PAGE_BYTES)];
            BloomLayer { capacity, items: 0, probes: probes as u32, bytes: bytes as usize, pages }
        })
    }

    fn page_bytes(&self, index: usize) -> usize {
        (self.bytes - index * BLOOM_PAGE_BYTES).min(BLOOM_PAGE_BYTES)
    }

    fn is_sound(&self) -> bool {
        (1..=MAX_LAYER_BYTES).contains(&self.bytes)
            && (1..=1024).contains(&self.probes)
            && (1..=self.bytes as u64 * 8).contains(&self.capacity)
            && self.items <= self.capacity
            && self.pages.len() == self.bytes.div_ceil(BLOOM_PAGE_BYTES)
            && self
                .pages
                .iter()
                .enumerate()
                .all(|(at, page)| page.as_ref().is_none_or(|p| p.len() == self.page_bytes(at)))
    }

    /// The page, byte and mask of each of an item's bits: successive outputs of SplitMix64, seeded with its hash.
    /// Stored filters depend on this, so it must never change.
    fn places(&self, hash: u64) -> impl Iterator<Item = (usize, usize, u8)> + use<> {
        let bits = self.bytes as u128 * 8;
        (1..=u64::from(self.probes)).map(move |probe| {
            let mut mixed = hash.wrapping_add(probe.wrapping_mul(0x9e37_79b9_7f4a_7c15));
            mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            let bit = ((u128::from(mixed ^ mixed >> 31) * bits) >> 64) as usize;
            (bit / 8 / BLOOM_PAGE_BYTES, bit / 8 % BLOOM_PAGE_BYTES, 1 << (bit % 8))
        })
    }

    fn contains(&self, hash: u64) -> bool {
        self.places(hash).all(|(page, byte, mask)| self.pages[page].as_ref().is_some_and(|page| page[byte] & mask != 0))
    }

    fn insert(&mut self, hash: u64) {
        for (index, byte, mask) in self.places(hash) {
            let bytes = self.page_bytes(index);
            Arc::make_mut(self.pages[index].get_or_insert_with(|| vec![0; bytes].into()))[byte] |= mask;
        }
        self.items += 1;
    }
}

#[derive(Clone)]
pub struct Bloom(Shared<Layers>);

#[derive(Clone)]
struct Layers {
    options: BloomOptions,
    /// Never empty. Items go into the last.
    layers: Vec<BloomLayer>,
}

impl Default for Bloom {
    fn default() -> Self {
        Bloom::new(BloomOptions::default()).expect("the default filter is small")
    }
}

impl BloomOptions {
    fn layer_rate(&self, index: usize) -> f64 {
        self.error_rate * RATE_MARGIN * if self.expansion == 0 { 1.0 } else { 0.5f64.powi(index as i32 + 1) }
    }

    fn has_sound_rate(&self) -> bool {
        self.error_rate > 0.0 && self.error_rate < 1.0
    }
}

impl Bloom {
    /// `None` if the options are out of range, or would need a layer of more than 4 GB.
    pub fn new(options: BloomOptions) -> Option<Bloom> {
        let first = options.has_sound_rate().then(|| BloomLayer::new(options.capacity, options.layer_rate(0)))??;
        Bloom::from_layers(options, vec![first])
    }

    /// `None` if the parts do not make a filter.
    pub fn from_layers(options: BloomOptions, layers: Vec<BloomLayer>) -> Option<Bloom> {
        let is_sound = options.has_sound_rate() && !layers.is_empty() && layers.iter().all(BloomLayer::is_sound);
        is_sound.then(|| Bloom(Shared::new(Layers { options, layers })))
    }

    pub fn options(&self) -> BloomOptions {
        self.0.options
    }

    pub fn layers(&self) -> &[BloomLayer] {
        &self.0.layers
    }

    /// The number of items that were found to be new.
    pub fn len(&self) -> usize {
        self.layers().iter().map(|layer| layer.items as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        "raw"
    }

    pub fn memory_usage(&self) -> usize {
        let layer_usage = |layer: &BloomLayer| {
            let touched = (layer.items as usize * layer.probes as usize).saturating_mul(BLOOM_PAGE_BYTES);
            size_of::<BloomLayer>() + size_of_val(&layer.pages[..]) + touched.min(layer.bytes)
        };
        size_of::<Layers>() + self.layers().iter().map(layer_usage).sum::<usize>()
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        self.has_hash(murmur64(item))
    }

    fn has_hash(&self, hash: u64) -> bool {
        self.layers().iter().rev().any(|layer| layer.contains(hash))
    }

    /// Returns whether the item is certainly new.
    pub fn insert(&mut self, item: &[u8]) -> Result<bool, Full> {
        let hash = murmur64(item);
        if self.has_hash(hash) {
            return Ok(false);
        }
        let Layers { options, layers } = Shared::make_mut(&mut self.0);
        if let Some(full) = layers.last().filter(|last| last.items == last.capacity) {
            let capacity = full.capacity.saturating_mul(options.expansion);
            layers.push(BloomLayer::new(capacity, options.layer_rate(layers.len())).ok_or(Full)?);
        }
        layers.last_mut().ok_or(Full)?.insert(hash);
        Ok(true)
    }
}

impl Defrag for Bloom {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.defrag(pass);
    }
}

impl Defrag for Layers {
    fn defrag(&mut self, pass: &mut Pass) {
        self.layers.defrag(pass);
    }
}

impl Defrag for BloomLayer {
    fn defrag(&mut self, pass: &mut Pass) {
        self.pages.defrag(pass);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn misses_nothing_and_errs_less_often_than_asked_as_it_grows() {
        const ITEMS: u32 = 20_000;
        for (error_rate, capacity, expansion) in [(0.01, 100, 2), (0.1, 1, 4), (0.001, 5000, 1), (0.02, 20_000, 0)] {
            let mut filter = Bloom::new(BloomOptions { error_rate, capacity, expansion }).unwrap();
            (0..ITEMS).for_each(|item| _ = filter.insert(&item.to_le_bytes()).unwrap());
            assert!((0..ITEMS).all(|item| filter.contains(&item.to_le_bytes())));
            let wrong = (ITEMS..ITEMS + 50_000).filter(|item| filter.contains(&item.to_le_bytes())).count();
            println!("asked {error_rate}, measured {}", wrong as f64 / 50_000.0);
            assert!(wrong as f64 / 50_000.0 <= error_rate, "{wrong} wrong at {error_rate}");
        }
    }

    #[test]
    fn a_clone_stays_as_it_was() {
        let mut filter = Bloom::default();
        filter.insert(b"early").unwrap();
        let clone = filter.clone();
        assert_eq!((filter.insert(b"late"), filter.insert(b"late")), (Ok(true), Ok(false)));
        assert!(clone.contains(b"early") && !clone.contains(b"late") && clone.len() == 1);
    }

    #[test]
    fn a_filter_that_may_not_grow_fills_up() {
        let mut filter = Bloom::new(BloomOptions { capacity: 2, expansion: 0, ..Default::default() }).unwrap();
        assert_eq!(
            [b"a", b"b", b"c", b"a"].map(|item| filter.insert(item)),
            [Ok(true), Ok(true), Err(Full), Ok(false)]
        );
        assert!(Bloom::new(BloomOptions { capacity: u64::MAX, ..Default::default() }).is_none());
    }
}
