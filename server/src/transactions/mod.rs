//! Transactions across groups: two-phase commit over private copies. docs/guarantees.md has the failure table.
//!
//! ```text
//!           home's driver                      each group that has a key (the home's own too)
//!   call ─▶ Run ────────────────────────────▶  lock, run on private copies, reply
//!           Run with `vote` ────────────────▶  log the effects and the locks; reply once replicated
//!           Decide ─▶ home: commit its part and log the decision; reply once replicated
//!           Commit ─────────────────────────▶  make the copies real, unlock
//!  reply ◀─
//! ```
//!
//! A transaction with no decision on record and no live attempt has aborted. The [`driver`] runs on a thread of its
//! own and reaches every group, its own included, over call links, so the keyspace thread never waits.

mod branch;
mod driver;
mod ledger;
mod locking;
mod outcome;
pub mod wire;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::link::Refusal;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::topology::GroupId;
use tokio::sync::{mpsc, oneshot};

use self::branch::Branch;
use self::driver::{Errand, Work};
use self::ledger::Ledger;
use self::wire::{Answer, Ask, Client, TxId};
use crate::db::Holder;
use crate::engine::prelude::*;
use crate::engine::{Ending, Stop, Ticket, Wrapper};

pub(crate) const WRAPPERS: &[(&str, Wrapper)] = &[("ks.tx", take_ask)];

/// A call that comes while the driver has this much is refused, and waits at its proxy.
const MOST_CALL_BYTES: usize = 32 << 20;
/// These are let in all the same, so that big calls for a frozen group do not keep out small ones for the others.
const SMALL_CALL_BYTES: usize = 16 << 10;
/// A call's bytes stand in the request, in a step, and in a link's queue.
const COPIES_OF_A_CALL: usize = 3;

/// The keyspace thread's side: this group's parts of transactions, and its record of them.
#[derive(Default)]
pub struct Transactions {
    branches: BTreeMap<Holder, Branch>,
    holders: HashMap<TxId, Holder>,
    last_holder: Holder,
    /// The runs that wait for each holder to let go.
    parked: HashMap<Holder, Vec<locking::Parked>>,
    ledger: Ledger,
    attempts: Arc<Attempts>,
    driver: Option<mpsc::UnboundedSender<Errand>>,
    /// Where the log ended when each decision of the ledger was in it. Before that is safe, nobody may hear of it.
    logged_at: HashMap<TxId, u64>,
    /// The calls that the driver has.
    calls: BTreeMap<Ticket, Call>,
    call_bytes: usize,
    /// How many calls have been handed to the driver.
    pub started: u64,
    /// How many runs gave way to an older transaction.
    pub conflicts: u64,
}

struct Call {
    cancel: Option<oneshot::Sender<Ending>>,
    is_abandoned: Arc<AtomicBool>,
    bytes: usize,
    receipt: Option<crate::receipts::Call>,
}

/// What the driver and the keyspace thread share.
#[derive(Default)]
struct Attempts {
    /// Those that the driver has not given up. No other can be decided.
    live: Mutex<HashSet<TxId>>,
    /// Those that every voter has applied.
    applied: Mutex<Vec<TxId>>,
    scripts: Mutex<Vec<Weak<driver::RunningScript>>>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

impl Transactions {
    /// Whether the driver has answered every call.
    pub fn is_idle(&self) -> bool {
        self.calls.is_empty()
    }

    /// Whether nothing is left to ask about, or to remind others of.
    pub fn is_settled(&self) -> bool {
        self.branches.is_empty() && self.ledger.decisions.is_empty()
    }

    /// The memory that the calls take while they wait for other groups.
    pub fn memory(&self) -> usize {
        self.call_bytes * COPIES_OF_A_CALL
    }

    /// The call's client has left. What it sent still runs, but does not wait for a group that keeps it waiting.
    pub fn abandon(&self, ticket: Ticket) {
        self.calls.get(&ticket).inspect(|call| call.is_abandoned.store(true, Ordering::Relaxed));
    }

    /// The groups whose decisions this server's votes wait for.
    pub fn awaited_homes(&self) -> Vec<GroupId> {
        let mut homes = Vec::from_iter(self.ledger.votes.keys().map(|tx| tx.home));
        homes.dedup();
        homes
    }

    /// The decisions that other groups may still ask for. A group with any must not be removed.
    pub fn kept_decisions(&self) -> usize {
        self.ledger.decisions.len()
    }
}

pub fn start(engine: &mut Engine) -> anyhow::Result<()> {
    if let Some(group) = engine.config().group {
        driver::start(engine, group)?;
    }
    Ok(())
}

pub fn info(engine: &Engine, info: &mut crate::admin::info::Info) {
    let transactions = &engine.transactions;
    info.field("cross_group_transactions", transactions.started);
    info.field("cross_group_conflicts", transactions.conflicts);
    info.field("cross_group_open_branches", transactions.branches.len());
    info.field("cross_group_kept_decisions", transactions.kept_decisions());
    info.field("kept_pop_receipts", engine.receipts.len());
}

/// `KS.TX message`
fn take_ask(engine: &mut Engine, session: &mut Session, request: Request, out: &mut Reply) -> Result<(), Stop> {
    let ask = wire::decode(request.arg(1)).filter(|_| matches!(session.kind, Kind::Call(_)));
    let ask = ask.ok_or(Error::fixed("ERR not a message of version 1 of the transaction protocol"))?;
    // Only a refusal tells the driver that nothing has run.
    engine.check_gates(session, Flags::MAY_REPLICATE).map_err(|stop| match stop {
        Stop::Refused(refusal) => refusal,
        _ => Refusal::Locked,
    })?;
    // Until a group votes, nothing that it has said is relied on.
    session.saw_data = !matches!(&ask, Ask::Run(run) if !run.votes);
    let answer = match ask {
        Ask::Run(run) => engine.take_run(session, run)?,
        Ask::Decide { tx, voters } => Some(engine.decide(tx, voters, None)),
        Ask::DecideWithReceipt { tx, voters, receipt } => Some(engine.decide(tx, voters, Some(receipt))),
        Ask::Finish { tx, commits } => Some(Answer::Done(engine.finish_and_vouch(tx, commits)?)),
        Ask::Inquire(tx) => Some(engine.outcome_of(tx)),
        Ask::Hint { db, frame } => return engine.take_hint(session, db, &frame),
    };
    answer.inspect(|answer| out.bulk(wire::encode(answer)));
    Ok(())
}

impl Engine {
    /// Makes a transaction of a request that met a lock or needs other groups. Returns false if it cannot be one.
    pub(crate) fn escalate(&mut self, session: &mut Session, command: &'static Command, request: Request) -> bool {
        let Some(driver) = self.transactions.driver.clone().filter(|_| session.may_wait()) else { return false };
        if request.frame().len() > SMALL_CALL_BYTES && self.transactions.call_bytes > MOST_CALL_BYTES {
            return false;
        }
        let Some(body) = driver::Body::of(session, command, OwnedRequest::from(request)) else { return false };
        let bytes = request.frame().len();
        let (cancel, cancelled) = oneshot::channel();
        let ticket = self.defer(session, |engine, ticket, ending| {
            engine
                .transactions
                .calls
                .get_mut(&ticket)
                .and_then(|call| call.cancel.take())
                .map(|cancel| cancel.send(ending));
        });
        let (is_abandoned, receipt) = (Arc::<AtomicBool>::default(), crate::receipts::call_of(session, command));
        self.transactions
            .calls
            .insert(ticket, Call { cancel: Some(cancel), is_abandoned: is_abandoned.clone(), bytes, receipt });
        self.transactions.call_bytes += bytes;
        receipt.into_iter().for_each(|call| self.receipts.set_in_driver(call, true));
        let (client, config) = (Client::of(session), Arc::clone(self.config()));
        let work = Work {
            ticket,
            client,
            db: session.db,
            protocol: session.protocol,
            is_link: session.is_link(),
            config,
            body,
            is_abandoned,
            receipt,
        };
        self.transactions.started += 1;
        if driver.send(Errand::Work(Box::new(work), cancelled)).is_err() {
            self.forget_call(ticket);
            self.refuse(ticket, Refusal::NotPrimary);
        }
        true
    }

    fn forget_call(&mut self, ticket: Ticket) {
        let Some(call) = self.transactions.calls.remove(&ticket) else { return };
        self.transactions.call_bytes -= call.bytes;
        call.receipt.into_iter().for_each(|call| self.receipts.set_in_driver(call, false));
    }
}
