//! The syntax of C's floating-point numbers, and their exact rounding to a binary format.

use super::natural::Natural;

/// The longest number at the start of a text.
pub(super) struct Literal<'a> {
    pub text: &'a [u8],
    pub negative: bool,
    pub magnitude: Magnitude<'a>,
}

#[derive(Clone, Copy)]
pub(super) enum Magnitude<'a> {
    Digits(Digits<'a>),
    Infinity,
    NotANumber,
}

#[derive(Clone, Copy)]
pub(super) struct Digits<'a> {
    radix: u32,
    whole: &'a [u8],
    fraction: &'a [u8],
    /// Of ten for decimal digits, of two for hexadecimal ones.
    exponent: i64,
}

/// A binary floating-point format. Its values are `mantissa * 2^exponent`.
pub(super) struct Format {
    pub mantissa_bits: i64,
    pub min_exponent: i64,
}

impl<'a> Literal<'a> {
    pub fn scan(text: &'a [u8]) -> Option<Self> {
        let (negative, body) = split_sign(text);
        let after = |word: &[u8]| {
            body.split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word)).map(|split| split.1)
        };
        let (magnitude, rest) = if let Some(rest) = after(b"infinity").or_else(|| after(b"inf")) {
            (Magnitude::Infinity, rest)
        } else if let Some(rest) = after(b"nan") {
            (Magnitude::NotANumber, rest)
        } else {
            let (digits, rest) =
                after(b"0x").and_then(|hex| Digits::scan(hex, 16)).or_else(|| Digits::scan(body, 10))?;
            (Magnitude::Digits(digits), rest)
        };
        Some(Self { text: &text[..text.len() - rest.len()], negative, magnitude })
    }

    pub fn to_f64(&self) -> f64 {
        let magnitude = match self.magnitude {
            Magnitude::Infinity => f64::INFINITY,
            Magnitude::NotANumber => f64::NAN,
            Magnitude::Digits(digits) if digits.radix == 16 => {
                let (mantissa, exponent) = digits.round(&Format { mantissa_bits: 53, min_exponent: -1074 });
                scale(mantissa, exponent)
            }
            Magnitude::Digits(_) => {
                let decimal = std::str::from_utf8(self.text).ok().and_then(|text| text.parse::<f64>().ok());
                decimal.map_or(f64::NAN, f64::abs)
            }
        };
        if self.negative { -magnitude } else { magnitude }
    }
}

/// `mantissa * 2^exponent`, in two steps because one power of two may be out of range where the product is not.
pub(super) fn scale(mantissa: u64, exponent: i64) -> f64 {
    let exponent = exponent.clamp(-2000, 2000) as i32;
    mantissa as f64 * 2f64.powi(exponent / 2) * 2f64.powi(exponent - exponent / 2)
}

fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [sign @ (b'-' | b'+'), rest @ ..] => (*sign == b'-', rest),
        _ => (false, text),
    }
}

fn split_digits(text: &[u8], radix: u32) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count())
}

impl<'a> Digits<'a> {
    fn scan(text: &'a [u8], radix: u32) -> Option<(Self, &'a [u8])> {
        let (whole, rest) = split_digits(text, radix);
        let (fraction, mut rest) = rest.strip_prefix(b".").map_or((&[][..], rest), |rest| split_digits(rest, radix));
        if whole.is_empty() && fraction.is_empty() {
            return None;
        }
        let mut exponent = 0;
        if rest.first().map(u8::to_ascii_lowercase) == Some(if radix == 16 { b'p' } else { b'e' }) {
            let (negative, unsigned) = split_sign(&rest[1..]);
            let (digits, after) = split_digits(unsigned, 10);
            if !digits.is_empty() {
                let size = digits.iter().fold(0, |size, digit| (size * 10 + i64::from(digit - b'0')).min(1 << 40));
                (exponent, rest) = (if negative { -size } else { size }, after);
            }
        }
        Some((Self { radix, whole, fraction, exponent }, rest))
    }

    /// The digits' values, from the first that is not zero.
    fn significant(&self) -> impl Iterator<Item = u64> {
        let digits = self.whole.iter().chain(self.fraction).skip_while(|&&byte| byte == b'0');
        digits.filter_map(|&byte| char::from(byte).to_digit(16)).map(u64::from)
    }

    pub fn are_zero(&self) -> bool {
        self.significant().next().is_none()
    }

    /// The nearest `(mantissa, exponent)` of `format`. The caller checks that the exponent is not too big.
    pub fn round(&self, format: &Format) -> (u64, i64) {
        let (count, places) = (self.significant().count() as i64, self.fraction.len() as i64);
        if self.radix == 16 {
            let leading = self.significant().take(30).fold(0, |value, digit| value << 4 | u128::from(digit));
            let inexact = self.significant().skip(30).any(|digit| digit != 0);
            return format.round(leading | u128::from(inexact), self.exponent + 4 * ((count - 30).max(0) - places));
        }
        // No format reaches 10^±5000, and the work below grows with the exponent.
        let tens = self.exponent - places;
        if count == 0 || count + tens < -5000 {
            return (0, 0);
        } else if count + tens > 5000 {
            return (1, i64::from(i32::MAX));
        }
        let mut value = Natural::default();
        self.significant().for_each(|digit| value.multiply_add(10, digit));
        let (mut twos, mut inexact) = (tens, false);
        if tens >= 0 {
            value.multiply_by_power(5, tens.unsigned_abs());
        } else {
            // Each division by five takes less than three bits, and the quotient must keep more than a mantissa's.
            let room = 70 + 3 * tens.unsigned_abs();
            value.multiply_by_power(2, room);
            twos -= room as i64;
            inexact = value.divide_by_power(5, tens.unsigned_abs());
        }
        let (leading, dropped_bits) = value.leading_bits();
        format.round(leading | u128::from(inexact), twos + dropped_bits)
    }
}

impl Format {
    /// Rounds `value * 2^exponent` to the nearest number of this format, ties to even. A caller that cut bits off sets
    /// the lowest bit of `value`, so that what is left is never taken for a tie.
    pub fn round(&self, value: u128, exponent: i64) -> (u64, i64) {
        let bits = i64::from(128 - value.leading_zeros());
        let excess = (bits - self.mantissa_bits).max(self.min_exponent - exponent).max(0);
        match shift_right_rounding(value, excess.unsigned_abs()) {
            0 => (0, 0),
            carried if carried >> self.mantissa_bits != 0 => ((carried >> 1) as u64, exponent + excess + 1),
            mantissa => (mantissa as u64, exponent + excess),
        }
    }
}

/// `value / 2^bits` to the nearest integer, ties to even.
pub(super) fn shift_right_rounding(value: u128, bits: u64) -> u128 {
    match bits {
        0 => value,
        1..128 => {
            let (kept, dropped, half) = (value >> bits, value & ((1 << bits) - 1), 1 << (bits - 1));
            kept + u128::from(dropped > half || (dropped == half && kept & 1 == 1))
        }
        128 => u128::from(value > 1 << 127),
        _ => 0,
    }
}
