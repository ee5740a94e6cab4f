//! A server's replicas: taking them on, keeping them fed, and letting them go.

use std::io;
use std::net::Shutdown;
use std::time::Duration;

use kiloslot_host::thread;
use kiloslot_host::time::Instant;
use kiloslot_tls::Channel;
use tracing::{info, warn};

use super::TICKS_PER_SECOND;
use super::feed::{Feed, Greeting, Stage};
use super::history::LogId;
use super::transfer::Transfer;
use crate::engine::{Engine, Obstacle};
use crate::error::Error;
use crate::failover;
use crate::net::Detached;

const TOO_FEW_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");

impl Engine {
    /// Why a copy at `offset` of the log `id` cannot go on from the backlog, if it cannot.
    pub(super) fn bar_to_resuming(&mut self, id: LogId, offset: u64) -> Option<String> {
        self.hand_out_log();
        let Some(backlog) = &self.replication.backlog else { return Some("there is no backlog".into()) };
        self.replication.history.mismatch(id, offset).or_else(|| match offset {
            _ if offset > backlog.end() => Some(format!("it is {} bytes ahead of us", offset - backlog.end())),
            _ if offset < backlog.start() => {
                Some(format!("it is {} bytes behind, more than repl-backlog-size keeps", backlog.end() - offset))
            }
            _ => None,
        })
    }

    pub(super) fn resume_feed(&mut self, connection: Detached, greeting: Greeting, offset: u64) {
        let Some(mut feed) = self.new_feed(connection, greeting, offset) else { return };
        info!("the replica {} goes on from offset {offset}, {} bytes behind", feed.name(), self.log.offset() - offset);
        feed.allowance = self.log.offset() - offset;
        let key = self.replication.feeds.push_mut(feed).key;
        self.open_feed(key, Ok(Stage::Online));
    }

    pub(super) fn start_full_sync(&mut self, connection: Detached, greeting: Greeting, reason: &str) {
        if !greeting.snapshot_only {
            self.keep_backlog();
        }
        self.hand_out_log();
        let Some(mut feed) = self.new_feed(connection, greeting, self.log.offset()) else { return };
        info!("the replica {} gets a full sync: {reason}", feed.name());
        let mut capture = self.capture();
        if feed.greeting.without_keys {
            self.db.freer.other(std::mem::take(&mut capture.snapshot.keyspace));
        }
        capture.snapshot.functions.retain(|_| !feed.greeting.without_functions);
        let answer = format!("+FULLRESYNC {} {}\r\n", self.replication.history.id, feed.sent);
        let transfer = Transfer {
            preamble: if feed.greeting.is_mute { String::new() } else { answer },
            capture,
            spool: (!feed.greeting.knows_marks).then(|| self.config().dir.clone()),
            timeout: Duration::from_secs(self.config().repl_timeout),
        };
        // A link that is faster than the writes ever catches up, and over such a link fewer bytes are written during
        // the transfer than the snapshot has. So this much more room lets every sync finish that can.
        (feed.stage, feed.allowance) = (Stage::Snapshot, crate::allocator::used_bytes() as u64);
        let next = if feed.greeting.knows_marks { Stage::AwaitingAck } else { Stage::Online };
        let (key, name, handle) = (feed.key, feed.name(), self.handle.clone());
        // The thread takes the channel along, since TLS cannot be shared. What stays behind serves only to cut it off.
        let started = feed.stream.socket().try_clone().and_then(|socket| {
            let mut stream = std::mem::replace(&mut feed.stream, Channel::Plain(socket));
            thread::spawn("full-sync", move || {
                let (started, sent) = (Instant::now(), transfer.send(&mut stream));
                let sent = stream.socket().set_nonblocking(true).and(sent);
                let sent = sent.inspect(|length| info!("sent {length} bytes to {name} in {:.2?}", started.elapsed()));
                handle.run(move |engine| {
                    engine.replication.counters.output_bytes += sent.as_ref().unwrap_or(&0);
                    if let Some(feed) = engine.replication.feeds.iter_mut().find(|feed| feed.key == key) {
                        feed.stream = stream;
                    }
                    engine.open_feed(key, sent.map(|_| next));
                });
            })
        });
        self.replication.feeds.push(feed);
        if let Err(error) = started {
            self.open_feed(key, Err(error));
        }
    }

    fn new_feed(&mut self, connection: Detached, greeting: Greeting, offset: u64) -> Option<Feed> {
        let Detached { stream, unsent, session, .. } = connection;
        if let Some(member) = greeting.member {
            self.close_feeds("it has connected again", |feed| feed.greeting.member == Some(member));
        }
        let key = self.replication.new_key();
        unsent.is_empty().then(|| Feed::new(key, stream, session, greeting, offset))
    }

    /// Puts a feed's socket in the loop.
    fn open_feed(&mut self, key: usize, stage: io::Result<Stage>) {
        let Some(feed) = self.replication.feeds.iter_mut().find(|feed| feed.key == key) else { return };
        let opened = stage.and_then(|stage| {
            feed.stage = stage;
            self.clients.watch_socket(&feed.stream, key)
        });
        match opened {
            Err(error) => self.close_feed(key, &error.to_string()),
            Ok(()) if feed.greeting.snapshot_only => self.close_feed(key, "it has its snapshot"),
            Ok(()) => self.serve_feed(key, false),
        }
    }

    pub(super) fn serve_feed(&mut self, key: usize, has_hung_up: bool) {
        let Some(feed) = self.replication.feeds.iter_mut().find(|feed| feed.key == key) else { return };
        let before = feed.acknowledged;
        let read = feed.read(has_hung_up);
        let (member, acknowledged) = (feed.greeting.member, feed.acknowledged);
        if let Some(((epoch, run), offset)) = member.zip(acknowledged) {
            failover::acknowledged(self, epoch, run, offset);
        }
        if let Err(error) = read {
            return self.close_feed(key, &error.to_string());
        }
        self.pump_feeds();
        if acknowledged != before {
            self.answer_waits();
        }
    }

    pub(super) fn pump_feeds(&mut self) {
        let super::Replication { backlog: Some(backlog), feeds, counters, .. } = &mut self.replication else { return };
        let size = self.db.config.repl_backlog_size as u64;
        // As in Redis, a replica may always be as far behind as the backlog reaches anyway.
        let limit = Some(self.db.config.client_output_buffer_limit.replica.hard_bytes).filter(|&limit| limit > 0);
        let (mut needed, mut failures) = (backlog.end().saturating_sub(size), Vec::new());
        for feed in feeds.iter_mut().filter(|feed| !feed.greeting.snapshot_only) {
            match feed.pump(backlog) {
                Ok(count) => counters.output_bytes += count,
                Err(error) => failures.push((feed.key, error.to_string())),
            }
            if limit.is_some_and(|limit| feed.is_above(limit.max(size), backlog)) {
                failures.push((feed.key, "it is further behind than client-output-buffer-limit allows".into()));
            }
            needed = needed.min(feed.sent);
        }
        backlog.trim(needed);
        failures.into_iter().for_each(|(key, reason)| self.close_feed(key, &reason));
    }

    fn close_feed(&mut self, key: usize, reason: &str) {
        self.close_feeds(reason, |feed| feed.key == key);
    }

    pub(super) fn close_feeds(&mut self, reason: &str, chosen: impl Fn(&Feed) -> bool) {
        for feed in Vec::from_iter(self.replication.feeds.extract_if(.., |feed| chosen(feed))) {
            info!("the link to the replica {} is closed: {reason}", feed.name());
            // This also stops a thread that is still sending the snapshot.
            let _ = feed.stream.socket().shutdown(Shutdown::Both);
            if let Some((epoch, run)) = feed.greeting.member {
                failover::unlinked(self, epoch, run);
            }
        }
    }

    pub(super) fn tend_feeds(&mut self) {
        let config = self.config().clone();
        let super::Replication { backlog: Some(backlog), feeds, .. } = &mut self.replication else { return };
        let limit = config.client_output_buffer_limit.replica;
        let fed = feeds.iter_mut().filter(|feed| !feed.greeting.snapshot_only);
        let failures = fed.filter_map(|feed| Some((feed.key, feed.tick(limit, config.repl_timeout, backlog)?)));
        Vec::from_iter(failures).into_iter().for_each(|(key, reason)| self.close_feed(key, reason));
        self.pump_feeds();

        // A paused log must stand still, so that a replica can reach its very end.
        let may_ping = !self.gates.replica && !self.gates.suspended && self.gates.pause.is_none();
        let state = &mut self.replication;
        state.ticks_since_ping += 1;
        state.ticks_without_feeds = if state.feeds.is_empty() && may_ping { state.ticks_without_feeds + 1 } else { 0 };
        let is_unused =
            config.repl_backlog_ttl > 0 && state.ticks_without_feeds > config.repl_backlog_ttl * TICKS_PER_SECOND;
        if state.feeds.is_empty() {
            state.ticks_since_ping = 0;
        } else if may_ping && state.ticks_since_ping >= config.repl_ping_replica_period * TICKS_PER_SECOND {
            state.ticks_since_ping = 0;
            self.log.append_command(&[b"PING"]);
        }
        if is_unused && !self.is_grouped() {
            info!("the backlog is freed: there has been no replica for repl-backlog-ttl");
            self.drop_backlog();
        }
    }

    /// The replicas that count for `min-replicas-to-write`, if that is on.
    pub(super) fn good_replicas(&self) -> Option<usize> {
        let lag = Some(self.config().min_replicas_max_lag)
            .filter(|&lag| lag > 0 && self.config().min_replicas_to_write > 0)?;
        let is_good = |feed: &&Feed| feed.stage == Stage::Online && feed.silent_ticks / TICKS_PER_SECOND <= lag;
        Some(self.replication.feeds.iter().filter(is_good).count())
    }

    pub fn review_write_quorum(&mut self) {
        let has_too_few = self.good_replicas().is_some_and(|count| count < self.config().min_replicas_to_write);
        let error = has_too_few.then_some(TOO_FEW_REPLICAS).or_else(|| failover::write_error(self));
        self.set_obstacle(Obstacle::TooFewReplicas, error);
    }

    /// Before the process ends: gives the replicas that are online up to `shutdown-timeout` to get the whole log.
    pub fn let_replicas_catch_up(&mut self) {
        let (end, started) = (self.log.offset(), Instant::now());
        let lagging = |engine: &Engine| {
            let is_lagging = |feed: &&Feed| feed.stage == Stage::Online && !feed.greeting.is_mute && !feed.has(end);
            Vec::from_iter(engine.replication.feeds.iter().filter(is_lagging).map(|feed| feed.key))
        };
        if !lagging(self).is_empty() && !self.gates.replica && !self.is_grouped() {
            self.log.append_command(&[b"REPLCONF", b"GETACK", b"*"]);
        }
        self.hand_out_log();
        while let keys @ [_, ..] = &lagging(self)[..] {
            if started.elapsed().as_secs() >= self.config().shutdown_timeout {
                return warn!("{} replicas have not caught up within shutdown-timeout", keys.len());
            }
            keys.iter().for_each(|&key| self.serve_feed(key, false));
            thread::sleep(Duration::from_millis(1));
        }
    }
}
