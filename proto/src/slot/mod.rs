//! Which of the 1,024 slots a key belongs to, and sets of slots.

mod short;

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, RangeInclusive, Sub};

pub const SLOT_COUNT: usize = 1024;

/// CRC-32 (IEEE) modulo 1,024 of the key's tag, or of the whole key where it has none.
#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    short::slot_of(key).unwrap_or_else(|| slot_of_any(key))
}

fn slot_of_any(key: &[u8]) -> u16 {
    (crc32fast::hash(tag_of(key)) % SLOT_COUNT as u32) as u16
}

/// What stands between the first `{` and the next `}`, even when that is empty; else the whole key.
#[inline]
pub fn tag_of(key: &[u8]) -> &[u8] {
    let Some(open) = memchr::memchr(b'{', key) else { return key };
    let rest = &key[open + 1..];
    memchr::memchr(b'}', rest).map_or(key, |close| &rest[..close])
}

const WORDS: usize = SLOT_COUNT / 64;

/// A set of slots, as a bitmap. Methods that take a slot panic if it is not below [`SLOT_COUNT`],
/// except for [`contains`](Self::contains).
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct SlotSet([u64; WORDS]);

impl SlotSet {
    pub const EMPTY: Self = Self([0; WORDS]);
    pub const ALL: Self = Self([u64::MAX; WORDS]);
    /// The size of the wire form.
    pub const BYTES: usize = SLOT_COUNT / 8;

    pub fn from_range(range: RangeInclusive<u16>) -> Self {
        range.collect()
    }

    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        self.0.get(usize::from(slot / 64)).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }

    #[inline]
    pub fn insert(&mut self, slot: u16) {
        self.0[usize::from(slot / 64)] |= 1 << (slot % 64);
    }

    #[inline]
    pub fn remove(&mut self, slot: u16) {
        self.0[usize::from(slot / 64)] &= !(1 << (slot % 64));
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        *self == Self::EMPTY
    }

    pub fn intersects(&self, other: &Self) -> bool {
        !(*self & *other).is_empty()
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        (*self - *other).is_empty()
    }

    pub fn first(&self) -> Option<u16> {
        self.iter().next()
    }

    /// The slots in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = u16> + use<> {
        self.0.into_iter().zip((0..).step_by(64)).flat_map(|(mut word, base): (u64, u16)| {
            std::iter::from_fn(move || {
                let bit = word.trailing_zeros() as u16;
                word &= word.checked_sub(1)?;
                Some(base + bit)
            })
        })
    }

    /// The slots as ascending ranges, adjacent ones merged.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u16>> + use<> {
        let mut slots = self.iter().peekable();
        std::iter::from_fn(move || {
            let first = slots.next()?;
            let mut last = first;
            while slots.next_if_eq(&(last + 1)).is_some() {
                last += 1;
            }
            Some(first..=last)
        })
    }

    /// The wire form: slot `n` is bit `n % 8` of byte `n / 8`.
    pub fn to_bytes(&self) -> [u8; Self::BYTES] {
        std::array::from_fn(|index| self.0[index / 8].to_le_bytes()[index % 8])
    }

    /// `None` unless there are exactly [`BYTES`](Self::BYTES) bytes.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (words, _) = bytes.as_chunks::<8>();
        (bytes.len() == Self::BYTES).then(|| Self(std::array::from_fn(|index| u64::from_le_bytes(words[index]))))
    }

    fn combine(self, other: Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|index| operation(self.0[index], other.0[index])))
    }
}

impl BitOr for SlotSet {
    type Output = Self;
    fn bitor(self, other: Self) -> Self {
        self.combine(other, |left, right| left | right)
    }
}

impl BitOrAssign for SlotSet {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl BitAnd for SlotSet {
    type Output = Self;
    fn bitand(self, other: Self) -> Self {
        self.combine(other, |left, right| left & right)
    }
}

impl Sub for SlotSet {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self.combine(other, |left, right| left & !right)
    }
}

impl Extend<u16> for SlotSet {
    fn extend<I: IntoIterator<Item = u16>>(&mut self, slots: I) {
        slots.into_iter().for_each(|slot| self.insert(slot));
    }
}

impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut set = Self::EMPTY;
        set.extend(slots);
        set
    }
}

/// As operators write it: `0-511,700`.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, range) in self.ranges().enumerate() {
            write!(f, "{}{}", if index == 0 { "" } else { "," }, range.start())?;
            if range.end() > range.start() {
                write!(f, "-{}", range.end())?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseSlotsError {
    #[error("{0:?} is not a slot: slots go from 0 to 1023")]
    NotASlot(String),
    #[error("the range {0}-{1} is reversed")]
    Reversed(u16, u16),
}

/// Takes a slot, a range or a comma list of those.
impl std::str::FromStr for SlotSet {
    type Err = ParseSlotsError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let slot = |word: &str| {
            let number = word.trim().parse::<u16>().ok().filter(|&slot| usize::from(slot) < SLOT_COUNT);
            number.ok_or_else(|| ParseSlotsError::NotASlot(word.to_owned()))
        };
        let mut set = Self::EMPTY;
        for part in text.split(',') {
            let (first, last) = part.split_once('-').filter(|(first, _)| !first.is_empty()).unwrap_or((part, part));
            let (first, last) = (slot(first)?, slot(last)?);
            if first > last {
                return Err(ParseSlotsError::Reversed(first, last));
            }
            set.extend(first..=last);
        }
        Ok(set)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_follow_the_tag() {
        // 0xCBF43926 is the check value of CRC-32.
        assert_eq!(slot_of(b"123456789"), (0xCBF4_3926_u32 % 1024) as u16);
        assert_eq!(slot_of(b"a{123456789}b{c}"), slot_of(b"123456789"));
        assert_eq!(tag_of(b"a{}b{c}"), b"");
        assert_eq!(tag_of(b"a{{b}}"), b"{b");
        assert_eq!(tag_of(b"a}b{c"), b"a}b{c");
    }

    #[test]
    fn sets_survive_text_and_bytes() {
        let set: SlotSet = "1023,0-63,64,700".parse().unwrap();
        assert_eq!(set.to_string(), "0-64,700,1023");
        assert_eq!(set.len(), 67);
        assert_eq!(set.to_bytes()[87], 1 << 4);
        assert_eq!(SlotSet::from_bytes(&set.to_bytes()), Some(set));
        assert_eq!(SlotSet::from_bytes(&[0; 129]), None);
        assert_eq!((SlotSet::ALL - set).to_string(), "65-699,701-1022");
        assert!(!SlotSet::ALL.contains(1024));
    }

    #[test]
    fn bad_slots_are_named() {
        let error = |text: &str| text.parse::<SlotSet>().unwrap_err();
        assert_eq!(error("0-1024"), ParseSlotsError::NotASlot("1024".into()));
        assert_eq!(error("-1"), ParseSlotsError::NotASlot("-1".into()));
        assert_eq!(error("1,"), ParseSlotsError::NotASlot(String::new()));
        assert_eq!(error("9-3"), ParseSlotsError::Reversed(9, 3));
    }
}
