//! Amounts as messages give them to people.

/// `12582912` gives `12 MiB`, as the dashboard's page would have it.
pub fn bytes(count: u64) -> String {
    const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];
    let (mut amount, mut unit) = (count as f64, 0);
    while amount >= 1000.0 && unit < UNITS.len() - 1 {
        (amount, unit) = (amount / 1024.0, unit + 1);
    }
    let decimals = if amount < 10.0 {
        100.0
    } else if amount < 100.0 {
        10.0
    } else {
        1.0
    };
    format!("{} {}", (amount * decimals).round() / decimals, UNITS[unit])
}

/// `1 key`, `20,000 keys`.
pub fn count(number: u64, noun: &str) -> String {
    let mut digits = number.to_string();
    (1..digits.len()).rev().skip(2).step_by(3).for_each(|at| digits.insert(at, ','));
    format!("{digits} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_read_well() {
        assert_eq!([0, 999, 1000, 12 << 20, 1_300_000].map(bytes), ["0 B", "999 B", "0.98 KiB", "12 MiB", "1.24 MiB"]);
        assert_eq!([1, 999, 1_234_567].map(|it| count(it, "key")), ["1 key", "999 keys", "1,234,567 keys"]);
    }
}
