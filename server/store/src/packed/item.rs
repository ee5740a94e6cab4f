//! One item of a packed sequence, and its encoding: a tag byte and a payload.
//!
//! | tag | payload |
//! |---|---|
//! | 0 to 239 | a string of that many bytes |
//! | 240 to 247 | an integer of 1 to 8 bytes |
//! | 248 | a double |
//! | 249 | a counted pointer to a longer string, so that editing or copying a sequence never copies much |

use std::ffi::c_void;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr;

use triomphe::ThinArc;

use super::block::READABLE_BEFORE_BYTES;
use crate::defrag::Pass;
use crate::{Element, is_same};

const MAX_INLINE: u8 = 239;
const FLOAT: u8 = 248;
const LONG: u8 = 249;

// An integer is read as the word that ends with it, and the shortest takes two bytes with its tag.
const _: () = assert!(size_of::<i64>() - 2 <= READABLE_BEFORE_BYTES);

type LongString = ThinArc<(), u8>;

/// A borrowed long string. Storing it again shares its bytes.
#[derive(Clone, Copy)]
pub(crate) struct Long<'a>(*const c_void, PhantomData<&'a LongString>);

impl<'a> Long<'a> {
    fn owner(self) -> ManuallyDrop<LongString> {
        // SAFETY: the pointer came from `into_raw`, its reference lasts for 'a, and it is not given up here.
        ManuallyDrop::new(unsafe { LongString::from_raw(self.0) })
    }

    pub fn bytes(self) -> &'a [u8] {
        // SAFETY: the bytes never change, and the reference that was borrowed keeps them for 'a.
        unsafe { &*ptr::from_ref(&self.owner().slice) }
    }

    /// Whether the caller, whose structure holds so many references, should store the string anew.
    pub fn moves(self, pass: &mut Pass, references: usize) -> bool {
        pass.is_misplaced(self.0)
            && LongString::strong_count(&self.owner()) == references
            && pass.moves(self.0, self.bytes().len())
    }

    /// Takes one more reference, for a sequence to hold.
    pub(super) fn retain(self) -> *const c_void {
        LongString::clone(&self.owner()).into_raw()
    }

    /// # Safety
    /// The caller owns the reference that this was read from, and uses neither again.
    pub(super) unsafe fn release(self) {
        drop(ManuallyDrop::into_inner(self.owner()));
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Item<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
    Float(f64),
    Long(Long<'a>),
}

impl<'a> Item<'a> {
    /// A client's string. One that spells an integer is always stored as one, so equal strings give equal items.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        canonical_integer(bytes).map_or(Item::Bytes(bytes), Item::Integer)
    }

    /// A double, in fewer bytes if it is whole.
    #[inline]
    pub fn number(value: f64) -> Self {
        let whole = value as i64;
        if (whole as f64).to_bits() == value.to_bits() { Item::Integer(whole) } else { Item::Float(value) }
    }

    /// Undoes `new`.
    #[inline]
    pub fn element(self) -> Element<'a> {
        match self {
            Item::Bytes(bytes) => bytes.into(),
            Item::Long(long) => long.bytes().into(),
            Item::Integer(integer) => integer.into(),
            Item::Float(_) => unreachable!("a string is never stored as a double"),
        }
    }

    /// Undoes `number`.
    #[inline]
    pub fn to_number(self) -> f64 {
        match self {
            Item::Integer(whole) => whole as f64,
            Item::Float(value) => value,
            Item::Bytes(_) | Item::Long(_) => unreachable!("a number is never stored as a string"),
        }
    }

    #[inline]
    pub fn is_long(&self) -> bool {
        match self {
            Item::Bytes(bytes) => bytes.len() > MAX_INLINE as usize,
            Item::Long(_) => true,
            Item::Integer(_) | Item::Float(_) => false,
        }
    }

    #[inline]
    fn tag(&self) -> u8 {
        match *self {
            Item::Bytes(bytes) if bytes.len() <= MAX_INLINE as usize => bytes.len() as u8,
            Item::Bytes(_) | Item::Long(_) => LONG,
            Item::Integer(integer) => MAX_INLINE + (72 - (integer ^ (integer >> 63)).leading_zeros() as u8) / 8,
            Item::Float(_) => FLOAT,
        }
    }

    #[inline]
    pub fn encoded_len(&self) -> usize {
        encoded_len(self.tag())
    }

    /// Writes the item, and returns the address after it.
    ///
    /// # Safety
    /// `to` has room for `encoded_len` bytes, which then own a reference if the item is long.
    #[inline]
    pub(super) unsafe fn write(&self, to: *mut u8) -> *mut u8 {
        let tag = self.tag();
        // SAFETY: each arm writes as many bytes as the tag says.
        unsafe {
            to.write(tag);
            let payload = to.add(1);
            match *self {
                Item::Bytes(bytes) if tag != LONG => ptr::copy_nonoverlapping(bytes.as_ptr(), payload, bytes.len()),
                Item::Bytes(bytes) => payload
                    .cast::<*const c_void>()
                    .write_unaligned(ThinArc::from_header_and_slice((), bytes).into_raw()),
                Item::Long(long) => payload.cast::<*const c_void>().write_unaligned(long.retain()),
                Item::Integer(integer) => {
                    ptr::copy_nonoverlapping(integer.to_le_bytes().as_ptr(), payload, (tag - MAX_INLINE) as usize)
                }
                Item::Float(value) => payload.cast::<f64>().write_unaligned(value),
            }
            to.add(encoded_len(tag))
        }
    }

    /// # Safety
    /// `from` is the start of an item in a block that lives, unchanged, for 'a. It derives from the block's `start`, as
    /// this reads up to six bytes before it.
    #[inline(always)]
    pub(super) unsafe fn read(from: *const u8) -> Self {
        // SAFETY: the payload is as long as the tag says, and earlier items or the block's header lie before it.
        unsafe {
            let payload = from.add(1);
            match *from {
                len @ 0..=MAX_INLINE => Item::Bytes(std::slice::from_raw_parts(payload, len as usize)),
                FLOAT => Item::Float(payload.cast::<f64>().read_unaligned()),
                LONG => Item::Long(Long(payload.cast::<*const c_void>().read_unaligned(), PhantomData)),
                tag => {
                    // One load of the eight bytes that end with the payload. The shift drops what is not ours and
                    // extends the sign.
                    let len = (tag - MAX_INLINE) as usize;
                    let word = i64::from_le(payload.add(len).sub(8).cast::<i64>().read_unaligned());
                    Item::Integer(word >> (64 - 8 * len))
                }
            }
        }
    }
}

impl PartialEq for Item<'_> {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        match (*self, *other) {
            (Item::Bytes(a), Item::Bytes(b)) => is_same(a, b),
            (Item::Integer(a), Item::Integer(b)) => a == b,
            (Item::Float(a), Item::Float(b)) => a == b,
            (Item::Long(a), Item::Long(b)) => a.bytes() == b.bytes(),
            (Item::Long(long), Item::Bytes(bytes)) | (Item::Bytes(bytes), Item::Long(long)) => long.bytes() == bytes,
            _ => false,
        }
    }
}

/// The size of the item that starts with this tag.
#[inline(always)]
pub(super) fn encoded_len(tag: u8) -> usize {
    match tag {
        0..=MAX_INLINE => 1 + tag as usize,
        FLOAT => 1 + size_of::<f64>(),
        LONG => 1 + size_of::<*const c_void>(),
        _ => 1 + (tag - MAX_INLINE) as usize,
    }
}

/// The integer that prints as exactly these bytes.
#[inline]
pub(crate) fn canonical_integer(bytes: &[u8]) -> Option<i64> {
    let digits = bytes.strip_prefix(b"-").unwrap_or(bytes);
    if !matches!(digits, [b'1'..=b'9', ..]) || digits.len() > 19 {
        return (bytes == b"0").then_some(0);
    }
    let magnitude = digits
        .iter()
        .try_fold(0u64, |sum, digit| digit.is_ascii_digit().then(|| sum * 10 + u64::from(digit - b'0')))?;
    if digits.len() < bytes.len() { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}
