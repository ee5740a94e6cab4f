//! `bit`: operations on 32 bits.

use crate::vm::{Frame, Index, Native, Outcome, Raise, Stack};

pub const NATIVES: &[(&str, Native)] = &[
    ("tobit", |stack| stack.give_number(bits(stack, 1)?)),
    ("bnot", |stack| stack.give_number(!bits(stack, 1)?)),
    ("bswap", |stack| stack.give_number(bits(stack, 1)?.swap_bytes())),
    ("band", |stack| fold(stack, |all, next| all & next)),
    ("bor", |stack| fold(stack, |all, next| all | next)),
    ("bxor", |stack| fold(stack, |all, next| all ^ next)),
    ("lshift", |stack| shift(stack, i32::wrapping_shl)),
    ("rshift", |stack| shift(stack, |value, count| (value as u32).wrapping_shr(count) as i32)),
    ("arshift", |stack| shift(stack, i32::wrapping_shr)),
    ("rol", |stack| shift(stack, i32::rotate_left)),
    ("ror", |stack| shift(stack, i32::rotate_right)),
    ("tohex", to_hex),
];

/// Adding 2^52 + 2^51 rounds to an integer, and leaves it modulo 2^32 in the low bits of the mantissa.
fn bits(stack: &Stack, index: Index) -> Result<i32, Raise> {
    Ok((stack.number(index)? + (3u64 << 51) as f64).to_bits() as i32)
}

fn fold(stack: &mut Frame, combine: fn(i32, i32) -> i32) -> Outcome {
    let mut others = (2..=stack.argument_count()).rev();
    stack.give_number(others.try_fold(bits(stack, 1)?, |all, index| Ok(combine(all, bits(stack, index)?)))?)
}

fn shift(stack: &mut Frame, apply: fn(i32, u32) -> i32) -> Outcome {
    stack.give_number(apply(bits(stack, 1)?, bits(stack, 2)? as u32))
}

fn to_hex(stack: &mut Frame) -> Outcome {
    let value = bits(stack, 1)?;
    let width = if stack.argument_count() < 2 { 8 } else { bits(stack, 2)? };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    stack.give_bytes(&digits.as_bytes()[8 - width.unsigned_abs().min(8) as usize..])
}
