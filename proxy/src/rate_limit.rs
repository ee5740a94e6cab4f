//! Slowing the clients of a user to its rate limit.
//!
//! Each request books the next free moment in its user's [`Schedule`], which all workers share, and waits for that. A
//! client holds one booking at most, so the user's clients take turns. One that waits is not read, and TCP slows it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::clock::{MILLISECOND, Micros, Timers};
use crate::ids::ClientId;

/// After a pause, a user may send so much time's worth of requests at once.
const BURST: Micros = 100 * MILLISECOND;
/// A request may be so early. Under a high limit they then go in batches, and not each by a timer of its own.
const LEEWAY: Micros = 2 * MILLISECOND;
const NANOS_PER_MICRO: u64 = 1000;

pub struct Schedule {
    nanos_per_request: u64,
    free_from_nanos: AtomicU64,
}

impl PartialEq for Schedule {
    fn eq(&self, other: &Self) -> bool {
        self.nanos_per_request == other.nanos_per_request
    }
}

impl Schedule {
    fn book(&self, now: Micros) -> Micros {
        let start = |free_from: u64| free_from.max(now.saturating_sub(BURST) * NANOS_PER_MICRO);
        let next = |free_from| Some(start(free_from) + self.nanos_per_request);
        let (Ok(free_from) | Err(free_from)) = self.free_from_nanos.fetch_update(Relaxed, Relaxed, next);
        start(free_from) / NANOS_PER_MICRO
    }
}

/// By user name.
#[derive(Clone, Default, PartialEq)]
pub struct Schedules(BTreeMap<String, Arc<Schedule>>);

impl Schedules {
    /// `limits` are in requests a second. One that has not changed keeps its schedule.
    pub fn new(limits: &BTreeMap<String, u64>, previous: Option<&Self>) -> Self {
        let schedule = |(user, &rate): (&String, &u64)| {
            let new = Arc::new(Schedule { nanos_per_request: 1_000_000_000 / rate.max(1), free_from_nanos: 0.into() });
            let kept = previous.and_then(|previous| previous.0.get(user)).filter(|old| **old == new);
            (user.clone(), kept.cloned().unwrap_or(new))
        };
        Self(limits.iter().map(schedule).collect())
    }
}

/// One worker's part.
#[derive(Default)]
pub struct RateLimiter {
    schedules: Schedules,
    /// Until when the next request of each of these clients must wait, if at all.
    bookings: BTreeMap<ClientId, Option<Micros>>,
    timers: Timers<ClientId>,
}

impl RateLimiter {
    /// If a limit has changed, all who wait book anew.
    pub fn set_schedules(&mut self, schedules: &Schedules) {
        if std::mem::replace(&mut self.schedules, schedules.clone()) != *schedules {
            self.timers = Timers::default();
            std::mem::take(&mut self.bookings).into_keys().for_each(|id| self.timers.set(0, id));
        }
    }

    #[inline]
    pub fn limits<'a>(&self, user: impl FnOnce() -> &'a str) -> bool {
        !self.schedules.0.is_empty() && self.schedules.0.contains_key(user())
    }

    /// Whether the client's next request may go now. The answer stands until [`RateLimiter::forget`].
    pub fn admits(&mut self, id: ClientId, user: &str, now: Micros) -> bool {
        let Some(schedule) = self.schedules.0.get(user) else { return true };
        let book = || Some(schedule.book(now)).filter(|&at| at > now + LEEWAY).inspect(|&at| self.timers.set(at, id));
        self.bookings.entry(id).or_insert_with(book).is_none_or(|at| at <= now)
    }
    /// The request has been taken, or its client has left.
    pub fn forget(&mut self, id: ClientId) {
        self.bookings.remove(&id);
    }

    pub fn holds_back(&self, id: ClientId) -> bool {
        self.bookings.get(&id).is_some_and(Option::is_some)
    }

    pub fn next_timer(&self) -> Option<Micros> {
        self.timers.next()
    }

    /// A client whose moment has come. It may have left.
    pub fn pop_due(&mut self, now: Micros) -> Option<ClientId> {
        self.timers.pop_due(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::SECOND;

    fn limiter(schedules: &Schedules) -> RateLimiter {
        let mut limiter = RateLimiter::default();
        limiter.set_schedules(schedules);
        limiter
    }

    #[test]
    fn greedy_clients_of_two_workers_share_the_limit() {
        for rate in [10, 3000, 200_000] {
            let schedules = Schedules::new(&[("bob".into(), rate)].into(), None);
            let (mut workers, mut taken) = ([limiter(&schedules), limiter(&schedules)], [0; 2]);
            workers.iter_mut().for_each(|worker| worker.timers.set(0, 7));
            for now in (SECOND..4 * SECOND).step_by(100) {
                for (worker, taken) in workers.iter_mut().zip(&mut taken) {
                    while let Some(id) = worker.pop_due(now) {
                        while worker.admits(id, "bob", now) {
                            worker.forget(id);
                            *taken += 1;
                        }
                    }
                }
            }
            let total = (taken[0] + taken[1]) as f64 / rate as f64;
            assert!((3.0..3.25).contains(&total), "{taken:?} at {rate}");
            assert!(taken[0].min(taken[1]) >= rate / 2 || rate > 10_000, "{taken:?} at {rate}");
        }
    }

    #[test]
    fn a_request_that_is_offered_again_books_once_and_a_new_limit_ends_the_wait() {
        let mut limiter = limiter(&Schedules::new(&[("bob".into(), 1)].into(), None));
        assert!((0..5).all(|_| limiter.admits(1, "bob", SECOND)));
        assert!(!limiter.admits(2, "bob", SECOND) && limiter.admits(3, "ann", SECOND));
        assert_eq!(limiter.next_timer(), Some(2 * SECOND - BURST));
        limiter.set_schedules(&Schedules::default());
        assert_eq!([(); 3].map(|()| limiter.pop_due(SECOND)), [Some(1), Some(2), None]);
    }
}
