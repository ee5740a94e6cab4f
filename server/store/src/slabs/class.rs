//! The sizes of blocks: steps of 8 bytes up to 256, then 16 steps to each doubling, and from 8 KB on 8 steps.

use std::alloc::Layout;

pub(super) const CLASSES: usize = 208;
pub(super) const SMALL_PAGE_BYTES: usize = 64 << 10;
/// Pages come in three tiers, for blocks up to 8 KB, 128 KB and 512 KB.
pub(super) const PAGE_BYTES: [usize; TIERS] = [SMALL_PAGE_BYTES, 512 << 10, 2 << 20];
pub(super) const TIERS: usize = 3;
/// Smaller blocks leave the rest of their page untouched, which costs only addresses.
pub(super) const MAX_PAGE_BLOCKS: usize = 2048;
const MAX_SMALL_BYTES: usize = 8 << 10;
const MAX_MEDIUM_BYTES: usize = 128 << 10;
/// A general allocator gives a bigger block pages of its own.
const MAX_BYTES: usize = 512 << 10;
/// What the system guarantees of a mapping's address.
const MAX_ALIGN: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Class(pub(super) u8);

#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub block_bytes: u32,
    pub page_bytes: u32,
    /// 2^32 / `block_bytes`, rounded up, to divide by multiplying.
    pub reciprocal: u32,
    pub blocks: u16,
    /// A page with no more blocks in use than this is worth allocating from, or emptying.
    pub sparse_at: u16,
}

static SHAPES: [Shape; CLASSES] = {
    let (mut shapes, mut index) = ([Shape::of(0); CLASSES], 0);
    while index < CLASSES {
        shapes[index] = Shape::of(index);
        index += 1;
    }
    shapes
};

const fn tier_of(block_bytes: usize) -> usize {
    (block_bytes > MAX_SMALL_BYTES) as usize + (block_bytes > MAX_MEDIUM_BYTES) as usize
}

impl Shape {
    const fn of(index: usize) -> Shape {
        let bytes = if index < 32 { (index + 1) * 8 } else { (index % 16 + 17) << (index / 16 + 2) };
        let page_bytes = PAGE_BYTES[tier_of(bytes)];
        let blocks = if page_bytes / bytes < MAX_PAGE_BLOCKS { page_bytes / bytes } else { MAX_PAGE_BLOCKS };
        Shape {
            block_bytes: bytes as u32,
            page_bytes: page_bytes as u32,
            reciprocal: (1u64 << 32).div_ceil(bytes as u64) as u32,
            blocks: blocks as u16,
            sparse_at: (blocks - blocks.div_ceil(16)) as u16,
        }
    }
}

impl Class {
    /// `None` for what is empty, too big or too strictly aligned.
    #[inline(always)]
    pub fn of(layout: Layout) -> Option<Class> {
        // Sizes and steps are multiples of powers of two, so rounding up to a step keeps the alignment.
        let last = layout.size().wrapping_sub(1) | (layout.align() - 1);
        if last >= MAX_BYTES || layout.align() > MAX_ALIGN {
            return None;
        }
        let shift = (last | 128).ilog2() as usize - 4;
        Some(Class((((last >> shift) + 16 * (shift - 3)) | usize::from(last >= MAX_SMALL_BYTES)) as u8))
    }

    #[inline(always)]
    pub fn block_bytes(self) -> usize {
        self.shape().block_bytes as usize
    }

    #[inline(always)]
    pub(super) fn shape(self) -> Shape {
        SHAPES[usize::from(self.0)]
    }

    pub(super) fn tier(self) -> usize {
        tier_of(self.block_bytes())
    }
}
