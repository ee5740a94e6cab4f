//! Bytes that have been read and not yet consumed, in one piece.

use std::io::{self, Read};

use bytes::Bytes;

use super::{BY_REFERENCE_BYTES, KEEP_BYTES};

/// Holds no memory until it is first filled. To keep idle connections small, read into one buffer for the whole loop
/// and [`extend`](Self::extend) a connection's own with what is left over.
#[derive(Debug, Default)]
pub struct ReadBuffer {
    /// Initialised throughout, so that reads need no `unsafe` and nothing is zeroed twice.
    storage: Vec<u8>,
    start: usize,
    end: usize,
}

impl ReadBuffer {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.storage[self.start..self.end]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.end - self.start
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    pub fn capacity(&self) -> usize {
        self.storage.len()
    }

    /// The free room after the bytes. If none is left after a read, the source may have more.
    #[inline]
    pub fn room(&self) -> usize {
        self.storage.len() - self.end
    }

    /// Reads once, into room for at least `min_room` bytes.
    #[inline]
    pub fn read_from(&mut self, source: &mut impl Read, min_room: usize) -> io::Result<usize> {
        self.reserve(min_room);
        let count = source.read(&mut self.storage[self.end..])?;
        self.end += count;
        Ok(count)
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        self.storage[self.end..][..bytes.len()].copy_from_slice(bytes);
        self.end += bytes.len();
    }

    /// Drops the first `count` bytes, and gives back the memory of a burst.
    #[inline]
    pub fn consume(&mut self, count: usize) {
        assert!(count <= self.len());
        self.start += count;
        if self.is_empty() {
            (self.start, self.end) = (0, 0);
        }
        if self.capacity() > KEEP_BYTES && count > 0 && self.len() < self.capacity() / 16 {
            self.release();
        }
    }

    /// Consumes the first `count` bytes and returns them. If they are most of the buffer, they take its storage along.
    pub fn take(&mut self, count: usize) -> Bytes {
        if count < BY_REFERENCE_BYTES || count < self.capacity() / 2 {
            let taken = Bytes::copy_from_slice(&self.bytes()[..count]);
            self.consume(count);
            return taken;
        }
        let old = std::mem::take(self);
        self.extend(&old.bytes()[count..]);
        Bytes::from(old.storage).slice(old.start..old.start + count)
    }

    /// Gives back all spare memory.
    pub fn release(&mut self) {
        if self.len() < self.capacity() {
            self.reallocate(self.len());
        }
    }

    /// Makes room for `room` more bytes. The storage grows at least twofold, so that appending stays linear.
    #[inline]
    pub fn reserve(&mut self, room: usize) {
        if self.room() < room {
            self.make_room(room);
        }
    }

    fn make_room(&mut self, room: usize) {
        let len = self.len();
        if self.start >= len && len + room <= self.capacity() {
            self.storage.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, len);
        } else {
            self.reallocate(len + room.max(len));
        }
    }

    fn reallocate(&mut self, capacity: usize) {
        let mut storage = vec![0; capacity];
        storage[..self.len()].copy_from_slice(self.bytes());
        *self = Self { storage, start: 0, end: self.len() };
    }
}
