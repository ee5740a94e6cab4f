//! The packed blobs that are older than the listpack: ziplists, zipmaps and intsets. Each is checked to its end.

use super::error::{Fault, Result, ensure};
use super::format::signed;
use super::listpack::Cell;

pub type Visit<'a> = &'a mut dyn FnMut(Cell) -> Result<()>;

const END: u8 = 0xff;
/// In place of a one-byte length: four bytes follow.
const LONG: u8 = 0xfe;

/// `total bytes (4) | offset of the last cell (4) | count (2) | cells: length of the one before, tag, payload | 0xff`
pub fn ziplist(blob: &[u8], visit: Visit) -> Result<()> {
    const BROKEN: &str = "a ziplist is malformed";
    let Some((header, [cells @ .., END])) = blob.split_first_chunk::<10>() else { return Err(Fault::Corrupt(BROKEN)) };
    let (mut rest, mut previous_len, mut count) = (cells, 0, 0);
    while !rest.is_empty() {
        let before = rest.len();
        ensure(short_or_long(&mut rest) == Some(previous_len), BROKEN)?;
        visit(ziplist_cell(&mut rest).ok_or(Fault::Corrupt(BROKEN))?)?;
        (previous_len, count) = (before - rest.len(), count + 1);
    }
    let promised = signed(&header[8..]) as u16;
    ensure(promised == u16::MAX || usize::from(promised) == count, BROKEN)?;
    ensure(unsigned(&header[..4]) == blob.len() && unsigned(&header[4..8]) == blob.len() - 1 - previous_len, BROKEN)
}

fn ziplist_cell<'a>(rest: &mut &'a [u8]) -> Option<Cell<'a>> {
    let tag = *rest.split_off_first()?;
    let mut take = |count: usize| rest.split_off(..count);
    let len = match tag {
        ..0x40 => tag.into(),
        0x40..0x80 => u16::from_be_bytes([tag & 0x3f, take(1)?[0]]).into(),
        0x80..0xc0 => u32::from_be_bytes(take(4)?.try_into().ok()?) as usize,
        0xf1..=0xfd => return Some(Cell::Integer(i64::from(tag - 0xf1))),
        _ => {
            let (_, width) =
                [(0xfe, 1), (0xc0, 2), (0xf0, 3), (0xd0, 4), (0xe0, 8)].into_iter().find(|w| w.0 == tag)?;
            return Some(Cell::Integer(signed(take(width)?)));
        }
    };
    take(len).map(Cell::Bytes)
}

/// `count (1) | pairs: length, field, length, count of spare bytes (1), value, spare bytes | 0xff`
pub fn zipmap(blob: &[u8], visit: Visit) -> Result<()> {
    const BROKEN: &str = "a zipmap is malformed";
    let [promised, pairs @ .., END] = blob else { return Err(Fault::Corrupt(BROKEN)) };
    let (mut rest, mut count) = (pairs, 0);
    while !rest.is_empty() {
        let (field, value) = zipmap_pair(&mut rest).ok_or(Fault::Corrupt(BROKEN))?;
        visit(Cell::Bytes(field))?;
        visit(Cell::Bytes(value))?;
        count += 1;
    }
    ensure(*promised >= LONG || usize::from(*promised) == count, BROKEN)
}

fn zipmap_pair<'a>(rest: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let field_len = short_or_long(rest)?;
    let field = rest.split_off(..field_len)?;
    let (value_len, spare) = (short_or_long(rest)?, *rest.split_off_first()?);
    let value = rest.split_off(..value_len)?;
    rest.split_off(..usize::from(spare))?;
    Some((field, value))
}

/// `bytes of each integer (4) | count (4) | the integers, ascending`
pub fn intset(blob: &[u8], visit: Visit) -> Result<()> {
    const BROKEN: &str = "an intset is malformed";
    let (header, integers) = blob.split_first_chunk::<8>().ok_or(Fault::Corrupt(BROKEN))?;
    let (width, count) = (unsigned(&header[..4]), unsigned(&header[4..]));
    ensure(matches!(width, 2 | 4 | 8) && count.checked_mul(width) == Some(integers.len()), BROKEN)?;
    let mut integers = integers.chunks(width).map(signed);
    ensure(count > 0 && integers.clone().is_sorted(), BROKEN)?;
    integers.try_for_each(|integer| visit(Cell::Integer(integer)))
}

fn short_or_long(rest: &mut &[u8]) -> Option<usize> {
    match *rest.split_off_first()? {
        END => None,
        LONG => rest.split_off(..4).map(unsigned),
        short => Some(short.into()),
    }
}

fn unsigned(four_bytes: &[u8]) -> usize {
    signed(four_bytes) as u32 as usize
}
