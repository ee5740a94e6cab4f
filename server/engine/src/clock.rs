//! The time, read once for each command: the end of one is the start of the next.
//!
//! A precise reading makes the processor finish all that it has begun. So in a run of one quick command, only the last
//! is followed by one, unless the kernel's coarse clock shows that time has passed.

use std::time::Duration;

use kiloslot_host::time;
use kiloslot_store::UnixMs;

pub struct Clock {
    unix_nanos: u64,
    /// The request that is running will be followed at once by another of the same quick command.
    may_skip: bool,
    /// How far the coarse clock may lag: two of its steps. A command that takes longer is always timed by itself.
    coarse_lag_micros: i64,
}

impl Clock {
    pub(crate) fn new() -> Self {
        let coarse_lag_micros = 2 * time::coarse_step().as_micros() as i64;
        Clock { unix_nanos: nanos(time::unix_time()), may_skip: false, coarse_lag_micros }
    }

    #[inline]
    pub fn read(&mut self) -> u64 {
        self.unix_nanos = nanos(time::unix_time());
        self.unix_nanos
    }

    /// Says, before a request runs, whether it is within such a run. The slow log must miss nothing.
    #[inline]
    pub fn expect_alike(&mut self, is_within_run: bool, slow_micros: i64) {
        self.may_skip = is_within_run && !(0..self.coarse_lag_micros).contains(&slow_micros);
    }

    /// The reading after a command, if one is due.
    #[inline]
    pub(crate) fn read_unless_alike(&mut self) -> Option<u64> {
        // The coarse clock holds the time of its last step.
        let skips = std::mem::take(&mut self.may_skip) && nanos(time::coarse_unix_time()) <= self.unix_nanos;
        (!skips).then(|| self.read())
    }

    /// As of the last reading.
    #[inline]
    pub fn unix_nanos(&self) -> u64 {
        self.unix_nanos
    }

    /// As of the last reading.
    #[inline]
    pub fn unix_ms(&self) -> UnixMs {
        (self.unix_nanos / 1_000_000) as UnixMs
    }
}

#[inline]
fn nanos(time: Duration) -> u64 {
    time.as_secs() * 1_000_000_000 + u64::from(time.subsec_nanos())
}

/// The time that the process or the thread has run in user mode, and in the kernel.
pub fn cpu_time(who: libc::c_int) -> [Duration; 2] {
    // SAFETY: zeros are a valid `rusage`, and the call gets a pointer to a live one.
    let usage = unsafe {
        let mut usage = std::mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage
    };
    [usage.ru_utime, usage.ru_stime].map(|time| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000))
}
