//! The keyed hash that places every key, field and member.
//!
//! It is SipHash-1-3, so a client that does not know the key cannot pick names that collide. Every server of a
//! cluster uses the same key, which is why a SCAN cursor means the same on all of them.

use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;

static HASH_KEY: OnceLock<[u64; 2]> = OnceLock::new();

/// Fixes this process's hash key. Returns false if another key is already in use: tables hashed with it would be lost.
#[must_use]
pub fn set_hash_key(key: [u8; 16]) -> bool {
    let key = u128::from_le_bytes(key);
    let key = [key as u64, (key >> 64) as u64];
    *HASH_KEY.get_or_init(|| key) == key
}

/// The keyed hash of `bytes`. A process that never set a key gets a random one.
#[inline]
pub fn hash_of(bytes: &[u8]) -> u64 {
    sip13(HASH_KEY.get_or_init(random_key), bytes)
}

fn random_key() -> [u64; 2] {
    // The standard library seeds this from the operating system.
    let random = RandomState::new();
    [random.hash_one(0), random.hash_one(1)]
}

/// For a whole string at once, which takes a quarter fewer instructions than a hasher that can be fed in pieces.
fn sip13(&[low, high]: &[u64; 2], bytes: &[u8]) -> u64 {
    #[inline(always)]
    fn round([a, b, c, d]: [u64; 4]) -> [u64; 4] {
        let (a, c) = (a.wrapping_add(b), c.wrapping_add(d));
        let (b, d) = (b.rotate_left(13) ^ a, d.rotate_left(16) ^ c);
        let (a, c) = (a.rotate_left(32).wrapping_add(d), c.wrapping_add(b));
        [a, b.rotate_left(17) ^ c, c.rotate_left(32), d.rotate_left(21) ^ a]
    }
    let absorb = |[a, b, c, d]: [u64; 4], word: u64| {
        let [a, b, c, d] = round([a, b, c, d ^ word]);
        [a ^ word, b, c, d]
    };
    let start = [
        low ^ 0x736f_6d65_7073_6575,
        high ^ 0x646f_7261_6e64_6f6d,
        low ^ 0x6c79_6765_6e65_7261,
        high ^ 0x7465_6462_7974_6573,
    ];
    let state = bytes.as_chunks().0.iter().fold(start, |state, word| absorb(state, u64::from_le_bytes(*word)));
    let [a, b, c, d] = absorb(state, (bytes.len() as u64) << 56 | tail_word(bytes));
    round(round(round([a, b, c ^ 0xff, d]))).into_iter().fold(0, |hash, word| hash ^ word)
}

/// The bytes after the last whole word, as a little-endian number.
#[inline(always)]
fn tail_word(bytes: &[u8]) -> u64 {
    match bytes.last_chunk() {
        Some(last) => u64::from_le_bytes(*last) >> 8 >> (56 - bytes.len() % 8 * 8),
        None => bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// `a == b`, with no call for names of the usual lengths.
#[inline(always)]
pub fn is_same(a: &[u8], b: &[u8]) -> bool {
    #[inline(always)]
    fn ends_match<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.last_chunk::<N>() == b.last_chunk() && a.first_chunk::<N>() == b.first_chunk()
    }
    a.len() == b.len()
        && match a.len() {
            16..=32 => ends_match::<16>(a, b),
            8..16 => ends_match::<8>(a, b),
            4..8 => ends_match::<4>(a, b),
            // Names tend to share their start and differ at their end.
            _ => a.last() == b.last() && a == b,
        }
}
/// Asks the processor to start loading the cache line at `address`, which need not be valid.
#[inline]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that never faults, and SSE is part of every x86-64 processor.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// MurmurHash64A with Redis's seed. It has no key, so it serves only what is stored by hash and has no chains to flood:
/// HyperLogLog counters and Bloom filters.
pub(crate) fn murmur64(bytes: &[u8]) -> u64 {
    const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = 0xadc8_3b19 ^ (bytes.len() as u64).wrapping_mul(MULTIPLIER);
    for word in words {
        let mixed = fold(u64::from_le_bytes(*word).wrapping_mul(MULTIPLIER)).wrapping_mul(MULTIPLIER);
        hash = (hash ^ mixed).wrapping_mul(MULTIPLIER);
    }
    if !tail.is_empty() {
        hash = (hash ^ tail_word(bytes)).wrapping_mul(MULTIPLIER);
    }
    fold(fold(hash).wrapping_mul(MULTIPLIER))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Servers of different releases must agree on what a cursor means.
    #[test]
    fn the_hash_is_siphash_1_3() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in 0..300 {
            let (key, bytes) = (random.u128(..), Vec::from_iter((0..len).map(|_| random.u8(..))));
            let expected = siphasher::sip::SipHasher13::new_with_key(&key.to_le_bytes()).hash(&bytes);
            assert_eq!(sip13(&[key as u64, (key >> 64) as u64], &bytes), expected, "{len} bytes");
        }
    }

    #[test]
    fn names_differ_by_any_byte_and_by_length() {
        for len in 0..40 {
            let name = vec![7; len];
            assert!(is_same(&name, &name.clone()) && !is_same(&name, &vec![7; len + 1]));
            for at in 0..len {
                let mut other = name.clone();
                other[at] = 8;
                assert!(!is_same(&name, &other), "byte {at} of {len}");
            }
        }
    }
}
