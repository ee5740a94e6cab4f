//! Wakes a worker at a given time.
//!
//! A timeout on `epoll_wait` starts and cancels a kernel timer with every sleep, which in a virtual machine costs as
//! much as several requests. This timer is touched only when it must ring earlier than it would.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use crate::worker::{Micros, SECOND};

pub struct Alarm {
    timer: OwnedFd,
    rings_at: Micros,
}

impl Alarm {
    pub fn new(registry: &Registry, token: Token) -> io::Result<Self> {
        // SAFETY: a plain system call, and nothing else owns the descriptor that it returns.
        let timer = unsafe {
            match libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_NONBLOCK | libc::TFD_CLOEXEC) {
                -1 => return Err(io::Error::last_os_error()),
                descriptor => OwnedFd::from_raw_fd(descriptor),
            }
        };
        registry.register(&mut SourceFd(&timer.as_raw_fd()), token, Interest::READABLE)?;
        Ok(Self { timer, rings_at: 0 })
    }

    /// Sees to it that an event comes no later than `time`, which must be after `now`.
    pub fn ring_by(&mut self, time: Micros, now: Micros) -> io::Result<()> {
        if now < self.rings_at && self.rings_at <= time {
            return Ok(());
        }
        self.rings_at = time;
        let span =
            |micros: Micros| libc::timespec { tv_sec: (micros / SECOND) as _, tv_nsec: (micros % SECOND * 1000) as _ };
        let setting = libc::itimerspec { it_interval: span(0), it_value: span(time - now) };
        // SAFETY: the descriptor is open, and the call only reads `setting`.
        match unsafe { libc::timerfd_settime(self.timer.as_raw_fd(), 0, &setting, std::ptr::null_mut()) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
