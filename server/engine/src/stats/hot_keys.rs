//! HOTKEYS: which keys take the most time and the most bytes, between a start and a stop.

use std::collections::HashMap;
use std::time::Duration;

use kiloslot_data::args::Args;
use kiloslot_data::error::{Error, Result};
use kiloslot_proto::commands::Command;
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_store::{Key, UnixMs};

use super::known::Known;
use crate::clock::cpu_time;
/// A ranking is cut back to this whenever it has doubled, so a key with more than 1/1024 of the cost stays in it.
const KEYS_KEPT: usize = 1024;
/// Redis Cluster's. The report names all of them, as one Redis does.
const LAST_HASH_SLOT: usize = 16_383;

pub struct HotKeys {
    /// How many keys are reported.
    count: usize,
    /// One call in so many is counted for its keys.
    sample_ratio: u32,
    by_nanos: Option<Ranking>,
    by_bytes: Option<Ranking>,
    /// Of all calls, sampled or not.
    total_nanos: u64,
    total_bytes: u64,
    started: Moment,
    deadline: UnixMs,
    stopped: Option<Moment>,
}

#[derive(Clone, Copy)]
struct Moment {
    at: UnixMs,
    /// The process's time in user mode and in the kernel.
    cpu: [Duration; 2],
}

impl Moment {
    fn new(at: UnixMs) -> Self {
        Self { at, cpu: cpu_time(libc::RUSAGE_SELF) }
    }
}

/// By the hash of the key's name: as in Redis, databases are not told apart.
#[derive(Default)]
struct Ranking(HashMap<u64, (Known, u64)>);

impl Ranking {
    fn add(&mut self, key: Key, cost: u64) {
        self.0.entry(key.hash).or_insert_with(|| (Known::new(0, key), 0)).1 += cost;
        if self.0.len() >= 2 * KEYS_KEPT {
            let mut costs = Vec::from_iter(self.0.values().map(|(_, cost)| *cost));
            let (_, &mut cut, _) = costs.select_nth_unstable(KEYS_KEPT);
            self.0.retain(|_, (_, cost)| *cost > cut);
        }
    }

    fn write(&self, count: usize, unit: u64, out: &mut Reply) {
        let mut keys = Vec::from_iter(self.0.values());
        keys.sort_unstable_by_key(|(key, cost)| (std::cmp::Reverse(*cost), key.name()));
        keys.truncate(count);
        out.array(2 * keys.len());
        for (key, cost) in keys {
            out.bulk(key.name());
            out.count(cost.div_ceil(unit) as usize);
        }
    }
}

impl HotKeys {
    pub fn is_running(&self) -> bool {
        self.stopped.is_none()
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn stop(&mut self, now: UnixMs) {
        self.stopped = Some(Moment::new(now));
    }

    pub fn heed_deadline(&mut self, now: UnixMs) {
        if self.is_running() && now >= self.deadline {
            self.stopped = Some(Moment::new(self.deadline));
        }
    }

    /// `bytes` are those of the request and its reply.
    pub fn note(&mut self, command: &Command, request: Request, nanos: u64, bytes: u64, now: UnixMs) {
        self.heed_deadline(now);
        if !self.is_running() {
            return;
        }

        self.total_nanos += nanos;
        self.total_bytes += bytes;
        if fastrand::u32(..self.sample_ratio) != 0 {
            return;
        }
        let keys = command.keys(&request);
        let sharers = keys.len() as u64;
        for key in keys.map(|key| Key::new(request.arg(key.position))) {
            self.by_nanos.iter_mut().for_each(|ranking| ranking.add(key, nanos / sharers));
            self.by_bytes.iter_mut().for_each(|ranking| ranking.add(key, bytes / sharers));
        }
    }

    pub fn write(&self, now: UnixMs, out: &mut Reply) {
        let end = self.stopped.unwrap_or_else(|| Moment::new(now));
        let field = |out: &mut Reply, name: &str, value: u64| {
            out.bulk(name);
            out.count(value as usize);
        };
        out.map(7 + 3 * usize::from(self.by_nanos.is_some()) + 2 * usize::from(self.by_bytes.is_some()));
        field(out, "tracking-active", self.is_running().into());
        field(out, "sample-ratio", self.sample_ratio.into());
        out.bulk("selected-slots");
        out.array(1);
        out.array(2);
        [0, LAST_HASH_SLOT].into_iter().for_each(|slot| out.count(slot));
        field(out, "all-commands-all-slots-us", self.total_nanos.div_ceil(1000));
        field(out, "net-bytes-all-commands-all-slots", self.total_bytes);
        field(out, "collection-start-time-unix-ms", self.started.at as u64);
        field(out, "collection-duration-ms", (end.at - self.started.at).max(0) as u64);
        if self.by_nanos.is_some() {
            for (mode, name) in ["total-cpu-time-user-ms", "total-cpu-time-sys-ms"].into_iter().enumerate() {
                field(out, name, end.cpu[mode].saturating_sub(self.started.cpu[mode]).as_millis() as u64);
            }
        }
        if self.by_bytes.is_some() {
            field(out, "total-net-bytes", self.total_bytes);
        }
        for (name, ranking, unit) in [("by-cpu-time-us", &self.by_nanos, 1000), ("by-net-bytes", &self.by_bytes, 1)] {
            if let Some(ranking) = ranking {
                out.bulk(name);
                ranking.write(self.count, unit, out);
            }
        }
    }
}

/// Whether CPU and NET are among the metrics.
fn metrics(args: &mut Args) -> Result<[bool; 2]> {
    if !args.option("METRICS", 1) {
        return Err(Error::fixed("ERR METRICS parameter is required"));
    }
    let count = args.integer_or(1..=2, Error::fixed("ERR METRICS count must be > 0 and <= 2"))?;
    if args.len() < count as usize {
        return Err(Error::fixed("ERR METRICS count does not match number of metric types provided"));
    }
    let mut wanted = [false; 2];
    for _ in 0..count {
        let word = args.bytes()?;
        for (name, is_wanted) in ["CPU", "NET"].iter().zip(&mut wanted) {
            if word.eq_ignore_ascii_case(name.as_bytes()) && std::mem::replace(is_wanted, true) {
                return Err(Error::new(format_args!("METRICS {name} defined more than once!")));
            }
        }
    }
    wanted
        .contains(&true)
        .then_some(wanted)
        .ok_or(Error::fixed("ERR METRICS no valid metrics passed. Supported: CPU|NET"))
}

/// Reads the arguments of HOTKEYS START.
pub fn start(args: &mut Args, now: UnixMs) -> Result<HotKeys> {
    let [by_nanos, by_bytes] = metrics(args)?.map(|wanted| wanted.then(Ranking::default));
    let (mut count, mut sample_ratio, mut deadline) = (10, 1, UnixMs::MAX);
    while !args.is_empty() {
        match () {
            () if args.len() < 2 => return Err(Error::SYNTAX),
            () if args.flag("COUNT") => {
                count = args.integer_or(1..=64, Error::fixed("ERR COUNT must be between 1 and 64"))? as usize;
            }
            () if args.flag("DURATION") => {
                let error = Error::fixed("ERR DURATION must be between 1 and 1000000");
                deadline = now + 1000 * args.integer_or(1..=1_000_000, error)?;
            }
            () if args.flag("SAMPLE") => {
                let error = Error::fixed("ERR SAMPLE ratio must be positive");
                sample_ratio = args.integer_or(1..=i32::MAX.into(), error)? as u32;
            }
            () if args.flag("SLOTS") => {
                return Err(Error::fixed("ERR SLOTS parameter cannot be used in non-cluster mode"));
            }
            () => return Err(Error::SYNTAX),
        }
    }
    let (started, total_nanos, total_bytes, stopped) = (Moment::new(now), 0, 0, None);
    Ok(HotKeys { count, sample_ratio, by_nanos, by_bytes, total_nanos, total_bytes, started, deadline, stopped })
}
