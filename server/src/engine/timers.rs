//! Work that the keyspace thread does later.

use std::collections::BTreeMap;
use std::time::Duration;

use kiloslot_host::time::Instant;

use super::{Engine, Job};

/// Keeps any timeout that a client names within what an `Instant` can hold.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimerId(Instant, u64);

#[derive(Default)]
pub(crate) struct Timers {
    jobs: BTreeMap<TimerId, Job>,
    made: u64,
}

impl Timers {
    pub fn until_next(&self) -> Option<Duration> {
        self.jobs.first_key_value().map(|(TimerId(due, _), _)| due.saturating_duration_since(Instant::now()))
    }
}

impl Engine {
    /// Runs `job` between commands. A timer that sets another with no delay lets the clients have a turn first.
    pub fn after(&mut self, delay: Duration, job: impl FnOnce(&mut Engine) + Send + 'static) -> TimerId {
        self.timers.made += 1;
        let id = TimerId(Instant::now() + delay.min(LONGEST), self.timers.made);
        self.timers.jobs.insert(id, Box::new(job));
        id
    }

    pub fn cancel_timer(&mut self, id: TimerId) {
        self.timers.jobs.remove(&id);
    }

    pub(crate) fn run_timers(&mut self) {
        let last = TimerId(Instant::now(), self.timers.made);
        while let Some(timer) = self.timers.jobs.first_entry().filter(|timer| *timer.key() <= last) {
            let job = timer.remove();
            self.read_clock();
            job(self);
        }
        while let Some(job) = self.log.next_released() {
            job(self);
        }
    }
}
