//! The slot of a short key with no tag, in one pass whose steps do not wait for each other.
//!
//! CRC-32 is linear: the checksum of a key is that of as many zeros, XORed with a term for each byte that depends only
//! on the byte and its distance from the end. A slot needs just the low ten bits of each, which leaves a bit to mark `{`.

use super::SLOT_COUNT;

/// Beyond this, carry-less multiplication is quicker.
const LONGEST: usize = 32;
const SLOT_BITS: u16 = SLOT_COUNT as u16 - 1;
const OPENS_TAG: u16 = 1 << 15;

/// Row 0 is for the first byte of a longest key, and the last row for the last byte of any.
static TERMS: [[u16; 256]; LONGEST] = {
    let mut terms = [[0; 256]; LONGEST];
    let mut byte = 0;
    while byte < 256 {
        let (mut state, mut row) = (byte as u32, LONGEST);
        while row > 0 {
            (state, row) = (shift_byte(state), row - 1);
            terms[row][byte] = state as u16 & SLOT_BITS | if byte == b'{' as usize { OPENS_TAG } else { 0 };
        }
        byte += 1;
    }
    terms
};

/// By length.
static ZEROS: [u16; LONGEST + 1] = {
    let (mut slots, mut state, mut len) = ([0; LONGEST + 1], u32::MAX, 0);
    while len <= LONGEST {
        slots[len] = !state as u16 & SLOT_BITS;
        (state, len) = (shift_byte(state), len + 1);
    }
    slots
};

const fn shift_byte(mut state: u32) -> u32 {
    const POLYNOMIAL: u32 = 0xEDB8_8320;
    let mut bits = 0;
    while bits < 8 {
        (state, bits) = (state >> 1 ^ (POLYNOMIAL * (state & 1)), bits + 1);
    }
    state
}

#[inline(always)]
pub fn slot_of(key: &[u8]) -> Option<u16> {
    let (mut slot, mut marks) = (*ZEROS.get(key.len())?, 0);
    for (&byte, row) in key.iter().zip(&TERMS[LONGEST - key.len()..]) {
        let term = row[usize::from(byte)];
        (slot, marks) = (slot ^ term, marks | term);
    }
    (marks & OPENS_TAG == 0).then_some(slot)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_byte_in_every_place_gives_the_slot_of_the_whole_checksum() {
        for len in 0..=super::LONGEST + 1 {
            for (place, byte) in (0..len.max(1)).flat_map(|place| (0..=255).map(move |byte| (place, byte))) {
                let key = Vec::from_iter((0..len).map(|at| if at == place { byte } else { at as u8 + b'0' }));
                let is_usual = len <= super::LONGEST && !key.contains(&b'{');
                assert_eq!(super::slot_of(&key), is_usual.then(|| (crc32fast::hash(&key) % 1024) as u16), "{key:?}");
            }
        }
    }
}
