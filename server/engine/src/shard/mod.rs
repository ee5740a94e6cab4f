//! One server's share of the keys, and all that must agree with them at every instant: the log of their changes, who
//! owns and who has locked them, who watches and who waits for them.
//!
//! The disk, replication, moves and transactions work on a [`Shard`], which knows none of them. It does no I/O: what it
//! needs done is an [`Event`] in its [`Outbox`].

mod admit;
mod blocking;
mod commit;
mod defrag;
mod delays;
mod evict;
mod expire;
mod gates;
mod history;
mod isolation;
mod ledger;
mod log;
mod marks;
mod origin;
mod outbox;
mod ownership;
mod receipts;
mod reclaim;
mod tail;
mod waiters;
mod watches;

use std::sync::Arc;

use kiloslot_data::config::Config;
use kiloslot_data::db::Data;
use kiloslot_data::rdb::{Aux, LoadOptions, ReadOptions};
use kiloslot_host::time::Instant;
use kiloslot_proto::link::Cancel;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{Level, RunId};
use kiloslot_store::Keyspace;

pub use self::blocking::write_unblocked;
pub use self::defrag::Defragmenter;
pub use self::delays::Delays;
use self::evict::Evictor;
pub use self::evict::Pin;
use self::expire::Expirer;
pub use self::gates::{Gates, Obstacle, SEES_DATA, Stop};
pub use self::history::{History, LogId};
pub use self::isolation::PrivateCopies;
pub use self::ledger::{Ledger, Note, TxId, Vote};
pub use self::log::{Log, Reader, Unread, incarnation_in, position_in};
use self::marks::Marks;
pub use self::marks::{HandOver, MARK_PERIOD_MS, Mark, Share};
pub use self::origin::{Origin, Source, Within};
pub use self::outbox::{Commit, Ending, Event, News, Outbox};
pub use self::ownership::Ownership;
pub use self::receipts::{PopId, Receipt, Receipts, pop_id};
pub use self::tail::{Batch, LONGEST_TAIL_BYTES, Piece, Tail};
pub use self::waiters::Waiters;
pub use self::watches::{Watches, token_group};
use crate::clock::Clock;
use crate::ids::Ticket;
use crate::timers::{TimerId, Timers};

pub struct Shard {
    data: Data,
    log: Log,
    gates: Gates,
    ownership: Ownership,
    watches: Watches,
    waiters: Waiters,
    ledger: Ledger,
    receipts: Receipts,
    marks: Marks,
    /// The writes to slots that are being copied to another group.
    tail: Option<Tail>,
    evictor: Evictor,
    expirer: Expirer,
    defragmenter: Defragmenter,
    delays: Delays,
    clock: Clock,
    timers: Timers<Alarm>,
    outbox: Outbox,
    /// Changes to keys since the start, as `save` rules count them.
    changes: u64,
    /// Somebody wants to hear of every changed key.
    is_tracked: bool,
    exempt_elsewhere: usize,
    next_eviction: Option<TimerId>,
    spare_commit: Option<Box<Commit>>,
}

enum Alarm {
    /// A blocked command's.
    Timeout(Ticket),
    Recheck(Ticket),
    PromiseLapsed(waiters::Place),
    PauseOver,
    Evict,
    Expire,
    Defrag,
}

impl Shard {
    pub(crate) fn new(config: Arc<Config>, run: RunId) -> std::io::Result<Self> {
        Ok(Shard {
            log: Log::new(),
            gates: Gates::default(),
            ownership: Ownership::new(config.coordinator.is_none()),
            watches: Watches::new(config.group.unwrap_or(0), run),
            data: Data::new(config)?,
            waiters: Waiters::default(),
            ledger: Ledger::default(),
            receipts: Receipts::default(),
            marks: Marks::default(),
            tail: None,
            evictor: Evictor::default(),
            expirer: Expirer::default(),
            defragmenter: Defragmenter::default(),
            delays: Delays::default(),
            clock: Clock::new(),
            timers: Timers::default(),
            outbox: Outbox::default(),
            changes: 0,
            is_tracked: false,
            exempt_elsewhere: 0,
            next_eviction: None,
            spare_commit: None,
        })
    }

    #[inline]
    pub fn config(&self) -> &Arc<Config> {
        self.data.config()
    }

    pub(crate) fn set_config(&mut self, config: Arc<Config>) {
        self.delays.set_threshold(config.latency_monitor_threshold);
        self.data.set_config(config);
        self.evictor.forget_candidates();
        self.evict_later();
    }

    /// Whether the server belongs to a cluster.
    #[inline]
    pub fn is_grouped(&self) -> bool {
        self.config().coordinator.is_some()
    }

    /// The cluster's level bounds what may enter the log.
    pub fn set_level(&mut self, level: Level) {
        self.data.set_level(level);
        self.marks.are_on = self.is_grouped() && level >= Level::SECOND;
    }

    pub(crate) fn set_tracked(&mut self, is_tracked: bool) {
        self.is_tracked = is_tracked;
    }

    /// For changes that no command has made.
    pub fn count_changes(&mut self, changes: u64) {
        self.changes += changes;
    }

    /// CONFIG RESETSTAT.
    pub(crate) fn reset_counters(&mut self) {
        self.data.reset_counters();
        self.defragmenter.reset_counters();
        self.delays.reset();
    }

    #[inline]
    pub fn delays(&self) -> &Delays {
        &self.delays
    }

    pub fn delays_mut(&mut self) -> &mut Delays {
        &mut self.delays
    }

    /// Comes ten times a second, unless the server is resting.
    pub fn tick(&mut self) {
        self.delays.note_memory(self.is_over_memory());
        self.drop_foreign_share();
        if self.expirer.begin_if_due() {
            self.expire_slice();
        }
        if self.defragmenter.begin_if_due(self.data.config().activedefrag, self.evictor.is_pinned()) {
            self.timers.set(std::time::Duration::ZERO, Alarm::Defrag);
        }
        if let Some(note) = self.receipts.tick(self.gates.leads()) {
            self.log_note(|| note);
            self.commit();
        }
    }

    /// When [`Shard::run_timers`] has something to do.
    #[inline]
    pub fn next_due(&self, now: Instant) -> Option<Instant> {
        if self.waiters.has_ready() { Some(now) } else { self.timers.next_due() }
    }

    /// Also serves the blocked clients that have been signalled with no commit to follow.
    #[inline]
    pub fn run_timers(&mut self, now: Instant) {
        for alarm in self.timers.take_due(now) {
            self.clock.read();
            match alarm {
                Alarm::Timeout(ticket) => self.end_wait(ticket, Ending::Cancelled(Cancel::Timeout)),
                Alarm::Recheck(ticket) => self.recheck(ticket),
                Alarm::PromiseLapsed(place) => self.waiters.end_promise(place),
                Alarm::PauseOver => {
                    self.change_gates(|gates| gates.pause = gates.pause.filter(|pause| pause.until > now))
                }
                Alarm::Evict => drop(self.make_room()),
                Alarm::Expire => self.expire_slice(),
                Alarm::Defrag => self.defrag_slice(),
            }
        }
        self.commit();
    }
}

/// Copies of the data.
impl Shard {
    pub fn pin(&self) -> Pin {
        self.evictor.pin()
    }

    /// Begins or ends the recording of writes to slots that are being copied.
    pub fn set_tail(&mut self, tail: Option<Tail>) {
        self.log.set_reader(Reader::Move, tail.is_some());
        std::mem::replace(&mut self.tail, tail).into_iter().for_each(|old| self.data.freer().other(old));
        self.review_throttle();
    }

    pub fn change_tail<T>(&mut self, change: impl FnOnce(&mut Tail) -> T) -> Option<T> {
        self.tail.as_mut().map(change).inspect(|_| self.review_throttle())
    }

    /// What a snapshot of this moment holds beside the keys and the programs.
    pub(crate) fn describe(&self) -> Aux {
        let mut aux = self.log.describe();
        self.ledger.save(&mut aux);
        self.receipts.save(&mut aux);
        self.share().filter(|_| self.is_grouped()).inspect(|share| share.save(&mut aux));
        aux
    }

    /// For [`kiloslot_data::rdb::load`], keeping the keys that have expired.
    pub fn load_options(&self) -> LoadOptions {
        let config = self.config();
        let read = ReadOptions { verify_checksum: config.rdbchecksum, ..ReadOptions::new(config.packing()) };
        LoadOptions {
            read,
            databases: config.databases,
            now: self.clock.unix_ms(),
            usage: self.data.usage(),
            drop_expired: false,
        }
    }

    /// Replaces all the data. After an error nothing has changed.
    pub(crate) fn install(&mut self, keyspace: Keyspace, aux: &Aux) -> anyhow::Result<()> {
        (self.ledger, self.receipts, self.marks.share) = (Ledger::load(aux)?, Receipts::load(aux)?, Share::load(aux)?);
        let old = std::mem::replace(&mut self.data.keyspace, keyspace);
        self.data.freer().other(old);
        (0..self.config().databases).for_each(|db| self.slots_replaced(db, &SlotSet::ALL));
        self.outbox.push(Event::Replaced);
        Ok(())
    }

    /// For files whose transactions are another group's.
    pub fn forget_transactions(&mut self) {
        self.ledger = Ledger::default();
    }
}

/// Its parts, as far as others may see or change them.
impl Shard {
    #[inline]
    pub fn data(&self) -> &Data {
        &self.data
    }

    #[inline]
    pub fn keyspace(&self) -> &Keyspace {
        &self.data.keyspace
    }

    pub fn defragmenter(&self) -> &Defragmenter {
        &self.defragmenter
    }

    #[inline]
    pub fn gates(&self) -> &Gates {
        &self.gates
    }

    #[inline]
    pub fn ownership(&self) -> &Ownership {
        &self.ownership
    }

    #[inline]
    pub fn waiters(&self) -> &Waiters {
        &self.waiters
    }

    #[inline]
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    #[inline]
    pub fn tail(&self) -> Option<&Tail> {
        self.tail.as_ref()
    }

    #[inline]
    pub fn changes(&self) -> u64 {
        self.changes
    }

    #[inline]
    pub fn log(&self) -> &Log {
        &self.log
    }

    #[inline]
    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.log
    }

    #[inline]
    pub fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    #[inline]
    pub fn outbox_mut(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    #[inline]
    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    #[inline]
    pub fn clock_mut(&mut self) -> &mut Clock {
        &mut self.clock
    }

    #[inline]
    pub fn watches(&self) -> &Watches {
        &self.watches
    }

    #[inline]
    pub fn watches_mut(&mut self) -> &mut Watches {
        &mut self.watches
    }

    #[inline]
    pub fn receipts(&self) -> &Receipts {
        &self.receipts
    }

    #[inline]
    pub fn receipts_mut(&mut self) -> &mut Receipts {
        &mut self.receipts
    }
}
