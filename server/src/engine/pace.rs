//! The tick: ten times a second, or twice while the server rests, since waking up is all that an idle one costs.

use std::time::Duration;

use kiloslot_host::beat::until_beat;
use kiloslot_host::time::Instant;

use super::{Engine, TimerId, hooks};

const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_SECOND: u64 = 10;
const RESTING_TICKS: u32 = 5;
/// By then the rates have fallen to zero, and the AOF is synced.
const QUIET_TICKS_BEFORE_REST: u32 = 20;

#[derive(Default)]
pub(super) struct Pace {
    count: u64,
    /// The counts of input bytes and of changes at the last tick.
    activity: (u64, u64),
    quiet_ticks: u32,
    /// The next tick, and when the last one was.
    rest: Option<(TimerId, Instant)>,
}

impl Engine {
    pub(super) fn start_ticking(&mut self) {
        self.after(TICK, |engine| engine.tick(1));
    }

    /// Goes back to the usual pace if this pass has brought something to do.
    #[inline]
    pub(crate) fn review_rest(&mut self) {
        if let Some((timer, since)) = self.pace.rest
            && !self.may_rest()
        {
            self.cancel_timer(timer);
            self.pace.rest = None;
            let ticks = (since.elapsed().div_duration_f32(TICK) as u32).min(RESTING_TICKS - 1) + 1;
            self.after((TICK * ticks).saturating_sub(since.elapsed()), move |engine| engine.tick(ticks));
        }
    }

    fn activity(&self) -> (u64, u64) {
        (self.stats.input_bytes, self.stats.changes)
    }

    fn may_rest(&self) -> bool {
        self.activity() == self.pace.activity && !self.is_expiry_watched() && hooks::may_rest(self)
    }

    /// Stands for `ticks` of the usual length.
    fn tick(&mut self, ticks: u32) {
        self.stats.sample();
        self.insight.heat.tick(Instant::now());
        let second_before = self.pace.count / TICKS_PER_SECOND;
        self.pace.count += u64::from(ticks);
        if self.pace.count / TICKS_PER_SECOND != second_before {
            self.tend_connections();
            // If this fails, the log stays in the file that is open.
            let _ = crate::daemon::reopen_log(self.config());
            if self.pace.rest.is_none() {
                self.db.freer.stay_awake();
            }
        }
        self.expire_if_due();
        hooks::tick(self, ticks);

        let activity = self.activity();
        let was_quiet = std::mem::replace(&mut self.pace.activity, activity) == activity;
        self.pace.quiet_ticks = if was_quiet { self.pace.quiet_ticks.saturating_add(ticks) } else { 0 };
        let rests = self.pace.quiet_ticks >= QUIET_TICKS_BEFORE_REST && self.may_rest();
        let delay = if rests { until_beat(TICK * RESTING_TICKS) } else { TICK };
        let ticks = delay.div_duration_f32(TICK).round() as u32;
        let timer = self.after(delay, move |engine| engine.tick(ticks));
        self.pace.rest = rests.then(|| (timer, Instant::now()));
    }
}
