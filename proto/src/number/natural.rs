//! The little arithmetic on big numbers that converting a long double needs.

/// A natural number in base 2^64, the least significant limb first and the last one never zero.
#[derive(Default)]
pub(super) struct Natural(Vec<u64>);

impl Natural {
    pub fn multiply_add(&mut self, factor: u64, addend: u64) {
        let mut carry = addend;
        for limb in &mut self.0 {
            (*limb, carry) = limb.carrying_mul(factor, carry);
        }
        if carry != 0 {
            self.0.push(carry);
        }
    }

    /// Divides in place and returns the remainder.
    fn divide(&mut self, divisor: u64) -> u64 {
        let mut remainder = 0;
        for limb in self.0.iter_mut().rev() {
            let dividend = u128::from(remainder) << 64 | u128::from(*limb);
            (*limb, remainder) = ((dividend / u128::from(divisor)) as u64, (dividend % u128::from(divisor)) as u64);
        }
        self.0.pop_if(|limb| *limb == 0);
        remainder
    }

    pub fn multiply_by_power(&mut self, base: u64, power: u64) {
        factors(base, power).for_each(|factor| self.multiply_add(factor, 0));
    }

    /// Divides in place, rounding down, and returns whether anything was lost.
    pub fn divide_by_power(&mut self, base: u64, power: u64) -> bool {
        factors(base, power).fold(false, |inexact, factor| inexact | (self.divide(factor) != 0))
    }

    /// The top 128 bits, with the lowest set if any below them is, and the count of bits below them.
    pub fn leading_bits(&self) -> (u128, i64) {
        match self.0.as_slice() {
            [] => (0, 0),
            [only] => (u128::from(*only), 0),
            [low, high] => (u128::from(*high) << 64 | u128::from(*low), 0),
            [rest @ .., third, second, first] => {
                let spare = first.leading_zeros();
                let filler = u128::from(*third) << spare;
                let leading = (u128::from(*first) << 64 | u128::from(*second)) << spare | filler >> 64;
                let inexact = filler as u64 != 0 || rest.iter().any(|&limb| limb != 0);
                (leading | u128::from(inexact), 64 * (rest.len() as i64 + 1) - i64::from(spare))
            }
        }
    }

    pub fn into_decimal(mut self) -> String {
        let mut groups = vec![self.divide(10u64.pow(19))];
        while !self.0.is_empty() {
            groups.push(self.divide(10u64.pow(19)));
        }
        let first = groups.pop().unwrap_or(0).to_string();
        groups.iter().rev().fold(first, |text, group| text + &format!("{group:019}"))
    }
}

/// Factors that each fit in a limb and multiply to `base^power`.
fn factors(base: u64, power: u64) -> impl Iterator<Item = u64> {
    let most = u64::from(u64::MAX.ilog(base));
    (0..power).step_by(most as usize).map(move |done| base.pow((power - done).min(most) as u32))
}
