//! Listpacks: the blobs in which Redis 7 keeps small collections, and the pieces of lists and streams.
//!
//! ```text
//! total bytes (4) | count (2; 65535 if it is more) | cells: tag, payload, their length backwards | 0xff
//! ```

use kiloslot_proto::number::parse_integer;
use kiloslot_store::Element;

use super::error::{Fault, Result, ensure};
use super::format::signed;

const HEADER_BYTES: usize = 6;
const END: u8 = 0xff;
const BROKEN: &str = "a listpack is malformed";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cell<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Cell<'a> {
    #[inline]
    pub fn element(self) -> Element<'a> {
        match self {
            Cell::Bytes(bytes) => bytes.into(),
            Cell::Integer(integer) => integer.into(),
        }
    }
}

/// The cells of a listpack, checked as they are read.
#[derive(Clone)]
pub struct Cells<'a> {
    rest: &'a [u8],
    /// How many more the header promises, if it says.
    promised: Option<usize>,
}

impl<'a> Cells<'a> {
    pub fn new(blob: &'a [u8]) -> Result<Self> {
        let Some((&[a, b, c, d, low, high], [rest @ .., END])) = blob.split_first_chunk() else {
            return Err(Fault::Corrupt(BROKEN));
        };
        ensure(u32::from_le_bytes([a, b, c, d]) as usize == blob.len(), BROKEN)?;
        let count = u16::from_le_bytes([low, high]);
        Ok(Cells { rest, promised: (count != u16::MAX).then_some(count.into()) })
    }

    /// The next cell, or `None` after the last.
    #[inline]
    pub fn read(&mut self) -> Result<Option<Cell<'a>>> {
        if self.rest.is_empty() {
            return ensure(matches!(self.promised, None | Some(0)), BROKEN).map(|()| None);
        }
        self.parse().map(Some).ok_or(Fault::Corrupt(BROKEN))
    }

    #[inline]
    fn parse(&mut self) -> Option<Cell<'a>> {
        let (before, rest) = (self.rest.len(), &mut self.rest);
        let tag = *rest.split_off_first()?;
        let mut take = |count: usize| rest.split_off(..count);
        let cell = match tag {
            ..0x80 => Cell::Integer(tag.into()),
            0x80..0xc0 => Cell::Bytes(take(usize::from(tag & 0x3f))?),
            0xc0..0xe0 => Cell::Integer((i16::from_be_bytes([tag, take(1)?[0]]) << 3 >> 3).into()),
            0xe0..0xf0 => {
                let len = u16::from_be_bytes([tag & 0x0f, take(1)?[0]]);
                Cell::Bytes(take(len.into())?)
            }
            0xf0 => {
                let len = signed(take(4)?) as u32;
                Cell::Bytes(take(len as usize)?)
            }
            0xf1..=0xf3 => Cell::Integer(signed(take(usize::from(tag - 0xf1) + 2)?)),
            0xf4 => Cell::Integer(signed(take(8)?)),
            _ => return None,
        };
        let len = before - rest.len();
        // Newer servers leave out the zero with which a length starts that is exactly at a threshold.
        let is_short = rest.first() != Some(&0);
        for expected in backwards(len, is_short) {
            rest.split_off_first().filter(|&&byte| byte == expected)?;
        }
        if let Some(promised) = &mut self.promised {
            *promised = promised.checked_sub(1)?;
        }
        Some(cell)
    }
}

/// A cell's length in groups of seven bits, to be read from the right. Redis 7.0's thresholds are one short of the
/// powers, and it is the one that we write for.
#[inline]
fn backwards(len: usize, is_short: bool) -> impl Iterator<Item = u8> {
    let groups = match len - usize::from(is_short && len > 128) {
        ..128 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    };
    (0..groups).map(move |group| (len >> (7 * (groups - 1 - group))) as u8 & 0x7f | u8::from(group > 0) << 7)
}

/// Builds one listpack after another. Each must stay under 4 GB.
pub struct Listpack {
    bytes: Vec<u8>,
    count: usize,
}

impl Listpack {
    pub fn new() -> Self {
        let mut bytes = Vec::with_capacity(512);
        bytes.resize(HEADER_BYTES, 0);
        Listpack { bytes, count: 0 }
    }

    /// A string that spells an integer is stored as one, which Redis's searches count on.
    #[inline]
    pub fn string(&mut self, string: &[u8]) {
        if let Some(integer) = parse_integer(string) {
            return self.integer(integer);
        }
        match string.len() {
            len @ ..0x40 => self.cell(&[0x80 | len as u8], string),
            len @ ..0x1000 => self.cell(&[0xe0 | (len >> 8) as u8, len as u8], string),
            len => {
                let [a, b, c, d] = (len as u32).to_le_bytes();
                self.cell(&[0xf0, a, b, c, d], string);
            }
        }
    }

    #[inline]
    pub fn integer(&mut self, integer: i64) {
        let bytes = integer.to_le_bytes();
        match integer {
            0..0x80 => self.cell(&bytes[..1], &[]),
            -0x1000..0x1000 => self.cell(&[0xc0 | bytes[1] & 0x1f], &bytes[..1]),
            -0x8000..0x8000 => self.cell(&[0xf1], &bytes[..2]),
            -0x80_0000..0x80_0000 => self.cell(&[0xf2], &bytes[..3]),
            -0x8000_0000..0x8000_0000 => self.cell(&[0xf3], &bytes[..4]),
            _ => self.cell(&[0xf4], &bytes),
        }
    }

    #[inline]
    fn cell(&mut self, tag: &[u8], payload: &[u8]) {
        self.bytes.extend_from_slice(tag);
        self.bytes.extend_from_slice(payload);
        self.bytes.extend(backwards(tag.len() + payload.len(), false));
        self.count += 1;
    }

    /// Writes the listpack as one string, and starts the next.
    pub fn write_to(&mut self, out: &mut super::output::Output) {
        self.bytes.push(END);
        let total = self.bytes.len() as u32;
        self.bytes[..4].copy_from_slice(&total.to_le_bytes());
        self.bytes[4..HEADER_BYTES].copy_from_slice(&u16::try_from(self.count).unwrap_or(u16::MAX).to_le_bytes());
        out.string(&self.bytes);
        self.bytes.truncate(HEADER_BYTES);
        self.count = 0;
    }
}
