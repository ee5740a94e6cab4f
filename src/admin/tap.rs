//! The cluster's writes as one stream, through failovers, moves and new groups.
//!
//! Each group has a thread that keeps a link to its primary, and hands the log to the [`Timeline`] as that wants it.

use std::collections::BTreeMap;
use std::io::{BufReader, Read};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use kiloslot_backup::link::{Gap, Refused};
use kiloslot_backup::timeline::{Event, Order, Position, Timeline};
use kiloslot_engine::backup::Start;
use kiloslot_engine::shard::MARK_PERIOD_MS;
use kiloslot_proto::topology::GroupId;
use kiloslot_store::UnixMs;

use super::primaries::{Primaries, Primary};
use super::spool::Spool;

const PIECE_BYTES: usize = 64 * 1024;
const PIECES_AHEAD: usize = 8;
const IDLE_WAIT: Duration = Duration::from_millis(20);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// A primary gives the time five times a second. One that is silent for this long may have been replaced.
const SUSPICION: Duration = Duration::from_secs(1);
const COMPLAINT_PERIOD: Duration = Duration::from_secs(10);

pub struct Tap {
    timeline: Timeline,
    order: Order,
    primaries: Primaries,
    lanes: BTreeMap<GroupId, Receiver<Piece>>,
    /// Why some groups' logs have ended. That is a gap only once more of them is needed.
    ends: BTreeMap<GroupId, anyhow::Error>,
    bell: (SyncSender<()>, Receiver<()>),
    /// The threads end with it.
    life: Arc<()>,
}

enum Piece {
    Joined(Box<Start>),
    Renamed(String),
    Log(Vec<u8>),
    End(anyhow::Error),
}

/// The thread of one group.
struct Lane {
    group: GroupId,
    primaries: Primaries,
    /// Of the next byte to hand on.
    position: Option<Position>,
    primary: Option<Primary>,
    pieces: SyncSender<Piece>,
    bell: SyncSender<()>,
    life: Weak<()>,
}

impl Tap {
    /// `links` stand at the timeline's positions. Groups that have none are connected to.
    pub fn start(
        timeline: Timeline,
        order: Order,
        primaries: Primaries,
        mut links: BTreeMap<GroupId, BufReader<Spool>>,
    ) -> Self {
        let positions = Vec::from_iter(timeline.positions().map(|(group, position)| (group, position.clone())));
        let (lanes, ends, life) = Default::default();
        let mut tap = Tap { timeline, order, primaries, lanes, ends, bell: sync_channel(1), life };
        positions.into_iter().for_each(|(group, position)| tap.spawn(group, Some(position), links.remove(&group)));
        tap
    }

    pub fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    fn spawn(&mut self, group: GroupId, position: Option<Position>, link: Option<BufReader<Spool>>) {
        let ((pieces, receiver), primaries) = (sync_channel(PIECES_AHEAD), self.primaries.clone());
        let (bell, life) = (self.bell.0.clone(), Arc::downgrade(&self.life));
        let mut lane = Lane { group, primaries, position, primary: None, pieces, bell, life };
        self.lanes.insert(group, receiver);
        std::thread::spawn(move || {
            let Err(error) = lane.run(link);
            let _ = lane.send(Piece::End(error.context(format!("the log of group {group} cannot go on"))));
        });
    }

    /// Gives `None` if there is nothing more now.
    pub fn poll(&mut self) -> Result<Option<Event>> {
        loop {
            if let Some(event) = self.timeline.advance(self.order)? {
                return Ok(Some(event));
            } else if !self.feed()? {
                return Ok(None);
            }
        }
    }

    /// Returns when more may have come, or in a moment.
    pub fn wait(&self) {
        let _ = self.bell.1.recv_timeout(IDLE_WAIT);
    }

    /// Returns whether the timeline got anything.
    fn feed(&mut self) -> Result<bool> {
        let (needed, mut is_fed) = (Vec::from_iter(self.timeline.needed()), false);
        for &group in &needed {
            if let Some(error) = self.ends.remove(&group) {
                return Err(error);
            } else if !self.lanes.contains_key(&group) {
                self.spawn(group, None, None);
            }
        }
        for (group, _) in std::mem::take(&mut self.ends) {
            self.timeline.forget(group);
            self.lanes.remove(&group);
        }
        for (&group, lane) in &self.lanes {
            let Some(piece) = self.timeline.is_dry(group).then(|| lane.try_recv().ok()).flatten() else { continue };
            match piece {
                Piece::Joined(start) => self.timeline.join(*start),
                Piece::Renamed(id) => self.timeline.rename(group, id),
                Piece::Log(bytes) => self.timeline.extend(group, &bytes),
                Piece::End(error) => drop(self.ends.insert(group, error)),
            }
            is_fed = true;
        }
        Ok(is_fed)
    }

    /// A moment that will hold every write which has been acknowledged by now.
    pub fn end_of_writes(&self) -> Result<UnixMs> {
        let mut latest = 0;
        for (group, seat) in self.primaries.seats()?.into_iter().filter(|(_, seat)| seat.has_slots) {
            let primary = seat.primary.with_context(|| format!("group {group} has no primary that serves"))?;
            latest = latest.max(self.primaries.connect(&primary)?.state()?.unix_ms);
        }
        Ok(latest + MARK_PERIOD_MS)
    }
}

impl Lane {
    fn send(&self, piece: Piece) -> Result<()> {
        self.pieces.send(piece).ok().context("nobody reads it")?;
        let _ = self.bell.try_send(());
        Ok(())
    }

    fn run(&mut self, first: Option<BufReader<Spool>>) -> Result<std::convert::Infallible> {
        if let Some(link) = first {
            self.primary = self.named_primary();
            self.hand_on(link.buffer().to_vec())?;
            self.read(link.into_inner())?;
        }
        loop {
            let spool = self.reconnect()?;
            self.read(spool)?;
            std::thread::sleep(RETRY_PAUSE);
        }
    }

    fn named_primary(&self) -> Option<Primary> {
        self.primaries.seats().ok()?.remove(&self.group)?.primary
    }

    fn hand_on(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.position.iter_mut().for_each(|position| position.offset += bytes.len() as u64);
        self.send(Piece::Log(bytes))
    }

    /// Returns when the link is lost.
    fn read(&mut self, mut spool: Spool) -> Result<()> {
        let (mut buffer, mut heard_at) = (vec![0; PIECE_BYTES], Instant::now());
        while self.life.strong_count() > 0 {
            if spool.is_readable() {
                let Ok(len) = spool.read(&mut buffer) else { break };
                self.hand_on(buffer[..len].to_vec())?;
            } else if heard_at.elapsed() < SUSPICION {
                continue;
            } else if self.named_primary().is_some_and(|named| self.primary.as_ref() != Some(&named)) {
                break;
            }
            heard_at = Instant::now();
        }
        Ok(())
    }

    fn reconnect(&mut self) -> Result<Spool> {
        let mut complained_at = Instant::now();
        while self.life.strong_count() > 0 {
            // With no dashboard, the last primary is the best guess.
            let seat = self.primaries.seats().ok().map(|mut seats| seats.remove(&self.group));
            let is_idle = seat.as_ref().is_some_and(|seat| seat.as_ref().is_none_or(|seat| !seat.has_slots));
            let named = seat.flatten().and_then(|seat| seat.primary);
            let is_abandoned = is_idle && named.is_none();
            self.primary = named.or(self.primary.take());
            match self.connect() {
                Ok(spool) => return Ok(spool),
                Err(error) if error.is::<Gap>() || error.is::<Refused>() => return Err(error),
                Err(error) if complained_at.elapsed() < COMPLAINT_PERIOD => drop(error),
                Err(error) if is_abandoned => bail!(Gap(format!("it has no slots and no primary: {error:#}"))),
                Err(error) => {
                    complained_at = Instant::now();
                    eprintln!("Waiting for group {}: {error:#}", self.group);
                }
            }
            std::thread::sleep(RETRY_PAUSE);
        }
        bail!("nobody reads it")
    }

    fn connect(&mut self) -> Result<Spool> {
        let mut link = self.primaries.connect(self.primary.as_ref().context("it has no primary that serves")?)?;
        let position = match self.position.clone() {
            Some(position) => position,
            None => {
                let start = link.debut()?;
                let position = Position { log_id: start.log_id.clone(), offset: start.offset };
                self.send(Piece::Joined(start.into()))?;
                self.position.insert(position).clone()
            }
        };
        let (log_id, stream) = link.resume(&position.log_id, position.offset)?;
        self.position = Some(Position { log_id: log_id.clone(), ..position });
        self.send(Piece::Renamed(log_id))?;
        Ok(Spool::start(stream, None)?)
    }
}
