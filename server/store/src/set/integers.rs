//! A sorted array of integers, all stored in as many bytes as the widest needs.

use crate::defrag::{Defrag, Pass};
use crate::packed::{Block, Plain};

/// The block's note is the width in bytes: 2, 4 or 8, or 0 before the first integer.
#[derive(Clone, Default)]
pub(super) struct Integers(Block<Plain>);

fn width_of(integer: i64) -> usize {
    match integer {
        _ if i16::try_from(integer).is_ok() => 2,
        _ if i32::try_from(integer).is_ok() => 4,
        _ => 8,
    }
}

impl Integers {
    pub fn from_sorted(integers: &[i64]) -> Self {
        let width = integers.iter().copied().map(width_of).max().unwrap_or(0);
        let mut bytes = Vec::with_capacity(integers.len() * width + size_of::<i64>());
        for (index, integer) in integers.iter().enumerate() {
            bytes.extend_from_slice(&integer.to_le_bytes());
            bytes.truncate((index + 1) * width);
        }
        let mut block = Block::default();
        block.replace(0, 0, &bytes, width as u32);
        Self(block)
    }

    fn width(&self) -> usize {
        self.0.note() as usize
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.bytes().len() >> (self.width() | 8).trailing_zeros()
    }

    #[inline]
    pub fn get(&self, index: usize) -> i64 {
        let bytes = self.0.bytes();
        match self.width() {
            2 => i16::from_le_bytes(bytes.as_chunks().0[index]).into(),
            4 => i32::from_le_bytes(bytes.as_chunks().0[index]).into(),
            _ => i64::from_le_bytes(bytes.as_chunks().0[index]),
        }
    }

    #[inline]
    pub fn search(&self, integer: i64) -> Result<usize, usize> {
        let bytes = self.0.bytes();
        match self.width() {
            2 => bytes.as_chunks().0.binary_search_by_key(&integer, |&chunk| i16::from_le_bytes(chunk).into()),
            4 => bytes.as_chunks().0.binary_search_by_key(&integer, |&chunk| i32::from_le_bytes(chunk).into()),
            _ => bytes.as_chunks().0.binary_search_by_key(&integer, |&chunk| i64::from_le_bytes(chunk)),
        }
    }

    /// Returns whether the integer is new.
    pub fn insert(&mut self, integer: i64) -> bool {
        let Err(index) = self.search(integer) else { return false };
        let width = if self.len() == 0 { width_of(integer) } else { self.width() };
        if width_of(integer) <= width {
            self.0.replace(index * width, 0, &integer.to_le_bytes()[..width], width as u32);
        } else {
            let mut integers: Vec<_> = (0..self.len()).map(|index| self.get(index)).collect();
            integers.insert(index, integer);
            *self = Self::from_sorted(&integers);
        }
        true
    }

    /// Returns whether the integer was there.
    pub fn remove(&mut self, integer: i64) -> bool {
        let width = self.width();
        self.search(integer).map(|index| self.0.replace(index * width, width, &[], width as u32)).is_ok()
    }

    pub fn memory_usage(&self) -> usize {
        self.0.memory_usage()
    }
}

impl Defrag for Integers {
    fn defrag(&mut self, pass: &mut Pass) {
        self.0.defrag(pass);
    }
}
