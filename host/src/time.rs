//! Clocks, and timers for tasks.

use std::io;
use std::ops::{Add, AddAssign, Sub};
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;

use crate::machine::{self, WakeId};

/// Where every simulated machine's uptime counts from.
static ORIGIN: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
const NEVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// A reading of the clock that nobody sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(pub std::time::Instant);

impl Instant {
    #[inline]
    pub fn now() -> Self {
        Self(machine::installed().map_or_else(std::time::Instant::now, |machine| *ORIGIN + machine.uptime()))
    }

    #[inline]
    pub fn elapsed(&self) -> Duration {
        Self::now() - *self
    }

    /// Zero if `earlier` is later.
    #[inline]
    pub fn saturating_duration_since(&self, earlier: Self) -> Duration {
        *self - earlier
    }

    pub fn checked_sub(&self, span: Duration) -> Option<Self> {
        self.0.checked_sub(span).map(Self)
    }

    pub fn checked_add(&self, span: Duration) -> Option<Self> {
        self.0.checked_add(span).map(Self)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        Self(self.0 + span)
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, span: Duration) {
        self.0 += span;
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0 - span)
    }
}

impl Sub for Instant {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_duration_since(earlier.0)
    }
}

/// The wall clock, which may step either way.
#[inline]
pub fn unix_time() -> Duration {
    machine::installed().map_or_else(|| read_clock(libc::CLOCK_REALTIME), |machine| machine.unix_time())
}

/// The wall clock as of the kernel's last tick, which is cheaper to read.
#[inline]
pub fn coarse_unix_time() -> Duration {
    machine::installed().map_or_else(|| read_clock(libc::CLOCK_REALTIME_COARSE), |machine| machine.unix_time())
}

/// The length of that tick.
pub fn coarse_step() -> Duration {
    let mut step = libc::timespec { tv_sec: 0, tv_nsec: 10_000_000 };
    if machine::installed().is_none() {
        // SAFETY: the pointer is to a live `timespec`.
        unsafe { libc::clock_getres(libc::CLOCK_REALTIME_COARSE, &mut step) };
    }
    Duration::new(step.tv_sec as u64, step.tv_nsec as u32)
}

pub(crate) fn uptime() -> Duration {
    machine::installed().map_or_else(|| read_clock(libc::CLOCK_MONOTONIC), |machine| machine.uptime())
}

#[inline]
fn read_clock(clock: libc::clockid_t) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live `timespec`. `SystemTime` does the same with twice the instructions.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub fn sleep(span: Duration) -> impl Future<Output = ()> + Send + Sync {
    timeout(span, std::future::pending::<()>()).map(drop)
}

pub fn sleep_until(deadline: Instant) -> impl Future<Output = ()> + Send + Sync {
    timeout_at(deadline, std::future::pending::<()>()).map(drop)
}

pub fn timeout<F: Future>(span: Duration, future: F) -> impl Future<Output = Result<F::Output, Elapsed>> {
    timeout_at(Instant::now() + span.min(NEVER), future)
}

pub fn timeout_at<F: Future>(deadline: Instant, future: F) -> impl Future<Output = Result<F::Output, Elapsed>> {
    match machine::installed() {
        None => Timeout::Real { timeout: tokio::time::timeout_at(deadline.0.into(), future) },
        Some(_) => Timeout::Simulated { future, due: deadline - Instant(*ORIGIN), wake: None },
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Elapsed;

impl std::fmt::Display for Elapsed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("deadline has elapsed")
    }
}

impl std::error::Error for Elapsed {}

impl From<Elapsed> for io::Error {
    fn from(_: Elapsed) -> Self {
        io::ErrorKind::TimedOut.into()
    }
}

/// A simulated timer. Dropping it cancels it.
pub(crate) struct ScheduledWake(WakeId, Waker);

impl ScheduledWake {
    pub fn new(uptime: Duration, waker: &Waker) -> Self {
        Self(machine::simulated().wake_at(uptime, waker), waker.clone())
    }
}

impl Drop for ScheduledWake {
    fn drop(&mut self) {
        machine::simulated().cancel_wake(self.0);
    }
}

pin_project_lite::pin_project! {
    #[project = PinnedTimeout]
    enum Timeout<F> {
        Real { #[pin] timeout: tokio::time::Timeout<F> },
        Simulated { #[pin] future: F, due: Duration, wake: Option<ScheduledWake> },
    }
}

impl<F: Future> Future for Timeout<F> {
    type Output = Result<F::Output, Elapsed>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Self::Output> {
        match self.project() {
            PinnedTimeout::Real { timeout } => timeout.poll(cx).map_err(|_| Elapsed),
            PinnedTimeout::Simulated { future, due, wake } => {
                if let Poll::Ready(output) = future.poll(cx) {
                    return Poll::Ready(Ok(output));
                } else if uptime() >= *due {
                    return Poll::Ready(Err(Elapsed));
                } else if !wake.as_ref().is_some_and(|wake| wake.1.will_wake(cx.waker())) {
                    *wake = Some(ScheduledWake::new(*due, cx.waker()));
                }
                Poll::Pending
            }
        }
    }
}
