//! `cmsgpack`: MessagePack without its binary and extension types.

use crate::convert::MOST_DEPTH;
use crate::vm::{Frame, Index, Kind, Native, Outcome, Raise, Stack};

pub const NATIVES: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |stack| unpack(stack, 0, 0)),
    ("unpack_one", |stack| stack.integer_or(2, 0).and_then(|offset| unpack(stack, 1, offset))),
    ("unpack_limit", |stack| {
        let (limit, offset) = (stack.integer(2)?, stack.integer_or(3, 0)?);
        unpack(stack, limit, offset)
    }),
];

/// A table nested deeper is packed as nil, which is what ends a cycle.
const MOST_PACKED_DEPTH: usize = 16;

fn pack(stack: &mut Frame) -> Outcome {
    if stack.argument_count() == 0 {
        return Err(Raise::Argument(0, "MessagePack pack needs input.".into()));
    }
    let count = stack.argument_count();
    if !stack.reserve(count as usize + 3 * MOST_PACKED_DEPTH) {
        return Err(Raise::Argument(0, "Too many arguments for MessagePack pack.".into()));
    }
    let mut out = Vec::new();
    (1..=count).try_for_each(|index| write(stack, index, 0, &mut out))?;
    stack.give_bytes(&out)
}

fn write(stack: &mut Stack, value: Index, depth: usize, out: &mut Vec<u8>) -> Result<(), Raise> {
    match stack.kind(value) {
        Kind::Boolean => out.push(0xc2 + u8::from(stack.is_true(value))),
        Kind::Number => write_number(stack.to_number(value).unwrap_or_default(), out),
        Kind::String => {
            match stack.length(value) {
                length @ 0..32 => out.push(0xa0 | length as u8),
                length @ 32..256 => out.extend([0xd9, length as u8]),
                length => write_long_count(0xda, length, out),
            }
            out.extend_from_slice(stack.bytes(value).unwrap_or_default());
        }
        Kind::Table if depth < MOST_PACKED_DEPTH => write_table(stack, value, depth + 1, out)?,
        _ => out.push(0xc0),
    }
    stack.check_room(out.len())
}

/// `marker` takes 16 bits, and the one after it 32.
fn write_long_count(marker: u8, count: usize, out: &mut Vec<u8>) {
    match u16::try_from(count) {
        Ok(count) => out.extend([marker].into_iter().chain(count.to_be_bytes())),
        Err(_) => out.extend([marker + 1].into_iter().chain((count as u32).to_be_bytes())),
    }
}

fn write_number(number: f64, out: &mut Vec<u8>) {
    let integer = crate::vm::truncate(number);
    let (marker, bits, width) = match integer {
        _ if integer as f64 != number && f64::from(number as f32) == number => {
            (0xca, (number as f32).to_bits().into(), 4)
        }
        _ if integer as f64 != number => (0xcb, number.to_bits(), 8),
        -32..128 => (integer as u8, 0, 0),
        _ => {
            let needed = if integer < 0 { 65 - integer.leading_ones() } else { 64 - integer.leading_zeros() };
            let width = needed.div_ceil(8).next_power_of_two();
            (if integer < 0 { 0xd0 } else { 0xcc } + width.ilog2() as u8, integer as u64, width as usize)
        }
    };
    out.push(marker);
    out.extend_from_slice(&bits.to_be_bytes()[8 - width..]);
}

fn write_table(stack: &mut Stack, table: Index, depth: usize, out: &mut Vec<u8>) -> Result<(), Raise> {
    let (mut count, mut highest) = (0, 0.0f64);
    stack.for_each(table, |stack| {
        let key = if stack.kind(-2) == Kind::Number { stack.to_number(-2) } else { None };
        highest = highest.max(key.filter(|key| key.fract() == 0.0 && *key >= 1.0).unwrap_or(f64::INFINITY));
        count += 1;
        Ok::<_, Raise>(())
    })?;
    let is_list = highest == count as f64;
    let (short, long) = if is_list { (0x90, 0xdc) } else { (0x80, 0xde) };
    if count < 16 {
        out.push(short | count as u8)
    } else {
        write_long_count(long, count, out)
    }
    if !is_list {
        return stack.for_each(table, |stack| {
            let value = stack.top();
            write(stack, value - 1, depth, out).and_then(|()| write(stack, value, depth, out))
        });
    }
    for position in 1..=count {
        stack.get_item(table, position as Index);
        write(stack, stack.top(), depth, out)?;
        stack.pop(1);
    }
    Ok(())
}

/// With neither a limit nor an offset it gives every value. Otherwise the next offset comes first, -1 at the end.
fn unpack(stack: &mut Frame, limit: i64, offset: i64) -> Outcome {
    let ([whole], stack) = stack.strings([1])?;
    let length = whole.len();
    if offset < 0 || limit < 0 {
        return Err(Raise::message(format!(
            "Invalid request to unpack with offset of {offset} and limit of {length}."
        )));
    }
    let beyond = || Raise::message(format!("Start offset {offset} greater than input length {length}."));
    let mut input = whole.get(offset as usize..).ok_or_else(beyond)?;
    let takes_all = limit == 0 && offset == 0;
    let mut count = 0;
    while !input.is_empty() && (takes_all || count < limit as usize) {
        read(stack, &mut input, 0)?;
        count += 1;
    }
    if !takes_all {
        stack.push_number(if input.is_empty() { -1.0 } else { (length - input.len()) as f64 });
        stack.insert(stack.argument_count() + 1);
    }
    Ok(count + usize::from(!takes_all))
}

fn take<'a>(input: &mut &'a [u8], count: usize) -> Result<&'a [u8], Raise> {
    input.split_off(..count).ok_or_else(|| Raise::message("Missing bytes in input."))
}

fn take_unsigned(input: &mut &[u8], width: usize) -> Result<u64, Raise> {
    Ok(take(input, width)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

fn read(stack: &mut Stack, input: &mut &[u8], depth: usize) -> Result<(), Raise> {
    let marker = take(input, 1)?[0];
    if depth > MOST_DEPTH || !stack.reserve(1) {
        let advice = "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)";
        return Err(Raise::message(advice));
    }
    let count = match marker {
        0x80..=0x9f => u64::from(marker & 0x0f),
        0xa0..=0xbf => u64::from(marker & 0x1f),
        0xd9..=0xdb => take_unsigned(input, 1 << (marker - 0xd9))?,
        0xdc..=0xdf => take_unsigned(input, 2 << (marker & 1))?,
        _ => 0,
    };
    match marker {
        0x00..=0x7f | 0xe0..=0xff => stack.push_number((marker as i8).into()),
        0xc0 => stack.push_nil(),
        0xc2 | 0xc3 => stack.push_boolean(marker == 0xc3),
        0xca => stack.push_number(f32::from_bits(take_unsigned(input, 4)? as u32).into()),
        0xcb => stack.push_number(f64::from_bits(take_unsigned(input, 8)?)),
        0xcc..=0xcf => stack.push_number(take_unsigned(input, 1 << (marker - 0xcc))? as i64 as f64),
        0xd0..=0xd3 => {
            let width = 1 << (marker - 0xd0);
            let unused = 64 - 8 * width;
            stack.push_number(((take_unsigned(input, width)? << unused) as i64 >> unused) as f64);
        }
        0xa0..=0xbf | 0xd9..=0xdb => stack.push_bytes(take(input, count as usize)?),
        0x80..=0x9f | 0xdc..=0xdf => {
            // The count is the sender's word, so it reserves nothing.
            let table = stack.push_table(0);
            for position in 1..=count {
                match marker {
                    0x90..=0x9f | 0xdc | 0xdd => stack.push_number(position as f64),
                    _ => read(stack, input, depth + 1)?,
                }
                read(stack, input, depth + 1)?;
                stack.set(table)?;
            }
        }
        _ => return Err(Raise::message("Bad data format in input.")),
    }
    stack.check_room(0)
}
