//! When to move keys and values out of sparse pages, and how fast.

use std::time::Duration;

use kiloslot_data::allocator::{give_up_pages, is_misplaced, occupancy, used_bytes};
use kiloslot_host::time::Instant;
use kiloslot_store::Keyspace;
use kiloslot_store::defrag::Pass;
use kiloslot_store::slabs::Occupancy;

/// A pass begins when it could give back this much, and a twentieth of the pages.
const LEAST_GAIN_BYTES: usize = 1 << 20;
const LEAST_GAIN_SHARE: usize = 20;
/// With a tenth to gain, slices are twice as long and have no rest between them.
const URGENT_SHARE: usize = 10;
/// Tables that grow leave sparse pages behind, and soon empty them. So while the data grows by this much between two
/// ticks, a pass waits until it could give back a sixth.
const GROWTH_BYTES: usize = 256 << 10;
const GROWING_GAIN_SHARE: usize = 6;
const SLICE: Duration = Duration::from_micros(400);
const REST: Duration = Duration::from_millis(2);
/// About 30 µs of work, between two looks at the clock.
const STEPS_AT_ONCE: usize = 1000;
/// Evictions can make holes faster than slices close them, so they take steps of their own: about 100 each, with which a
/// pass ends before a twentieth of the keys have gone.
const EVICTIONS_PER_RUN: u64 = 10;
const EVICTIONS_PER_LOOK: u64 = 1000;
const TIDY_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Defragmenter {
    pass: Option<Pass>,
    /// A timer is set for the next slice.
    is_scheduled: bool,
    evictions: u64,
    is_urgent: bool,
    used_at_tick: usize,
    is_growing: bool,
    /// Spare room that passes could not give back, since what keeps those pages is shared or is not data.
    stuck_bytes: usize,
    /// Of the pass under way, or the last: the spare room at its start, what it moved, and whether it met a snapshot.
    spare_at_start: usize,
    moved_in_pass: u64,
    met_snapshot: bool,
    tidied_at: Option<Instant>,
    moved: u64,
}

impl Defragmenter {
    pub fn is_running(&self) -> bool {
        self.pass.is_some()
    }

    /// How many allocations have been moved.
    pub fn moved(&self) -> u64 {
        self.moved
    }

    pub(super) fn reset_counters(&mut self) {
        self.moved = 0;
    }

    /// Comes with each tick. Returns whether the caller should see to a [`slice`](Self::slice).
    pub(super) fn begin_if_due(&mut self, is_on: bool, has_snapshot: bool) -> bool {
        if self.tidied_at.is_none_or(|at| at.elapsed() >= TIDY_EVERY) {
            self.tidied_at = Some(Instant::now());
            give_up_pages(false);
        }
        self.is_growing = used_bytes() > std::mem::replace(&mut self.used_at_tick, used_bytes()) + GROWTH_BYTES;
        if is_on {
            self.consider(occupancy(), has_snapshot);
        }
        self.is_running() && !std::mem::replace(&mut self.is_scheduled, true)
    }

    pub(super) fn after_eviction(&mut self, keyspace: &mut Keyspace, has_snapshot: bool) {
        self.evictions += 1;
        if self.evictions.is_multiple_of(EVICTIONS_PER_LOOK) {
            self.consider(occupancy(), has_snapshot);
        }
        if self.evictions.is_multiple_of(EVICTIONS_PER_RUN) {
            self.advance(keyspace, has_snapshot);
        }
    }

    fn consider(&mut self, Occupancy { held, spare }: Occupancy, has_snapshot: bool) -> bool {
        if self.met_snapshot && !has_snapshot && !self.is_running() {
            (self.met_snapshot, self.stuck_bytes) = (false, 0);
        }
        self.stuck_bytes = self.stuck_bytes.min(spare);
        let gain = spare - self.stuck_bytes;
        self.is_urgent = gain > held / URGENT_SHARE;
        let share = if self.is_growing { GROWING_GAIN_SHARE } else { LEAST_GAIN_SHARE };
        let is_due = !self.is_running() && gain > LEAST_GAIN_BYTES.max(held / share);
        if is_due {
            self.pass = Some(Pass::new(is_misplaced));
            (self.spare_at_start, self.moved_in_pass, self.met_snapshot) = (spare, 0, false);
        }
        is_due
    }

    /// Gives the time until the next slice, or `None` at the end of the pass.
    pub(super) fn slice(&mut self, keyspace: &mut Keyspace, is_on: bool, has_snapshot: bool) -> Option<Duration> {
        self.pass.take_if(|_| !is_on);
        let (length, rest) = if self.is_urgent { (SLICE * 2, Duration::ZERO) } else { (SLICE, REST) };
        let started = Instant::now();
        while self.is_running() && started.elapsed() < length {
            self.advance(keyspace, has_snapshot);
        }
        self.is_scheduled = self.is_running();
        self.is_scheduled.then_some(rest)
    }

    fn advance(&mut self, keyspace: &mut Keyspace, has_snapshot: bool) {
        let Some(pass) = &mut self.pass else { return };
        let (moved, is_over) = pass.advance(keyspace, STEPS_AT_ONCE, has_snapshot);
        (self.moved, self.moved_in_pass) = (self.moved + moved, self.moved_in_pass + moved);
        self.met_snapshot |= has_snapshot;
        if is_over {
            self.pass = None;
            self.end(occupancy().spare);
        }
    }
    fn end(&mut self, spare: usize) {
        // What is left may have been freed behind the pass. Only another one can tell, so it counts as stuck if that moved
        // nothing, or left things as they were.
        let is_as_before = spare.abs_diff(self.spare_at_start) <= self.spare_at_start / 64;
        self.stuck_bytes = if self.moved_in_pass == 0 || is_as_before { spare.min(self.spare_at_start) } else { 0 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: usize = 1 << 20;

    /// Runs a pass if one is due, which leaves `left` spare. Returns whether it was.
    fn passes(it: &mut Defragmenter, spare: usize, left: usize, has_snapshot: bool) -> bool {
        let is_due = it.consider(Occupancy { held: 100 * MB, spare: spare * MB }, has_snapshot);
        if it.pass.take().is_some() {
            (it.moved_in_pass, it.met_snapshot) = (1, has_snapshot);
            it.end(left * MB);
        }
        is_due
    }

    #[test]
    fn it_rests_while_there_is_little_to_gain_or_nothing_can_move() {
        let it = &mut Defragmenter::default();
        assert!(!passes(it, 4, 0, false));
        assert!(passes(it, 50, 20, false) && passes(it, 20, 20, false));
        assert!(!passes(it, 24, 20, false) && passes(it, 26, 20, false));
        it.is_growing = true;
        assert!(!passes(it, 15, 0, false) && passes(it, 20, 0, false));
    }

    #[test]
    fn it_tries_again_when_a_snapshot_has_gone() {
        let it = &mut Defragmenter::default();
        assert!(passes(it, 50, 50, true) && !passes(it, 50, 50, true));
        assert!(passes(it, 50, 0, false));
    }
}
