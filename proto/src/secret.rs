//! Writing and comparing ids, hashes and passwords.

pub fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The time taken does not tell how much of `shown` was right.
pub fn is_same(known: &[u8], shown: &[u8]) -> bool {
    let difference = known.iter().zip(shown).fold(0, |difference, (a, b)| difference | (a ^ b));
    (std::hint::black_box(difference) == 0) & (known.len() == shown.len())
}
