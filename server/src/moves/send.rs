//! The source's task: the snapshot, then rounds of the tail until little is left, then the seal.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use kiloslot_coordinator::peer::Peer;
use kiloslot_coordinator::unix_ms;
use kiloslot_host::process::reached;
use kiloslot_host::task;
use kiloslot_host::time::Instant;
use kiloslot_host::time::{sleep, timeout};
use kiloslot_proto::control::Purpose;
use kiloslot_proto::topology::{Attempt, Server};
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tracing::{debug, info};

use kiloslot_data::usage::Usage;
use kiloslot_engine::shard::{LONGEST_TAIL_BYTES, Piece, Pin};

use super::encoder::{Chunk, Encoder};
use super::state::Stage;
use super::steps::{Event, SourceStep, make_safe};
use super::wire::{Message, PATIENCE, Synced};
use crate::cluster::Membership;
use crate::mailbox::Sender;
/// The slots are sealed only when the tail is down to a few milliseconds of the target's work.
pub const SEAL_TAIL_BYTES: u64 = 256 * 1024;
/// How long slots stay sealed without a commit, beyond what the target has been seen to need.
const SEAL_DEADLINE: Duration = Duration::from_secs(2);
/// How long new transactions are kept out while old ones end, and then how long they are let in again.
const CLOSING_PATIENCE: Duration = Duration::from_millis(250);
const COORDINATOR_PATIENCE: Duration = Duration::from_millis(500);
const IDLE_PAUSE: Duration = Duration::from_millis(20);
const CHUNKS_AHEAD: usize = 8;

pub struct Order {
    pub cluster: Arc<Membership>,
    pub events: Sender<Event>,
    pub attempt: Attempt,
    pub target: Server,
    pub usage: Option<Usage>,
}

/// An attempt that goes well ends with this task being cancelled.
pub async fn run(order: Order, snapshot: VecDeque<Piece>, pin: Pin) {
    let (events, id, target) = (order.events.clone(), order.attempt.id, order.target.addr.clone());
    let Err(error) = send(order, snapshot, pin).await;
    events.send(Event::Source(id, SourceStep::GiveUp(format!("sending to {target}: {error}"))));
}

async fn send(order: Order, snapshot: VecDeque<Piece>, pin: Pin) -> io::Result<std::convert::Infallible> {
    let topology = order.cluster.topology();
    let mut peer = Peer::connect(&order.target, &topology, Purpose::Move).await?;
    peer.send(&Message::Begin { attempt: order.attempt, version: topology.version }).await?;
    let (id, events) = (order.attempt.id, order.events.clone());
    let mut sender =
        Transfer { step: events.of(move |step| Event::Source(id, step)), order, peer, sync_time: Duration::ZERO };
    sender.send_pieces(snapshot, true).await?;
    drop(pin);
    let rest = sender.catch_up_and_seal().await?;

    let deadline = SEAL_DEADLINE + sender.sync_time.min(SEAL_DEADLINE);
    let finish = async {
        // The target must not come to own a write that this group may yet lose, such as its half of a transaction.

        tokio::try_join!(sender.send_pieces(rest, false), make_safe(&events))?;
        if sender.step.ask(|reply_to| SourceStep::Advance(Stage::Ended, reply_to)).await {
            reached("end of a batch sent");
            sender.peer.send(&Message::End).await?;
        }
        std::future::pending().await
    };
    timeout(deadline, finish)
        .await
        .map_err(|_| io::Error::other(format!("no commit within {deadline:.1?} of the seal")))?
}

struct Transfer {
    step: Sender<SourceStep>,
    order: Order,
    peer: Peer,
    /// How long the target last took to make everything safe.
    sync_time: Duration,
}

impl Transfer {
    /// Whether the operator has paused the move, and to what rate it is limited.
    fn orders(&self) -> (bool, Option<u64>) {
        let topology = self.order.cluster.watch.borrow();
        let ours = topology.attempts().find(|(_, attempt)| attempt.id == self.order.attempt.id);
        ours.map_or((false, None), |(m, _)| (m.paused, m.max_bytes_per_second))
    }

    /// Encodes on a thread of its own, since this one also carries leases and reports.
    async fn send_pieces(&mut self, pieces: VecDeque<Piece>, is_limited: bool) -> io::Result<()> {
        if pieces.is_empty() {
            return Ok(());
        }
        let ((chunks, mut encoded), usage) = (mpsc::channel(CHUNKS_AHEAD), self.order.usage);
        let encoding = task::spawn_blocking(move || {
            let mut sink = |chunk| task::wait_for(chunks.send(chunk)).map_err(|_| io::ErrorKind::BrokenPipe.into());
            Encoder::new(&mut sink, usage, unix_ms() as i64).encode(pieces)
        });
        while let Some(Chunk { bytes, memory }) = encoded.recv().await {
            let (started, len) = (Instant::now(), bytes.len() as u64);
            self.peer.send(&Message::Commands { bytes: len }).await?;
            timeout(PATIENCE, self.peer.stream().write_all(&bytes)).await??;
            self.step.send(SourceStep::Sent { bytes: len, memory: if is_limited { memory } else { 0 } });
            if is_limited {
                self.obey_orders(started, len).await?;
            }
        }
        encoding.await?
    }

    /// Waits out a pause or a rate limit. The limit gives way before writers would have to.
    async fn obey_orders(&mut self, started: Instant, bytes: u64) -> io::Result<()> {
        let mut spoke_at = started;
        loop {
            let (is_paused, rate) = self.orders();
            let time = rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64));
            let wait = if is_paused { IDLE_PAUSE } else { time.saturating_sub(started.elapsed()) };
            if wait.is_zero() || (!is_paused && self.step.ask(SourceStep::TailBytes).await > LONGEST_TAIL_BYTES / 2) {
                return Ok(());
            }
            if spoke_at.elapsed() > PATIENCE / 4 {
                spoke_at = Instant::now();
                self.peer.send(&Message::Commands { bytes: 0 }).await?;
            }
            sleep(wait.min(IDLE_PAUSE)).await;
        }
    }

    /// Gives the writes that came between the last round and the seal.
    async fn catch_up_and_seal(&mut self) -> io::Result<VecDeque<Piece>> {
        let (mut closing_since, mut reopened_until) = (None, Instant::now());
        let mut has_complained = false;
        // Until the target has worked off the snapshot, the length of the tail says nothing about who is faster.
        self.sync().await?;
        loop {
            let could_commit = self.could_commit().await;
            if !could_commit && !std::mem::replace(&mut has_complained, true) {
                info!(
                    "slots {} are copied; the move waits for a dashboard and the coordinator",
                    self.order.attempt.slots
                );
            }
            let (sent, tail) = self.step.ask(SourceStep::TakeTail).await;
            self.send_pieces(tail, false).await?;
            let is_wanted = self.sync().await? && could_commit && !self.orders().0 && Instant::now() >= reopened_until;
            if is_wanted && let Some(rest) = self.step.ask(SourceStep::TryToSeal).await {
                reached("slots sealed");
                debug!("slots {} are sealed", self.order.attempt.slots);
                return Ok(rest);
            }

            let left = self.step.ask(SourceStep::TailBytes).await;
            let is_short = left <= SEAL_TAIL_BYTES;
            if is_short || !is_wanted || left > sent / 4 * 3 {
                self.step.send(SourceStep::Brake(is_wanted && !is_short));
            }
            if is_wanted && is_short {
                closing_since.get_or_insert_with(Instant::now);
            }
            if closing_since.take_if(|since| !is_wanted || since.elapsed() > CLOSING_PATIENCE).is_some() {
                self.step.ask(|reply_to| SourceStep::Advance(Stage::Copying, reply_to)).await;
                reopened_until = Instant::now() + CLOSING_PATIENCE;
            }
            if !is_wanted && is_short {
                sleep(IDLE_PAUSE).await;
            }
        }
    }

    /// A seal that nobody ends stops clients, and serving must not depend on the control plane.
    async fn could_commit(&self) -> bool {
        let cluster = &self.order.cluster;
        let answer = timeout(COORDINATOR_PATIENCE, cluster.coordinator.check_writes());
        // Asking costs etcd a write to its log, so a move that is paused does not.
        cluster.controller.is_listening() && (self.orders().0 || matches!(answer.await, Ok(Ok(()))))
    }

    async fn sync(&mut self) -> io::Result<bool> {
        let started = Instant::now();
        self.peer.send(&Message::Sync).await?;
        // This side too, so that slots are sealed only while both can make the rest safe at once.
        let answer = async { timeout(PATIENCE, self.peer.receive()).await? };
        let (Synced { may_seal }, ()) = tokio::try_join!(answer, make_safe(&self.order.events))?;
        self.sync_time = started.elapsed();
        Ok(may_seal)
    }
}
