//! The source's state on the keyspace thread: the tail, the brake on writers, and the seal.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use kiloslot_coordinator::Error;
use kiloslot_host::task::AbortHandle;
use kiloslot_host::time;
use kiloslot_host::time::Instant;
use kiloslot_proto::control::Sending;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{Attempt, AttemptId, Topology};
use tracing::warn;

use super::commands::Piece;
use super::send::{self, Job};
use super::tail::Tail;
use super::{Stage, enforce};
use crate::cluster::Membership;
use crate::db::Journal;
use crate::engine::{Engine, Reader};

/// A tail longer than this puts on the brake.
pub const LONGEST_TAIL_BYTES: u64 = 32 << 20;
/// Writers are slowed for the sake of a copy that advances, never stopped for one that does not.
const LONGEST_STANDSTILL: Duration = Duration::from_secs(1);
const MOST_CREDIT_BYTES: i64 = 1 << 20;
const ABORT_RETRY_PAUSE: Duration = Duration::from_millis(200);

pub struct Outgoing {
    slots: SlotSet,
    tail: Tail,
    /// While the brake is on: how much more writers may add to the tail. Every two bytes sent earn them one.
    credit: Option<i64>,
    is_holding_writers: bool,
    advanced_at: Instant,
    pub progress: Sending,
    task: AbortHandle,
    /// The target has served no slot, so it may have missed libraries and scripts.
    is_target_new: bool,
}

impl Outgoing {
    pub fn memory(&self) -> usize {
        self.tail.command_bytes()
    }
}

pub fn begin(engine: &mut Engine, cluster: &Arc<Membership>, topology: &Topology, attempt: Attempt) {
    let found = topology.attempts().find(|(_, it)| **it == attempt);
    let target = found.and_then(|(m, _)| topology.groups.get(&m.to)?.serving()).filter(|_| engine.gates.leads());
    let Some(target) = target else { return give_up(engine, attempt.id, "this server is not ready".into()) };
    let job = Job { cluster: cluster.clone(), attempt, target: target.clone(), usage: usage_worth_keeping(engine) };
    let task = engine.runtime.spawn(send::run(job, snapshot(engine, attempt.slots), engine.pin())).abort_handle();
    engine.moves.outgoing = Some(Outgoing {
        slots: attempt.slots,
        tail: Tail::new(attempt.slots),
        credit: None,
        is_holding_writers: false,
        advanced_at: Instant::now(),
        progress: Sending { attempt: attempt.id, ..Sending::default() },
        task,
        is_target_new: found.is_some_and(|(m, _)| topology.slots_of(m.to).is_empty()),
    });
    engine.set_log_reader(Reader::Move, true);
}

fn usage_worth_keeping(engine: &Engine) -> Option<crate::db::usage::Usage> {
    (engine.config().maxmemory > 0).then_some(engine.db.usage)
}

fn snapshot(engine: &Engine, slots: SlotSet) -> VecDeque<Piece> {
    let mut pieces = VecDeque::new();
    for (db, database) in engine.db.keyspace.databases().iter().enumerate() {
        let ours = database.slots().filter(|&(number, _)| slots.contains(number));
        pieces.extend(ours.map(|(_, slot)| Piece::Slot { db, slot: slot.clone() }));
    }
    pieces
}

/// Stops sending. What is sealed stays so until the ledger says otherwise.
pub fn end(engine: &mut Engine) {
    let Some(outgoing) = engine.moves.outgoing.take() else { return };
    outgoing.task.abort();
    engine.db.freer.other(outgoing.tail);
    engine.set_log_reader(Reader::Move, false);
    if outgoing.is_holding_writers {
        engine.set_throttled(SlotSet::EMPTY);
    }
}

/// Stops sending, and has the attempt aborted unless the dashboard commits it first.
pub fn give_up(engine: &mut Engine, id: AttemptId, reason: String) {
    let is_current = engine.moves.ledger.outgoing().is_some_and(|(attempt, _)| attempt.id == id);
    let Some(cluster) = engine.cluster.clone().filter(|_| is_current) else { return };
    warn!("giving up attempt {id} of a move: {reason}");
    end(engine);
    if engine.moves.ledger.advance(id, Stage::Failed) {
        enforce(engine);
    }
    engine.runtime.spawn(async move {
        while !matches!(cluster.coordinator.update(|it| it.abort_attempt(id)).await, Ok(_) | Err(Error::Refused(_))) {
            time::sleep(ABORT_RETRY_PAUSE).await;
        }
    });
}

#[inline]
pub fn committed(engine: &mut Engine, journal: &Journal) {
    let Some(outgoing) = &mut engine.moves.outgoing else { return };
    let before = outgoing.tail.bytes();
    outgoing.tail.tap(journal, &engine.db.keyspace);
    match &mut outgoing.credit {
        Some(credit) => *credit -= (outgoing.tail.bytes() - before) as i64,
        None if outgoing.tail.bytes() > LONGEST_TAIL_BYTES => outgoing.credit = Some(0),
        None => return,
    }
    work_brake(engine);
}

fn work_brake(engine: &mut Engine) {
    let Some(outgoing) = &mut engine.moves.outgoing else { return };
    let must_hold = outgoing.credit.is_some_and(|credit| credit < 0);
    if std::mem::replace(&mut outgoing.is_holding_writers, must_hold) != must_hold {
        let slots = if must_hold { outgoing.slots } else { SlotSet::EMPTY };
        engine.set_throttled(slots);
    }
}

pub fn watch_over(engine: &mut Engine) {
    let Some(outgoing) = &engine.moves.outgoing else { return };
    if outgoing.is_holding_writers && outgoing.advanced_at.elapsed() > LONGEST_STANDSTILL {
        give_up(engine, outgoing.progress.attempt, "writes pile up and the copy stands still".into());
    }
}

/// The steps that the sending task takes here. It may outlive its attempt by a moment, so each names the attempt.
pub struct Steps<'a> {
    engine: &'a mut Engine,
    id: AttemptId,
}

impl<'a> Steps<'a> {
    pub fn of(engine: &'a mut Engine, id: AttemptId) -> Self {
        Self { engine, id }
    }

    fn outgoing(&mut self) -> Option<&mut Outgoing> {
        self.engine.moves.outgoing.as_mut().filter(|outgoing| outgoing.progress.attempt == self.id)
    }

    pub fn sent(mut self, bytes: u64, memory: u64) {
        let Some(outgoing) = self.outgoing() else { return };
        outgoing.progress.bytes_sent += bytes;
        outgoing.progress.memory_sent += memory;
        outgoing.advanced_at = Instant::now();
        outgoing.credit = outgoing.credit.map(|credit| (credit + bytes as i64 / 2).min(MOST_CREDIT_BYTES));
        work_brake(self.engine);
    }

    pub fn tail_bytes(mut self) -> u64 {
        self.outgoing().map_or(0, |outgoing| outgoing.tail.bytes())
    }

    pub fn take_tail(mut self) -> (u64, VecDeque<Piece>) {
        self.outgoing().map(|outgoing| (outgoing.tail.bytes(), outgoing.tail.take())).unwrap_or_default()
    }

    pub fn brake(mut self, is_on: bool) {
        if let Some(outgoing) = self.outgoing() {
            outgoing.credit = is_on.then(|| outgoing.credit.unwrap_or(0));
            work_brake(self.engine);
        }
    }

    /// Lets no new transaction into the slots, and seals them once none is left and the tail is short. Gives the tail.
    pub fn try_to_seal(mut self, most_tail_bytes: u64) -> Option<VecDeque<Piece>> {
        let slots = self.outgoing().filter(|outgoing| outgoing.tail.bytes() <= most_tail_bytes)?.slots;
        // A server that has paused for a hand-over, or lost its lease, has let go of the locks of its votes.
        if !self.engine.gates.leads() || self.engine.log.is_stalled() {
            return None;
        }
        let ledger = &mut self.engine.moves.ledger;
        let is_closing = !ledger.closing().is_empty() || ledger.advance(self.id, Stage::Closing);
        let is_sealed = is_closing && !self.engine.db.locks.touch(&slots) && ledger.advance(self.id, Stage::Sealed);
        enforce(self.engine);
        let mut code = super::commands::Batch::default();
        if is_sealed && self.outgoing()?.is_target_new {
            self.engine.write_scripting(code.in_database(0));
        }
        is_sealed.then(|| self.take_tail().1.into_iter().chain([Piece::Commands(code)]).collect())
    }

    pub fn advance(self, stage: Stage) -> bool {
        let has_advanced = self.engine.moves.ledger.advance(self.id, stage);
        enforce(self.engine);
        has_advanced
    }
}
