//! How saves, or rewrites, have fared.

use std::time::Duration;

use kiloslot_host::time::Instant;

/// A try on a full disk fills it again, so after each failure the next one waits longer.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Record {
    pub started: u64,
    pub failures_in_a_row: u32,
    pub last_duration: Option<Duration>,
    not_before: Option<Instant>,
}

impl Record {
    pub fn end(&mut self, started: Instant, succeeded: bool) {
        let pause = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(self.failures_in_a_row)).min(MAX_PAUSE);
        self.not_before = (!succeeded).then(|| Instant::now() + pause);
        self.failures_in_a_row = if succeeded { 0 } else { self.failures_in_a_row.saturating_add(1) };
        self.last_duration = Some(started.elapsed());
    }

    pub fn is_failing(&self) -> bool {
        self.failures_in_a_row > 0
    }

    /// Whether one may start by itself.
    pub fn may_try(&self) -> bool {
        self.not_before.is_none_or(|time| Instant::now() >= time)
    }
}

/// As INFO says it.
pub fn status(is_failing: bool) -> &'static str {
    if is_failing { "err" } else { "ok" }
}

pub fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}
