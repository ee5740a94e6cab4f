//! Whether a worker pauses between passes, and for how long.
//!
//! A wake-up and a write to a link cost more than the requests that they carry. While many clients wait for servers
//! anyway, a pause lets their events pile up, so that the next pass serves more of them for the same price.

use crate::clock::{MILLISECOND, Micros};

/// So many clients with requests in flight at once mean that the servers are what they wait for.
const CROWD: usize = 8;
/// A server that owes so many replies on one link has a queue.
const QUEUE: usize = 4;
/// A pause is at most this share of the usual wait for a reply. With more, the servers run dry.
const PERCENT_OF_WAIT: Micros = 40;
/// A pause is at most so many times the pass before it. A worker with little to do has little to save.
const TIMES_THE_PASS: Micros = 4;
/// The usual wait is an average over about so many batches of replies.
const SMOOTHING: Micros = 64;
/// A longer wait counts as this, so that one late reply is soon forgotten.
const LONGEST_WAIT: Micros = 10 * MILLISECOND;

#[derive(Default)]
pub struct Batching {
    /// How many clients have requests on shared links.
    busy_clients: usize,
    /// Shortly before this time a server answered that had a queue. Clients of a frozen group alone are no crowd.
    crowded_until: Micros,
    usual_wait: Micros,
}

impl Batching {
    pub fn note_busy(&mut self, was_busy: bool, is_busy: bool) {
        self.busy_clients = self.busy_clients + usize::from(is_busy) - usize::from(was_busy);
    }

    /// A server has sent something, on a link where it owed so many replies.
    pub fn note_answer(&mut self, owed: usize, now: Micros) {
        if owed >= QUEUE {
            self.crowded_until = now + MILLISECOND;
        }
    }

    /// A client gets replies, so long after its requests were taken.
    pub fn note_wait(&mut self, wait: Micros) {
        self.usual_wait = (self.usual_wait * (SMOOTHING - 1) + wait.min(LONGEST_WAIT)) / SMOOTHING;
    }

    /// The pause after a pass that began at `began`. The two together stay within `window`, so a worker that is itself
    /// the bottleneck does not pause. The clock is read only in a crowd.
    pub fn pause(&self, began: Micros, window: Micros, clock: impl FnOnce() -> Micros) -> Micros {
        if self.busy_clients < CROWD || began >= self.crowded_until {
            return 0;
        }
        let pass = clock() - began;
        (self.usual_wait * PERCENT_OF_WAIT / 100).min(pass * TIMES_THE_PASS).min(window.saturating_sub(pass))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Micros = 800;

    fn crowd_that_waits(wait: Micros) -> Batching {
        let mut batching = Batching { busy_clients: 50, ..Batching::default() };
        batching.note_answer(100, 0);
        (0..1000).for_each(|_| batching.note_wait(wait));
        batching
    }

    #[test]
    fn a_pause_follows_the_wait_and_the_pass_and_fits_the_window() {
        assert!((150..=200).contains(&crowd_that_waits(500).pause(0, WINDOW, || 200)));
        let slow = crowd_that_waits(5000);
        for (pass, pause) in [(10, 40), (100, 400), (300, 500), (800, 0), (5000, 0)] {
            assert_eq!(slow.pause(0, WINDOW, || pass), pause, "after a pass of {pass}");
        }
        assert_eq!(slow.pause(0, 0, || 100), 0);
    }

    #[test]
    fn few_clients_or_silent_servers_bring_no_pause() {
        let few = Batching { busy_clients: CROWD - 1, ..crowd_that_waits(5000) };
        assert_eq!(few.pause(0, WINDOW, || 100), 0);

        let (mut batching, later) = (crowd_that_waits(5000), 2 * MILLISECOND);
        batching.note_answer(1, later);
        assert_eq!(batching.pause(later, WINDOW, || later + 100), 0);
    }

    #[test]
    fn one_late_reply_barely_lengthens_the_pause() {
        let mut batching = crowd_that_waits(200);
        batching.note_wait(60_000 * MILLISECOND);
        assert!(batching.pause(0, WINDOW, || 200) < 150);
    }
}
