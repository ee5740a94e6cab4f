//! Counts memory for the process that is running, so that `maxmemory` works as on a machine of its own.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;

use kiloslot_server::allocator::{Allocator, block_bytes};

thread_local!(static IN_USE: Cell<isize> = const { Cell::new(0) });

pub struct Counting;

// SAFETY: every call is passed on as it is, and counting neither allocates nor panics.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(0, layout.size());
        // SAFETY: the caller keeps the contract.
        unsafe { Allocator.alloc(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        count(layout.size(), new_size);
        // SAFETY: the caller keeps the contract.
        unsafe { Allocator.realloc(block, layout, new_size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(layout.size(), 0);
        // SAFETY: the caller keeps the contract.
        unsafe { Allocator.dealloc(block, layout) }
    }
}

#[inline]
fn count(old_size: usize, new_size: usize) {
    let bytes = |size| if size == 0 { 0 } else { block_bytes(size) as isize };
    IN_USE.set(IN_USE.get() + bytes(new_size) - bytes(old_size));
}

pub fn in_use() -> isize {
    IN_USE.get()
}

/// Runs `work` on an account that stands at `bytes`, and gives where it stands afterwards.
pub fn on_account<R>(bytes: isize, work: impl FnOnce() -> R) -> (R, isize) {
    let outer = IN_USE.replace(bytes);
    (work(), IN_USE.replace(outer))
}

pub fn uncounted<R>(work: impl FnOnce() -> R) -> R {
    on_account(0, work).0
}
