//! Replication, in Redis's protocol: either end may be a stock Redis.
//!
//! ```text
//!            primary                                            replica
//! log ─▶ backlog ─▶ feed ═══ snapshot, then the log ═══▶ upstream ─▶ apply ─▶ log ─▶ backlog ─▶ feed ═══▶ ...
//!                        ◀══════ REPLCONF ACK ══════════
//! ```
//!
//! A replica's log is its primary's, byte for byte, so an offset means the same on every server of a chain. Snapshots
//! are sent and loaded on threads of their own. The log and its acknowledgements go through the keyspace thread's own
//! loop, since replies wait for them.

mod backlog;
pub mod commands;
mod feed;
mod feeding;
mod following;
mod handshake;
mod history;
mod info;
mod position;
mod switch;
mod transfer;
mod upstream;
mod wait;

use kiloslot_proto::failover::Position;

use self::backlog::Backlog;
use self::feed::Feed;
pub use self::feed::Greeting;
use self::following::Following;
pub use self::following::Target;
use self::history::{History, LogId};
pub use self::info::{Counters, section, stats_section};
pub use self::position::{incarnation_in, position_in};
use crate::engine::Engine;

pub struct Replication {
    pub counters: Counters,
    history: History,
    /// The epoch in which the log's end was written; 0 outside a group.
    epoch: u64,
    /// An entry of the log failed here, so the data is no prefix of it until the next full sync.
    has_diverged: bool,
    /// There is none until a link needs it. Writes go unrecorded until then, so no offset names a state of the data.
    backlog: Option<Backlog>,
    feeds: Vec<Feed>,
    following: Option<Following>,
    waits: wait::Waits,
    switch: Option<switch::Switch>,
    /// Time is counted in ticks of 100 ms, which stop while a long command keeps the links from being read.
    ticks_since_ping: u64,
    ticks_without_feeds: u64,
    /// Names each socket and each handshake, so that news of one that is gone is never taken for its successor's.
    last_key: usize,
}

const TICKS_PER_SECOND: u64 = 10;

impl Default for Replication {
    fn default() -> Self {
        Self {
            counters: Counters::default(),
            history: History::new(LogId::random()),
            epoch: 0,
            has_diverged: false,
            backlog: None,
            feeds: Vec::new(),
            following: None,
            waits: Default::default(),
            switch: None,
            ticks_since_ping: 0,
            ticks_without_feeds: 0,
            last_key: 0,
        }
    }
}

impl Replication {
    pub fn memory(&self) -> usize {
        self.backlog.as_ref().map_or(0, Backlog::memory)
    }

    pub fn has_diverged(&self) -> bool {
        self.has_diverged
    }

    pub fn is_switching(&self) -> bool {
        self.switch.is_some()
    }

    fn new_key(&mut self) -> usize {
        self.last_key += 1;
        self.last_key
    }
}

impl Engine {
    pub fn position(&self) -> Position {
        Position { epoch: self.replication.epoch, offset: self.log.offset() }
    }
}

/// The files have been read. A server in a group waits for the topology to give it a role.
pub fn start(engine: &mut Engine) {
    match engine.config().replicaof.clone() {
        _ if engine.is_grouped() => engine.stand_down(),
        Some((host, port)) => engine.follow(Target::stock(host, port)),
        None => engine.lead(0),
    }
}

pub fn tick(engine: &mut Engine) {
    engine.tend_feeds();
    engine.tend_upstream();
    engine.advance_switch();
    engine.review_write_quorum();
}

/// One of the sockets that this module has put in the loop can be read or written.
pub fn socket_ready(engine: &mut Engine, key: usize, has_hung_up: bool) {
    if !engine.wake_upstream(key, has_hung_up) {
        engine.serve_feed(key, has_hung_up);
    }
}

#[inline]
pub fn before_replies(engine: &mut Engine) {
    if engine.replication.following.is_some() {
        engine.acknowledge_if_due();
    }
    engine.ask_for_acknowledgements_if_due();
}

#[inline]
pub fn logged(engine: &mut Engine, bytes: &[u8]) {
    if let Some(backlog) = &mut engine.replication.backlog {
        // One big value is no sign of a slow replica.
        let level = engine.replication.feeds.iter_mut().filter(|feed| feed.sent == backlog.end());
        level.for_each(|feed| feed.allowance = feed.allowance.max(bytes.len() as u64));
        backlog.append(bytes);
        engine.pump_feeds();
    }
}
