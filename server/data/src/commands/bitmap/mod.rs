//! Strings as arrays of bits, of which the first is the highest bit of the first byte.

mod field;

use std::ops::Range;

use kiloslot_proto::number::parse_integer;
use kiloslot_store::vectorized;

use super::prelude::*;
use super::string::grow_string;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("getbit", getbit),
    ("setbit", setbit),
    ("bitcount", bitcount),
    ("bitpos", bitpos),
    ("bitop", bitop),
    ("bitfield", |db, args, out| field::bitfield(db, args, out, true)),
    ("bitfield_ro", |db, args, out| field::bitfield(db, args, out, false)),
];

/// An offset in bits, from one that counts in steps of `unit_bits`.
fn bit_offset(db: &Db, text: &[u8], unit_bits: u32) -> Result<usize> {
    let offset = parse_integer(text).and_then(|offset| usize::try_from(offset.checked_mul(unit_bits.into())?).ok());
    let offset = offset.filter(|offset| db.check_string_length(*offset as u64 / 8 + 1).is_ok());
    offset.ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

fn bit_at(string: &[u8], offset: usize) -> Option<bool> {
    string.get(offset / 8).map(|byte| byte << (offset % 8) & 0x80 != 0)
}

fn getbit(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, offset) = (args.key()?, bit_offset(db, args.bytes()?, 1)?);
    out.count(db.read_string(key)?.and_then(|string| bit_at(string, offset)).unwrap_or(false).into());
    Ok(())
}

fn setbit(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, offset) = (args.key()?, bit_offset(db, args.bytes()?, 1)?);
    let bit = args.integer_or(0..=1, Error::fixed("ERR bit is not an integer or out of range"))? == 1;
    let old = db.edit_string(key, Some(offset / 8..offset / 8 + 1), |string| {
        let old = bit_at(string, offset);
        grow_string(string, offset / 8 + 1);
        string[offset / 8] ^= u8::from(old.unwrap_or(false) != bit) << (7 - offset % 8);
        old
    })?;
    if old != Some(bit) {
        db.changed(key, Events::STRING, "setbit");
    }
    out.count(old.unwrap_or(false).into());
    Ok(())
}

/// BYTE or BIT, as the number of bits in each.
fn unit_bits(args: &mut Args) -> Result<usize> {
    if args.is_empty() { Ok(8) } else { args.choice(&[("BYTE", 8), ("BIT", 1)]) }
}

/// The bits from `start` to `end`. Unlike in a list, an end before the string's start means its first unit.
fn bit_range(string: &[u8], start: i64, end: i64, unit_bits: usize) -> Range<usize> {
    let len = string.len() * 8 / unit_bits;
    let place = |index: i64| if index < 0 { (index + len as i64).max(0) } else { index } as usize;
    let end = (place(end) + 1).min(len);
    place(start).min(end) * unit_bits..end * unit_bits
}

/// Splits a range into the bits before its whole words, the bytes of those words, and the bits after them.
fn split_words(string: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let words = string[start / 8..bits.end / 8].as_chunks().0;
    (bits.start..start, words, start + words.len() * 64..bits.end)
}

fn count_ones(words: &[[u8; 8]]) -> usize {
    vectorized(
        #[inline(always)]
        || {
            let mut count = 0;
            for word in words {
                count += u64::from_ne_bytes(*word).count_ones() as usize;
            }
            count
        },
    )
}

/// How many of the first words are all `filler`.
fn leading(words: &[[u8; 8]], filler: u64) -> usize {
    const RUN: usize = 32;
    let mut skipped = 0;
    vectorized(
        #[inline(always)]
        || {
            for run in words.as_chunks::<RUN>().0 {
                if run.iter().fold(0, |others, word| others | (u64::from_ne_bytes(*word) ^ filler)) != 0 {
                    break;
                }
                skipped += RUN;
            }
        },
    );
    skipped + words[skipped..].iter().take_while(|word| u64::from_ne_bytes(**word) == filler).count()
}

fn bitcount(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let Some(string) = db.read_string(args.key()?)? else {
        out.count(0);
        return Ok(());
    };
    let bits = match args.len() {
        0 => 0..string.len() * 8,
        2 | 3 => match (args.integer()?, args.integer()?) {
            (start, end) if start < 0 && start > end => 0..0,
            (start, end) => bit_range(string, start, end, unit_bits(args)?),
        },
        _ => return Err(Error::SYNTAX),
    };
    let (before, words, after) = split_words(string, bits);
    out.count(count_ones(words) + before.chain(after).filter(|&offset| bit_at(string, offset) == Some(true)).count());
    Ok(())
}

fn first_bit(string: &[u8], bits: Range<usize>, bit: bool) -> Option<usize> {
    let (before, words, _) = split_words(string, bits.clone());
    let skipped = leading(words, if bit { 0 } else { u64::MAX });
    before.clone().chain(before.end + skipped * 64..bits.end).find(|&offset| bit_at(string, offset) == Some(bit))
}

fn bitpos(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, bit) = (args.key()?, args.integer()?);
    if !(0..=1).contains(&bit) {
        return Err(Error::fixed("ERR The bit argument must be 1 or 0."));
    }
    let Some(string) = db.read_string(key)? else {
        out.integer(-bit);
        return Ok(());
    };
    let has_end = args.len() >= 2;
    let bits = match args.len() {
        0 => 0..string.len() * 8,
        1 => bit_range(string, args.integer()?, -1, 8),
        2 | 3 => {
            let (start, end, unit_bits) = (args.integer()?, args.integer(), unit_bits(args)?);
            bit_range(string, start, end?, unit_bits)
        }
        _ => return Err(Error::SYNTAX),
    };
    // With no end given, the string goes on in zeros.
    let padding = (bit == 0 && !has_end && !bits.is_empty()).then_some(bits.end);
    out.integer(first_bit(string, bits, bit == 1).or(padding).map_or(-1, |offset| offset as i64));
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Logic {
    And,
    Or,
    Xor,
    Not,
    /// In the first and in none of the others.
    OnlyFirst,
    /// In any of the others and not in the first.
    OnlyOthers,
    /// In the first and in any of the others.
    FirstAndOther,
    ExactlyOne,
}

impl Logic {
    const NAMES: [(&str, Logic); 8] = [
        ("AND", Logic::And),
        ("OR", Logic::Or),
        ("XOR", Logic::Xor),
        ("NOT", Logic::Not),
        ("DIFF", Logic::OnlyFirst),
        ("DIFF1", Logic::OnlyOthers),
        ("ANDOR", Logic::FirstAndOther),
        ("ONE", Logic::ExactlyOne),
    ];

    /// Sources are padded with zeros to `len`.
    fn apply(self, sources: &[&[u8]], len: usize) -> Vec<u8> {
        // A piece of the result stays in the nearest cache while all sources go into it.
        const PIECE_BYTES: usize = 8192;
        let (mut result, mut pieces, mut seen) = (Vec::with_capacity(len), Vec::new(), Vec::new());
        for start in (0..len).step_by(PIECE_BYTES) {
            let end = len.min(start + PIECE_BYTES);
            pieces.clear();
            pieces.extend(sources.iter().map(|source| &source[start.min(source.len())..end.min(source.len())]));

            result.extend_from_slice(pieces[usize::from(self.sets_first_apart())]);
            result.resize(end, 0);
            vectorized(
                #[inline(always)]
                || self.combine(&mut result[start..], &pieces, &mut seen),
            );
        }
        result
    }

    /// `result` starts as the first source, or as the second where the first plays a part of its own.
    #[inline(always)]
    fn combine(self, result: &mut [u8], sources: &[&[u8]], seen: &mut Vec<u8>) {
        #[inline(always)]
        fn fold(result: &mut [u8], sources: &[&[u8]], join: impl Fn(u8, u8) -> u8) {
            for source in sources {
                let (covered, beyond) = result.split_at_mut(source.len());
                for (byte, other) in covered.iter_mut().zip(*source) {
                    *byte = join(*byte, *other);
                }
                for byte in beyond {
                    *byte = join(*byte, 0);
                }
            }
        }
        let (first, others) = sources.split_at(1);
        if self.sets_first_apart() {
            fold(result, &others[1..], |a, b| a | b);
        }
        match self {
            Logic::And => fold(result, others, |a, b| a & b),
            Logic::Or => fold(result, others, |a, b| a | b),
            Logic::Xor => fold(result, others, |a, b| a ^ b),
            Logic::Not => fold(result, &[&[]], |a, _| !a),
            Logic::OnlyFirst => fold(result, first, |other, first| first & !other),
            Logic::OnlyOthers => fold(result, first, |other, first| other & !first),
            Logic::FirstAndOther => fold(result, first, |other, first| other & first),
            Logic::ExactlyOne => {
                result.clone_into(seen);
                for source in others {
                    for ((seen, once), byte) in seen.iter_mut().zip(&mut *result).zip(*source) {
                        (*once, *seen) = (*once & !byte | byte & !*seen, *seen | byte);
                    }
                }
            }
        }
    }

    /// Whether the first source is compared with all the others.
    fn sets_first_apart(self) -> bool {
        matches!(self, Logic::OnlyFirst | Logic::OnlyOthers | Logic::FirstAndOther)
    }
}
fn bitop(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let logic = args.choice(&Logic::NAMES)?;
    let (target, sources) = (args.key()?, args.keys(args.len())?);
    let needs_two = logic.sets_first_apart();
    if logic == Logic::Not && sources.len() != 1 {
        return Err(Error::fixed("ERR BITOP NOT must be called with a single source key."));
    } else if needs_two && sources.len() < 2 {
        let name = args.request().arg(1).to_ascii_uppercase();
        return Err(Error::quoting("BITOP ", &name, " must be called with at least two source keys."));
    }
    let sources =
        sources.into_iter().map(|key| Ok(db.read_string(key)?.unwrap_or_default())).collect::<Result<Vec<_>>>()?;
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let result = logic.apply(&sources, len);
    if len > 0 {
        let mut entry = Entry::from_vec(target.name, result, None);
        entry.set_edited(true);
        db.insert(target, entry);
        db.changed(target, Events::STRING, "set");
    } else if db.remove(target) {
        db.changed(target, Events::GENERIC, "del");
    }
    if needs_two || logic == Logic::ExactlyOne {
        db.emit_value(target);
    }
    out.count(len);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn searches_by_word_agree_with_a_search_by_bit() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut string = vec![if random.bool() { 0 } else { 0xff }; random.usize(1..40)];
            let (odd_one, end) = (random.usize(..string.len()), random.usize(..=string.len() * 8));
            string[odd_one] = random.u8(..);
            let (bits, bit) = (random.usize(..=end)..end, random.bool());
            let expected = bits.clone().find(|&offset| bit_at(&string, offset) == Some(bit));
            assert_eq!(first_bit(&string, bits, bit), expected);
        }
    }

    #[test]
    fn long_strings_give_what_their_bits_do_one_by_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let sources = [9000, 17_001, 100].map(|len| Vec::from_iter((0..len).map(|_| random.u8(..))));
        for (name, logic) in Logic::NAMES {
            let count = if logic == Logic::Not { 1 } else { 3 };
            let result = logic.apply(&sources.each_ref().map(Vec::as_slice)[..count], 17_001);
            for offset in (0..17_001 * 8).step_by(37) {
                let [a, b, c] = sources.each_ref().map(|source| bit_at(source, offset).unwrap_or(false));
                let expected = match logic {
                    Logic::And => a & b & c,
                    Logic::Or => a | b | c,
                    Logic::Xor => a ^ b ^ c,
                    Logic::Not => !a,
                    Logic::OnlyFirst => a & !(b | c),
                    Logic::OnlyOthers => !a & (b | c),
                    Logic::FirstAndOther => a & (b | c),
                    Logic::ExactlyOne => (a ^ b ^ c) & !(a & b & c),
                };
                assert_eq!(bit_at(&result, offset), Some(expected), "{name} at {offset}");
            }
        }
        for (offset, bit) in (0..8000).step_by(61).zip([true, false].into_iter().cycle()) {
            let mut string = vec![if bit { 0 } else { 0xff }; 1000];
            string[offset / 8] ^= 0x80 >> (offset % 8);
            assert_eq!(first_bit(&string, 0..8000, bit), Some(offset));
            assert_eq!(count_ones(string.as_chunks().0), if bit { 1 } else { 7999 });
        }
    }
}
