//! A run of bytes behind one thin, reference-counted pointer, copied on write.

use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, Ordering, fence};

use crate::defrag::{Defrag, Pass};

/// What a block's bytes own, if anything.
pub(crate) trait Contents: Sized {
    /// Takes a reference to all that the bytes own, on behalf of a block that has just been copied from another.
    fn retain(_: &Block<Self>) {}

    /// Gives up all that the bytes own.
    ///
    /// # Safety
    /// Nobody else has the block, and its bytes are not read again.
    unsafe fn release(_: &Block<Self>) {}
}

#[repr(C)]
struct Header {
    references: AtomicU32,
    len: u32,
    /// Free for the block's owner to use.
    note: u32,
}

const HEADER_BYTES: usize = size_of::<Header>();

/// How many bytes before [`Block::start`] may be read: the length and the note, but not the count, which other threads
/// change.
pub(super) const READABLE_BEFORE_BYTES: usize = HEADER_BYTES - std::mem::offset_of!(Header, len);

/// The most bytes in a block.
pub(super) const MAX_BYTES: usize = u32::MAX as usize;

/// Shared by all blocks that have never been written to. Its count never changes and is not 1, so a write copies it.
static EMPTY: Header = Header { references: AtomicU32::new(0), len: 0, note: 0 };

/// The allocation has no spare room but what the allocator would waste anyway, so its size follows from the length.
/// The pointer is unaligned for the same reason as a [`Shared`](crate::shared::Shared).
#[repr(Rust, packed)]
pub(crate) struct Block<C: Contents> {
    header: NonNull<Header>,
    contents: PhantomData<C>,
}

// SAFETY: the count is atomic, and the bytes are written only through the sole reference.
unsafe impl<C: Contents + Send + Sync> Send for Block<C> {}
// SAFETY: as above.
unsafe impl<C: Contents + Send + Sync> Sync for Block<C> {}

/// Rounds up to the allocator's size classes: steps of 8 bytes at first, then eight steps to each doubling.
#[inline]
fn allocation_bytes(len: usize) -> usize {
    let bytes = HEADER_BYTES + len;
    let step = if bytes <= 256 { 8 } else { 1 << (bytes.ilog2() - 3) };
    (bytes + step - 1) & !(step - 1)
}

#[inline]
fn layout(len: usize) -> Layout {
    Layout::from_size_align(allocation_bytes(len), align_of::<Header>()).expect("a block is under 4 GB")
}

#[inline]
fn allocate(len: usize, note: u32) -> NonNull<Header> {
    let header = Header { references: AtomicU32::new(1), len: len.try_into().expect("a block is under 4 GB"), note };
    // SAFETY: the layout is never empty, and it fits and aligns a header.
    unsafe {
        let Some(pointer) = NonNull::new(alloc::alloc(layout(len)).cast::<Header>()) else {
            alloc::handle_alloc_error(layout(len))
        };
        pointer.write(header);
        pointer
    }
}

impl<C: Contents> Block<C> {
    /// The most bytes that fit in an allocation of the given size.
    pub const fn room_in(allocation_bytes: usize) -> usize {
        allocation_bytes - HEADER_BYTES
    }

    #[inline(always)]
    fn header(&self) -> &Header {
        // SAFETY: this reference keeps the allocation alive.
        unsafe { { self.header }.as_ref() }
    }

    #[inline(always)]
    fn data(&self) -> *mut u8 {
        self.header.as_ptr().wrapping_add(1).cast()
    }

    /// The address of the bytes. Unlike one taken from [`bytes`](Self::bytes), it may also be used to read the
    /// [`READABLE_BEFORE_BYTES`] before them.
    #[inline(always)]
    pub(super) fn start(&self) -> *const u8 {
        self.data()
    }

    #[inline(always)]
    fn is_allocated(&self) -> bool {
        !ptr::eq(self.header.as_ptr(), &EMPTY)
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: `len` initialised bytes follow the header.
        unsafe { std::slice::from_raw_parts(self.data(), self.header().len as usize) }
    }

    #[inline(always)]
    pub fn note(&self) -> u32 {
        self.header().note
    }

    pub fn memory_usage(&self) -> usize {
        if self.is_allocated() { allocation_bytes(self.bytes().len()) } else { 0 }
    }

    /// Asks for the first cache lines all at once, where a scan would wait for them one by one.
    #[inline(always)]
    pub fn prefetch(&self, lines: usize) {
        for line in 0..lines {
            crate::prefetch(self.header.as_ptr().wrapping_byte_add(line * 64));
        }
    }

    #[inline]
    pub fn is_unique(&self) -> bool {
        self.header().references.load(Ordering::Acquire) == 1
    }

    /// Makes this the only reference to its bytes.
    #[inline]
    pub fn unshare(&mut self) {
        if !self.is_unique() {
            self.copy();
        }
    }

    fn copy(&mut self) {
        let bytes = self.bytes();
        let copy = Self { header: allocate(bytes.len(), self.note()), contents: PhantomData };
        // SAFETY: the copy has room for the bytes, and takes its own references to what they own.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), copy.data(), bytes.len()) };
        C::retain(&copy);
        *self = copy;
    }

    /// Replaces `removed` bytes at `at` with a gap of `inserted` bytes, and returns the gap's address.
    ///
    /// # Safety
    /// The removed bytes lie within the block, and the new length is at most [`MAX_BYTES`]. The caller fills the gap
    /// before the block is next used, leaving contents that are valid for `C` with this note. What the removed bytes
    /// owned becomes the caller's.
    #[inline]
    pub(super) unsafe fn splice(&mut self, at: usize, removed: usize, inserted: usize, note: u32) -> *mut u8 {
        let old_len = self.bytes().len();
        let (tail, new_len) = (old_len - at - removed, old_len - removed + inserted);
        if !self.is_allocated() {
            self.header = allocate(new_len, note);
            return self.data();
        }
        self.unshare();
        let old = self.data();
        // SAFETY: this is the only reference, and each copy lies within the old or the new length.
        unsafe {
            if allocation_bytes(new_len) == allocation_bytes(old_len) {
                if removed != inserted && tail > 0 {
                    ptr::copy(old.add(at + removed), old.add(at + inserted), tail);
                }
                let header = { self.header }.as_mut();
                header.len = new_len as u32;
                header.note = note;
            } else {
                let old_header = self.header;
                self.header = allocate(new_len, note);
                ptr::copy_nonoverlapping(old, self.data(), at);
                ptr::copy_nonoverlapping(old.add(at + removed), self.data().add(at + inserted), tail);
                alloc::dealloc(old_header.as_ptr().cast(), layout(old_len));
            }
            self.data().add(at)
        }
    }
}

/// Bytes that own nothing.
pub(crate) struct Plain;

impl Contents for Plain {}

impl Block<Plain> {
    pub fn replace(&mut self, at: usize, removed: usize, inserted: &[u8], note: u32) {
        let len = self.bytes().len();
        assert!(at <= len && removed <= len - at, "replacing bytes beyond the end");
        assert!(len - removed + inserted.len() <= MAX_BYTES, "a block is under 4 GB");
        // SAFETY: the lengths have been checked, the gap is filled at once, and any bytes are valid plain contents.
        unsafe {
            let gap = self.splice(at, removed, inserted.len(), note);
            ptr::copy_nonoverlapping(inserted.as_ptr(), gap, inserted.len());
        }
    }
}

impl<C: Contents> Default for Block<C> {
    #[inline]
    fn default() -> Self {
        Self { header: NonNull::from(&EMPTY), contents: PhantomData }
    }
}

impl<C: Contents> Clone for Block<C> {
    #[inline]
    fn clone(&self) -> Self {
        // A count that wrapped would free bytes that are in use.
        if self.is_allocated() && self.header().references.fetch_add(1, Ordering::Relaxed) > u32::MAX - (1 << 16) {
            std::process::abort();
        }
        Self { header: self.header, contents: PhantomData }
    }
}

impl<C: Contents> Drop for Block<C> {
    #[inline]
    fn drop(&mut self) {
        if !self.is_allocated() {
            return;
        }
        let references = &self.header().references;
        if references.load(Ordering::Acquire) == 1 || references.fetch_sub(1, Ordering::Release) == 1 {
            fence(Ordering::Acquire);
            let len = self.bytes().len();
            // SAFETY: that was the last reference, and the layout is the one that this length was allocated with.
            unsafe {
                C::release(self);
                alloc::dealloc(self.header.as_ptr().cast(), layout(len));
            }
        }
    }
}

impl<C: Contents> Defrag for Block<C> {
    fn defrag(&mut self, pass: &mut Pass) {
        if self.is_unique() && pass.moves(self.header.as_ptr(), self.bytes().len()) {
            self.copy();
        }
    }
}
