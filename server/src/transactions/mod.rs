//! Transactions across groups: two-phase commit over private copies. docs/guarantees.md has the failure table.
//!
//! ```text
//!           home's driver                      each group that has a key (the home's own too)
//!   call ─▶ Round ──────────────────────────▶  lock, run on private copies, reply
//!           Round with `vote` ──────────────▶  log the effects and the locks; reply once replicated
//!           Decide ─▶ home: commit its part and log the decision; reply once replicated
//!           Commit ─────────────────────────▶  make the copies real, unlock
//!  reply ◀─
//! ```
//!
//! A transaction with no decision on record and no live attempt has aborted. The [`driver`] runs on a thread of its
//! own and reaches every group, its own included, over call links, so the keyspace thread never waits.

mod attempts;
mod big_values;
mod branches;
mod decisions;
mod driven;
mod driver;
mod turn;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use kiloslot_data::error::{Error, Result};
use kiloslot_engine::codec;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::ids::{ConnectionId, Ticket};
use kiloslot_engine::session::{Kind, Session};
use kiloslot_engine::shard::{Ending, PopId, Shard, Stop};
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::link::Refusal;
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_tls::Tls;
use tokio::sync::mpsc;

use self::attempts::Attempts;
use self::branches::Branches;
use self::decisions::Decisions;
use self::driven::DrivenCalls;
pub use self::driver::Event;
use self::driver::Task;
pub use self::turn::Turn;
use self::wire::{Answer, Ask, TxId};
use crate::cluster::Membership;
use crate::mailbox::{Sender, reply};

/// The keyspace thread's side.
pub struct Transactions {
    branches: Branches,
    decisions: Decisions,
    calls: DrivenCalls,
    attempts: Arc<Attempts>,
    driver: mpsc::UnboundedSender<Vec<Task>>,
    /// They go together at the end of the pass, so that the driver finds all that can share a transaction.
    tasks: Vec<Task>,
    events: Sender<Event>,
}

#[derive(Default)]
pub struct TransactionCounts {
    pub started: u64,
    pub conflicts: u64,
    pub open_branches: usize,
}

impl Transactions {
    /// `tls` is for the driver's links.
    pub fn start(cluster: Arc<Membership>, tls: Option<Arc<Tls>>, events: Sender<Event>) -> std::io::Result<Self> {
        let attempts = Arc::<Attempts>::default();
        let driver = driver::start(cluster.clone(), tls, attempts.clone(), events.clone())?;
        let decisions = Decisions::new(attempts.clone(), cluster);
        Ok(Self {
            branches: Branches::default(),
            decisions,
            calls: DrivenCalls::default(),
            attempts,
            driver,
            tasks: Vec::new(),
            events,
        })
    }

    /// Whether the driver has yet to answer some call.
    pub fn has_calls(&self) -> bool {
        !self.calls.is_empty()
    }

    pub fn has_pop(&self, id: PopId) -> bool {
        self.calls.has_pop(id)
    }

    /// Whether nothing is left to ask about, or to remind others of.
    pub fn is_settled(&self, shard: &Shard) -> bool {
        self.branches.count() == 0 && shard.ledger().decisions().is_empty()
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.calls.memory()
    }

    pub fn counts(&self) -> TransactionCounts {
        TransactionCounts {
            started: self.calls.started(),
            conflicts: self.branches.conflicts(),
            open_branches: self.branches.count(),
        }
    }

    /// Makes a transaction of a request that met a lock or needs other groups. Returns false if it cannot be one.
    pub fn escalate(
        &mut self,
        engine: &mut Engine,
        session: &mut Session,
        command: &'static Command,
        request: Request,
    ) -> bool {
        let may_wait = matches!(session.kind, Kind::Client | Kind::Call(_));
        may_wait && self.calls.begin(engine, session, command, request).map(|task| self.send(task)).is_some()
    }

    /// `KS.TX message`. A round is only queued here.
    pub fn take_ask(
        &mut self,
        engine: &mut Engine,
        session: &mut Session,
        request: Request,
        out: &mut Reply,
    ) -> Result<(), Stop> {
        let ask = codec::decode(request.arg(1)).filter(|_| matches!(session.kind, Kind::Call(_)));
        let ask = ask.ok_or(Error::fixed("ERR not a message of version 1 of the transaction protocol"))?;
        // Only a refusal tells the driver that nothing has run.
        engine.shard.check_gates(session, Flags::MAY_REPLICATE).map_err(|stop| match stop {
            Stop::Refused(refusal) => refusal,
            _ => Refusal::Locked,
        })?;
        let answer = match ask {
            Ask::Round(round) => {
                return self.branches.take_round(&mut engine.shard, session, round, None, &self.events);
            }
            Ask::SharedRound(round, sharing) => {
                return self.branches.take_round(&mut engine.shard, session, round, Some(sharing), &self.events);
            }
            Ask::Hint { db, frame } => return engine.shard.take_hint(session, db, &frame, None),
            Ask::HintForLine { db, frame, waited } => return engine.shard.take_hint(session, db, &frame, Some(waited)),
            Ask::Decide { tx, voters } => self.decisions.decide(engine, &mut self.branches, tx, voters, Vec::new()),
            Ask::DecideWithReceipts { tx, voters, receipts } => {
                self.decisions.decide(engine, &mut self.branches, tx, voters, receipts)
            }
            Ask::Finish { tx, commits } => Answer::Done(self.finish_and_vouch(engine, tx, commits)?),
            Ask::Inquire(tx) => self.decisions.outcome_of(&engine.shard, tx),
        };
        session.saw_data = true;
        out.bulk(codec::encode(&answer));
        Ok(())
    }

    /// On this answer the home forgets its decision. A vote whose end the disk has refused would then be restored
    /// after a crash, and abort.
    fn finish_and_vouch(&mut self, engine: &mut Engine, tx: TxId, commits: bool) -> Result<bool> {
        let may_have_voted = engine.shard.ledger().votes().contains_key(&tx) || !self.branches.contains(tx);
        let was_there = self.branches.finish(engine, tx, commits);
        if may_have_voted && engine.shard.log().is_stalled() {
            return Err(Error::fixed("MISCONF the transaction is applied, but not on the disk yet"));
        }
        Ok(was_there)
    }

    /// The next round that may run. The caller runs it, and gives it to [`Transactions::end_turn`].
    #[inline]
    pub fn next_turn(&mut self, shard: &mut Shard) -> Option<Turn> {
        self.branches.next_turn(shard)
    }

    pub fn end_turn(&mut self, shard: &mut Shard, turn: Turn) {
        self.branches.end_turn(shard, turn, &self.events);
    }

    pub fn handle(&mut self, event: Event, engine: &mut Engine) {
        match event {
            Event::Answered(answers) => {
                for (ticket, outcome) in answers {
                    self.calls.end(ticket);
                    match outcome {
                        Ok(reply) => engine.shard.outbox_mut().answer_raw(ticket, reply, false),
                        Err(refusal) => engine.shard.outbox_mut().refuse(ticket, refusal),
                    }
                }
            }
            Event::Learnt { tx, commits, reply_to } => reply(reply_to, self.branches.finish(engine, tx, commits)),
            Event::Orphaned(tx) if engine.shard.ledger().votes().contains_key(&tx) => self.send(Task::Inquire(tx)),
            Event::Orphaned(tx) => _ = self.branches.finish(engine, tx, false),
            Event::Decoded(decoded) => self.branches.take_decoded(*decoded),
            Event::Consult(question) => question(engine),
        }
    }

    /// The sender of a request has given up. Any ticket that is no transaction's is passed over.
    pub fn end_wait(&mut self, shard: &mut Shard, ticket: Ticket, ending: Ending) {
        if self.calls.contains(ticket) {
            self.send(Task::Cancel(ticket, ending));
        }
        self.branches.cancel(shard, ticket);
    }

    /// The call's client has left.
    pub fn abandon(&mut self, ticket: Ticket) {
        if self.calls.contains(ticket) {
            self.send(Task::Abandon(ticket));
        }
    }

    /// A driver's link has closed. What has not voted is dropped, and what has asks at once. Not from here, which may be
    /// inside a long script.
    pub fn link_closed(&self, link: ConnectionId) {
        self.branches.of_link(link).into_iter().for_each(|tx| self.events.send(Event::Orphaned(tx)));
    }

    /// The server has begun or ceased to lead, or its data has been replaced.
    pub fn reset(&mut self, shard: &mut Shard, leads: bool) {
        if !leads {
            self.send(Task::CancelAll);
        }
        if shard.gates().replica {
            self.decisions.forget_offsets();
        }
        self.branches.reset(shard).into_iter().for_each(|tx| self.send(Task::Inquire(tx)));
    }

    /// Asks about quiet branches, and reminds the voters of decisions that they have not confirmed.
    pub fn tick(&mut self, shard: &mut Shard) {
        self.decisions.tick(shard).into_iter().for_each(|(tx, voters)| self.send(Task::Remind(tx, voters)));
        if shard.gates().leads() {
            self.branches.tick().into_iter().for_each(|tx| self.send(Task::Inquire(tx)));
        }
    }

    /// SCRIPT KILL and FUNCTION KILL. Returns whether any script had run across groups for longer than `threshold`.
    pub fn kill_scripts(&self, is_function: bool, threshold: Duration) -> bool {
        self.attempts.kill_scripts(is_function, threshold)
    }

    fn send(&mut self, task: Task) {
        self.tasks.push(task);
    }

    #[inline]
    pub fn end_pass(&mut self) {
        if !self.tasks.is_empty() {
            // The driver's thread ends only with the process.
            let _ = self.driver.send(std::mem::take(&mut self.tasks));
        }
    }
}
