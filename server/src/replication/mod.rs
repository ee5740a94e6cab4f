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
mod backups;
mod commands;
mod dumps;
mod feed;
mod feeds;
mod follower;
mod handshake;
mod info;
mod reserve;
mod roles;
mod switch;
mod transfer;
mod upstream;
mod wait;

use kiloslot_engine::engine::Engine;
use kiloslot_engine::ids::{ConnectionId, Ticket};
use kiloslot_engine::shard::{Ending, Shard};
use kiloslot_host::time::Instant;

use self::backlog::Backlog;
use self::dumps::Dumps;
pub use self::feeds::Applicant;
use self::feeds::{Feeds, SnapshotSent};
pub use self::follower::{Credentials, Target};
use self::follower::{Follower, Handshaken, Link};
use self::switch::Switch;
use self::upstream::{Upstream, UpstreamCounts};
use self::wait::{Copies, Waits};
use crate::disk::Disk;
use crate::mailbox::Sender;
use crate::member::SharedMember;
use crate::net::{Clients, Detached};

pub struct Replication {
    feeds: Feeds,
    dumps: Dumps,
    archived_until: Option<u64>,
    /// There is one while the server has a primary.
    follower: Option<Follower>,
    waits: Waits,
    switch: Option<Switch>,
    /// The epoch that it leads, in a group.
    leads: Option<u64>,
    /// An entry of the log failed here, so the data is no prefix of it until the next full sync.
    has_diverged: bool,
    counts: UpstreamCounts,
    /// Names each attempt at a link to a primary. These keys are odd.
    last_key: usize,
    member: Option<SharedMember>,
    credentials: Credentials,
    events: Sender<Event>,
}

pub enum Event {
    SnapshotSent(SnapshotSent),
    Handshaken(Handshaken),
    /// A REPLICAOF that had to wait for the end of its MULTI block.
    Follow(Option<Target>),
}

impl Replication {
    pub fn new(credentials: Credentials, events: Sender<Event>) -> Self {
        Self {
            feeds: Feeds::new(events.of(Event::SnapshotSent)),
            dumps: Dumps::default(),
            archived_until: None,
            follower: None,
            waits: Waits::default(),
            switch: None,
            leads: None,
            has_diverged: false,
            counts: UpstreamCounts::default(),
            last_key: 1,
            member: None,
            credentials,
            events,
        }
    }

    /// From now on, the member is told how far this copy and those of the group's replicas have come.
    pub fn report_to(&mut self, member: SharedMember) {
        self.feeds.report_to(member.clone());
        self.member = Some(member);
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.feeds.backlog().map_or(0, Backlog::memory)
    }

    #[inline]
    pub fn has_diverged(&self) -> bool {
        self.has_diverged
    }

    pub fn is_switching(&self) -> bool {
        self.switch.is_some()
    }

    pub fn reset_counts(&mut self) {
        self.feeds.reset_counts();
        self.counts = UpstreamCounts::default();
    }

    pub fn handle(&mut self, event: Event, engine: &mut Engine, disk: &mut Disk, clients: &mut Clients) {
        match event {
            Event::SnapshotSent(sent) => self.feeds.take_back(sent, engine.config(), clients),
            Event::Handshaken(handshaken) => self.finish_handshake(handshaken, engine, disk, clients),
            Event::Follow(target) => self.follow_by_command(engine, disk, target),
        }
    }

    /// A connection has left the loop. If it has asked for the log, this is for [`Replication::attach`].
    pub fn take_applicant(&mut self, id: ConnectionId) -> Option<Applicant> {
        self.feeds.take_applicant(id)
    }

    pub fn attach(&mut self, engine: &mut Engine, clients: &Clients, connection: Detached, applicant: Applicant) {
        self.feeds.attach(engine, clients, connection, applicant);
    }

    #[inline]
    pub fn read_log(&mut self, shard: &mut Shard) {
        self.feeds.read_log(shard);
    }

    #[inline]
    pub fn has_backups(&self) -> bool {
        self.feeds.all().iter().any(|feed| feed.greeting.is_backup())
    }

    /// Lets backups have the log up to `safe`.
    pub fn feed_backups(&mut self, shard: &Shard, safe: u64) {
        self.feeds.release(safe, shard.config());
    }

    /// One of its sockets can be read or written. It also runs inside a long script, so it must not look at keys.
    pub fn socket_ready(&mut self, shard: &mut Shard, disk: &Disk, key: usize, has_hung_up: bool) {
        match self.follower.as_mut().filter(|follower| follower.is_at(key)) {
            Some(follower) => follower.upstream_mut().into_iter().for_each(|upstream| upstream.wake(has_hung_up)),
            None if self.feeds.serve(key, has_hung_up, shard.config()) => self.review_waits(shard, disk),
            None => {}
        }
    }

    /// When [`Replication::run_timers`] has something to do.
    #[inline]
    pub fn next_due(&self, now: Instant) -> Option<Instant> {
        let link = self.follower.as_ref().and_then(|follower| match follower.link() {
            Link::Resting(until) => Some(*until),
            Link::Up(upstream) => upstream.wants_turn().then_some(now),
            Link::Handshake(_) => None,
        });
        link.into_iter().chain(self.waits.next_due()).min()
    }

    /// Also applies what the primary has sent.
    #[inline]
    pub fn run_timers(&mut self, engine: &mut Engine, disk: &Disk, now: Instant) {
        match self.follower.as_ref().map(Follower::link) {
            Some(Link::Resting(until)) if *until <= now => self.connect(&mut engine.shard),
            Some(Link::Up(upstream)) if upstream.wants_turn() => self.apply_upstream(engine),
            _ => {}
        }
        self.waits.time_out(&mut engine.shard, Copies { feeds: self.feeds.all(), disk }, now);
    }

    /// The end of a pass. It also runs inside a long script, so it must not look at keys.
    #[inline]
    pub fn before_replies(&mut self, shard: &mut Shard, disk: &mut Disk) {
        if self.follower.is_some() {
            self.acknowledge(shard, disk);
        }
        self.waits.ask_for_acknowledgements(shard, self.feeds.all());
    }

    fn acknowledge(&mut self, shard: &mut Shard, disk: &mut Disk) {
        // Under `appendfsync always`, the disk has a say in what is safe.
        disk.read_log(shard);
        let (log, is_member, synced) = (shard.log(), shard.is_grouped(), disk.synced_offset(shard));
        let offset = log.offset().min(if is_member { log.safe() } else { log.released() });
        self.member.iter().for_each(|member| member.lock().reached(log.position()));
        self.with_upstream(shard, |upstream| {
            upstream.acknowledge(offset, synced, is_member).map_err(|error| error.to_string())
        });
    }

    /// An error ends the link.
    fn with_upstream(&mut self, shard: &mut Shard, work: impl FnOnce(&mut Upstream) -> Result<(), String>) {
        if let Some(follower) = &mut self.follower
            && let Some(Err(reason)) = follower.upstream_mut().map(work)
        {
            follower.lose(shard, &reason);
        }
    }

    pub fn tick(&mut self, engine: &mut Engine, disk: &Disk) {
        let (timeout, shard) = (engine.config().repl_timeout, &mut engine.shard);
        self.feeds.tick(shard);
        self.dumps.tick();
        self.with_upstream(shard, |it| {
            it.tick(timeout).then_some(()).ok_or_else(|| "it was silent for longer than repl-timeout".into())
        });
        self.advance_switch(engine, disk);
        self.review_quorum(&mut engine.shard);
    }

    pub fn review_quorum(&self, shard: &mut Shard) {
        self.feeds.review_quorum(shard);
    }

    /// A replica or the disk has more of the log.
    pub fn review_waits(&mut self, shard: &mut Shard, disk: &Disk) {
        self.waits.review(shard, Copies { feeds: self.feeds.all(), disk });
    }

    pub fn end_wait(&mut self, shard: &mut Shard, disk: &Disk, ticket: Ticket, ending: Ending) {
        self.waits.cancel(shard, Copies { feeds: self.feeds.all(), disk }, ticket, ending);
    }

    /// CLIENT KILL.
    pub fn kill_link(&mut self, shard: &mut Shard, id: ConnectionId) {
        const REASON: &str = "a client killed it";
        self.feeds.close(REASON, |feed| feed.session.connection == id);
        self.with_upstream(
            shard,
            |upstream| if upstream.session.connection == id { Err(REASON.into()) } else { Ok(()) },
        );
    }

    pub fn let_replicas_catch_up(&mut self, shard: &mut Shard) {
        self.feeds.let_catch_up(shard);
    }
}
