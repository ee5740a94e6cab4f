//! Numbers as Redis 7.0 reads and prints them.

mod literal;
mod long_double;
mod natural;

use std::fmt::{self, Write};
use std::ops::Deref;

use literal::{Literal, Magnitude};
pub use long_double::LongDouble;

/// Reads an integer in its one canonical spelling: no `+`, no leading zero, no space, no `-0`.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    // Nineteen digits cannot overflow a u64.
    if digits.len() > 19 || !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    let mut magnitude = 0u64;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Reads a score or an increment: C's syntax (hexadecimal and `inf` too) with nothing around it. NaN is refused, and
/// so is a number too big or too small for a double.
#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    if let Some(integer) = parse_integer(text) {
        return Some(integer as f64);
    }
    let literal = Literal::scan(text).filter(|literal| literal.text.len() == text.len())?;
    let value = literal.to_f64();
    let in_range = match literal.magnitude {
        Magnitude::NotANumber => false,
        Magnitude::Infinity => true,
        Magnitude::Digits(digits) => value.is_finite() && (value != 0.0 || digits.are_zero()),
    };
    in_range.then_some(value)
}

/// Reads a bound of a score range or a SORT weight, where Redis is more lenient than in [`parse_double`]: leading
/// space is skipped, the empty text is 0, a NUL ends the text, and a number out of range is rounded.
pub fn parse_double_leniently(text: &[u8]) -> Option<f64> {
    let (value, length) = scan_double(text);
    (!value.is_nan() && text.get(length).is_none_or(|&byte| byte == 0)).then_some(value)
}

/// C's `strtod`: the number at the start of `text` and the count of bytes that it takes, or `(0.0, 0)`.
pub fn scan_double(text: &[u8]) -> (f64, usize) {
    let spaces = text.iter().take_while(|byte| matches!(byte, b' ' | b'\t'..=b'\r')).count();
    Literal::scan(&text[spaces..]).map_or((0.0, 0), |literal| (literal.to_f64(), spaces + literal.text.len()))
}

/// Prints a double as replies carry it: C's `%.17g`, so 0.1 is `0.10000000000000001`, with `inf` and `-inf`.
#[inline]
pub fn format_double(value: f64) -> DoubleText {
    let integer = value as i64;
    if integer as f64 == value && integer.unsigned_abs() < 10u64.pow(17) && (integer != 0 || value.is_sign_positive()) {
        let mut text = DoubleText::default();
        text.push(itoa::Buffer::new().format(integer).as_bytes());
        return text;
    }
    if (0.001..1e15).contains(&value.abs()) { format_fraction(value) } else { format_significant(value, 17) }
}

/// [`format_double`] for the usual score, from 0.001 to 10^15. Its 17 digits are exact in 128-bit integers.
fn format_fraction(value: f64) -> DoubleText {
    let (bits, size) = (value.abs().to_bits(), value.abs());
    // The value is `mantissa` / 2^`shift`.
    let (mantissa, shift) = (bits & ((1 << 52) - 1) | 1 << 52, 1075 - (bits >> 52) as u32);
    let whole = mantissa >> shift;
    let places = whole.checked_ilog10().map_or(17 + u32::from(size < 0.1) + u32::from(size < 0.01), |log| 16 - log);
    let scaled = u128::from(mantissa - (whole << shift)) * u128::from(10u64.pow(places));
    // A tie goes to the even digit. Nothing carries into the whole part, or 17 digits would not tell doubles apart.
    let fraction = ((scaled + (1 << (shift - 1)) - 1 + (scaled >> shift & 1)) >> shift) as u64;
    let (mut text, mut buffer) = (DoubleText::default(), itoa::Buffer::new());
    if value < 0.0 {
        text.push(b"-");
    }
    text.push(buffer.format(whole).as_bytes());
    let digits = buffer.format(fraction).as_bytes();
    text.push_fraction(&[&[b'0'; 19][..places as usize - digits.len()], digits]);
    text
}

/// C's `%.{precision}g`, for a precision from 1 to 17.
pub fn format_significant(value: f64, precision: usize) -> DoubleText {
    let precision = precision.clamp(1, 17);
    let mut text = DoubleText::default();
    if value.is_sign_negative() {
        text.push(b"-");
    }
    if !value.is_finite() {
        text.push(if value.is_nan() { b"nan" } else { b"inf" });
        return text;
    }
    let mut scientific = DoubleText::default();
    write!(scientific, "{:.*e}", precision - 1, value.abs()).expect("17 digits and an exponent fit");
    let (mantissa, exponent) = scientific.as_str().split_once('e').expect("the scientific form has an exponent");
    let exponent: i32 = exponent.parse().expect("the exponent is an integer");
    let (first, others) = (&mantissa.as_bytes()[..1], mantissa.get(2..).unwrap_or("").as_bytes());
    if exponent < -4 || exponent >= precision as i32 {
        text.push(first);
        text.push_fraction(&[others]);
        write!(text, "e{exponent:+03}").expect("17 digits and an exponent fit");
    } else if exponent < 0 {
        text.push(b"0");
        text.push_fraction(&[&b"000"[..(-exponent - 1) as usize], first, others]);
    } else {
        let (whole, fraction) = others.split_at(exponent as usize);
        text.push(first);
        text.push(whole);
        text.push_fraction(&[fraction]);
    }
    text
}

/// A printed double, held on the stack.
#[derive(Clone, Copy, Default)]
pub struct DoubleText {
    bytes: [u8; 31],
    length: u8,
}

impl DoubleText {
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.length)]
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(self.as_bytes()).expect("only ASCII is pushed")
    }

    fn push(&mut self, bytes: &[u8]) {
        self.bytes[usize::from(self.length)..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len() as u8;
    }

    /// Appends a point and the digits without their trailing zeros, or nothing if all are zero.
    fn push_fraction(&mut self, parts: &[&[u8]]) {
        self.push(b".");
        parts.iter().for_each(|digits| self.push(digits));
        while self.ends_with(b"0") {
            self.length -= 1;
        }
        self.length -= u8::from(self.ends_with(b"."));
    }
}

impl Write for DoubleText {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.len() + text.len() > self.bytes.len() {
            return Err(fmt::Error);
        }
        self.push(text.as_bytes());
        Ok(())
    }
}

impl Deref for DoubleText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl AsRef<[u8]> for DoubleText {
    fn as_ref(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl fmt::Display for DoubleText {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        for value in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(value.to_string().as_bytes()), Some(value));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"] {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_follow_the_syntax_of_c() {
        let valid = [("+1.5", 1.5), (".5", 0.5), ("5.", 5.0), ("1E3", 1e3), ("0x1.8p1", 3.0), ("0e999", 0.0)];
        let extreme = [("-Infinity", f64::NEG_INFINITY), ("5e-324", 5e-324), ("0x1p-1074", 5e-324)];
        for (text, value) in valid.into_iter().chain(extreme) {
            assert_eq!(parse_double(text.as_bytes()), Some(value), "{text}");
        }
        for text in ["", ".", " 1", "1 ", "1e", "0x", "nan", "infi", "1e999", "1e-999", "0x1p1024", "1\0"] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn range_bounds_are_lenient() {
        for (text, value) in [("", 0.0), (" 1", 1.0), ("1e999", f64::INFINITY), ("2\0x", 2.0)] {
            assert_eq!(parse_double_leniently(text.as_bytes()), Some(value), "{text:?}");
        }
        for text in [" ", "1 ", "nan", "x"] {
            assert_eq!(parse_double_leniently(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_print_with_seventeen_digits() {
        let cases = [
            (0.0, "0"),
            (-0.0, "-0"),
            (100.0, "100"),
            (1.5, "1.5"),
            (0.1, "0.10000000000000001"),
            (0.0001, "0.0001"),
            (0.00001, "1.0000000000000001e-05"),
            (1e16, "10000000000000000"),
            (1e17, "1e+17"),
            (-f64::MAX, "-1.7976931348623157e+308"),
            (f64::NEG_INFINITY, "-inf"),
        ];
        for (value, text) in cases {
            assert_eq!(format_double(value).as_str(), text);
        }
        assert_eq!(format_significant(0.1, 14).as_str(), "0.1");
    }

    #[test]
    fn printed_doubles_read_back_exactly() {
        let mut random = fastrand::Rng::with_seed(1);
        for value in (0..5000).map(|_| f64::from_bits(random.u64(..))).filter(|value| !value.is_nan()) {
            assert_eq!(parse_double(&format_double(value)), Some(value));
        }
    }

    #[test]
    fn the_short_way_to_print_a_fraction_agrees_with_the_general_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let powers = (-3..=15).map(|power| format!("1e{power}").parse::<f64>().unwrap());
        let edges = powers.flat_map(|power| [power.next_down(), power, power.next_up()]);
        let any = (0..20_000).map(|_| match random.bool() {
            true => (random.f64() - 0.5) * 10f64.powi(random.i32(-3..16)),
            false => (random.u64(..1 << 53) >> random.u32(..50)) as f64 / f64::from(1 << random.u32(..20)),
        });
        for value in edges.chain(any) {
            assert_eq!(format_double(value).as_str(), format_significant(value, 17).as_str());
        }
    }
}
