//! The process's allocator, which counts what it hands out so that `maxmemory` rests on real sizes.
//!
//! Threads that make keys and values allocate from the store's [`Slabs`], up to 512 KB. All else comes from mimalloc.
use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::marker::PhantomData;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicIsize, AtomicU64, Ordering};

use kiloslot_host::{fs, process};
use kiloslot_store::slabs::{Claims, Class, Occupancy, Slabs};
use libmimalloc_sys::{
    mi_free, mi_malloc, mi_malloc_aligned, mi_realloc, mi_realloc_aligned, mi_zalloc, mi_zalloc_aligned,
};

/// A thread adds to the shared count only when it is this far off, so that most allocations touch no shared memory.
const REPORT_STEP_BYTES: isize = 8 * 1024;

static USED_BYTES: AtomicIsize = AtomicIsize::new(0);
/// Only a server has them.
static SLABS: OnceLock<Slabs> = OnceLock::new();
static RECENT_RESIDENT_BYTES: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static UNREPORTED_BYTES: Cell<isize> = const { Cell::new(0) };
    /// The step, once this thread is sure to make a last report, and until it has.
    static LEEWAY_BYTES: Cell<isize> = const { Cell::new(0) };
    static LAST_REPORT: LastReport = const { LastReport };
    /// Set while this thread allocates from the slabs.
    static OWN_SLABS: Cell<Option<&'static Slabs>> = const { Cell::new(None) };
    static CLAIMS: Claims = const { Claims::new() };
}

/// Each snapshot and each sync has a thread of its own. What they left unreported would add up over the months.
struct LastReport;

impl Drop for LastReport {
    fn drop(&mut self) {
        report(UNREPORTED_BYTES.get());
    }
}

pub struct Allocator;

/// The bytes in use: exact for the calling thread's own doings, and within 8 KB for each other thread's.
#[inline]
pub fn used_bytes() -> usize {
    process::memory_in_use(|| (USED_BYTES.load(Ordering::Relaxed) + UNREPORTED_BYTES.get()).max(0) as usize)
}

/// Sets the allocator up for a server on this thread, whose resident memory should follow its data closely. Returns
/// false if the system refuses addresses for the slabs, which leaves all to mimalloc.
///
/// # Safety
/// The process has no other thread: mimalloc reads its options with no lock.
pub unsafe fn tune() -> bool {
    // `mi_option_purge_delay`, which the bindings do not name. Its default is a second.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    const PURGE_DELAY_MS: std::ffi::c_long = 20;
    // SAFETY: both calls take plain numbers, and nobody else is allocating.
    unsafe {
        libmimalloc_sys::mi_option_set(PURGE_DELAY, PURGE_DELAY_MS);
        // A transparent huge page is resident as a whole, and the fault that makes one may wait for the kernel to
        // compact memory, which would stall every client.
        libc::prctl(libc::PR_SET_THP_DISABLE, 1usize, 0usize, 0usize, 0usize);
    }
    let has_slabs = Slabs::reserve(system_bytes()).is_some_and(|slabs| SLABS.set(slabs).is_ok());
    OWN_SLABS.set(SLABS.get());
    has_slabs
}

/// While it lives, its thread allocates from the slabs.
pub struct SlabUse {
    did_before: bool,
    not_send: PhantomData<*const ()>,
}

pub fn use_slabs() -> SlabUse {
    SlabUse { did_before: OWN_SLABS.replace(SLABS.get()).is_some(), not_send: PhantomData }
}

impl Drop for SlabUse {
    fn drop(&mut self) {
        if !self.did_before {
            OWN_SLABS.set(None);
            give_up_pages(true);
        }
    }
}

/// Gives up the pages that this thread allocates from: all, or those with nothing in use.
pub fn give_up_pages(all: bool) {
    // SAFETY: the process has no other slabs.
    SLABS.get().inspect(|slabs| CLAIMS.with(|claims| unsafe { slabs.give_up(claims, all) }));
}

pub fn occupancy() -> Occupancy {
    SLABS.get().map(Slabs::occupancy).unwrap_or_default()
}

/// Whether moving the allocation at this address would help to give a page back.
pub fn is_misplaced(address: *const u8) -> bool {
    SLABS.get().is_some_and(|slabs| slabs.is_in_sparse_page(address))
}

/// The machine's memory.
pub fn system_bytes() -> usize {
    // SAFETY: it has no preconditions.
    unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES) * libc::sysconf(libc::_SC_PAGESIZE)) as usize }
}

/// Gives back the pages that have been free for a while. Otherwise that waits for some thread's next allocations.
pub fn purge_idle() {
    SLABS.get().inspect(|slabs| slabs.purge());
    process::release_memory(false);
    if SLABS.get().is_some() {
        RECENT_RESIDENT_BYTES.store(resident_bytes() as u64, Ordering::Relaxed);
    }
}

/// [`resident_bytes`] as of the last [`purge_idle`], with no system call.
pub fn recent_resident_bytes() -> Option<u64> {
    Some(RECENT_RESIDENT_BYTES.load(Ordering::Relaxed)).filter(|&bytes| bytes > 0)
}

/// Gives freed pages back to the system.
pub fn purge() {
    give_up_pages(false);
    SLABS.get().inspect(|slabs| slabs.purge());
    process::release_memory(true);
}

/// What the system has in memory for this process.
pub fn resident_bytes() -> usize {
    let statm = String::from_utf8(fs::read("/proc/self/statm").unwrap_or_default()).unwrap_or_default();
    let pages: usize = statm.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or(0);
    // SAFETY: it has no preconditions.
    pages * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize
}

/// The size of the block that holds so many bytes of a key or a value.
pub fn block_bytes(requested: usize) -> usize {
    let class = Layout::array::<u8>(requested).ok().and_then(Class::of);
    class.map_or_else(|| mimalloc_bytes(requested), Class::block_bytes)
}

/// mimalloc has four sizes for each power of two, at least 16 bytes apart, and whole pages for big blocks.
#[inline]
fn mimalloc_bytes(requested: usize) -> usize {
    let step = (requested.next_power_of_two() / 8).clamp(16, 64 * 1024);
    if requested <= 8 { 8 } else { (requested + step - 1) & !(step - 1) }
}

#[inline]
fn count(change: isize) {
    let unreported = UNREPORTED_BYTES.get() + change;
    if unreported.abs() < LEEWAY_BYTES.get() { UNREPORTED_BYTES.set(unreported) } else { report(unreported) }
}

#[cold]
fn report(unreported: isize) {
    USED_BYTES.fetch_add(unreported, Ordering::Relaxed);
    UNREPORTED_BYTES.set(0);
    LEEWAY_BYTES.set(LAST_REPORT.try_with(|_| REPORT_STEP_BYTES).unwrap_or(0));
}

/// mimalloc's aligned calls pad every size that is not a power of two, which would put a 48-byte entry in a 64-byte
/// block. Its plain blocks are aligned to 16 bytes, and in practice to a cache line where their size allows, so the plain
/// call goes first.
///
/// # Safety
/// `plain` and `aligned` are a pair of mimalloc's calls that allocate.
#[inline]
unsafe fn allocate(
    layout: Layout,
    plain: unsafe extern "C" fn(usize) -> *mut c_void,
    aligned: unsafe extern "C" fn(usize, usize) -> *mut c_void,
) -> *mut u8 {
    // SAFETY: the calls take any size and any power of two, and a block that is freed here was never handed out.
    unsafe {
        let mut block = plain(layout.size());
        if block.addr() & (layout.align() - 1) != 0 {
            mi_free(block);
            block = aligned(layout.size(), layout.align());
        }
        counted(block.cast(), 0, layout.size())
    }
}

#[inline(always)]
fn allocate_in_slabs(layout: Layout) -> Option<*mut u8> {
    let (slabs, class) = (OWN_SLABS.get()?, Class::of(layout)?);
    // SAFETY: the process has no other slabs.
    CLAIMS.with(|claims| unsafe { slabs.allocate(claims, class) }).inspect(|_| count(class.block_bytes() as isize))
}

/// Where a block came from, unless that is mimalloc.
#[inline(always)]
fn slabs_of(block: *mut u8, layout: Layout) -> Option<(&'static Slabs, Class)> {
    Some((SLABS.get().filter(|slabs| slabs.holds(block))?, Class::of(layout)?))
}

// SAFETY: every block has the layout's size and alignment, and goes back to where it came from. Neither counting nor the
// slabs allocate or panic.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: these are such a pair.
        allocate_in_slabs(layout).unwrap_or_else(|| unsafe { allocate(layout, mi_malloc, mi_malloc_aligned) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a block has the layout's size, and these are such a pair.
        unsafe {
            let zeroed = allocate_in_slabs(layout).inspect(|block| block.write_bytes(0, layout.size()));
            zeroed.unwrap_or_else(|| allocate(layout, mi_zalloc, mi_zalloc_aligned))
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the contract, by which this layout is valid. Both blocks hold what is copied.
        unsafe {
            let new_layout = Layout::from_size_align_unchecked(new_size, layout.align());
            let (class, new_class) = (slabs_of(block, layout).map(|(_, class)| class), Class::of(new_layout));
            if class.is_some() && class == new_class {
                return block;
            } else if class.is_some() || OWN_SLABS.get().and(new_class).is_some() {
                let moved = self.alloc(new_layout);
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
                    self.dealloc(block, layout);
                }
                return moved;
            }
        }
        // SAFETY: the caller keeps the contract, and any block is aligned to a word.
        let block = unsafe {
            match layout.align() {
                ..=8 => mi_realloc(block.cast(), new_size),
                align => mi_realloc_aligned(block.cast(), new_size, align),
            }
        };
        counted(block.cast(), mimalloc_bytes(layout.size()), new_size)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if let Some((slabs, class)) = slabs_of(block, layout) {
            count(-(class.block_bytes() as isize));
            // SAFETY: the caller keeps the contract, and the process has no other slabs.
            return CLAIMS.with(|claims| unsafe { slabs.free(claims, block, class) });
        }
        count(-(mimalloc_bytes(layout.size()) as isize));
        // SAFETY: the caller keeps the contract.
        unsafe { mi_free(block.cast()) }
    }
}

#[inline]
fn counted(block: *mut u8, freed_bytes: usize, requested: usize) -> *mut u8 {
    if !block.is_null() {
        count(mimalloc_bytes(requested) as isize - freed_bytes as isize);
    }
    block
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_are_aligned_and_no_bigger_than_they_are_counted() {
        for (size, align) in [(48, 8), (384, 4), (48, 16), (448, 64), (960, 64), (8192, 8192)] {
            let layout = Layout::from_size_align(size, align).unwrap();
            // SAFETY: the layout is not empty, and the block is freed once, with that layout.
            unsafe {
                let block = Allocator.alloc(layout);
                assert!(block.addr().is_multiple_of(align));
                assert!(
                    align > 64 || libmimalloc_sys::mi_usable_size(block.cast()) == mimalloc_bytes(size),
                    "{layout:?}"
                );
                Allocator.dealloc(block, layout);
            }
        }
    }

    #[test]
    fn a_thread_that_ends_leaves_nothing_uncounted() {
        let (threads, before) = (200, used_bytes());
        for _ in 0..threads {
            let two_blocks = || (0..2).for_each(|_| count(2048));
            std::thread::spawn(two_blocks).join().unwrap();
        }
        // Other tests allocate meanwhile.
        assert!(used_bytes().abs_diff(before + threads * 4096) < 100_000, "{before}, then {}", used_bytes());
    }

    #[test]
    fn block_sizes_are_mimallocs() {
        for requested in (1..5_000).chain([10_000, 33_000]) {
            // SAFETY: it has no preconditions.
            let good_size = unsafe { libmimalloc_sys::mi_good_size(requested) };
            assert_eq!(super::mimalloc_bytes(requested), good_size, "{requested}");
        }
    }
}
