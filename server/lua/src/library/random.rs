//! `math.random` on POSIX's 48-bit generator, so that a seed gives the numbers that it gives in Redis.

use crate::vm::{Frame, Native, Outcome, Raise};

pub const NATIVES: &[(&str, Native)] = &[("random", random), ("randomseed", seed)];

fn random(stack: &mut Frame) -> Outcome {
    let state = stack.context().random.get().wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1);
    stack.context().random.set(state);
    let fraction = f64::from((state >> 17) as i32 % i32::MAX) / f64::from(i32::MAX);
    let (low, high) = match stack.argument_count() {
        0 => return stack.give_number(fraction),
        1 => (1, stack.integer(1)? as i32),
        2 => (stack.integer(1)? as i32, stack.integer(2)? as i32),
        _ => return Err(Raise::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::Argument(stack.argument_count(), "interval is empty".into()));
    }
    stack.give_number((fraction * (f64::from(high) - f64::from(low) + 1.0)).floor() + f64::from(low))
}

fn seed(stack: &mut Frame) -> Outcome {
    stack.context().random.set(u64::from(stack.integer(1)? as u32) << 16 | 0x330e);
    Ok(0)
}
