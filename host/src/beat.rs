//! Timers for periodic work, which is all that an idle cluster does.
//!
//! Waking a sleeping processor costs far more than the work. So periods are counted from the machine's start, which
//! makes the tasks of all its processes wake together, and a kernel timer is used, where tokio's would wake twice.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::time::Duration;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::{machine, time};

/// A descriptor that becomes readable when its time has come.
pub(crate) struct Timer(File);

impl Timer {
    pub fn new() -> io::Result<Self> {
        // SAFETY: a plain system call, and nothing else owns the descriptor that it returns.
        unsafe {
            match libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_NONBLOCK | libc::TFD_CLOEXEC) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(Self(File::from_raw_fd(descriptor))),
            }
        }
    }

    /// Replaces the earlier time. `delay` is not zero.
    pub fn ring_in(&self, delay: Duration) -> io::Result<()> {
        let span = |it: Duration| libc::timespec { tv_sec: it.as_secs() as _, tv_nsec: it.subsec_nanos() as _ };
        let setting = libc::itimerspec { it_interval: span(Duration::ZERO), it_value: span(delay) };
        // SAFETY: the descriptor is open, and the call only reads `setting`.
        match unsafe { libc::timerfd_settime(self.as_raw_fd(), 0, &setting, std::ptr::null_mut()) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl AsRawFd for Timer {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// One task's timer.
#[derive(Default)]
pub struct Beat(Option<AsyncFd<Timer>>);

impl Beat {
    /// Waits for the end of the period under way.
    pub async fn next(&mut self, period: Duration) {
        let delay = until_beat(period);
        if machine::installed().is_some() || self.ring_in(delay).await.is_err() {
            // Perhaps the process has no descriptor to spare.
            time::sleep(delay).await;
        }
    }

    async fn ring_in(&mut self, delay: Duration) -> io::Result<usize> {
        let timer = match &mut self.0 {
            Some(timer) => timer,
            // SAFETY: a timer owns its descriptor, and never changes it.
            none => none.insert(unsafe { AsyncFd::register_with_interest(Timer::new()?, Interest::READABLE) }?),
        };
        timer.get_ref().ring_in(delay)?;
        timer.async_io(Interest::READABLE, |timer| (&timer.0).read(&mut [0; 8])).await
    }
}

/// What is left of the period under way: more than nothing, and at most all of it.
pub fn until_beat(period: Duration) -> Duration {
    let period = period.max(Duration::from_millis(1));
    period - Duration::from_nanos_u128(time::uptime().as_nanos() % period.as_nanos())
}
#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[tokio::test]
    async fn a_wait_that_was_dropped_does_not_end_the_next_one() {
        let (mut beat, period) = (Beat::default(), Duration::from_millis(20));
        let _ = tokio::time::timeout(Duration::ZERO, beat.next(period / 4)).await;
        tokio::time::sleep(period).await;
        let started = Instant::now();
        beat.ring_in(period).await.unwrap();
        assert!(started.elapsed() >= period);
    }
}
