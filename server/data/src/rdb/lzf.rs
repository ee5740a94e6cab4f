//! LZF, the compression of strings in an RDB file. Its data is a row of two kinds of piece:
//!
//! | bytes | meaning |
//! |---|---|
//! | `000LLLLL`, then L + 1 bytes | those bytes |
//! | `LLLDDDDD [LLLLLLLL] DDDDDDDD` | L + 2 bytes from D + 1 bytes back; the middle byte adds to an L of 7 |

use std::cell::RefCell;

use super::error::{Fault, Result, ensure};

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_MATCH: usize = 7 + 255 + 2;
/// Three bytes give at most `MAX_MATCH`.
const MAX_EXPANSION: usize = MAX_MATCH / 3;
const HASH_BITS: u32 = 13;

/// Where each hash of three bytes was last seen. Positions count on from one string to the next, so the table needs no
/// clearing between them: for a short string that would cost far more than compressing it.
struct Seen {
    positions: Box<[u32; 1 << HASH_BITS]>,
    base: u32,
}

thread_local! {
    static SEEN: RefCell<Seen> = RefCell::new(Seen { positions: Box::new([0; 1 << HASH_BITS]), base: 0 });
}

/// Replaces `out` by the compressed form of `input`. Returns false, leaving rubbish, if that is longer than `limit`.
pub fn compress(input: &[u8], limit: usize, out: &mut Vec<u8>) -> bool {
    let Ok(len) = u32::try_from(input.len()) else { return false };
    out.clear();
    SEEN.with_borrow_mut(|seen| {
        if seen.base.checked_add(len).is_none() {
            seen.positions.fill(0);
            seen.base = 0;
        }
        let written = write_matches(input, seen, out);
        seen.base += len;
        let rest = &input[written..];
        let fits = out.len() + rest.len() + rest.len().div_ceil(MAX_LITERALS) <= limit;
        if fits {
            write_literals(rest, out);
        }
        fits
    })
}

/// Writes everything up to the end of the last match, and gives that position.
fn write_matches(input: &[u8], seen: &mut Seen, out: &mut Vec<u8>) -> usize {
    let three = |at: usize| u32::from_le_bytes(*input[at..].first_chunk().expect("four bytes are left")) << 8;
    let mut swap = |at: usize| {
        let place = &mut seen.positions[(three(at).wrapping_mul(0x9e37_79b1) >> (32 - HASH_BITS)) as usize];
        std::mem::replace(place, seen.base + at as u32).saturating_sub(seen.base) as usize
    };
    let (mut at, mut written) = (1, 0);
    while at + 4 < input.len() {
        let earlier = swap(at);
        if three(earlier) != three(at) || earlier == 0 || at - earlier > MAX_DISTANCE {
            // The longer nothing matches, the bigger the steps: what does not compress costs little.
            at += 1 + ((at - written) >> 5).min(15);
            continue;
        }
        let ahead = &input[at..(at + MAX_MATCH).min(input.len() - 2)];
        let len = common_prefix(&input[earlier..], ahead);
        write_literals(&input[written..at], out);
        let [high, low] = ((at - earlier - 1) as u16).to_be_bytes();
        match len - 2 {
            short @ ..7 => out.extend_from_slice(&[(short as u8) << 5 | high, low]),
            long => out.extend_from_slice(&[7 << 5 | high, (long - 7) as u8, low]),
        }
        at += len;
        written = at;
        if at + 4 < input.len() {
            swap(at - 2);
            swap(at - 1);
        }
    }
    written
}

#[inline]
fn common_prefix(earlier: &[u8], ahead: &[u8]) -> usize {
    let mut len = 0;
    for (a, b) in earlier.as_chunks::<8>().0.iter().zip(ahead.as_chunks::<8>().0) {
        match u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b) {
            0 => len += 8,
            difference => return len + difference.trailing_zeros() as usize / 8,
        }
    }
    len + earlier[len..].iter().zip(&ahead[len..]).take_while(|(a, b)| a == b).count()
}

#[inline]
fn write_literals(bytes: &[u8], out: &mut Vec<u8>) {
    for run in bytes.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

/// Appends to `out` the `len` bytes that `input` stands for.
pub fn expand(mut input: &[u8], len: usize, out: &mut Vec<u8>) -> Result<()> {
    const BROKEN: &str = "a compressed string does not expand to its length";
    ensure(len <= input.len().saturating_mul(MAX_EXPANSION), BROKEN)?;
    out.try_reserve(len).map_err(|_| Fault::Unsupported(format!("a string of {len} bytes: memory is short")))?;
    let (start, end) = (out.len(), out.len() + len);
    while let Some(&control) = input.split_off_first() {
        let mut count = usize::from(control >> 5);
        if count == 0 {
            let run = input.split_off(..=usize::from(control)).filter(|run| out.len() + run.len() <= end);
            out.extend_from_slice(run.ok_or(Fault::Corrupt(BROKEN))?);
            continue;
        }
        let mut next = || input.split_off_first().map(|&byte| usize::from(byte)).ok_or(Fault::Corrupt(BROKEN));
        count += 2 + if count == 7 { next()? } else { 0 };
        let distance = (usize::from(control & 31) << 8 | next()?) + 1;
        ensure(distance <= out.len() - start && out.len() + count <= end, BROKEN)?;
        let (from, until) = (out.len() - distance, out.len() + count);
        if distance == 1 {
            out.resize(until, out[from]);
        }
        // A match may run into its own output; then each round doubles what there is to copy.
        while out.len() < until {
            out.extend_from_within(from..out.len().min(from + until - out.len()));
        }
    }
    ensure(out.len() == end, BROKEN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_compressed_expands_to_the_same() {
        let (mut random, mut packed, mut shrunk) = (fastrand::Rng::with_seed(1), Vec::new(), 0);
        for round in 0..600 {
            let (len, letters) = (random.usize(..if round % 50 == 0 { 30_000 } else { 700 }), random.u8(1..12));
            let text: Vec<u8> = (0..len).map(|_| random.u8(..letters)).collect();
            if round == 300 {
                SEEN.with_borrow_mut(|seen| seen.base = u32::MAX - 1_000);
            }
            assert!(compress(&text, usize::MAX, &mut packed));
            let mut expanded = b"kept".to_vec();
            expand(&packed, len, &mut expanded).unwrap();
            assert_eq!(expanded, [b"kept", &text[..]].concat());
            shrunk += usize::from(packed.len() < len);
        }
        assert!(shrunk > 500, "{shrunk}");
    }

    #[test]
    fn noise_is_left_alone() {
        let mut noise = [0; 500];
        fastrand::Rng::with_seed(2).fill(&mut noise);
        assert!(!compress(&noise, 496, &mut Vec::new()));
    }

    #[test]
    fn a_match_cannot_reach_before_its_string_nor_past_its_length() {
        assert!(expand(&[0, b'a', 0x20, 0], 4, &mut Vec::new()).is_ok());
        assert!(expand(&[0, b'a', 0x20, 1], 4, &mut b"other".to_vec()).is_err());
        for len in [3, 5, usize::MAX] {
            assert!(expand(&[0, b'a', 0x20, 0], len, &mut Vec::new()).is_err());
        }
    }
}
