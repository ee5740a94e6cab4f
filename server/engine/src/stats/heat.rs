//! Which slots and keys are in demand, from a sample of the requests.
//!
//! A request costs one decrement. Every so many, one is counted for all of them. The gap between samples follows the
//! load, so that a server takes about 2,000 a second at most, and a quiet one counts every request. Gaps are random
//! around their mean, or a client that alternates two keys would only ever be seen at one.

use std::collections::HashMap;

use kiloslot_host::time::Instant;
use kiloslot_proto::insight::SampledRequest;
use kiloslot_proto::slot::SLOT_COUNT;
use kiloslot_store::Key;

use super::known::Known;
use super::recent::Recent;

/// The gap doubles with every so many samples in one tick, and halves after a tick with under a quarter of them.
const SAMPLES_PER_TICK: u32 = 200;
/// Further keys of a request are not counted.
const KEYS_PER_SAMPLE: usize = 100;
/// Counts fall to 1/e in this time.
const FADE_SECONDS: f64 = 5.0;
const LEAST_RATE: f64 = 0.05;
/// The table is cut back to this whenever it has doubled, so a key with more than 1/256 of the requests stays in it.
const KEYS_KEPT: usize = 256;
/// With a gap of 500, a key that was sampled once looks like 500 requests, and is most likely one.
const LEAST_SAMPLES: u32 = 3;

pub struct Heat {
    countdown: u32,
    /// How many requests the next sample stands for.
    gap: u32,
    mean_gap: u32,
    samples_this_tick: u32,
    /// The time that the counts cover, faded as they are.
    seconds: f64,
    ticked: Option<Instant>,
    slots: Box<[f64; SLOT_COUNT]>,
    keys: HashMap<(usize, u64), Demand>,
    recent: Option<Recent>,
}

struct Demand {
    key: Known,
    requests: f64,
    samples: u32,
}

impl Default for Heat {
    fn default() -> Self {
        let (slots, keys) = (Box::new([0.0; SLOT_COUNT]), HashMap::new());
        Self {
            countdown: 1,
            gap: 1,
            mean_gap: 1,
            samples_this_tick: 0,
            seconds: 0.0,
            ticked: None,
            slots,
            keys,
            recent: None,
        }
    }
}

impl Heat {
    /// Called for each request. If it says so, [`Heat::sample`] must follow.
    #[inline]
    pub fn is_due(&mut self) -> bool {
        self.countdown -= 1;
        self.countdown == 0
    }

    /// Takes the names of the request's keys.
    #[cold]
    pub fn sample<'a>(&mut self, db: usize, names: impl Iterator<Item = &'a [u8]>) {
        let mut counted = 0;
        for name in names.take(KEYS_PER_SAMPLE) {
            self.count(db, Key::new(name));
            if let Some(recent) = &mut self.recent {
                recent.add(name, self.gap, Instant::now());
            }
            counted += 1;
        }
        let before = self.samples_this_tick;
        self.samples_this_tick += counted.max(1);
        if self.samples_this_tick / SAMPLES_PER_TICK > before / SAMPLES_PER_TICK {
            self.mean_gap = (self.mean_gap * 2).min(1 << 20);
        }
        self.gap = fastrand::u32(1..2 * self.mean_gap);
        self.countdown = self.gap;
    }

    fn count(&mut self, db: usize, key: Key) {
        let requests = f64::from(self.gap);
        self.slots[usize::from(key.slot)] += requests;
        let unseen = || Demand { key: Known::new(db, key), requests: 0.0, samples: 0 };
        let demand = self.keys.entry((db, key.hash)).or_insert_with(unseen);
        demand.requests += requests;
        demand.samples = demand.samples.saturating_add(1);
        if self.keys.len() >= 2 * KEYS_KEPT {
            let mut counts: Vec<f64> = self.keys.values().map(|demand| demand.requests).collect();
            let (_, &mut cut, _) = counts.select_nth_unstable_by(KEYS_KEPT, f64::total_cmp);
            self.keys.retain(|_, demand| demand.requests > cut);
        }
    }

    /// Called about ten times a second.
    pub fn tick(&mut self, now: Instant) {
        self.recent.take_if(|recent| !recent.is_wanted(now));
        let seconds = self.ticked.replace(now).map_or(0.0, |last| (now - last).as_secs_f64());
        if std::mem::take(&mut self.samples_this_tick) < SAMPLES_PER_TICK / 4 {
            self.mean_gap = self.mean_gap.div_ceil(2);
            // A long gap that was drawn in a burst must not hide the few requests after it.
            let cut = self.countdown.saturating_sub(2 * self.mean_gap - 1);
            (self.countdown, self.gap) = (self.countdown - cut, self.gap - cut);
        }
        let kept = (-seconds / FADE_SECONDS).exp();
        self.seconds = (self.seconds + seconds) * kept;
        let least = LEAST_RATE * self.seconds;
        self.slots.iter_mut().for_each(|requests| *requests = if *requests < least { 0.0 } else { *requests * kept });
        self.keys.retain(|_, demand| {
            demand.requests *= kept;
            demand.requests >= least
        });
    }

    fn rate(&self, requests: f64) -> f64 {
        (100.0 * requests / self.seconds.max(1.0)).round() / 100.0
    }

    /// Requests a second.
    pub fn of_slot(&self, slot: u16) -> f64 {
        self.rate(self.slots[usize::from(slot)])
    }

    pub fn of_key(&self, key: &Known) -> f64 {
        let demand = self.keys.get(&(key.db, key.hash)).filter(|demand| demand.samples >= LEAST_SAMPLES);
        demand.map_or(0.0, |demand| self.rate(demand.requests))
    }

    /// The keys of up to `count` sampled requests, and the seconds that those cover. They are kept from the first call on.
    pub fn latest(&mut self, count: usize, now: Instant) -> (Vec<SampledRequest>, f64) {
        self.recent.get_or_insert_with(|| Recent::new(now)).latest(count, now)
    }

    pub fn hottest(&self) -> Vec<&Known> {
        let mut trusted: Vec<_> = self.keys.values().filter(|demand| demand.samples >= LEAST_SAMPLES).collect();
        trusted.sort_by(|a, b| b.requests.total_cmp(&a.requests));
        trusted.into_iter().map(|demand| &demand.key).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn request(heat: &mut Heat, name: &[u8]) {
        if heat.is_due() {
            heat.sample(0, [name].into_iter());
        }
    }

    fn tick(heat: &mut Heat) {
        heat.tick(heat.ticked.unwrap_or_else(Instant::now) + Duration::from_millis(100));
    }

    fn rate(heat: &Heat, db: usize, name: &[u8]) -> f64 {
        heat.of_key(&Known::new(db, Key::new(name)))
    }

    #[test]
    fn hot_keys_stand_out_from_a_crowd_at_a_bounded_cost() {
        fastrand::seed(6);
        let (mut heat, mut crowd) = (Heat::default(), 0u32..);
        for round in 0..50 {
            for _ in 0..1000 {
                request(&mut heat, b"even");
                request(&mut heat, b"odd");
                crowd.by_ref().take(6).for_each(|number| request(&mut heat, &number.to_le_bytes()));
            }
            assert!(round < 5 || heat.samples_this_tick < 2 * SAMPLES_PER_TICK);
            tick(&mut heat);
        }
        assert_eq!(heat.hottest().len(), 2);
        for rate in [rate(&heat, 0, b"even"), rate(&heat, 0, b"odd"), heat.of_slot(Key::new(b"odd").slot)] {
            assert!((8500.0..11_500.0).contains(&rate), "{rate} is far from 10,000 a second");
        }
        assert_eq!(rate(&heat, 1, b"even"), 0.0);
    }

    #[test]
    fn after_a_burst_heat_fades_and_single_requests_count_again() {
        let mut heat = Heat::default();
        (0..500_000).for_each(|_| request(&mut heat, b"burst"));
        (0..900).for_each(|_| tick(&mut heat));
        assert_eq!((heat.hottest().len(), heat.of_slot(Key::new(b"burst").slot)), (0, 0.0));
        (0..3).for_each(|_| request(&mut heat, b"late"));
        assert!(rate(&heat, 0, b"late") > 0.0);
    }
}
