//! BITFIELD: integers of any width at any offset in a string.

use std::ops::RangeInclusive;

use kiloslot_proto::number::parse_integer;

use super::bit_offset;
use crate::commands::prelude::*;
use crate::commands::string::grow_string;

/// A field of 64 bits that starts at a byte's last bit spans nine bytes, so a `u128` holds the bytes around any field.
#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    bits: u32,
    signed: bool,
}

impl Field {
    fn parse(db: &Db, args: &mut Args) -> Result<Field> {
        let (signed, digits) = match args.bytes()? {
            [b'i', digits @ ..] => (true, digits),
            [b'u', digits @ ..] => (false, digits),
            _ => (false, &[][..]),
        };
        let bits =
            parse_integer(digits).filter(|bits| (1..=63 + i64::from(signed)).contains(bits)).ok_or(Error::fixed(
                "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
            ))? as u32;
        let offset = match args.bytes()? {
            [b'#', index @ ..] => bit_offset(db, index, bits)?,
            offset => bit_offset(db, offset, 1)?,
        };
        Ok(Field { offset, bits, signed })
    }

    fn end_byte(self) -> usize {
        (self.offset + self.bits as usize).div_ceil(8)
    }

    fn values(self) -> RangeInclusive<i128> {
        let min = if self.signed { -(1 << (self.bits - 1)) } else { 0 };
        min..=min + (1 << self.bits) - 1
    }

    /// The value that has the same low bits.
    fn wrap(self, value: i128) -> i128 {
        let min = *self.values().start();
        (value - min).rem_euclid(1 << self.bits) + min
    }

    /// The bytes that hold the field, as one number, and the count of bits that follow the field in it.
    fn window(self, string: &[u8]) -> (u128, usize) {
        let bytes = (self.offset / 8..self.end_byte()).map(|at| string.get(at).copied().unwrap_or(0));
        let window = bytes.fold(0, |window, byte| window << 8 | u128::from(byte));
        (window, self.end_byte() * 8 - self.offset - self.bits as usize)
    }

    fn get(self, string: &[u8]) -> i128 {
        let (window, after) = self.window(string);
        self.wrap((window >> after) as i128)
    }

    fn set(self, string: &mut [u8], value: i128) {
        let (window, after) = self.window(string);
        let mask = ((1 << self.bits) - 1) << after;
        let bytes = (window & !mask | (value as u128) << after & mask).to_be_bytes();
        let place = &mut string[self.offset / 8..self.end_byte()];
        place.copy_from_slice(&bytes[bytes.len() - place.len()..]);
    }
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

struct Step {
    field: Field,
    action: Action,
    overflow: Overflow,
}

impl Step {
    /// Replies, and says whether the field was written and whether that changed it.
    fn run(&self, string: &mut [u8], out: &mut Reply) -> Option<bool> {
        let (field, old) = (self.field, self.field.get(string));
        let is_near = |value: i64| i64::try_from(field.values().end() - i128::from(value)).is_ok();
        let wanted = match self.action {
            Action::Get => {
                out.integer(old as i64);
                return None;
            }
            Action::Set(value) if field.signed && (field.bits == 64 || is_near(value)) => value.into(),
            // Redis takes a negative value as a huge one if the field is unsigned, or the distance overflows.
            Action::Set(value) => (value as u64).into(),
            Action::Add(step) => old + i128::from(step),
        };
        let new = match self.overflow {
            Overflow::Fail if !field.values().contains(&wanted) => {
                out.null();
                return None;
            }
            Overflow::Saturate => wanted.clamp(*field.values().start(), *field.values().end()),
            Overflow::Wrap | Overflow::Fail => field.wrap(wanted),
        };
        field.set(string, new);
        out.integer(if let Action::Set(_) = self.action { old } else { new } as i64);
        Some(old != new)
    }
}

fn parse_steps(db: &Db, args: &mut Args) -> Result<Vec<Step>> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while !args.is_empty() {
        let (field, action) = if args.option("GET", 2) {
            (Field::parse(db, args)?, Action::Get)
        } else if args.option("SET", 3) {
            (Field::parse(db, args)?, Action::Set(args.integer()?))
        } else if args.option("INCRBY", 3) {
            (Field::parse(db, args)?, Action::Add(args.integer()?))
        } else if args.option("OVERFLOW", 1) {
            let choice =
                args.choice(&[("WRAP", Overflow::Wrap), ("SAT", Overflow::Saturate), ("FAIL", Overflow::Fail)]);
            overflow = choice.map_err(|_| Error::fixed("ERR Invalid OVERFLOW type specified"))?;
            continue;
        } else {
            return Err(Error::SYNTAX);
        };
        steps.push(Step { field, action, overflow });
    }
    Ok(steps)
}

pub fn bitfield(db: &mut Db, args: &mut Args, out: &mut Reply, may_write: bool) -> Result<()> {
    let (key, steps) = (args.key()?, parse_steps(db, args)?);
    out.array(steps.len());
    let Some(len) = steps.iter().filter(|step| step.action != Action::Get).map(|step| step.field.end_byte()).max()
    else {
        let string = db.read_string(key)?.unwrap_or_default();
        steps.iter().for_each(|step| out.integer(step.field.get(string) as i64));
        return Ok(());
    };
    if !may_write {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    // A field of 64 bits lies in nine bytes at most.
    let ranges = steps.iter().map(|step| step.field.end_byte()).map(|end| end.saturating_sub(9)..end);
    let (grew, changes) = db.edit_string(key, ranges, |string| {
        let grew = string.len() < len;
        grow_string(string, len);
        (grew, steps.iter().filter_map(|step| step.run(string, out)).filter(|&changed| changed || grew).count())
    })?;
    // The string grows even if every write fails, and copies of it must grow too.
    if grew || changes > 0 {
        db.changed(key, if changes > 0 { Events::STRING } else { Events::empty() }, "setbit");
        db.count_as(changes);
    }
    Ok(())
}
