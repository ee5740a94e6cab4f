//! x86's 80-bit `long double`, in software, so that INCRBYFLOAT gives Redis's digits on every processor.

use std::cmp::Ordering;
use std::fmt;

use super::literal::{Format, Literal, Magnitude, scale, shift_right_rounding};
use super::natural::Natural;

const FORMAT: Format = Format { mantissa_bits: 64, min_exponent: -16445 };
/// Every finite value is below two to this power.
const OVERFLOW_EXPONENT: i64 = 16384;
const MAX_TEXT_BYTES: usize = 5 * 1024 - 1;
const DECIMALS: u32 = 17;

/// `±mantissa * 2^exponent` with 64 bits of mantissa. It is infinite if that is out of range, and never NaN.
#[derive(Clone, Copy, Debug, Default)]
pub struct LongDouble {
    negative: bool,
    mantissa: u64,
    exponent: i64,
}

impl LongDouble {
    pub const MAX: Self = Self { negative: false, mantissa: u64::MAX, exponent: OVERFLOW_EXPONENT - 64 };

    /// Reads the syntax of [`parse_double`](super::parse_double), over the wider range of a long double.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let literal = Literal::scan(text).filter(|it| it.text.len() == text.len() && text.len() <= MAX_TEXT_BYTES)?;
        let negative = literal.negative;
        match literal.magnitude {
            Magnitude::NotANumber => None,
            Magnitude::Infinity => Some(Self { negative, mantissa: 1, exponent: OVERFLOW_EXPONENT }),
            Magnitude::Digits(digits) => {
                let (mantissa, exponent) = digits.round(&FORMAT);
                let value = Self { negative, mantissa, exponent };
                (value.is_finite() && (mantissa != 0 || digits.are_zero())).then_some(value)
            }
        }
    }

    pub fn is_finite(self) -> bool {
        self.bits_before_point() <= OVERFLOW_EXPONENT
    }

    fn bits_before_point(self) -> i64 {
        self.exponent + i64::from(64 - self.mantissa.leading_zeros())
    }

    /// The sum, or `None` if it would be infinite or NaN.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        if !self.is_finite() || !other.is_finite() {
            return None;
        } else if self.mantissa == 0 || other.mantissa == 0 {
            return Some(if self.mantissa == 0 { other } else { self });
        }
        // Line both up in 127 bits, which leaves one for a carry.
        let exponent = self.bits_before_point().max(other.bits_before_point()) - 127;
        let (left, right) = (self.in_units_of(exponent), other.in_units_of(exponent));
        let sum = if self.negative == other.negative { left + right } else { left.abs_diff(right) };
        let (mantissa, exponent) = FORMAT.round(sum, exponent);
        let negative = if left >= right { self.negative } else { other.negative };
        Some(Self { negative, mantissa, exponent }).filter(|sum| sum.is_finite())
    }

    /// The magnitude as a multiple of `2^exponent`, with the lowest bit set if that drops any.
    fn in_units_of(self, exponent: i64) -> u128 {
        let mantissa = u128::from(self.mantissa);
        match exponent - self.exponent {
            shift @ ..=0 => mantissa << -shift,
            shift @ 1..64 => mantissa >> shift | u128::from(mantissa & ((1 << shift) - 1) != 0),
            _ => 1,
        }
    }

    pub fn to_f64(self) -> f64 {
        let magnitude = scale(self.mantissa, self.exponent);
        if self.negative { -magnitude } else { magnitude }
    }
}

impl std::ops::Neg for LongDouble {
    type Output = Self;

    fn neg(self) -> Self {
        Self { negative: !self.negative, ..self }
    }
}

impl PartialEq for LongDouble {
    fn eq(&self, other: &Self) -> bool {
        self.partial_cmp(other) == Some(Ordering::Equal)
    }
}

impl PartialOrd for LongDouble {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        let sign = |it: &Self| i8::from(it.mantissa != 0) * if it.negative { -1 } else { 1 };
        let size =
            |it: &Self| it.mantissa.checked_shl(it.mantissa.leading_zeros()).map(|top| (it.bits_before_point(), top));
        let by_size = size(self).cmp(&size(other));
        Some(sign(self).cmp(&sign(other)).then(if self.negative { by_size.reverse() } else { by_size }))
    }
}

impl From<i64> for LongDouble {
    fn from(value: i64) -> Self {
        Self { negative: value < 0, mantissa: value.unsigned_abs(), exponent: 0 }
    }
}

/// The form that INCRBYFLOAT stores: 17 decimals without their trailing zeros, and never an exponent.
impl fmt::Display for LongDouble {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let sign = if self.negative { "-" } else { "" };
        if !self.is_finite() {
            return write!(formatter, "{sign}inf");
        } else if self.exponent > 0 {
            let mut whole = Natural::default();
            whole.multiply_add(1, self.mantissa);
            whole.multiply_by_power(2, self.exponent.unsigned_abs());
            return write!(formatter, "{sign}{}", whole.into_decimal());
        }
        let one = 10u128.pow(DECIMALS);
        let scaled = shift_right_rounding(u128::from(self.mantissa) * one, self.exponent.unsigned_abs());
        let (whole, mut fraction, mut width) = (scaled / one, (scaled % one) as u64, DECIMALS as usize);
        if fraction == 0 {
            return write!(formatter, "{}{whole}", if whole == 0 { "" } else { sign });
        }
        while fraction.is_multiple_of(10) {
            (fraction, width) = (fraction / 10, width - 1);
        }
        write!(formatter, "{sign}{whole}.{fraction:0width$}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(left: &str, right: &str) -> Option<String> {
        let parse = |text: &str| LongDouble::parse(text.as_bytes()).expect(text);
        parse(left).checked_add(parse(right)).map(|sum| sum.to_string())
    }

    #[test]
    fn sums_have_the_digits_that_redis_gives() {
        let cases = [
            ("10.5", "0.1", "10.6"),
            ("0.1", "0.2", "0.3"),
            ("1000", "0.1", "1000.09999999999999998"),
            ("5.0e3", "2.0e2", "5200"),
            ("1", "-1", "0"),
            ("0", "-1e-30", "0"),
            ("0x10", "-17.5", "-1.5"),
            ("1e30", "1", "1000000000000000000024696061952"),
            ("18446744073709551615", "2", "18446744073709551616"),
        ];
        for (left, right, sum) in cases {
            assert_eq!(add(left, right).as_deref(), Some(sum), "{left} + {right}");
        }
    }

    #[test]
    fn values_compare_by_size() {
        let texts = ["-inf", "-1e30", "-1.5", "-1", "0", "1e-30", "0.75", "1", "1e4932", "inf"];
        let values = texts.map(|text| LongDouble::parse(text.as_bytes()).unwrap());
        for (left, right) in (0..texts.len()).flat_map(|left| (0..texts.len()).map(move |right| (left, right))) {
            assert_eq!(values[left].partial_cmp(&values[right]), Some(left.cmp(&right)));
        }
        assert!(-values[4] == values[4] && values[7] == 1.into() && values[8] < LongDouble::MAX);
    }

    #[test]
    fn sums_out_of_range_are_refused() {
        assert_eq!(add("inf", "1"), None);
        assert_eq!(add("1e4932", "1e4932"), None);
        assert_eq!(add("1e4932", "0").map(|sum| sum.len() >= 4932), Some(true));
    }

    #[test]
    fn texts_out_of_range_are_refused() {
        for text in ["", " 1", "nan", "1e4933", "1e-4952", "1e99999999999999999999", &"1".repeat(5120)] {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text:?}");
        }
    }
}
