//! Which page holds which class of block, and which pages have room. This is bookkeeping by page number: nothing here
//! touches a page's memory, and nothing allocates.
//!
//! ```text
//! vacant ──▶ taken (a thread allocates from it) ──▶ full ──▶ sparse ──▶ vacant, once its last block is freed
//!              ▲                                               │
//!              └───────────────────────────────────────────────┘
//! ```

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use super::class::{CLASSES, Class, MAX_PAGE_BLOCKS, PAGE_BYTES, SMALL_PAGE_BYTES, TIERS};

const VACANT: u8 = 0;
const TAKEN: u8 = 1;
const FULL: u8 = 2;
const SPARSE: u8 = 3;
const NONE: u32 = u32::MAX;
const SAMPLED_PAGES: usize = 512;

/// All zeros is a vacant page. Apart from `used` and `free`, it changes only through [`Pages`].
#[repr(C, align(64))]
pub(super) struct Page {
    /// The blocks that `free` lacks. A bit is set before this falls, so at 0 nobody will touch either again.
    pub used: AtomicU32,
    state: AtomicU8,
    class: AtomicU8,
    previous: AtomicU32,
    next: AtomicU32,
    /// A bit for each block.
    pub free: [AtomicU64; MAX_PAGE_BLOCKS / 64],
}

impl Page {
    #[inline]
    pub fn is_sparse(&self) -> bool {
        self.state.load(Relaxed) == SPARSE
    }

    fn class(&self) -> Class {
        Class(self.class.load(Relaxed))
    }

    fn spare_bytes(&self) -> usize {
        let (shape, used) = (self.class().shape(), self.used.load(Relaxed));
        let spare = if self.is_sparse() { u32::from(shape.blocks).saturating_sub(used) } else { 0 };
        (spare * shape.block_bytes) as usize
    }
}

/// The first of some pages that are linked to each other.
#[derive(Clone, Copy)]
struct List(u32);

impl List {
    fn push(&mut self, table: &[Page], number: usize) {
        table[number].previous.store(NONE, Relaxed);
        table[number].next.store(self.0, Relaxed);
        table.get(self.0 as usize).inspect(|first| first.previous.store(number as u32, Relaxed));
        self.0 = number as u32;
    }

    fn remove(&mut self, table: &[Page], number: usize) {
        let (previous, next) = (table[number].previous.load(Relaxed), table[number].next.load(Relaxed));
        table.get(next as usize).inspect(|page| page.previous.store(previous, Relaxed));
        match table.get(previous as usize) {
            Some(page) => page.next.store(next, Relaxed),
            None => self.0 = next,
        }
    }

    fn pop(&mut self, table: &[Page]) -> Option<usize> {
        (self.0 != NONE).then_some(self.0 as usize).inspect(|&first| self.remove(table, first))
    }
}

/// The vacant pages of one size.
struct Pool {
    resident: List,
    released: List,
    /// The pages from `fresh` to `end` have never been used.
    first: usize,
    fresh: usize,
    end: usize,
    stride: usize,
}

impl Pool {
    fn pop(&mut self, table: &[Page]) -> Option<usize> {
        self.resident
            .pop(table)
            .or_else(|| self.released.pop(table))
            .or_else(|| (self.fresh < self.end).then_some(self.fresh).inspect(|_| self.fresh += self.stride))
    }
}

pub(super) struct Pages {
    sparse: [List; CLASSES],
    /// Each tier has an equal run of numbers. A bigger page has that of the first small one that it covers.
    pools: [Pool; TIERS],
    /// The room in all pages that are not vacant, and in the sparse ones, in use or not.
    pub held_bytes: usize,
    pub sparse_bytes: usize,
}

fn room(class: Class) -> usize {
    usize::from(class.shape().blocks) * class.block_bytes()
}

impl Pages {
    pub fn new(tier_numbers: usize) -> Pages {
        let (resident, released) = (List(NONE), List(NONE));
        let pools = std::array::from_fn(|tier| {
            let (first, stride) = (tier * tier_numbers, PAGE_BYTES[tier] / SMALL_PAGE_BYTES);
            Pool { resident, released, first, fresh: first, end: first + tier_numbers, stride }
        });
        Pages { sparse: [List(NONE); CLASSES], pools, held_bytes: 0, sparse_bytes: 0 }
    }

    /// A page with free blocks, which nobody else allocates from until it is [put back](Self::put_back).
    pub fn take(&mut self, table: &[Page], class: Class) -> Option<usize> {
        let number = if let Some(number) = self.sparse[usize::from(class.0)].pop(table) {
            self.sparse_bytes -= room(class);
            number
        } else {
            let number = self.pools[class.tier()].pop(table)?;
            table[number].class.store(class.0, Relaxed);
            for (index, word) in table[number].free.iter().enumerate() {
                let blocks = usize::from(class.shape().blocks).saturating_sub(index * 64).min(64);
                word.store(((1u128 << blocks) - 1) as u64, Relaxed);
            }
            self.held_bytes += room(class);
            number
        };
        table[number].state.store(TAKEN, Relaxed);
        Some(number)
    }

    pub fn put_back(&mut self, table: &[Page], number: usize) {
        table[number].state.store(FULL, Relaxed);
        self.review(table, number);
    }

    /// Files a page by its use now. That is right at any time, so it does not matter what has happened to the page since
    /// the caller saw a reason to ask.
    pub fn review(&mut self, table: &[Page], number: usize) {
        let page = &table[number];
        let (class, used) = (page.class(), page.used.load(Acquire));
        let sparse = &mut self.sparse[usize::from(class.0)];
        if page.state.load(Relaxed) == FULL && used <= u32::from(class.shape().sparse_at) {
            page.state.store(SPARSE, Relaxed);
            sparse.push(table, number);
            self.sparse_bytes += room(class);
        }
        if page.is_sparse() && used == 0 {
            page.state.store(VACANT, Relaxed);
            sparse.remove(table, number);
            self.pools[class.tier()].resident.push(table, number);
            self.sparse_bytes -= room(class);
            self.held_bytes -= room(class);
        }
    }

    /// A vacant page that is still in memory. It is in no list until it has been [released](Self::released).
    pub fn take_resident(&mut self, table: &[Page], tier: usize) -> Option<usize> {
        self.pools[tier].resident.pop(table)
    }

    pub fn released(&mut self, table: &[Page], tier: usize, number: usize) {
        self.pools[tier].released.push(table, number);
    }

    /// Estimates the free bytes in sparse pages, from evenly spaced ones. The estimate itself needs no lock.
    pub fn spare_estimator(&self) -> impl Fn(&[Page]) -> usize + use<> {
        let pools = self.pools.each_ref().map(|pool| (pool.first..pool.fresh, pool.stride));
        move |table| {
            let in_pool = |(numbers, stride): (std::ops::Range<usize>, usize)| {
                let one_in = (numbers.len() / stride / SAMPLED_PAGES) | 1;
                numbers.step_by(stride * one_in).map(|number| table[number].spare_bytes()).sum::<usize>() * one_in
            };
            pools.clone().into_iter().map(in_pool).sum()
        }
    }
}
