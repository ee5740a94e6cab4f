//! The keyed hash that places every key, field and member.
//!
//! It is SipHash-1-3, so a client that does not know the key cannot pick names that collide. Every server of a
//! cluster uses the same key, which is why a SCAN cursor means the same on all of them.

use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;

use siphasher::sip::SipHasher13;

static HASHER: OnceLock<SipHasher13> = OnceLock::new();

/// Fixes this process's hash key. Returns false if another key is already in use: tables hashed with it would be lost.
#[must_use]
pub fn set_hash_key(key: [u8; 16]) -> bool {
    HASHER.get_or_init(|| SipHasher13::new_with_key(&key)).key() == key
}

/// The keyed hash of `bytes`. A process that never set a key gets a random one.
#[inline]
pub fn hash_of(bytes: &[u8]) -> u64 {
    HASHER.get_or_init(random_hasher).hash(bytes)
}

fn random_hasher() -> SipHasher13 {
    // The standard library seeds this from the operating system.
    let random = RandomState::new();
    SipHasher13::new_with_keys(random.hash_one(0), random.hash_one(1))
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
        hash = (hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte))).wrapping_mul(MULTIPLIER);
    }
    fold(fold(hash).wrapping_mul(MULTIPLIER))
}
