//! Group commit: the requests that arrive while a transaction is under way make up the next.
//!
//! So a commit's messages and waits for replicas are shared by more requests as the load grows, and requests for the
//! same keys do not conflict. Those that touch a slow group have a lane of their own.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use kiloslot_host::time::Instant;
use kiloslot_proto::topology::{GroupId, Level, Topology};

use super::batch::{Batch, touches};
use super::work::Work;

/// These bound how long a round keeps a group from its other clients.
const MOST_REQUESTS: usize = 512;
const MOST_BYTES: usize = 256 << 10;
/// A batch keeps the next waiting for twice as long as the last one took, within these limits.
const SHORTEST_HOLD: Duration = Duration::from_millis(5);
const LONGEST_HOLD: Duration = Duration::from_millis(50);
/// For so long after it has held up a batch, a group counts as slow.
const SLOW_SPELL: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Queue {
    /// The usual one, and that for slow groups.
    lanes: [Lane; 2],
    slow_until: BTreeMap<GroupId, Instant>,
    last_pass: u64,
}

#[derive(Default)]
struct Lane {
    /// Each with the time when it joined.
    waiting: VecDeque<(Instant, Work)>,
    /// The batch that is under way, and since when.
    holder: Option<(Pass, Instant)>,
    last_took: Duration,
}

/// Names a batch that holds a lane.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Pass(u64);

impl Lane {
    /// When the next batch may start, if there is one and it must wait.
    fn due(&self) -> Option<Instant> {
        let (_, since) = self.holder.filter(|_| !self.waiting.is_empty())?;
        Some(since + (2 * self.last_took).clamp(SHORTEST_HOLD, LONGEST_HOLD))
    }

    fn take_works(&mut self) -> Vec<Work> {
        let mut bytes = 0;
        let fits = |(_, work): &&(Instant, Work)| {
            let is_first = bytes == 0;
            bytes += work.body.commands.bytes();
            is_first || bytes <= MOST_BYTES
        };
        let count = self.waiting.iter().take(MOST_REQUESTS).take_while(fits).count();
        self.waiting.drain(..count).map(|(_, work)| work).collect()
    }
}

impl Queue {
    /// Gives the request's batch if it goes alone.
    pub fn push(&mut self, work: Work, topology: &Topology, now: Instant) -> Option<Batch> {
        if !work.is_shareable() || topology.level() < Level::SECOND {
            return Some(Batch::new(vec![work], false));
        }
        self.slow_until.retain(|_, until| *until > now);
        let is_slow =
            !self.slow_until.is_empty() && touches(&work, &Vec::from_iter(self.slow_until.keys().copied()), topology);
        self.lanes[usize::from(is_slow)].waiting.push_back((now, work));
        None
    }

    /// Takes out those that have waited so long that they might not commit before their proxy gives up on them.
    pub fn shed(&mut self, now: Instant) -> Vec<Work> {
        let mut shed = Vec::new();
        for Lane { waiting, .. } in &mut self.lanes {
            shed.extend(
                std::iter::from_fn(|| waiting.pop_front_if(|(since, _)| now - *since > LONGEST_WAIT)).map(|it| it.1),
            );
        }
        shed
    }

    pub fn pop(&mut self, now: Instant) -> Option<(Batch, Pass)> {
        let is_ready = |lane: &Lane| !lane.waiting.is_empty() && lane.due().is_none_or(|due| due <= now);
        let index = self.lanes.iter().position(is_ready)?;
        self.last_pass += 1;
        let (lane, pass) = (&mut self.lanes[index], Pass(self.last_pass));
        if let Some((_, since)) = lane.holder.replace((pass, now)) {
            lane.last_took = now - since;
        }
        Some((Batch::new(lane.take_works(), index == 0), pass))
    }

    /// The batch has ended.
    pub fn release(&mut self, pass: Pass, now: Instant) {
        for lane in &mut self.lanes {
            if let Some((_, since)) = lane.holder.take_if(|(holder, _)| *holder == pass) {
                lane.last_took = now - since;
            }
        }
    }

    pub fn note_slow(&mut self, groups: &[GroupId], now: Instant) {
        self.slow_until.extend(groups.iter().map(|&group| (group, now + SLOW_SPELL)));
    }

    pub fn due(&self) -> Option<Instant> {
        self.lanes.iter().filter_map(Lane::due).min()
    }
}
