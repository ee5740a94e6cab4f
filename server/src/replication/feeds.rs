//! A server's replicas: taking them on, keeping them fed, and letting them go.

use std::collections::HashMap;
use std::io;
use std::net::Shutdown;
use std::time::Duration;

use kiloslot_data::config::Config;
use kiloslot_data::error::Error;
use kiloslot_engine::backup::Start;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::ids::ConnectionId;
use kiloslot_engine::shard::{History, Log, LogId, Obstacle, Reader, Shard};
use kiloslot_host::thread;
use kiloslot_host::time::Instant;
use kiloslot_tls::Channel;
use tracing::{info, warn};

use super::backlog::Backlog;
use super::feed::{Feed, Greeting, Stage, TICKS_PER_SECOND};
use super::reserve::{Cause, Reserve};
use super::transfer::{Framing, Transfer};
use crate::mailbox::Sender;
use crate::member::SharedMember;
use crate::net::{Clients, Detached};

const TOO_FEW_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");

/// While a backup is attached, an idle log is given the time this often, which tells it that nothing has happened.
const TICKS_PER_MARK: u64 = 2;
pub struct Feeds {
    /// There is none until a link needs it. Writes go unrecorded until then, so no offset names a state of the data.
    backlog: Option<Backlog>,
    feeds: Vec<Feed>,
    /// The clients that have begun to introduce themselves as replicas.
    applicants: HashMap<ConnectionId, Applicant>,
    /// It is told what the replicas of the group hold.
    member: Option<SharedMember>,
    counts: FeedCounts,
    ticks_since_ping: u64,
    /// Backups may have the log up to here.
    safe: u64,
    reserve: Reserve,
    /// The backlog was begun for the reserve, and no link has used it.
    is_backlog_on_loan: bool,
    ticks_since_mark: u64,
    ticks_without_feeds: u64,
    /// Names each socket, so that news of one that is gone is never taken for its successor's. These keys are even.
    last_key: usize,
    sender: Sender<SnapshotSent>,
}

#[derive(Default)]
pub struct Applicant {
    pub greeting: Greeting,
    /// Once it has asked for the log: the offset that it goes on from, or why it gets a full sync.
    start: Option<Result<u64, String>>,
}

#[derive(Clone, Copy, Default)]
pub struct FeedCounts {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub output_bytes: u64,
}

/// A full sync's thread gives its channel back, with the snapshot's length.
pub struct SnapshotSent {
    key: usize,
    stream: Channel,
    outcome: io::Result<u64>,
}

/// The backlog.
impl Feeds {
    pub fn new(sender: Sender<SnapshotSent>) -> Self {
        let (feeds, applicants, counts) = Default::default();
        Self {
            backlog: None,
            feeds,
            applicants,
            member: None,
            counts,
            safe: 0,
            reserve: Reserve::default(),
            is_backlog_on_loan: false,
            ticks_since_mark: 0,
            ticks_since_ping: 0,
            ticks_without_feeds: 0,
            last_key: 0,
            sender,
        }
    }

    pub fn report_to(&mut self, member: SharedMember) {
        self.member = Some(member);
    }

    pub fn all(&self) -> &[Feed] {
        &self.feeds
    }

    /// All but the backups' links.
    pub fn replicas(&self) -> impl Iterator<Item = &Feed> {
        self.feeds.iter().filter(|feed| !feed.greeting.is_backup())
    }

    #[inline]
    pub fn backlog(&self) -> Option<&Backlog> {
        self.backlog.as_ref()
    }

    pub fn counts(&self) -> FeedCounts {
        self.counts
    }

    pub fn reset_counts(&mut self) {
        self.counts = FeedCounts::default();
    }

    /// Begins an empty backlog at the log's end, or stops keeping one. The log has been read.
    pub fn restart_backlog(&mut self, log: &mut Log, is_kept: bool) {
        self.backlog = is_kept.then(|| Backlog::new(log.offset()));
        (self.reserve, self.is_backlog_on_loan) = Default::default();
        log.set_reader(Reader::Replicas, is_kept);
    }

    /// [`Feeds::restart_backlog`] under a new id, since writes have gone unrecorded or are about to.
    pub fn begin_history(&mut self, log: &mut Log, is_kept: bool) {
        *log.history_mut() = History::new(LogId::random());
        self.restart_backlog(log, is_kept);
    }

    /// This server has become its group's primary. Its predecessor's backups will come to it, and lack what it had last.
    pub fn expect_backups(&mut self) {
        self.safe = 0;
        self.backlog.iter().for_each(|backlog| self.reserve.keep(backlog.start(), Cause::Promotion));
    }

    /// The last place in the log at which the group owned no slot. While it owns none, that is the end.
    pub fn debut(&mut self, shard: &mut Shard) -> Option<&Start> {
        if shard.share()?.owned.is_empty() {
            self.read_log(shard);
            if self.backlog.is_none() {
                self.begin_history(shard.log_mut(), true);
                shard.log_mut().mark_position();
                self.is_backlog_on_loan = true;
            }
            self.reserve.keep_debut(Start::of(shard)?);
        }
        self.reserve.debut()
    }

    pub fn release(&mut self, safe: u64, config: &Config) {
        if std::mem::replace(&mut self.safe, safe) != safe {
            self.pump(config);
        }
    }

    /// Sends what is new in the log. It also runs inside a long script, so it must not look at keys.
    #[inline]
    pub fn read_log(&mut self, shard: &mut Shard) {
        let bytes = shard.log_mut().read_for_replicas();
        if let Some(backlog) = self.backlog.as_mut().filter(|_| !bytes.is_empty()) {
            // One big value is no sign of a slow replica.
            let level = self.feeds.iter_mut().filter(|feed| feed.sent == backlog.end());
            level.for_each(|feed| feed.allowance = feed.allowance.max(bytes.len() as u64));
            backlog.append(bytes);
            self.pump(shard.config());
        }
    }
}

/// Taking replicas on.
impl Feeds {
    pub fn applicant(&mut self, id: ConnectionId) -> &mut Applicant {
        self.applicants.entry(id).or_default()
    }

    /// Its connection has left the loop.
    pub fn take_applicant(&mut self, id: ConnectionId) -> Option<Applicant> {
        self.applicants.remove(&id)
    }

    /// Decides how an applicant starts, and returns whether it goes on from its copy. `wanted` is a log's id and the
    /// number, from 1, of the first byte that it lacks.
    pub fn plan(&mut self, shard: &mut Shard, id: ConnectionId, wanted: Option<(&[u8], i64)>) -> bool {
        let wanted = wanted.filter(|(log, _)| *log != b"?" && !self.applicant(id).greeting.snapshot_only);
        let copy = wanted.and_then(|(log, next)| LogId::parse(log).zip(u64::try_from(next).ok()?.checked_sub(1)));
        let start = match copy {
            Some((log, offset)) => self.bar_to_resuming(shard, log, offset).map_or(Ok(offset), Err),
            None => Err("it has no copy to go on from".into()),
        };
        self.counts.partial_syncs += u64::from(start.is_ok());
        self.counts.full_syncs += u64::from(start.is_err());
        self.counts.refused_partial_syncs += u64::from(start.is_err() && wanted.is_some());
        self.applicant(id).start.insert(start).is_ok()
    }

    /// Why a copy at `offset` of the log `id` cannot go on from the backlog, if it cannot.
    pub fn bar_to_resuming(&mut self, shard: &mut Shard, id: LogId, offset: u64) -> Option<String> {
        self.read_log(shard);
        let Some(backlog) = &self.backlog else { return Some("there is no backlog".into()) };
        shard.log().history().mismatch(id, offset).or_else(|| match offset {
            _ if offset > backlog.end() => Some(format!("it is {} bytes ahead of us", offset - backlog.end())),
            _ if offset < backlog.start() => {
                Some(format!("it is {} bytes behind, more than repl-backlog-size keeps", backlog.end() - offset))
            }
            _ => None,
        })
    }

    pub fn attach(
        &mut self,
        engine: &mut Engine,
        clients: &Clients,
        connection: Detached,
        Applicant { greeting, start }: Applicant,
    ) {
        let (Detached { stream, unsent, session }, shard) = (connection, &mut engine.shard);
        self.read_log(shard);
        if let Some(member) = greeting.member {
            self.close("it has connected again", |feed| feed.greeting.member == Some(member));
        }
        let Some(start) = start.filter(|_| unsent.is_empty()) else { return };
        if self.backlog.is_none() && !greeting.snapshot_only {
            self.begin_history(shard.log_mut(), true);
            shard.log_mut().mark_position();
        }
        self.last_key += 2;
        self.is_backlog_on_loan &= greeting.snapshot_only;
        let end = shard.log().offset();
        let mut feed = Feed::new(self.last_key, stream, session, greeting, *start.as_ref().unwrap_or(&end));
        match start {
            Ok(offset) => {
                info!("the replica {} goes on from offset {offset}, {} bytes behind", feed.name(), end - offset);
                feed.allowance = end - offset;
                self.feeds.push(feed);
                self.open(self.last_key, Stage::Online, shard.config(), clients);
            }
            Err(reason) => {
                info!("the replica {} gets a full sync: {reason}", feed.name());
                let started = send_snapshot(engine, &mut feed, self.sender.clone());
                self.feeds.push(feed);
                started.unwrap_or_else(|error| self.close_one(self.last_key, &error.to_string()));
            }
        }
    }

    pub fn take_back(
        &mut self,
        SnapshotSent { key, stream, outcome }: SnapshotSent,
        config: &Config,
        clients: &Clients,
    ) {
        self.counts.output_bytes += outcome.as_ref().unwrap_or(&0);
        let Some(feed) = self.feeds.iter_mut().find(|feed| feed.key == key) else { return };
        feed.stream = stream;
        match outcome {
            Err(error) => self.close_one(key, &error.to_string()),
            Ok(_) if feed.greeting.snapshot_only => self.close_one(key, "it has its snapshot"),
            Ok(_) if feed.greeting.knows_marks => self.open(key, Stage::AwaitingAck, config, clients),
            Ok(_) => self.open(key, Stage::Online, config, clients),
        }
    }

    /// Puts a feed's socket in the loop.
    fn open(&mut self, key: usize, stage: Stage, config: &Config, clients: &Clients) {
        let Some(feed) = self.feeds.iter_mut().find(|feed| feed.key == key) else { return };
        feed.stage = stage;
        match clients.watch_socket(&feed.stream, key) {
            Err(error) => self.close_one(key, &error.to_string()),
            Ok(()) => drop(self.serve(key, false, config)),
        }
    }
}

fn send_snapshot(engine: &mut Engine, feed: &mut Feed, sender: Sender<SnapshotSent>) -> io::Result<()> {
    let (mut capture, config) = (engine.capture(), engine.config().clone());
    if feed.greeting.without_keys {
        engine.shard.data().freer().other(std::mem::take(&mut capture.snapshot.keyspace));
    }
    capture.snapshot.functions.retain(|_| !feed.greeting.without_functions);
    let answer = format!("+FULLRESYNC {} {}\r\n", engine.shard.log().history().id, feed.sent);
    let (preamble, framing) = match feed.greeting {
        Greeting { hold: Some(hold), .. } => {
            (super::backups::open(&mut engine.shard, &mut feed.stream, hold)?, Framing::Chunks)
        }
        Greeting { is_mute, knows_marks, .. } => (
            if is_mute { Vec::new() } else { answer.into() },
            if knows_marks { Framing::Mark } else { Framing::Length(config.dir.clone()) },
        ),
    };
    let transfer = Transfer { preamble, capture, framing, timeout: Duration::from_secs(config.repl_timeout) };
    // A link that is faster than the writes ever catches up, and over such a link fewer bytes are written during
    // the transfer than the snapshot has. So this much more room lets every sync finish that can.
    (feed.stage, feed.allowance) = (Stage::Snapshot, kiloslot_data::allocator::used_bytes() as u64);
    // The thread takes the channel along, since TLS cannot be shared. What stays behind serves only to cut it off.
    let (key, name, socket) = (feed.key, feed.name(), feed.stream.socket().try_clone()?);
    let mut stream = std::mem::replace(&mut feed.stream, Channel::Plain(socket));
    thread::spawn("full-sync", move || {
        let (started, sent) = (Instant::now(), transfer.send(&mut stream));
        let sent = stream.socket().set_nonblocking(true).and(sent);
        let outcome = sent.inspect(|length| info!("sent {length} bytes to {name} in {:.2?}", started.elapsed()));
        sender.send(SnapshotSent { key, stream, outcome });
    })
}

/// Keeping them fed, and letting them go.
impl Feeds {
    /// A feed's socket has had an event. Returns whether its replica has acknowledged more.
    pub fn serve(&mut self, key: usize, has_hung_up: bool, config: &Config) -> bool {
        let Some(feed) = self.feeds.iter_mut().find(|feed| feed.key == key) else { return false };
        let before = (feed.acknowledged, feed.synced);
        let (read, is_news) = (feed.read(has_hung_up), (feed.acknowledged, feed.synced) != before);
        if let Some((member, ((epoch, run), offset))) =
            self.member.as_ref().zip(feed.greeting.member.zip(feed.acknowledged))
        {
            member.lock().acknowledged(epoch, run, offset);
        }
        match read {
            Ok(()) => self.pump(config),
            Err(error) => self.close_one(key, &error.to_string()),
        }
        is_news
    }

    fn pump(&mut self, config: &Config) {
        let Self { backlog: Some(backlog), feeds, counts, safe, reserve, .. } = self else { return };
        let size = config.repl_backlog_size as u64;
        // As in Redis, a replica may always be as far behind as the backlog reaches anyway.
        let limit = Some(config.client_output_buffer_limit.replica.hard_bytes).filter(|&limit| limit > 0);
        let (mut needed, mut failures) = (backlog.end().saturating_sub(size), Vec::new());
        for feed in feeds.iter_mut().filter(|feed| !feed.greeting.snapshot_only) {
            match feed.pump(backlog, *safe) {
                Ok(count) => counts.output_bytes += count,
                Err(error) => failures.push((feed.key, error.to_string())),
            }
            if limit.is_some_and(|limit| feed.is_above(limit.max(size), backlog)) {
                failures.push((feed.key, "it is further behind than client-output-buffer-limit allows".into()));
            }
            needed = needed.min(feed.sent);
        }
        backlog.trim(reserve.extend(needed));
        failures.into_iter().for_each(|(key, reason)| self.close_one(key, &reason));
    }

    fn close_one(&mut self, key: usize, reason: &str) {
        self.close(reason, |feed| feed.key == key);
    }

    pub fn close(&mut self, reason: &str, chosen: impl Fn(&Feed) -> bool) {
        for feed in Vec::from_iter(self.feeds.extract_if(.., |feed| chosen(feed))) {
            info!("the link to the replica {} is closed: {reason}", feed.name());
            // This also stops a thread that is still sending the snapshot.
            let _ = feed.stream.socket().shutdown(Shutdown::Both);
            if let Some(backlog) =
                self.backlog.as_ref().filter(|_| feed.greeting.is_backup() && feed.stage == Stage::Online)
            {
                // It may not have read or stored all that it was sent.
                self.reserve.keep(backlog.start(), Cause::LostLink);
            }
            if let Some((member, (epoch, run))) = self.member.as_ref().zip(feed.greeting.member) {
                member.lock().unlinked(epoch, run);
            }
        }
    }

    pub fn tick(&mut self, shard: &mut Shard) {
        let (config, gates) = (shard.config().clone(), shard.gates());
        let Self { backlog: Some(backlog), feeds, .. } = self else { return };
        let limit = config.client_output_buffer_limit.replica;
        let fed = feeds.iter_mut().filter(|feed| !feed.greeting.snapshot_only);
        let failures = fed.filter_map(|feed| Some((feed.key, feed.tick(limit, config.repl_timeout, backlog)?)));
        Vec::from_iter(failures).into_iter().for_each(|(key, reason)| self.close_one(key, reason));
        self.pump(&config);

        // A paused log must stand still, so that a replica can reach its very end.
        let may_ping = !gates.replica && !gates.suspended && gates.pause.is_none();
        self.ticks_since_ping += 1;
        self.ticks_since_mark += 1;
        self.reserve.tick();
        let is_backed_up = self.feeds.iter().any(|feed| feed.greeting.is_backup() && !feed.greeting.snapshot_only);
        let may_mark = is_backed_up && may_ping && !shard.log().is_stalled();
        self.ticks_without_feeds = if self.feeds.is_empty() && may_ping { self.ticks_without_feeds + 1 } else { 0 };
        let is_unused =
            config.repl_backlog_ttl > 0 && self.ticks_without_feeds > config.repl_backlog_ttl * TICKS_PER_SECOND;
        if self.feeds.is_empty() {
            self.ticks_since_ping = 0;
        } else if may_ping && self.ticks_since_ping >= config.repl_ping_replica_period * TICKS_PER_SECOND {
            self.ticks_since_ping = 0;
            shard.log_mut().append_command(&[b"PING"]);
        }
        if may_mark && self.ticks_since_mark >= TICKS_PER_MARK {
            self.ticks_since_mark = 0;
            shard.mark_time(false);
        }
        if (is_unused && !shard.is_grouped()) || (self.is_backlog_on_loan && self.reserve.is_empty() && may_ping) {
            info!("the backlog is freed: no replica has used it for long");
            self.read_log(shard);
            self.begin_history(shard.log_mut(), false);
            shard.log_mut().mark_position();
        }
    }

    /// The replicas that count for `min-replicas-to-write`, if that is on.
    pub fn good_count(&self, config: &Config) -> Option<usize> {
        let lag = Some(config.min_replicas_max_lag).filter(|&lag| lag > 0 && config.min_replicas_to_write > 0)?;
        let is_good = |feed: &&Feed| feed.stage == Stage::Online && feed.silent_ticks / TICKS_PER_SECOND <= lag;
        Some(self.replicas().filter(is_good).count())
    }

    pub fn review_quorum(&self, shard: &mut Shard) {
        let has_too_few =
            self.good_count(shard.config()).is_some_and(|count| count < shard.config().min_replicas_to_write);
        shard.set_obstacle(Obstacle::TooFewReplicas, has_too_few.then_some(TOO_FEW_REPLICAS));
    }

    /// Before the process ends: gives the replicas that are online up to `shutdown-timeout` to get the whole log.
    pub fn let_catch_up(&mut self, shard: &mut Shard) {
        let (end, started) = (shard.log().offset(), Instant::now());
        let lagging = |feeds: &[Feed]| {
            let is_lagging = |feed: &&Feed| feed.stage == Stage::Online && !feed.greeting.is_mute && !feed.has(end);
            Vec::from_iter(feeds.iter().filter(is_lagging).map(|feed| feed.key))
        };
        if !lagging(&self.feeds).is_empty() && !shard.gates().replica && !shard.is_grouped() {
            shard.log_mut().append_command(&[b"REPLCONF", b"GETACK", b"*"]);
        }
        self.read_log(shard);
        while let keys @ [_, ..] = &lagging(&self.feeds)[..] {
            if started.elapsed().as_secs() >= shard.config().shutdown_timeout {
                return warn!("{} replicas have not caught up within shutdown-timeout", keys.len());
            }
            keys.iter().for_each(|&key| _ = self.serve(key, false, shard.config()));
            thread::sleep(Duration::from_millis(1));
        }
    }
}
