//! Wakes a worker at a given time.
//!
//! A timeout on `epoll_wait` starts and cancels a kernel timer with every sleep, which in a virtual machine costs as
//! much as several requests. This timer is touched only when it must ring earlier than it would.

use std::io;

use std::time::Duration;

use kiloslot_host::poll::{EventTimer, Registry, Token};

use crate::worker::Micros;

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
