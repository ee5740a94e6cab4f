//! The tick: ten times a second, or twice while the server rests, since waking up is all that an idle one costs.

use std::time::Duration;

use kiloslot_host::beat::until_beat;
use kiloslot_host::time::Instant;

const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_SECOND: u64 = 10;
const RESTING_TICKS: u32 = 5;
/// By then the rates have fallen to zero, and the AOF is synced.
const QUIET_TICKS_BEFORE_REST: u32 = 20;

/// The counts of input bytes and of changes.
pub type Work = (u64, u64);

pub struct Ticker {
    due: Instant,
    /// How many ticks of the usual length the next one stands for.
    length: u32,
    count: u64,
    /// As of the last tick.
    work: Work,
    quiet_ticks: u32,
    /// When the last tick was, while the server rests.
    resting_since: Option<Instant>,
}

pub struct Tick {
    pub length: u32,
    pub begins_second: bool,
    pub was_resting: bool,
}

impl Ticker {
    pub fn new() -> Self {
        Self { due: Instant::now() + TICK, length: 1, count: 0, work: (0, 0), quiet_ticks: 0, resting_since: None }
    }

    #[inline]
    pub fn due(&self) -> Instant {
        self.due
    }

    #[inline]
    pub fn is_resting(&self) -> bool {
        self.resting_since.is_some()
    }

    /// A tick is due. [`Ticker::end`] must follow it.
    pub fn begin(&mut self) -> Tick {
        let second_before = self.count / TICKS_PER_SECOND;
        self.count += u64::from(self.length);
        Tick {
            length: self.length,
            begins_second: self.count / TICKS_PER_SECOND != second_before,
            was_resting: self.is_resting(),
        }
    }

    /// `may_rest` says that nothing is under way that needs the usual rate.
    pub fn end(&mut self, work: Work, may_rest: bool) {
        let was_quiet = std::mem::replace(&mut self.work, work) == work;
        self.quiet_ticks = if was_quiet { self.quiet_ticks.saturating_add(self.length) } else { 0 };
        let (rests, now) = (self.quiet_ticks >= QUIET_TICKS_BEFORE_REST && may_rest, Instant::now());
        let delay = if rests { until_beat(TICK * RESTING_TICKS) } else { TICK };
        (self.due, self.length, self.resting_since) =
            (now + delay, delay.div_duration_f32(TICK).round() as u32, rests.then_some(now));
    }

    /// Goes back to the usual rate if a pass has brought something to do.
    pub fn review_rest(&mut self, work: Work, may_rest: bool) {
        if let Some(since) = self.resting_since.take_if(|_| work != self.work || !may_rest) {
            self.length = (since.elapsed().div_duration_f32(TICK) as u32).min(RESTING_TICKS - 1) + 1;
            self.due = since + TICK * self.length;
        }
    }
}
