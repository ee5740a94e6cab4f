//! A range of addresses that reads as zeros, and takes memory only where it is written to.

use std::ops::Range;
use std::ptr::NonNull;

pub(super) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: it only gives out addresses, and any thread may unmap them.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new(len: usize) -> Option<Mapping> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: the system chooses addresses that nothing else has.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), len, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) };
        NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED).map(|start| Mapping { start, len })
    }

    #[inline(always)]
    pub fn at(&self, offset: usize) -> *mut u8 {
        self.start.as_ptr().wrapping_add(offset)
    }

    #[inline(always)]
    pub fn offset_of(&self, address: *const u8) -> Option<usize> {
        Some(address.addr().wrapping_sub(self.start.addr().get())).filter(|&offset| offset < self.len)
    }

    /// Gives the memory behind these offsets back to the system.
    ///
    /// # Safety
    /// They lie within the mapping, and nothing there is in use.
    pub unsafe fn release(&self, offsets: Range<usize>) {
        // SAFETY: passed on to the caller.
        unsafe { libc::madvise(self.at(offsets.start).cast(), offsets.len(), libc::MADV_DONTNEED) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is what `new` mapped.
        unsafe { libc::munmap(self.at(0).cast(), self.len) };
    }
}
