//! Lengths, numbers and strings, read from a stream.

use std::io::{BufRead, ErrorKind};

use super::checksum::Checksum;
use super::error::{Fault, Result};
use super::format::{prefix, signed};
use super::lzf;

/// Small enough to stay in the processor's cache between the copy, the checksum and the parse.
const WINDOW_BYTES: usize = 64 * 1024;

/// Looks ahead in its source, but takes from it only what was read: a replication stream or a log may follow.
pub struct Input<'a> {
    source: &'a mut dyn BufRead,
    window: Vec<u8>,
    /// How much of the window has been read.
    at: usize,
    /// How many of the window's last bytes the source still holds.
    borrowed: usize,
    /// The length and checksum of all that came before the window.
    passed: u64,
    checksum: Checksum,
    packed: Vec<u8>,
    max_string_bytes: usize,
}

impl<'a> Input<'a> {
    pub fn new(source: &'a mut dyn BufRead, max_string_bytes: usize) -> Self {
        let (window, packed, checksum) = (Vec::new(), Vec::new(), Checksum::new());
        Input { source, window, at: 0, borrowed: 0, passed: 0, checksum, packed, max_string_bytes }
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.passed + self.at as u64
    }

    /// The checksum of all that has been read.
    pub fn checksum(&self) -> u64 {
        let mut checksum = self.checksum.clone();
        checksum.update(&self.window[..self.at]);
        checksum.value()
    }

    /// Leaves the source just after the last byte that was read.
    pub fn release(&mut self) {
        self.source.consume(self.borrowed.saturating_sub(self.window.len() - self.at));
        self.window.truncate(self.at);
        self.borrowed = 0;
    }

    #[cold]
    fn fill(&mut self, wanted: usize) -> Result<()> {
        self.checksum.update(&self.window[..self.at]);
        self.window.drain(..self.at);
        self.passed += std::mem::take(&mut self.at) as u64;
        while self.window.len() < wanted {
            self.source.consume(std::mem::take(&mut self.borrowed));
            match self.source.fill_buf() {
                Ok([]) => return Err(Fault::Truncated),
                Ok(bytes) => {
                    self.borrowed = bytes.len().min(WINDOW_BYTES);
                    self.window.extend_from_slice(&bytes[..self.borrowed]);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// `count` is at most `WINDOW_BYTES`.
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<&[u8]> {
        if self.window.len() - self.at < count {
            self.fill(count)?;
        }
        self.at += count;
        Ok(&self.window[self.at - count..self.at])
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("N bytes were taken"))
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.take(1)?[0])
    }

    /// Eight bytes, little-endian: a time in milliseconds.
    #[inline]
    pub fn millis(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    pub fn double(&mut self) -> Result<f64> {
        self.array().map(f64::from_le_bytes)
    }

    /// A count or any other unsigned number. Nothing may be allocated on its word alone.
    #[inline]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        Ok(match first {
            ..prefix::BITS_14 => first.into(),
            prefix::BITS_14..prefix::BITS_32 => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            prefix::BITS_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::BITS_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Fault::Corrupt("a length starts with an unknown byte")),
        })
    }

    pub fn string(&mut self) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        self.append_string(&mut string)?;
        Ok(string)
    }

    #[inline]
    pub fn append_string(&mut self, out: &mut Vec<u8>) -> Result<()> {
        match self.byte()? {
            first @ prefix::INT_8..=prefix::INT_32 => {
                let integer = signed(self.take(1 << (first - prefix::INT_8))?);
                out.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
                Ok(())
            }
            prefix::LZF => self.append_compressed(out),
            first => {
                let len = self.length_from(first)?;
                self.append_bytes(self.string_length(len)?, out)
            }
        }
    }

    fn append_compressed(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let (packed_len, len) = (self.length()?, self.length()?);
        let (packed_len, len) = (self.string_length(packed_len)?, self.string_length(len)?);
        if packed_len <= WINDOW_BYTES {
            return lzf::expand(self.take(packed_len)?, len, out);
        }
        let mut packed = std::mem::take(&mut self.packed);
        self.append_bytes(packed_len, &mut packed)?;
        lzf::expand(&packed, len, out)?;
        packed.clear();
        packed.shrink_to(16 * WINDOW_BYTES);
        self.packed = packed;
        Ok(())
    }

    #[inline]
    fn string_length(&self, len: u64) -> Result<usize> {
        let limit = self.max_string_bytes;
        let allowed = usize::try_from(len).ok().filter(|&len| len <= limit);
        allowed.ok_or_else(|| Fault::Unsupported(format!("a string of {len} bytes: the limit is {limit}")))
    }

    #[inline]
    fn append_bytes(&mut self, mut left: usize, out: &mut Vec<u8>) -> Result<()> {
        while left > WINDOW_BYTES {
            // At most doubling, so that a false length costs no more than the bytes that really came.
            if out.capacity() - out.len() < WINDOW_BYTES {
                out.reserve_exact(out.len().max(WINDOW_BYTES).min(left));
            }
            out.extend_from_slice(self.take(WINDOW_BYTES)?);
            left -= WINDOW_BYTES;
        }
        out.extend_from_slice(self.take(left)?);
        Ok(())
    }
}
