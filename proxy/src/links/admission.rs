//! How many requests a shared link takes.
//!
//! One that times out at its server may have run, and the work is wasted too. So while a server falls behind, requests
//! wait in the proxy, where one that gives up is known not to have run.

use crate::clock::Micros;

/// Enough to keep a slow server busy.
const LEAST: usize = 16;

pub struct Admission {
    most_in_flight: usize,
}

impl Default for Admission {
    fn default() -> Self {
        Self { most_in_flight: usize::MAX }
    }
}

impl Admission {
    #[inline]
    pub fn has_room(&self, in_flight: usize) -> bool {
        in_flight < self.most_in_flight
    }

    /// Called with each tick. `delay` is how long the oldest request in flight has waited.
    pub fn adapt(&mut self, delay: Option<Micros>, timeout: Micros) {
        self.most_in_flight = match delay {
            Some(delay) if delay > timeout / 4 => LEAST,
            Some(delay) if delay > timeout / 16 => self.most_in_flight,
            Some(_) => self.most_in_flight.saturating_add(self.most_in_flight / 2),
            None => self.most_in_flight.saturating_mul(16),
        };
    }
}
