//! A client's present run of refusals.

use crate::clock::{Micros, backoff};

#[derive(Clone, Copy, Default)]
pub struct Retry {
    since: Option<Micros>,
    attempts: u32,
    is_backing_off: bool,
}

impl Retry {
    #[inline]
    pub fn has_begun(&self) -> bool {
        self.since.is_some()
    }

    pub fn is_backing_off(&self) -> bool {
        self.is_backing_off
    }

    pub fn end_backoff(&mut self) {
        self.is_backing_off = false;
    }

    /// How long the run has lasted. It begins now, if it has not.
    pub fn age(&mut self, now: Micros) -> Micros {
        now - *self.since.get_or_insert(now)
    }

    /// Counts an attempt. Gives the time of the next, if a timer must be set for that.
    pub fn note_attempt(&mut self, least_pause: Micros, now: Micros) -> Option<Micros> {
        self.since.get_or_insert(now);
        self.attempts += 1;
        let pause = backoff(self.attempts).max(least_pause);
        (pause > 0 && !std::mem::replace(&mut self.is_backing_off, true)).then_some(now + pause)
    }

    /// The oldest request has been answered, which ends the run. But once a deadline has passed, the requests that
    /// were already waiting behind it get one attempt each, not a whole deadline.
    pub fn note_progress(&mut self, is_any_waiting: bool, now: Micros, timeout: Micros) {
        if !is_any_waiting || !(timeout..timeout + timeout / 2).contains(&self.age(now)) {
            *self = Self::default();
        }
    }
}
