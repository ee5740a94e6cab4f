//! The time, read once for each command: the end of one is the start of the next.

use kiloslot_store::UnixMs;

pub struct Clock {
    unix_nanos: u64,
}

impl Clock {
    pub(super) fn new() -> Self {
        let mut clock = Clock { unix_nanos: 0 };
        clock.read();
        clock
    }

    #[inline]
    pub fn read(&mut self) -> u64 {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the pointer is to a live `timespec`. `SystemTime` does the same with twice the instructions.
        unsafe { libc::clock_gettime(libc::CLOCK_REALTIME, &mut time) };
        self.unix_nanos = time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64;
        self.unix_nanos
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
