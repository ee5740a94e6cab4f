//! The latest part of the log, kept once for all replicas: each is only an offset into it.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Write};
use std::ops::Range;

const BLOCK_BYTES: usize = 32 * 1024;
const BLOCKS_PER_WRITE: usize = 32;

pub struct Backlog {
    /// All but the last are full.
    blocks: VecDeque<Vec<u8>>,
    start: u64,
    end: u64,
}

impl Backlog {
    pub fn new(offset: u64) -> Self {
        Self { blocks: VecDeque::new(), start: offset, end: offset }
    }

    /// The lowest offset that a replica can go on from.
    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn memory(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len() as u64;
        while !bytes.is_empty() {
            match self.blocks.back_mut().filter(|block| block.len() < BLOCK_BYTES) {
                Some(block) => {
                    let (head, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - block.len()));
                    block.extend_from_slice(head);
                    bytes = rest;
                }
                None => self.blocks.push_back(Vec::with_capacity(BLOCK_BYTES)),
            }
        }
    }

    /// Frees the blocks that end at or before `offset`.
    pub fn trim(&mut self, offset: u64) {
        while self.start + BLOCK_BYTES as u64 <= offset.min(self.end) {
            self.blocks.pop_front();
            self.start += BLOCK_BYTES as u64;
        }
    }

    /// One write from the start of `range`, which must lie in `start()..end()`.
    pub fn write_range(&self, range: Range<u64>, sink: &mut impl Write) -> io::Result<usize> {
        let (skipped, mut left) = ((range.start - self.start) as usize, (range.end - range.start) as usize);
        let mut slices = [IoSlice::new(&[]); BLOCKS_PER_WRITE];
        let mut count = 0;
        for (slice, block) in slices.iter_mut().zip(self.blocks.range(skipped / BLOCK_BYTES..)) {
            let rest = &block[if count == 0 { skipped % BLOCK_BYTES } else { 0 }..];
            *slice = IoSlice::new(&rest[..rest.len().min(left)]);
            (count, left) = (count + 1, left - slice.len());
        }
        sink.write_vectored(&slices[..count])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_back_what_was_appended_from_any_offset_that_it_kept() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut backlog, mut model) = (Backlog::new(77), vec![0; 77]);
        for round in 0..200u8 {
            let len = [rng.usize(1..100), BLOCK_BYTES, rng.usize(1..3 * BLOCK_BYTES)][rng.usize(..3)];
            let bytes: Vec<u8> = (0..len).map(|at| round.wrapping_add(at as u8)).collect();
            backlog.append(&bytes);
            model.extend(bytes);

            let from = rng.u64(backlog.start()..backlog.end());
            let until = if rng.bool() { backlog.end() } else { rng.u64(from..=backlog.end()) };
            let mut sent = Vec::new();
            while from + (sent.len() as u64) < until {
                backlog.write_range(from + sent.len() as u64..until, &mut sent).unwrap();
            }
            assert!(sent == model[from as usize..until as usize]);

            let needed = if rng.bool() { from } else { backlog.end() };
            backlog.trim(needed);
            assert!(backlog.start() <= needed && needed - backlog.start() < BLOCK_BYTES as u64);
        }
    }
}
