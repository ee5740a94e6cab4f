//! The process's allocator: mimalloc, counting what it hands out so that `maxmemory` rests on real sizes.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering};

use mimalloc::MiMalloc;

/// A thread adds to the shared count only when it is this far off, so that most allocations touch no shared memory.
const REPORT_STEP_BYTES: isize = 8 * 1024;

static USED_BYTES: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static UNREPORTED_BYTES: Cell<isize> = const { Cell::new(0) };
}

pub struct Allocator;

/// The bytes in use: exact for the calling thread's own doings, and within 8 KB for each other thread's.
#[inline]
pub fn used_bytes() -> usize {
    (USED_BYTES.load(Ordering::Relaxed) + UNREPORTED_BYTES.get()).max(0) as usize
}

/// Gives freed pages back to the system.
pub fn purge() {
    // SAFETY: it has no preconditions.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// What the system has in memory for this process.
pub fn resident_bytes() -> usize {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages: usize = statm.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or(0);
    // SAFETY: it has no preconditions.
    pages * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize
}

/// The size of the block that serves a request: mimalloc has four sizes for each power of two, at least 16 bytes apart,
/// and whole pages for big blocks.
#[inline]
pub fn block_bytes(requested: usize) -> usize {
    let step = (requested.next_power_of_two() / 8).clamp(16, 64 * 1024);
    if requested <= 8 { 8 } else { (requested + step - 1) & !(step - 1) }
}

#[inline]
fn count(change: isize) {
    let unreported = UNREPORTED_BYTES.get() + change;
    if unreported.abs() < REPORT_STEP_BYTES {
        UNREPORTED_BYTES.set(unreported);
    } else {
        USED_BYTES.fetch_add(unreported, Ordering::Relaxed);
        UNREPORTED_BYTES.set(0);
    }
}

// SAFETY: every call goes to mimalloc unchanged, and counting neither allocates nor panics.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the contract.
        counted(unsafe { MiMalloc.alloc(layout) }, 0, layout.size())
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the contract.
        counted(unsafe { MiMalloc.alloc_zeroed(layout) }, 0, layout.size())
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the contract.
        counted(unsafe { MiMalloc.realloc(block, layout, new_size) }, block_bytes(layout.size()), new_size)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(block_bytes(layout.size()) as isize));
        // SAFETY: the caller keeps the contract.
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}

#[inline]
fn counted(block: *mut u8, freed_bytes: usize, requested: usize) -> *mut u8 {
    if !block.is_null() {
        count(block_bytes(requested) as isize - freed_bytes as isize);
    }
    block
}

#[cfg(test)]
mod tests {
    #[test]
    fn block_sizes_are_mimallocs() {
        for requested in (1..5_000).chain([10_000, 33_000]) {
            // SAFETY: it has no preconditions.
            assert_eq!(
                super::block_bytes(requested),
                unsafe { libmimalloc_sys::mi_good_size(requested) },
                "{requested}"
            );
        }
    }
}
