//! `struct`: values to and from C's layouts, with the sizes of a 64-bit machine.

use crate::until_nul;
use crate::vm::truncate;
use crate::vm::{Frame, Native, Outcome, Raise};

pub const NATIVES: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

const MOST_INTEGER_BYTES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Integer {
        is_signed: bool,
    },
    Float,
    Padding,
    /// Of the given size; with 0, of the string's own size, or of the size unpacked just before.
    Characters,
    NulTerminated,
}

/// A format being read.
struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    most_alignment: usize,
}

impl<'a> Format<'a> {
    fn of(text: &'a [u8]) -> Self {
        Self { rest: until_nul(text), is_big_endian: false, most_alignment: 1 }
    }

    /// The next field, its size, and where it starts if the last one ended at `offset`.
    fn next(&mut self, offset: usize) -> Result<Option<(Field, usize, usize)>, Raise> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = Field::Integer { is_signed: letter.is_ascii_lowercase() };
            let (field, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number(4)? {
                    size @ ..=MOST_INTEGER_BYTES => (integer, size),
                    size => return Err(Raise::message(format!("integral size {size} is larger than limit of 32"))),
                },
                b'f' => (Field::Float, 4),
                b'd' => (Field::Float, 8),
                b'x' => (Field::Padding, 1),
                b'c' => (Field::Characters, self.number(1)?),
                b's' => (Field::NulTerminated, 0),
                _ => {
                    self.control(letter)?;
                    continue;
                }
            };
            let mask = if field == Field::Characters { 0 } else { size.clamp(1, self.most_alignment) - 1 };
            return Ok(Some((field, size, offset.saturating_add((mask + 1 - (offset & mask)) & mask))));
        }
        Ok(None)
    }

    fn control(&mut self, letter: u8) -> Result<(), Raise> {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = letter == b'>',
            b'!' => match self.number(8)? {
                alignment if alignment.is_power_of_two() => self.most_alignment = alignment,
                alignment => return Err(Raise::message(format!("alignment {alignment} is not a power of 2"))),
            },
            _ => return Err(Raise::Argument(1, format!("invalid format option '{}'", char::from(letter)))),
        }
        Ok(())
    }

    fn number(&mut self, default: usize) -> Result<usize, Raise> {
        let digits;
        (digits, self.rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        let number =
            digits.iter().try_fold(0i32, |number, digit| number.checked_mul(10)?.checked_add((digit - b'0').into()));
        let number = number.ok_or_else(|| Raise::message("integral size overflow"))?;
        Ok(if digits.is_empty() { default } else { number as usize })
    }

    fn write_bits(&self, bits: u64, size: usize, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
        if self.is_big_endian {
            out[start..].reverse();
        }
    }

    fn read_bits(&self, bytes: &[u8]) -> u64 {
        let add = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.is_big_endian { bytes.iter().fold(0, add) } else { bytes.iter().rfold(0, add) }
    }
}

fn pack(stack: &mut Frame) -> Outcome {
    let (mut format, mut out, mut argument) = (Format::of(stack.string(1)?), Vec::new(), 1);
    while let Some((field, size, start)) = format.next(out.len())? {
        out.resize(start, 0);
        argument += i32::from(field != Field::Padding);
        match field {
            Field::Padding => out.push(0),
            Field::Integer { .. } => {
                let number = stack.number(argument)?;
                format.write_bits(if number < 0.0 { truncate(number) as u64 } else { number as u64 }, size, &mut out);
            }
            Field::Float if size == 4 => {
                format.write_bits((stack.number(argument)? as f32).to_bits().into(), 4, &mut out)
            }
            Field::Float => format.write_bits(stack.number(argument)?.to_bits(), 8, &mut out),
            Field::Characters | Field::NulTerminated => {
                let string = stack.string(argument)?;
                let taken = if size == 0 { Some(string) } else { string.get(..size) };
                out.extend_from_slice(taken.ok_or_else(|| Raise::Argument(argument + 1, "string too short".into()))?);
                out.extend((field == Field::NulTerminated).then_some(0));
            }
        }
        stack.check_room(out.len())?;
    }
    stack.give_bytes(&out)
}

fn unpack(stack: &mut Frame) -> Outcome {
    let ([format, data], stack) = stack.strings([1, 2])?;
    let mut format = Format::of(format);
    let offset = (stack.integer_or(3, 1)? as usize).checked_sub(1);
    let mut offset = offset.ok_or_else(|| Raise::Argument(3, "offset must be 1 or greater".into()))?;
    while let Some((field, mut size, start)) = format.next(offset)? {
        let too_short = || Raise::Argument(2, "data string too short".into());
        let rest = data.get(start..).ok_or_else(too_short)?;
        if (field, size) == (Field::Characters, 0) {
            let previous = if stack.top() > stack.argument_count() { stack.to_number(-1) } else { None };
            size = truncate(previous.ok_or_else(|| Raise::message("format 'c0' needs a previous size"))?) as usize;
            stack.pop(1);
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        if !stack.reserve(2) {
            return Err(Raise::message("stack overflow (too many results)"));
        }
        match field {
            Field::Padding => {}
            Field::Integer { is_signed: false } => stack.push_number(format.read_bits(bytes) as f64),
            Field::Integer { is_signed: true } => {
                let unused = 64 - 8 * size.clamp(1, 8);
                stack.push_number(((format.read_bits(bytes) << unused) as i64 >> unused) as f64);
            }
            Field::Float if size == 4 => stack.push_number(f32::from_bits(format.read_bits(bytes) as u32).into()),
            Field::Float => stack.push_number(f64::from_bits(format.read_bits(bytes))),
            Field::Characters => stack.push_bytes(bytes),
            Field::NulTerminated if rest.contains(&0) => {
                stack.push_bytes(until_nul(rest));
                size = until_nul(rest).len() + 1;
            }
            Field::NulTerminated => return Err(Raise::message("unfinished string in data")),
        }
        stack.check_room(0)?;
        offset = start + size;
    }
    stack.push_number(offset as f64 + 1.0);
    Ok((stack.top() - stack.argument_count()) as usize)
}

fn size(stack: &mut Frame) -> Outcome {
    let (mut format, mut end) = (Format::of(stack.string(1)?), 0);
    while let Some((field, size, start)) = format.next(end)? {
        end = match (field, size) {
            (Field::NulTerminated, _) => return Err(Raise::Argument(1, "option 's' has no fixed size".into())),
            (Field::Characters, 0) => return Err(Raise::Argument(1, "option 'c0' has no fixed size".into())),
            _ => start + size,
        };
    }
    stack.give_number(end as f64)
}
