//! Lengths, numbers and strings, written to a stream or kept in memory.

use std::io::{self, Write};

use kiloslot_proto::number::parse_integer;

use super::checksum::Checksum;
use super::format::prefix;
use super::lzf;

const CHUNK_BYTES: usize = 256 * 1024;
/// As in Redis, a string is compressed if it is longer than this and gets at least `MIN_SAVING_BYTES` shorter.
const MAX_PLAIN_BYTES: usize = 20;
const MIN_SAVING_BYTES: usize = 4;

/// Its methods cannot fail: the sink's first error is kept for [`Output::check`], and what follows is dropped.
pub struct Output<'a> {
    buffer: Vec<u8>,
    sink: Option<&'a mut dyn Write>,
    failure: Option<io::Error>,
    /// The length and checksum of all that has left the buffer.
    passed: u64,
    checksum: Checksum,
    compress: bool,
    packed: Vec<u8>,
}

impl<'a> Output<'a> {
    /// With no sink, everything stays in memory for [`Output::into_bytes`].
    pub fn new(sink: Option<&'a mut dyn Write>, compress: bool) -> Self {
        let (buffer, packed) = (Vec::new(), Vec::new());
        Output { buffer, sink, failure: None, passed: 0, checksum: Checksum::new(), compress, packed }
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.buffer
    }

    #[inline]
    pub fn check(&mut self) -> io::Result<()> {
        let Some(failure) = &mut self.failure else { return Ok(()) };
        Err(std::mem::replace(failure, failure.kind().into()))
    }

    /// Ends with the checksum, or with the zero that stands for none, and gives the length of it all.
    pub fn finish(&mut self, with_checksum: bool) -> io::Result<u64> {
        self.spill();
        let checksum = if with_checksum { self.checksum.value() } else { 0 };
        self.raw(&checksum.to_le_bytes());
        self.spill();
        self.check()?;
        self.sink.as_mut().map_or(Ok(()), Write::flush)?;
        Ok(self.passed)
    }

    #[cold]
    fn spill(&mut self) {
        let mut buffer = std::mem::take(&mut self.buffer);
        self.send(&buffer);
        buffer.clear();
        self.buffer = buffer;
    }

    fn send(&mut self, bytes: &[u8]) {
        if let (Some(sink), None) = (&mut self.sink, &self.failure) {
            self.checksum.update(bytes);
            self.passed += bytes.len() as u64;
            self.failure = sink.write_all(bytes).err();
        }
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        if self.buffer.len() + bytes.len() > CHUNK_BYTES && self.sink.is_some() {
            self.spill();
            if bytes.len() > CHUNK_BYTES {
                return bytes.chunks(CHUNK_BYTES).for_each(|chunk| self.send(chunk));
            }
        }
        self.buffer.extend_from_slice(bytes);
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.raw(&[byte]);
    }

    #[inline]
    pub fn millis(&mut self, time: i64) {
        self.raw(&time.to_le_bytes());
    }

    #[inline]
    pub fn double(&mut self, number: f64) {
        self.raw(&number.to_le_bytes());
    }

    #[inline]
    pub fn length(&mut self, length: u64) {
        match length {
            ..0x40 => self.byte(length as u8),
            0x40..0x4000 => self.raw(&[prefix::BITS_14 | (length >> 8) as u8, length as u8]),
            0x4000..=0xffff_ffff => {
                self.byte(prefix::BITS_32);
                self.raw(&(length as u32).to_be_bytes());
            }
            _ => {
                self.byte(prefix::BITS_64);
                self.raw(&length.to_be_bytes());
            }
        }
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    /// In the shortest of its forms: an integer, compressed, or as it is.
    #[inline]
    pub fn string(&mut self, string: &[u8]) {
        let written = match string.len() {
            ..=11 => self.try_integer(string),
            len => len > MAX_PLAIN_BYTES && self.compress && self.try_compressed(string),
        };
        if !written {
            self.count(string.len());
            self.raw(string);
        }
    }

    fn try_integer(&mut self, string: &[u8]) -> bool {
        let Some(integer) = parse_integer(string) else { return false };
        let (first, width) = match integer {
            -0x80..0x80 => (prefix::INT_8, 1),
            -0x8000..0x8000 => (prefix::INT_16, 2),
            -0x8000_0000..0x8000_0000 => (prefix::INT_32, 4),
            _ => return false,
        };
        self.byte(first);
        self.raw(&integer.to_le_bytes()[..width]);
        true
    }

    fn try_compressed(&mut self, string: &[u8]) -> bool {
        let mut packed = std::mem::take(&mut self.packed);
        let shorter = lzf::compress(string, string.len() - MIN_SAVING_BYTES, &mut packed);
        if shorter {
            self.byte(prefix::LZF);
            self.count(packed.len());
            self.count(string.len());
            self.raw(&packed);
        }
        if packed.capacity() <= 4 * CHUNK_BYTES {
            self.packed = packed;
        }
        shorter
    }
}
