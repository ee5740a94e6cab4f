//! A worker's time: the clock that it reads once a pass, timers, and the alarm that wakes it for them.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use kiloslot_host::poll::{EventTimer, Registry, Token};
use kiloslot_host::time::Instant;

/// A time, counted from the proxy's start, or a span of time.
pub type Micros = u64;
pub const MILLISECOND: Micros = 1000;
pub const SECOND: Micros = 1000 * MILLISECOND;

/// Its clones show the same time.
#[derive(Clone)]
pub struct Clock {
    started: Instant,
    now: Rc<Cell<Micros>>,
}

impl Clock {
    pub fn new(started: Instant) -> Self {
        Self { started, now: Rc::default() }
    }

    /// When this pass began.
    #[inline]
    pub fn now(&self) -> Micros {
        self.now.get()
    }

    /// The time at this very moment.
    pub fn read(&self) -> Micros {
        self.started.elapsed().as_micros() as Micros
    }

    pub fn begin_pass(&self) {
        self.now.set(self.read());
    }
}

pub struct Timers<T> {
    /// The second number tells apart those that are due at the same time.
    set: BTreeMap<(Micros, u64), T>,
    count: u64,
}

impl<T> Default for Timers<T> {
    fn default() -> Self {
        Self { set: BTreeMap::new(), count: 0 }
    }
}

impl<T> Timers<T> {
    pub fn set(&mut self, at: Micros, value: T) {
        self.count += 1;
        self.set.insert((at, self.count), value);
    }

    pub fn next(&self) -> Option<Micros> {
        self.set.first_key_value().map(|((at, _), _)| *at)
    }

    pub fn pop_due(&mut self, by: Micros) -> Option<T> {
        Some(self.set.first_entry().filter(|timer| timer.key().0 <= by)?.remove())
    }
}

/// A timeout on `epoll_wait` starts and cancels a kernel timer with every sleep, which in a virtual machine costs as
/// much as several requests. This timer is touched only when it must ring earlier than it would.
pub struct Alarm {
    timer: EventTimer,
    rings_at: Micros,
}

impl Alarm {
    pub fn new(registry: &Registry, token: Token) -> io::Result<Self> {
        Ok(Self { timer: EventTimer::new(registry, token)?, rings_at: 0 })
    }

    /// Sees to it that an event comes no later than `time`, which must be after `now`.
    pub fn ring_by(&mut self, time: Micros, now: Micros) -> io::Result<()> {
        if now < self.rings_at && self.rings_at <= time {
            return Ok(());
        }
        self.rings_at = time;
        self.timer.ring_in(Duration::from_micros(time - now))
    }
}

/// How long to wait before attempt number `attempts + 1`. A lock is usually gone within one round trip.
pub fn backoff(attempts: u32) -> Micros {
    match attempts {
        0..2 => 0,
        _ => (250 << attempts.min(8)).min(20_000),
    }
}
