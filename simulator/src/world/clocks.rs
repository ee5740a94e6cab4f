//! Each node's two clocks. Both run at the node's own rate, and the wall clock can be stepped.

use std::time::Duration;

use super::{MOST_NODES, Node, OUTSIDE, now};
use crate::draw;

/// Rates are in 1024ths. Two clocks then differ by less than the tenth that leases allow for.
const MOST_DRIFT: u64 = 45;
const EPOCH: Duration = Duration::from_secs(1_800_000_000);
/// No run lasts that long.
const HORIZON: Duration = Duration::from_secs(24 * 3600);

pub struct Clocks(Vec<Clock>);

struct Clock {
    rate: u64,
    uptime_at_start: Duration,
    unix_time_at_start: Duration,
}

impl Clocks {
    pub fn new(drift: bool) -> Self {
        let clock = |node| {
            let drift = if drift && node != OUTSIDE { MOST_DRIFT } else { 0 };
            let uptime_at_start = Duration::from_secs(1000) + draw::up_to(Duration::from_secs(1));
            Clock {
                rate: draw::one_of(&[1024 - drift, 1024, 1024 + drift]),
                uptime_at_start,
                unix_time_at_start: EPOCH,
            }
        };
        Self((0..MOST_NODES).map(clock).collect())
    }

    fn elapsed(&self, node: Node) -> Duration {
        Duration::from_nanos((now().as_nanos() as u64 * self.0[node].rate) >> 10)
    }

    pub fn uptime(&self, node: Node) -> Duration {
        self.0[node].uptime_at_start + self.elapsed(node)
    }

    pub fn unix_time(&self, node: Node) -> Duration {
        self.0[node].unix_time_at_start + self.elapsed(node)
    }

    /// The true time at which the node's uptime gets there.
    pub fn when(&self, node: Node, uptime: Duration) -> Duration {
        let elapsed = uptime.saturating_sub(self.0[node].uptime_at_start).min(HORIZON);
        Duration::from_nanos(((elapsed.as_nanos() as u64) << 10).div_ceil(self.0[node].rate))
    }

    pub fn step(&mut self, node: Node, span: Duration, is_forward: bool) {
        let time = &mut self.0[node].unix_time_at_start;
        *time = if is_forward { *time + span } else { *time - span };
    }
}
