//! Random choices. All come from the thread's generator, which the run's seed sets.

use std::time::Duration;

pub fn percent(chance: u32) -> bool {
    fastrand::u32(..100) < chance
}

/// `items` is not empty.
pub fn one_of<T: Clone>(items: &[T]) -> T {
    items[fastrand::usize(..items.len())].clone()
}

pub fn any<T>(items: impl IntoIterator<Item = T>) -> Option<T> {
    fastrand::choice(Vec::from_iter(items))
}

/// Up to `count` different items, in any order.
pub fn several<T>(items: impl IntoIterator<Item = T>, count: usize) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    fastrand::shuffle(&mut items);
    items.truncate(count);
    items
}

/// A number from `low` to `high`, with each order of magnitude as likely as the others. `low` is not 0.
pub fn scale(low: u64, high: u64) -> u64 {
    let floor = 1 << fastrand::u32(low.ilog2()..=high.ilog2());
    fastrand::u64(low.max(floor)..=high.min(2 * floor - 1))
}

pub fn micros(low: u64, high: u64) -> Duration {
    Duration::from_micros(scale(low, high))
}

pub fn millis(low: u64, high: u64) -> Duration {
    micros(1000 * low, 1000 * high)
}

/// From nothing to `longest`.
pub fn up_to(longest: Duration) -> Duration {
    Duration::from_nanos(fastrand::u64(..=longest.as_nanos() as u64))
}
