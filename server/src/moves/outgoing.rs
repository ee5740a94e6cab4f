//! The source's steps on the keyspace thread: the snapshot, the tail and the seal.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use kiloslot_coordinator::Error;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::shard::{Batch, Piece, Shard, Tail};
use kiloslot_host::task::AbortHandle;
use kiloslot_host::time::{Instant, sleep};
use kiloslot_proto::control::Sending;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{Attempt, AttemptId, Topology};
use tracing::warn;

use super::send::{self, Order, SEAL_TAIL_BYTES};
use super::state::{MoveState, Stage};
use super::steps::{Event, SourceStep};
use crate::cluster::Membership;
use crate::mailbox::{Sender, reply};

/// Writers are slowed for the sake of a copy that advances, never stopped for one that does not.
const LONGEST_STANDSTILL: Duration = Duration::from_secs(1);
const ABORT_RETRY_PAUSE: Duration = Duration::from_millis(200);

pub struct Outgoing {
    /// While there is one, the shard keeps a tail.
    copying: Option<Copying>,
    cluster: Arc<Membership>,
    events: Sender<Event>,
}

struct Copying {
    slots: SlotSet,
    advanced_at: Instant,
    progress: Sending,
    task: AbortHandle,
    /// The target has served no slot, so it may have missed libraries and scripts.
    is_target_new: bool,
}

/// Makes the shard serve what the state says.
pub fn enforce(state: &MoveState, shard: &mut Shard) {
    shard.set_share(state.share());
    shard.set_ownership(state.owned(), state.sealed(), state.closing());
}

fn snapshot(shard: &Shard, slots: SlotSet) -> VecDeque<Piece> {
    let mut pieces = VecDeque::new();
    for (db, database) in shard.keyspace().databases().iter().enumerate() {
        let ours = database.slots().filter(|&(number, _)| slots.contains(number));
        pieces.extend(ours.map(|(_, slot)| Piece::Slot { db, slot: slot.clone() }));
    }
    pieces
}

impl Outgoing {
    pub fn new(cluster: Arc<Membership>, events: Sender<Event>) -> Self {
        Self { copying: None, cluster, events }
    }

    pub fn progress(&self) -> Option<Sending> {
        self.copying.as_ref().map(|copying| copying.progress)
    }

    pub fn begin(&mut self, state: &mut MoveState, shard: &mut Shard, topology: &Topology, attempt: Attempt) {
        let found = topology.attempts().find(|(_, it)| **it == attempt);
        let target = found.and_then(|(m, _)| topology.groups.get(&m.to)?.serving()).filter(|_| shard.gates().leads());
        let Some(target) = target.cloned() else {
            return self.give_up(state, shard, attempt.id, "this server is not ready");
        };
        let usage = (shard.config().maxmemory > 0).then_some(shard.data().usage());
        let order = Order { cluster: self.cluster.clone(), events: self.events.clone(), attempt, target, usage };
        self.copying = Some(Copying {
            slots: attempt.slots,
            advanced_at: Instant::now(),
            progress: Sending { attempt: attempt.id, ..Sending::default() },
            task: self
                .cluster
                .runtime
                .spawn(send::run(order, snapshot(shard, attempt.slots), shard.pin()))
                .abort_handle(),
            is_target_new: found.is_some_and(|(m, _)| topology.slots_of(m.to).is_empty()),
        });
        shard.set_tail(Some(Tail::new(attempt.slots)));
    }

    /// Stops sending. What is sealed stays so until the state says otherwise.
    pub fn end(&mut self, shard: &mut Shard) {
        if let Some(copying) = self.copying.take() {
            copying.task.abort();
            shard.set_tail(None);
        }
    }

    /// Stops sending, and has the attempt aborted unless the dashboard commits it first.
    fn give_up(&mut self, state: &mut MoveState, shard: &mut Shard, id: AttemptId, reason: &str) {
        if state.outgoing().is_none_or(|(attempt, _)| attempt.id != id) {
            return;
        }
        warn!("giving up attempt {id} of a move: {reason}");
        self.end(shard);
        if state.advance(id, Stage::Failed) {
            enforce(state, shard);
        }
        let coordinator = self.cluster.coordinator.clone();
        self.cluster.runtime.spawn(async move {
            while !matches!(coordinator.update(|it| it.abort_attempt(id)).await, Ok(_) | Err(Error::Refused(_))) {
                sleep(ABORT_RETRY_PAUSE).await;
            }
        });
    }

    pub fn tick(&mut self, state: &mut MoveState, shard: &mut Shard) {
        let is_holding_writers = shard.tail().is_some_and(|tail| !tail.throttled().is_empty());
        if let Some(copying) = &self.copying
            && is_holding_writers
            && copying.advanced_at.elapsed() > LONGEST_STANDSTILL
        {
            self.give_up(state, shard, copying.progress.attempt, "writes pile up and the copy stands still");
        }
    }

    /// A step of an attempt that is no longer being sent gets no answer, since its task has been aborted.
    pub fn take_step(&mut self, state: &mut MoveState, engine: &mut Engine, id: AttemptId, step: SourceStep) {
        let Some(copying) = self.copying.as_mut().filter(|copying| copying.progress.attempt == id) else { return };
        let shard = &mut engine.shard;
        match step {
            SourceStep::Sent { bytes, memory } => {
                copying.progress.bytes_sent += bytes;
                copying.progress.memory_sent += memory;
                copying.advanced_at = Instant::now();
                shard.change_tail(|tail| tail.note_sent(bytes));
            }
            SourceStep::TailBytes(reply_to) => reply(reply_to, shard.tail().map_or(0, Tail::bytes)),
            SourceStep::TakeTail(reply_to) => {
                reply(reply_to, shard.change_tail(|tail| (tail.bytes(), tail.take())).unwrap_or_default())
            }
            SourceStep::Brake(is_on) => _ = shard.change_tail(|tail| tail.set_brake(is_on)),
            SourceStep::TryToSeal(reply_to) => reply(reply_to, copying.try_to_seal(state, engine)),
            SourceStep::Advance(stage, reply_to) => {
                reply(reply_to, state.advance(id, stage));
                enforce(state, shard);
            }
            SourceStep::GiveUp(reason) => self.give_up(state, shard, id, &reason),
        }
    }
}

impl Copying {
    fn try_to_seal(&self, state: &mut MoveState, engine: &mut Engine) -> Option<VecDeque<Piece>> {
        let (id, shard) = (self.progress.attempt, &mut engine.shard);
        // A server that has paused for a hand-over, or lost its lease, has let go of the locks of its votes.
        if shard.tail()?.bytes() > SEAL_TAIL_BYTES || !shard.gates().leads() || shard.log().is_stalled() {
            return None;
        }
        let is_closing = !state.closing().is_empty() || state.advance(id, Stage::Closing);
        let is_sealed = is_closing && !shard.locks().touch(&self.slots) && state.advance(id, Stage::Sealed);
        enforce(state, shard);
        let (mut rest, mut code) = (is_sealed.then(|| shard.change_tail(Tail::take))??, Batch::default());
        if self.is_target_new {
            engine.programs().write_commands(code.in_database(0));
        }
        rest.push_back(Piece::Commands(code));
        Some(rest)
    }
}
