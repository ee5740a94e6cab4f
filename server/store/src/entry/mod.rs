//! A key with its value and deadline, in one reference-counted allocation.
//!
//! ```text
//! header (8) | a long key's length (8)? | deadline (8)? | Arc of a long string, or a collection? | key | short string?
//! ```
//!
//! A 16-byte key with a 16-byte value and a deadline takes 8 + 8 + 16 + 16 = 48 bytes. The first three parts are 8 bytes
//! long, so those after them are aligned.
//!
//! The pointer's spare bits say whether there is a deadline, and may hold a part of the key's hash. So a table can grow,
//! and find its keys that expire, without loading the others.

#[cfg(test)]
mod tests;

use std::alloc::{self, Layout};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering, fence};

use crate::defrag::{Defrag, Pass};
use crate::{Item, UnixMs, Value, hash_of};

/// Longer strings get an allocation of their own, which can grow in place and be sent without a copy.
pub const MAX_INLINE_BYTES: usize = 1024;

/// A clone beyond this many is a real copy. That is rare: each snapshot or transaction holds at most one.
const MAX_SHARERS: u8 = 100;

const LONG_KEY: u8 = 1;
const DEADLINE: u8 = 2;
const LONG_STRING: u8 = 4;
const COLLECTION: u8 = 8;
const EDITED: u8 = 16;
/// The flags' other bits are the upper ones of the inline string's length.
const LENGTH_SHIFT: u32 = 5;
const _: () = assert!(MAX_INLINE_BYTES >> 8 <= (u8::MAX >> LENGTH_SHIFT) as usize);

/// In the pointer: the lowest bit, and the upper 16, which Linux leaves clear unless a process asks for more addresses.
const HAS_DEADLINE_BIT: usize = 1;
const SHORT_HASH_SHIFT: u32 = 48;
const ADDRESS_BITS: usize = (1 << SHORT_HASH_SHIFT) - 1 - HAS_DEADLINE_BIT;

#[repr(C, align(8))]
struct Header {
    sharers: AtomicU8,
    flags: u8,
    key_len: u8,
    inline_len: u8,
    /// Written through shared references, so that a read never has to copy a segment.
    usage: AtomicU32,
}

const _: () = assert!(align_of::<Value>() <= 8 && size_of::<Value>() <= 11);

/// What an entry holds.
#[derive(Clone, Copy)]
pub enum Held<'a> {
    String(&'a [u8]),
    Collection(&'a Value),
}

/// What an entry is built from.
enum Payload<'a> {
    Inline(&'a [u8]),
    LongString(Arc<Vec<u8>>),
    Collection(Value),
}

impl<'a> Payload<'a> {
    fn string(bytes: &'a [u8]) -> Self {
        if bytes.len() <= MAX_INLINE_BYTES {
            Payload::Inline(bytes)
        } else {
            Payload::LongString(Arc::new(bytes.to_vec()))
        }
    }
}

pub struct Entry(NonNull<u8>);

// SAFETY: like an `Arc`, an entry is written only through atomics or while it has no other sharer, and all that it
// holds is `Send + Sync`.
unsafe impl Send for Entry where Value: Send + Sync {}
// SAFETY: as above.
unsafe impl Sync for Entry where Value: Send + Sync {}

#[inline]
fn deadline_offset(flags: u8) -> usize {
    size_of::<Header>() + 8 * usize::from(flags & LONG_KEY != 0)
}

#[inline]
fn payload_offset(flags: u8) -> usize {
    deadline_offset(flags) + 8 * usize::from(flags & DEADLINE != 0)
}

#[inline]
fn key_offset(flags: u8) -> usize {
    payload_offset(flags)
        + size_of::<Arc<Vec<u8>>>() * usize::from(flags & LONG_STRING != 0)
        + size_of::<Value>() * usize::from(flags & COLLECTION != 0)
}

fn layout(flags: u8, key_len: usize, inline_len: usize) -> Layout {
    Layout::from_size_align(key_offset(flags) + key_len + inline_len, 8).expect("a key fits in memory")
}

impl Entry {
    pub fn string(key: &[u8], value: &[u8], deadline: Option<UnixMs>) -> Entry {
        Entry::build(key, Payload::string(value), deadline)
    }

    /// Like [`Entry::string`], with no copy of a long value.
    pub fn from_vec(key: &[u8], value: Vec<u8>, deadline: Option<UnixMs>) -> Entry {
        if value.len() <= MAX_INLINE_BYTES {
            return Entry::string(key, &value, deadline);
        }
        Entry::build(key, Payload::LongString(Arc::new(value)), deadline)
    }

    pub fn collection(key: &[u8], value: Value, deadline: Option<UnixMs>) -> Entry {
        Entry::build(key, Payload::Collection(value), deadline)
    }

    /// Starts loading the key and the start of a short value.
    #[inline]
    pub fn prefetch(&self) {
        let start = self.at::<u8>(0).cast_const();
        crate::prefetch(start);
        crate::prefetch(start.wrapping_add(64));
    }

    /// The same value under another key or with another deadline. Costs the same whatever the value's size.
    pub fn copy_as(&self, key: &[u8], deadline: Option<UnixMs>) -> Entry {
        let payload = match (self.long_string(), self.held()) {
            (Some(string), _) => Payload::LongString(Arc::clone(string)),
            (None, Held::String(bytes)) => Payload::Inline(bytes),
            (None, Held::Collection(value)) => Payload::Collection(value.clone()),
        };
        let mut copy = Entry::build(key, payload, deadline);
        copy.set_usage(self.usage());
        copy.set_edited(self.was_edited());
        copy
    }

    #[inline]
    fn build(key: &[u8], payload: Payload, deadline: Option<UnixMs>) -> Entry {
        let (mut flags, inline) = match payload {
            Payload::Inline(bytes) => (0, bytes),
            Payload::LongString(_) => (LONG_STRING, &[][..]),
            Payload::Collection(_) => (COLLECTION, &[][..]),
        };
        flags |= if deadline.is_some() { DEADLINE } else { 0 };
        flags |= if key.len() > usize::from(u8::MAX) { LONG_KEY } else { 0 };
        flags |= ((inline.len() >> 8) as u8) << LENGTH_SHIFT;
        let layout = layout(flags, key.len(), inline.len());
        // SAFETY: the layout is never empty, and has aligned room for exactly the parts that `flags` names, each of
        // which is written here.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(layout)) else { alloc::handle_alloc_error(layout) };
            assert!(start.addr().get() & !ADDRESS_BITS == 0, "an address has at most 48 bits");
            start.cast().write(Header {
                sharers: AtomicU8::new(1),
                flags,
                key_len: key.len() as u8,
                inline_len: inline.len() as u8,
                usage: AtomicU32::new(0),
            });
            if flags & LONG_KEY != 0 {
                start.add(size_of::<Header>()).cast().write(key.len());
            }
            if let Some(deadline) = deadline {
                start.add(deadline_offset(flags)).cast().write(deadline);
            }
            match payload {
                Payload::Inline(_) => {}
                Payload::LongString(string) => start.add(payload_offset(flags)).cast().write(string),
                Payload::Collection(value) => start.add(payload_offset(flags)).cast().write(value),
            }
            let bytes = start.add(key_offset(flags)).as_ptr();
            bytes.copy_from_nonoverlapping(key.as_ptr(), key.len());
            bytes.add(key.len()).copy_from_nonoverlapping(inline.as_ptr(), inline.len());
            Entry(start.map_addr(|address| address | (usize::from(deadline.is_some()) * HAS_DEADLINE_BIT)))
        }
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the header lives as long as any sharer.
        unsafe { &*self.at(0) }
    }

    #[inline]
    fn at<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().map_addr(|address| address & ADDRESS_BITS).wrapping_add(offset).cast()
    }

    /// The lengths of the key and of the inline string.
    #[inline]
    fn lengths(&self) -> (usize, usize) {
        let header = self.header();
        let inline_len = usize::from(header.flags >> LENGTH_SHIFT) << 8 | usize::from(header.inline_len);
        if header.flags & LONG_KEY == 0 {
            return (header.key_len.into(), inline_len);
        }
        // SAFETY: the flag says that `build` wrote it there.
        (unsafe { *self.at(size_of::<Header>()) }, inline_len)
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        // SAFETY: `build` wrote so many bytes there, and they never change.
        unsafe { std::slice::from_raw_parts(self.at(key_offset(self.header().flags)), self.lengths().0) }
    }

    #[inline]
    pub fn deadline(&self) -> Option<UnixMs> {
        // SAFETY: the bit says that `build` wrote it there.
        (self.0.addr().get() & HAS_DEADLINE_BIT != 0).then(|| unsafe { *self.at(deadline_offset(self.header().flags)) })
    }

    /// As in Redis, a key is still there during the millisecond of its deadline.
    #[inline]
    pub fn is_expired(&self, now: UnixMs) -> bool {
        self.deadline().is_some_and(|deadline| now > deadline)
    }

    #[inline]
    pub fn held(&self) -> Held<'_> {
        let flags = self.header().flags;
        if flags & COLLECTION != 0 {
            // SAFETY: the flag says that `build` wrote it there.
            return Held::Collection(unsafe { &*self.at(payload_offset(flags)) });
        }
        if let Some(string) = self.long_string() {
            return Held::String(string);
        }
        let (key_len, inline_len) = self.lengths();
        // SAFETY: `build` wrote so many bytes there, and changing them takes `&mut self` with no other sharer.
        Held::String(unsafe { std::slice::from_raw_parts(self.at(key_offset(flags) + key_len), inline_len) })
    }

    /// The string's own allocation, if it has one.
    #[inline]
    pub fn long_string(&self) -> Option<&Arc<Vec<u8>>> {
        let flags = self.header().flags;
        // SAFETY: the flag says that `build` wrote it there.
        (flags & LONG_STRING != 0).then(|| unsafe { &*self.at(payload_offset(flags)) })
    }

    #[inline]
    fn long_string_mut(&mut self) -> Option<&mut Arc<Vec<u8>>> {
        self.long_string()?;
        self.unshare();
        // SAFETY: the entry has a long string, and we are its only sharer.
        Some(unsafe { &mut *self.at(payload_offset(self.header().flags)) })
    }

    #[inline]
    fn is_shared(&self) -> bool {
        self.header().sharers.load(Ordering::Acquire) != 1
    }

    #[inline]
    fn unshare(&mut self) {
        if self.is_shared() {
            *self = self.copy_as(self.key(), self.deadline());
        }
    }

    #[inline]
    pub fn collection_mut(&mut self) -> Option<&mut Value> {
        let flags = self.header().flags;
        if flags & COLLECTION == 0 {
            return None;
        }
        self.unshare();
        // SAFETY: the flag says that the value is there, and we are the only sharer. A copy has the same parts.
        Some(unsafe { &mut *self.at(payload_offset(flags)) })
    }

    /// Makes the value a string, keeping the key, deadline and usage. Gives the old entry unless it was overwritten.
    #[inline]
    pub fn set_string(&mut self, value: &[u8]) -> Option<Entry> {
        let (flags, (key_len, inline_len)) = (self.header().flags, self.lengths());
        if flags & (LONG_STRING | COLLECTION | EDITED) == 0 && inline_len == value.len() && !self.is_shared() {
            // SAFETY: the inline string has this very length, and we are the only sharer.
            unsafe { self.at::<u8>(key_offset(flags) + key_len).copy_from_nonoverlapping(value.as_ptr(), inline_len) };
            return None;
        }
        let entry = Entry::string(self.key(), value, self.deadline());
        entry.set_usage(self.usage());
        Some(std::mem::replace(self, entry))
    }

    /// Changes a string in place, as APPEND and SETBIT do. Gives `None` for a collection.
    pub fn edit_string<R>(&mut self, edit: impl FnOnce(&mut Vec<u8>) -> R) -> Option<R> {
        let result = if let Some(string) = self.long_string_mut() {
            edit(Arc::make_mut(string))
        } else {
            let Held::String(bytes) = self.held() else { return None };
            let mut bytes = bytes.to_vec();
            let result = edit(&mut bytes);
            let entry = Entry::from_vec(self.key(), bytes, self.deadline());
            entry.set_usage(self.usage());
            *self = entry;
            result
        };
        self.set_edited(true);
        Some(result)
    }

    /// Whether the string was last changed by [`Entry::edit_string`], or counts as such; Redis calls such a string `raw`.
    pub fn was_edited(&self) -> bool {
        self.header().flags & EDITED != 0
    }

    pub fn set_edited(&mut self, edited: bool) {
        if edited && !self.was_edited() {
            self.unshare();
            // SAFETY: we are the only sharer, and this flag says nothing about the layout.
            unsafe { (*self.at::<Header>(0)).flags |= EDITED };
        }
    }

    /// Moves the deadline to a later time, if the entry has one that is not later already. Its table need not know.
    #[inline]
    pub fn postpone(&mut self, deadline: Option<UnixMs>) -> bool {
        let is_later = self.deadline().is_some() && deadline >= self.deadline();
        if is_later {
            self.set_deadline(deadline);
        }
        is_later
    }

    /// Only the keyspace may do this, since its tables keep track of deadlines.
    pub(crate) fn set_deadline(&mut self, deadline: Option<UnixMs>) {
        let flags = self.header().flags;
        match deadline {
            // SAFETY: the flag says that there is a place for it, and we are the only sharer.
            Some(at) if flags & DEADLINE != 0 && !self.is_shared() => unsafe { *self.at(deadline_offset(flags)) = at },
            _ => *self = self.copy_as(self.key(), deadline),
        }
    }

    /// A word for the eviction policy: when or how often the key was used.
    #[inline]
    pub fn usage(&self) -> u32 {
        self.header().usage.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn set_usage(&self, usage: u32) {
        self.header().usage.store(usage, Ordering::Relaxed);
    }

    /// The size of the entry's own allocation, without a long string or what a collection points to.
    pub fn allocated_bytes(&self) -> usize {
        let (key_len, inline_len) = self.lengths();
        layout(self.header().flags, key_len, inline_len).size()
    }
}

impl Item for Entry {
    fn hash(&self) -> u64 {
        hash_of(self.key())
    }

    #[inline]
    fn prefetch(&self) {
        crate::prefetch(self.at::<u8>(0));
        crate::prefetch(self.at::<u8>(63));
    }

    #[inline]
    fn deadline(&self) -> Option<UnixMs> {
        Entry::deadline(self)
    }

    #[inline]
    fn short_hash(&self) -> Option<u16> {
        Some((self.0.addr().get() >> SHORT_HASH_SHIFT) as u16).filter(|&bits| bits != 0)
    }

    #[inline]
    fn keep_short_hash(&mut self, bits: u16) {
        self.0 = self.0.map_addr(|address| address | usize::from(bits) << SHORT_HASH_SHIFT);
    }
}

impl Clone for Entry {
    fn clone(&self) -> Entry {
        let share = |sharers: u8| (sharers < MAX_SHARERS).then(|| sharers + 1);
        match self.header().sharers.fetch_update(Ordering::Relaxed, Ordering::Relaxed, share) {
            Ok(_) => Entry(self.0),
            Err(_) => self.copy_as(self.key(), self.deadline()),
        }
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        if self.is_shared() && self.header().sharers.fetch_sub(1, Ordering::Release) != 1 {
            return;
        }
        fence(Ordering::Acquire);
        let (flags, (key_len, inline_len)) = (self.header().flags, self.lengths());
        // SAFETY: we were the last sharer. The flags say what `build` put there, and give the layout that it used.
        unsafe {
            if flags & LONG_STRING != 0 {
                self.at::<Arc<Vec<u8>>>(payload_offset(flags)).drop_in_place();
            } else if flags & COLLECTION != 0 {
                self.at::<Value>(payload_offset(flags)).drop_in_place();
            }
            alloc::dealloc(self.at(0), layout(flags, key_len, inline_len));
        }
    }
}

impl Defrag for Entry {
    fn defrag(&mut self, pass: &mut Pass) {
        if self.is_shared() {
            return;
        }
        if pass.moves(self.at::<u8>(0), self.allocated_bytes()) {
            let short_hash = self.short_hash().unwrap_or(0);
            *self = self.copy_as(self.key(), self.deadline());
            self.keep_short_hash(short_hash);
        }
        if let Some(string) = self.long_string_mut() {
            string.defrag(pass);
        } else if let Some(value) = self.collection_mut() {
            value.defrag(pass);
        }
    }
}
