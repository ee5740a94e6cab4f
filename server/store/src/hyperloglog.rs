//! HyperLogLog counters, as the very strings that Redis makes of them.
//!
//! ```text
//! "HYLL" | encoding | 3 unused | cached estimate (8, little-endian; its top bit means stale) | 16,384 registers
//! ```
//! Dense registers take six bits each, lowest bit first. Sparse ones are run-length coded: see [`Run`].

use std::ops::Range;

use crate::hashing::murmur64;
use crate::vectorized;

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
/// A register holds the place of the lowest set bit among the hash's other bits, counted from 1.
const MAX_RANK: usize = 64 - INDEX_BITS as usize + 1;

const ENCODING: usize = 4;
const CACHE: Range<usize> = 8..16;
const HEADER_BYTES: usize = CACHE.end;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;

/// A counter with nothing in it, and a valid estimate of zero.
pub const EMPTY: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0\x7f\xff";

pub type Registers = [u8; REGISTERS];

/// The sparse registers do not add up to 16,384.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

/// Neighbouring registers with one value.
#[derive(Clone, Copy)]
pub struct Run {
    pub value: u8,
    pub len: usize,
    /// `00llllll` is up to 64 zeros, `01llllll llllllll` is more, and `1vvvvvll` is up to four of a value up to 32.
    pub encoded_bytes: usize,
}

impl Run {
    const MAX_VALUE: u8 = 32;
    const MAX_VALUE_LEN: usize = 4;

    #[inline]
    fn read(bytes: &[u8]) -> Option<Run> {
        let (value, len, encoded_bytes) = match *bytes {
            [tag @ ..0x40, ..] => (0, usize::from(tag), 1),
            [tag @ ..0x80, low, ..] => (0, usize::from(tag & 0x3f) << 8 | usize::from(low), 2),
            [tag @ (0x80..), ..] => ((tag >> 2 & 0x1f) + 1, usize::from(tag & 3), 1),
            _ => return None,
        };
        Some(Run { value, len: len + 1, encoded_bytes })
    }

    fn encode(value: u8, len: usize) -> impl Iterator<Item = u8> {
        let last = len.saturating_sub(1);
        let (bytes, count) = match (value, len) {
            (0, ..=64) => ([last as u8, 0], 1),
            (0, _) => ((0x4000 | last as u16).to_be_bytes(), 2),
            _ => ([0x80 | (value - 1) << 2 | last as u8, 0], 1),
        };
        bytes.into_iter().take(if len == 0 { 0 } else { count })
    }
}

/// A string that has a counter's header: borrowed to read it, or a `&mut Vec<u8>` to change it.
pub struct Counter<B>(B);

impl<B: AsRef<[u8]>> Counter<B> {
    pub fn new(string: B) -> Option<Self> {
        let bytes = string.as_ref();
        let has_header = bytes.len() >= HEADER_BYTES && bytes.starts_with(b"HYLL");
        (has_header && (bytes[ENCODING] == SPARSE || bytes[ENCODING] == DENSE && bytes.len() == DENSE_BYTES))
            .then_some(Counter(string))
    }

    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[ENCODING] == DENSE
    }

    pub fn cached_estimate(&self) -> Option<i64> {
        Some(i64::from_le_bytes(self.0.as_ref()[CACHE].try_into().ok()?)).filter(|&estimate| estimate >= 0)
    }

    /// Of a sparse counter.
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        let mut rest = &self.0.as_ref()[HEADER_BYTES..];
        std::iter::from_fn(move || Run::read(rest).inspect(|run| rest = &rest[run.encoded_bytes..]))
    }

    /// Raises each of `highest` to this counter's register, if that is higher.
    pub fn merge_into(&self, highest: &mut Registers) -> Result<(), Corrupt> {
        if self.is_dense() {
            vectorized(
                #[inline(always)]
                || merge_dense(&self.0.as_ref()[HEADER_BYTES..], highest),
            );
            return Ok(());
        }
        let mut rest = &mut highest[..];
        for run in self.runs() {
            let covered = rest.split_off_mut(..run.len).ok_or(Corrupt)?;
            if run.value > 0 {
                covered.iter_mut().for_each(|high| *high = run.value.max(*high));
            }
        }
        if rest.is_empty() { Ok(()) } else { Err(Corrupt) }
    }

    pub fn registers(&self) -> Result<Registers, Corrupt> {
        let mut registers = [0; REGISTERS];
        self.merge_into(&mut registers).map(|()| registers)
    }
}

impl Counter<&mut Vec<u8>> {
    pub fn cache_estimate(&mut self, estimate: i64) {
        self.0[CACHE].copy_from_slice(&estimate.to_le_bytes());
    }

    pub fn forget_estimate(&mut self) {
        self.0[CACHE.end - 1] |= 0x80;
    }

    /// Returns whether a register changed. A sparse counter turns dense rather than grow beyond `max_sparse_bytes`.
    pub fn add(&mut self, element: &[u8], max_sparse_bytes: usize) -> Result<bool, Corrupt> {
        let hash = murmur64(element);
        let rank = (hash >> INDEX_BITS | 1 << (MAX_RANK - 1)).trailing_zeros() + 1;
        self.raise(hash as usize % REGISTERS, rank as u8, max_sparse_bytes)
    }

    pub fn raise(&mut self, index: usize, value: u8, max_sparse_bytes: usize) -> Result<bool, Corrupt> {
        let sparse = !self.is_dense() && value <= Run::MAX_VALUE;
        let raised = match if sparse { self.raise_sparse(index, value, max_sparse_bytes)? } else { None } {
            Some(raised) => raised,
            None => self.make_dense().map(|()| self.raise_dense(index, value))?,
        };
        if raised {
            self.forget_estimate();
        }
        Ok(raised)
    }

    pub fn make_dense(&mut self) -> Result<(), Corrupt> {
        if !self.is_dense() {
            let registers = self.registers()?;
            self.0.truncate(HEADER_BYTES);
            self.0.reserve_exact(DENSE_BYTES - HEADER_BYTES);
            self.0.resize(DENSE_BYTES, 0);
            self.0[ENCODING] = DENSE;
            self.overwrite_dense(&registers);
        }
        Ok(())
    }

    /// The counter must be dense.
    pub fn overwrite_dense(&mut self, registers: &Registers) {
        for (six, eight) in self.0[HEADER_BYTES..].as_chunks_mut::<6>().0.iter_mut().zip(registers.as_chunks().0) {
            let bits = u64::from_le_bytes(*eight);
            let bits = bits & 0x003f_003f_003f_003f | bits >> 2 & 0x0fc0_0fc0_0fc0_0fc0;
            let bits = bits & 0x0000_0fff_0000_0fff | bits >> 4 & 0x00ff_f000_00ff_f000;
            six.copy_from_slice(&(bits & 0xff_ffff | bits >> 32 << 24).to_le_bytes()[..6]);
        }
    }

    fn raise_dense(&mut self, index: usize, value: u8) -> bool {
        let (triple, shift) = (&mut self.0[HEADER_BYTES + index / 4 * 3..][..3], index % 4 * 6);
        let bits = u32::from_le_bytes([triple[0], triple[1], triple[2], 0]);
        let raised = u32::from(value) > bits >> shift & 63;
        if raised {
            triple.copy_from_slice(&(bits & !(63 << shift) | u32::from(value) << shift).to_le_bytes()[..3]);
        }
        raised
    }

    /// Splits the run that holds the register. Gives `None`, with nothing changed, if the result would be too long.
    fn raise_sparse(&mut self, index: usize, value: u8, max_bytes: usize) -> Result<Option<bool>, Corrupt> {
        let (mut previous, mut at, mut before) = (HEADER_BYTES, HEADER_BYTES, index);
        let run = loop {
            let run = Run::read(&self.0[at..]).ok_or(Corrupt)?;
            if before < run.len {
                break run;
            }
            (previous, at, before) = (at, at + run.encoded_bytes, before - run.len);
        };
        if run.value >= value {
            return Ok(Some(false));
        }
        let parts = [(run.value, before), (value, 1), (run.value, run.len - before - 1)];
        let encoded: Vec<_> = parts.into_iter().flat_map(|(value, len)| Run::encode(value, len)).collect();
        if encoded.len() > run.encoded_bytes && self.0.len() + encoded.len() - run.encoded_bytes > max_bytes {
            return Ok(None);
        }
        self.0.splice(at..at + run.encoded_bytes, encoded);
        self.join_runs(previous);
        Ok(Some(true))
    }

    /// Joins equal neighbours near a change. It takes five steps, as Redis does, which makes the same bytes.
    fn join_runs(&mut self, mut at: usize) {
        for _ in 0..5 {
            let Some(run) = Run::read(&self.0[at..]) else { return };
            let joins =
                |next: &Run| run.value > 0 && next.value == run.value && run.len + next.len <= Run::MAX_VALUE_LEN;
            match Run::read(&self.0[at + run.encoded_bytes..]).filter(joins) {
                Some(next) => _ = self.0.splice(at..at + 2, Run::encode(run.value, run.len + next.len)),
                None => at += run.encoded_bytes,
            }
        }
    }
}

#[inline(always)]
fn merge_dense(dense: &[u8], highest: &mut Registers) {
    for (high, bytes) in highest.as_chunks_mut::<64>().0.iter_mut().zip(dense.as_chunks::<48>().0) {
        // Eight registers to a word. The last is read with the two bytes before it, to stay within the 48.
        let word = |at: usize| u64::from_le_bytes(*bytes[at..].first_chunk().expect("eight bytes are left"));
        let mut words = [word(0), word(6), word(12), word(18), word(24), word(30), word(36), word(40) >> 16];
        for bits in &mut words {
            *bits = *bits & 0xff_ffff | *bits << 8 & 0x00ff_ffff_0000_0000;
            *bits = *bits & 0x0000_0fff_0000_0fff | *bits << 4 & 0x0fff_0000_0fff_0000;
            *bits = *bits & 0x003f_003f_003f_003f | *bits << 2 & 0x3f00_3f00_3f00_3f00;
        }
        for (high, value) in high.iter_mut().zip(words.map(u64::to_le_bytes).as_flattened()) {
            *high = (*high).max(*value);
        }
    }
}

/// How many registers have each value. There are few different ones, and a pass for each compares 64 at a step.
#[inline(always)]
fn tally(registers: &Registers) -> [u32; 64] {
    let (mut counts, mut left) = ([0; 64], REGISTERS as u32);
    for (value, count) in (0u8..).zip(&mut counts) {
        for half in registers.as_chunks::<{ REGISTERS / 2 }>().0 {
            let mut lanes = [0u8; 64];
            for run in half.as_chunks::<64>().0 {
                for (lane, register) in lanes.iter_mut().zip(run) {
                    *lane = lane.wrapping_add(u8::from(*register == value));
                }
            }
            *count += lanes.iter().map(|&lane| u32::from(lane)).sum::<u32>();
        }
        left -= *count;
        if left == 0 {
            break;
        }
    }
    counts
}

/// The number of distinct elements, by Ertl's improved estimator, which is the one that Redis uses.
pub fn estimate(registers: &Registers) -> i64 {
    let counts = vectorized(
        #[inline(always)]
        || tally(registers),
    );
    let count = |value: usize| f64::from(counts[value]);
    let all = REGISTERS as f64;
    let saturated = all * tau((all - count(MAX_RANK)) / all);
    let sum =
        (1..MAX_RANK).rev().fold(saturated, |sum, value| (sum + count(value)) * 0.5) + all * sigma(count(0) / all);
    (0.5 * std::f64::consts::LOG2_E * all * all / sum).round() as i64
}

/// Corrects for the share `x` of registers that are still zero: x + Σ x^(2^k) · 2^(k-1).
fn sigma(mut x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut weight, mut sum, mut earlier) = (1.0, x, f64::NAN);
    while sum != earlier {
        x *= x;
        (earlier, sum, weight) = (sum, sum + x * weight, weight * 2.0);
    }
    sum
}

/// Corrects for the share `1 - x` of registers that can go no higher: (1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3.
fn tau(mut x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let (mut weight, mut sum, mut earlier) = (0.5, 1.0 - x, f64::NAN);
    while sum != earlier {
        x = x.sqrt();
        (earlier, sum, weight) = (sum, sum - (1.0 - x).powi(2) * weight, weight * 0.5);
    }
    sum / 3.0
}

/// Feeds a dense and a sparse counter the same elements, and checks at each power of ten that they agree and are
/// within six standard errors. Gives the count at which they were not.
pub fn self_test(seed: u64, elements: u64, max_sparse_bytes: usize) -> Result<(), u64> {
    let mut strings = [EMPTY.to_vec(), EMPTY.to_vec()];
    for count in 1..=elements {
        for (string, max_sparse_bytes) in strings.iter_mut().zip([0, max_sparse_bytes]) {
            Counter(string).add(&(count ^ seed).to_le_bytes(), max_sparse_bytes).map_err(|Corrupt| count)?;
        }
        if count == 10u64.pow(count.ilog10()) {
            let [dense, sparse] = strings.each_ref().map(|string| Counter(string).registers());
            let allowed = (6.0 * 1.04 / (REGISTERS as f64).sqrt() * count as f64).ceil() as u64;
            if dense != sparse || !dense.is_ok_and(|dense| (estimate(&dense) as u64).abs_diff(count) <= allowed) {
                return Err(count);
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_encodings_agree_and_estimate_well() {
        assert_eq!(self_test(1, 100_000, 3000), Ok(()));
    }

    #[test]
    fn damaged_registers_are_an_error() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut string = EMPTY[..HEADER_BYTES].to_vec();
            string.extend(std::iter::repeat_with(|| random.u8(..) & !0x40).take(20));
            let mut counter = Counter::new(&mut string).unwrap();
            assert_eq!(counter.registers().err(), Some(Corrupt));
            assert_eq!(counter.raise(REGISTERS - 1, 1, 3000), Err(Corrupt));
        }
    }
}
