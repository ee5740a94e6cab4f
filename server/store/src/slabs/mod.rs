//! Memory for keys and values: pages of equal blocks, with a bitmap for each page.
//!
//! A general allocator lacks two things that a store needs. Its sizes are too far apart: a 40-byte key gets 48, and a
//! 1,048-byte one 1,280. And it does not say which blocks keep a nearly empty page in memory, which are the ones that
//! [`defrag`](crate::defrag) should move.
//!
//! A thread claims up to 64 blocks at once, a word of a bitmap, and hands them out with no atomic operation. Any thread
//! frees a block by setting its bit. The lock is taken only when a page changes its [state](pages). No block is ever read
//! or written here, so a stray write to a freed one cannot mislead the allocator.

mod class;
mod mapping;
mod pages;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use self::class::Class;
use self::class::{CLASSES, PAGE_BYTES, SMALL_PAGE_BYTES, TIERS};
use self::mapping::Mapping;
use self::pages::{Page, Pages};

pub struct Slabs {
    blocks: Mapping,
    /// A [`Page`] for each [`SMALL_PAGE_BYTES`] of `blocks`.
    table: Mapping,
    tier_bytes: usize,
    pages: Mutex<Pages>,
}

/// The blocks of one class that a thread has claimed.
struct Claim {
    /// The offset of the block that the lowest bit stands for, or [`NOTHING`].
    first: Cell<usize>,
    bits: Cell<u64>,
}

const NOTHING: usize = usize::MAX;

/// One thread's claims on one [`Slabs`].
pub struct Claims([Claim; CLASSES]);

impl Claims {
    #[expect(clippy::new_without_default, reason = "it is made in a constant")]
    pub const fn new() -> Self {
        Claims([const { Claim { first: Cell::new(NOTHING), bits: Cell::new(0) } }; CLASSES])
    }
}

/// How much room the pages have, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Occupancy {
    /// In all pages that hold any block.
    pub held: usize,
    /// An estimate of what is free in sparse pages, which moving their blocks would give back.
    pub spare: usize,
}

/// The number of the page that holds an offset.
#[inline(always)]
fn page_at(offset: usize, class: Class) -> usize {
    (offset & !(class.shape().page_bytes as usize - 1)) / SMALL_PAGE_BYTES
}

impl Slabs {
    /// Reserves addresses for so many bytes in each tier of pages.
    pub fn reserve(bytes: usize) -> Option<Slabs> {
        let tier_bytes = bytes.next_multiple_of(PAGE_BYTES[TIERS - 1]);
        let page_count = TIERS * tier_bytes / SMALL_PAGE_BYTES;
        let (blocks, table) =
            (Mapping::new(page_count * SMALL_PAGE_BYTES)?, Mapping::new(page_count * size_of::<Page>())?);
        Some(Slabs { blocks, table, tier_bytes, pages: Mutex::new(Pages::new(page_count / TIERS)) })
    }

    #[inline(always)]
    fn table(&self) -> &[Page] {
        // SAFETY: the mapping is aligned and has room for so many. A page is all atomics, for which zeros are valid.
        unsafe { std::slice::from_raw_parts(self.table.at(0).cast(), TIERS * self.tier_bytes / SMALL_PAGE_BYTES) }
    }

    fn pages(&self) -> MutexGuard<'_, Pages> {
        self.pages.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline(always)]
    pub fn holds(&self, address: *const u8) -> bool {
        self.blocks.offset_of(address).is_some()
    }

    /// `None` when the reserved addresses have run out.
    ///
    /// # Safety
    /// The claims are used with no other `Slabs`.
    #[inline(always)]
    pub unsafe fn allocate(&self, claims: &Claims, class: Class) -> Option<*mut u8> {
        let claim = &claims.0[usize::from(class.0)];
        if claim.bits.get() == 0 {
            self.claim_more(claim, class)?;
        }
        let bits = claim.bits.get();
        claim.bits.set(bits & (bits - 1));
        Some(self.blocks.at(claim.first.get() + bits.trailing_zeros() as usize * class.block_bytes()))
    }

    #[inline(never)]
    fn claim_more(&self, claim: &Claim, class: Class) -> Option<()> {
        let table = self.table();
        let mut taken =
            Some(claim.first.replace(NOTHING)).filter(|&first| first != NOTHING).map(|at| page_at(at, class));
        loop {
            if let Some(number) = taken
                && let Some(word) = table[number].free.iter().position(|word| word.load(Relaxed) != 0)
            {
                let bits = table[number].free[word].swap(0, Acquire);
                table[number].used.fetch_add(bits.count_ones(), Relaxed);
                claim.first.set(number * SMALL_PAGE_BYTES + word * 64 * class.block_bytes());
                claim.bits.set(bits);
                return Some(());
            }
            let mut pages = self.pages();
            taken.inspect(|&number| pages.put_back(table, number));
            taken = Some(pages.take(table, class)?);
        }
    }

    /// # Safety
    /// The block came from [`allocate`](Self::allocate) with this class, on any thread, and is not used again. The claims
    /// are used with no other `Slabs`.
    #[inline(always)]
    pub unsafe fn free(&self, claims: &Claims, block: *mut u8, class: Class) {
        let (offset, shape) = (block.addr() - self.blocks.at(0).addr(), class.shape());
        let index = (((offset & (shape.page_bytes as usize - 1)) as u64 * u64::from(shape.reciprocal)) >> 32) as usize;
        let (claim, bit) = (&claims.0[usize::from(class.0)], 1 << (index % 64));
        if claim.first.get() == offset - index % 64 * class.block_bytes() {
            claim.bits.set(claim.bits.get() | bit);
        } else {
            self.free_in_page(page_at(offset, class), index / 64, bit, shape.sparse_at);
        }
    }

    #[inline(never)]
    fn free_in_page(&self, number: usize, word: usize, bit: u64, sparse_at: u16) {
        let page = &self.table()[number];
        page.free[word].fetch_or(bit, Release);
        let used = page.used.fetch_sub(1, AcqRel) - 1;
        if used == 0 || used == u32::from(sparse_at) {
            self.pages().review(self.table(), number);
        }
    }

    /// Gives up the pages that a thread allocates from: all of them, or those in which nothing is in use.
    ///
    /// # Safety
    /// The claims are used with no other `Slabs`.
    pub unsafe fn give_up(&self, claims: &Claims, all: bool) {
        for (class, claim) in (0..).map(Class).zip(&claims.0).filter(|(_, claim)| claim.first.get() != NOTHING) {
            let (number, bits) = (page_at(claim.first.get(), class), claim.bits.get());
            let page = &self.table()[number];
            if all || page.used.load(Relaxed) == bits.count_ones() {
                let word = (claim.first.replace(NOTHING) - number * SMALL_PAGE_BYTES) / class.block_bytes() / 64;
                page.free[word].fetch_or(claim.bits.take(), Release);
                page.used.fetch_sub(bits.count_ones(), AcqRel);
                self.pages().put_back(self.table(), number);
            }
        }
    }

    /// Whether the address lies in a page that had better be emptied.
    #[inline]
    pub fn is_in_sparse_page(&self, address: *const u8) -> bool {
        self.blocks.offset_of(address).is_some_and(|offset| {
            let tier = usize::from(offset >= self.tier_bytes) + usize::from(offset >= 2 * self.tier_bytes);
            self.table()[(offset & !(PAGE_BYTES[tier] - 1)) / SMALL_PAGE_BYTES].is_sparse()
        })
    }

    pub fn occupancy(&self) -> Occupancy {
        let pages = self.pages();
        let (held, sparse, estimate) = (pages.held_bytes, pages.sparse_bytes, pages.spare_estimator());
        drop(pages);
        Occupancy { held, spare: if sparse == 0 { 0 } else { estimate(self.table()).min(sparse) } }
    }

    /// Gives the memory of vacant pages back to the system.
    pub fn purge(&self) {
        for (tier, bytes) in PAGE_BYTES.into_iter().enumerate() {
            for number in std::iter::from_fn(|| self.pages().take_resident(self.table(), tier)) {
                let start = number * SMALL_PAGE_BYTES;
                // SAFETY: the page has no block in use, and nobody can take it while it is in no list.
                unsafe { self.blocks.release(start..start + bytes) };
                self.pages().released(self.table(), tier, number);
            }
        }
    }
}
