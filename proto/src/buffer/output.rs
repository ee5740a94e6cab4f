//! Bytes that wait to be sent: small writes copied into one vector, big values by reference between them.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Write};

use bytes::{Buf, Bytes};

use super::{BY_REFERENCE_BYTES, KEEP_BYTES};

const SLICES_PER_WRITE: usize = 64;

/// The values that go by reference, each with the position in the copied bytes that it goes before.
#[derive(Debug, Default)]
pub(crate) struct Splices {
    values: VecDeque<(usize, Bytes)>,
    total_bytes: usize,
}

impl Splices {
    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.values.len()
    }

    #[inline]
    pub(crate) fn total_bytes(&self) -> usize {
        self.total_bytes
    }

    pub(crate) fn push(&mut self, position: usize, value: Bytes) {
        if !value.is_empty() {
            self.total_bytes += value.len();
            self.values.push_back((position, value));
        }
    }

    pub(crate) fn truncate(&mut self, count: usize) {
        self.total_bytes -= self.values.drain(count..).map(|(_, value)| value.len()).sum::<usize>();
    }

    pub(crate) fn shift(&mut self, first: usize, distance: usize) {
        self.values.range_mut(first..).for_each(|(position, _)| *position += distance);
    }
}

/// Holds no memory until it is first written to.
#[derive(Debug, Default)]
pub struct OutputQueue {
    copied: Vec<u8>,
    /// How much of `copied` has been sent.
    start: usize,
    splices: Splices,
    sent_bytes: u64,
}

impl OutputQueue {
    /// The number of bytes that wait.
    #[inline]
    pub fn len(&self) -> usize {
        self.copied.len() - self.start + self.splices.total_bytes
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many bytes have ever left the queue.
    #[inline]
    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes
    }

    /// How many bytes have ever entered it: the position in the stream at which the next write will start.
    #[inline]
    pub fn queued_bytes(&self) -> u64 {
        self.sent_bytes + self.len() as u64
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) {
        self.copied.extend_from_slice(bytes);
    }

    /// Appends a value, by reference if it is big.
    pub fn push(&mut self, value: Bytes) {
        if value.len() < BY_REFERENCE_BYTES { self.extend(&value) } else { self.splices.push(self.copied.len(), value) }
    }

    /// The end of the queue, for writers that take a vector. They may only append to it.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.copied
    }

    #[inline]
    pub(crate) fn parts(&mut self) -> (&mut Vec<u8>, &mut Splices) {
        (&mut self.copied, &mut self.splices)
    }

    /// The waiting bytes in order, in pieces that are never empty.
    pub fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        let mut from = self.start;
        let last = self.splices.values.back().map_or(from, |(position, _)| *position);
        let spliced = self.splices.values.iter().flat_map(move |(position, value)| {
            [&self.copied[std::mem::replace(&mut from, *position)..*position], value]
        });
        spliced.chain([&self.copied[last..]]).filter(|chunk| !chunk.is_empty())
    }

    /// Writes until the queue is empty or the sink is full, and says whether it is empty.
    #[inline]
    pub fn write_to(&mut self, sink: &mut impl Write) -> io::Result<bool> {
        self.write_up_to(sink, u64::MAX)
    }

    /// Like [`write_to`](Self::write_to), but holds back all from stream position `end` on.
    pub fn write_up_to(&mut self, sink: &mut impl Write, end: u64) -> io::Result<bool> {
        loop {
            let wanted = end.saturating_sub(self.sent_bytes).min(self.len() as u64) as usize;
            if wanted == 0 {
                return Ok(true);
            }
            let written = match self.splices.count() {
                0 => sink.write(&self.copied[self.start..][..wanted]),
                _ => self.write_chunks(sink, wanted),
            };
            match written {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => self.advance(count),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.advance(0);
                    return Ok(false);
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn write_chunks(&self, sink: &mut impl Write, mut wanted: usize) -> io::Result<usize> {
        let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
        let mut used = 0;
        for chunk in self.chunks().take(SLICES_PER_WRITE) {
            slices[used] = IoSlice::new(&chunk[..chunk.len().min(wanted)]);
            wanted -= slices[used].len();
            used += 1;
            if wanted == 0 {
                break;
            }
        }
        sink.write_vectored(&slices[..used])
    }

    /// Drops the first `count` bytes, and gives back the memory of a burst.
    #[inline]
    pub fn advance(&mut self, count: usize) {
        assert!(count <= self.len());
        self.sent_bytes += count as u64;
        if self.splices.count() == 0 {
            self.start += count
        } else {
            self.advance_spliced(count)
        }
        if !self.is_empty() {
            self.settle_backlog();
        } else if self.copied.capacity() > KEEP_BYTES {
            self.release();
        } else {
            self.copied.clear();
            self.start = 0;
        }
    }

    /// Gives back all memory, if the queue is empty.
    pub fn release(&mut self) {
        if self.is_empty() {
            *self = Self { sent_bytes: self.sent_bytes, ..Self::default() };
        }
    }

    fn advance_spliced(&mut self, mut count: usize) {
        while let Some((position, value)) = self.splices.values.front_mut() {
            let before = count.min(*position - self.start);
            let within = (count - before).min(value.len());
            self.start += before;
            value.advance(within);
            self.splices.total_bytes -= within;
            count -= before + within;
            if !value.is_empty() {
                break;
            }
            self.splices.values.pop_front();
        }
        self.start += count;
    }

    /// Turns a big vector into shared pieces. A slow reader's backlog is then never reallocated as a whole, and is
    /// freed as it is sent.
    fn settle_backlog(&mut self) {
        if self.copied.len() < KEEP_BYTES {
            return;
        }
        self.copied.shrink_to_fit();
        let copied = Bytes::from(std::mem::take(&mut self.copied));
        let mut from = std::mem::take(&mut self.start);
        let settled = self.splices.values.partition_point(|(position, _)| *position <= from);
        self.splices.values.range_mut(..settled).for_each(|(position, _)| *position = 0);
        for (position, value) in self.splices.values.split_off(settled) {
            self.splices.push(0, copied.slice(std::mem::replace(&mut from, position)..position));
            self.splices.values.push_back((0, value));
        }
        self.splices.push(0, copied.slice(from..));
    }
}
