//! Being a replica: connecting to the primary again and again, and taking in what a handshake brings.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Context;
use kiloslot_host::thread;
use kiloslot_host::time::Instant;
use kiloslot_proto::topology::RunId;
use tracing::{info, warn};

use super::handshake::{self, Linked, Plan, Progress, Start};
use super::upstream::Upstream;
use crate::engine::{Engine, Kind, Session};
use crate::rdb::Aux;

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A primary that does not hear from an in-sync replica holds its replies.
const LONGEST_PAUSE_IN_GROUP: Duration = Duration::from_millis(200);
/// A snapshot that could not be loaded is likely to fail again, and costs the primary much to make.
const PAUSE_AFTER_LOAD: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq)]
pub struct Target {
    pub host: String,
    pub port: u16,
    /// In a group: the epoch, and the run that leads it. No other process at the address will do.
    pub leader: Option<(u64, RunId)>,
}

impl Target {
    pub(super) fn stock(host: String, port: u16) -> Self {
        Self { host, port, leader: None }
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host.escape_debug(), self.port)
    }
}

pub(super) struct Following {
    pub target: Target,
    /// Names the present attempt, from its handshake to the end of its link.
    pub key: usize,
    pub link: Link,
    /// `None` until there has been a link.
    pub down_since: Option<Instant>,
    pause: Duration,
    last_failure: String,
}

pub(super) enum Link {
    Resting,
    Handshake(Arc<Progress>),
    /// Empty while its commands are being applied.
    Up(Option<Box<Upstream>>),
}

impl Following {
    pub fn upstream(&self) -> Option<&Upstream> {
        if let Link::Up(upstream) = &self.link { upstream.as_deref() } else { None }
    }
}

impl Engine {
    /// Makes this server a replica. It keeps its data until the primary's has arrived whole.
    pub fn follow(&mut self, target: Target) {
        self.stand_down();
        info!("following the primary at {target}");
        let (key, link, last_failure) = (self.replication.new_key(), Link::Resting, String::new());
        self.replication.following =
            Some(Following { target, key, link, down_since: None, pause: FIRST_PAUSE, last_failure });
        self.connect_upstream(key);
    }

    /// Makes this server a replica of nobody.
    pub fn stand_down(&mut self) {
        self.stop_following();
        self.hand_out_log();
        self.end_waits();
        self.close_feeds("this server is no longer the primary", |feed| feed.greeting.member.is_some());
        self.change_gates(|gates| (gates.replica, gates.primary_lost) = (true, true));
        self.refresh_listeners();
    }

    pub(super) fn stop_following(&mut self) {
        if let Some(Following { link: Link::Handshake(progress), .. }) = self.replication.following.take() {
            progress.cancel();
        }
    }

    fn attempt(&mut self, key: usize) -> Option<&mut Following> {
        self.replication.following.as_mut().filter(|following| following.key == key)
    }

    fn connect_upstream(&mut self, key: usize) {
        let Some(target) = self.attempt(key).map(|following| following.target.clone()) else { return };
        let (plan, progress, handle) = (self.plan(target), Arc::<Progress>::default(), self.handle.clone());
        self.attempt(key).into_iter().for_each(|following| following.link = Link::Handshake(progress.clone()));
        let started = thread::spawn("handshake", move || {
            let outcome = handshake::run(&plan, &progress);
            handle.run(move |engine| engine.finish_handshake(key, &progress, outcome));
        });
        if let Err(error) = started {
            self.lose_upstream(&format!("cannot start a thread: {error}"));
        }
    }

    fn plan(&self, target: Target) -> Plan {
        let config = self.config();
        let is_tls = if self.is_grouped() { config.tls_cluster } else { config.tls_replication };
        let ports = [config.replica_announce_port, if is_tls { config.tls_port } else { 0 }];
        let port = ports.into_iter().find(|&port| port != 0).unwrap_or(self.port());
        let mut options = vec!["listening-port".into(), port.to_string()];
        options.extend(config.replica_announce_ip.iter().flat_map(|host| ["ip-address".into(), host.clone()]));
        let secret = self.topology.borrow().as_ref().map(|topology| topology.secret.to_hex());
        let identify = |((epoch, leader), secret): ((u64, RunId), String)| {
            [secret, epoch.to_string(), leader.to_hex(), self.run.to_hex(), port.to_string()]
        };
        let login = config.masterauth.iter().flat_map(|password| config.masteruser.iter().chain([password]));
        Plan {
            membership: target.leader.zip(secret).map(identify),
            host: target.host,
            port: target.port,
            tls: self.clients.listeners.tls.clone().filter(|_| is_tls),
            login: login.cloned().collect(),
            options,
            resume: self.replication.backlog.as_ref().map(|_| (self.replication.history.id, self.log.offset())),
            swaps_roles: self.replication.switch.is_some(),
            timeout: Duration::from_secs(config.repl_timeout),
            load: self.load_options(),
        }
    }

    fn finish_handshake(&mut self, key: usize, progress: &Progress, outcome: anyhow::Result<Linked>) {
        let Some(following) = self.attempt(key) else { return self.db.freer.other(outcome) };
        if matches!(progress.stage(), handshake::Stage::Loading { .. }) {
            following.pause = PAUSE_AFTER_LOAD;
        }
        self.replication.counters.input_bytes += progress.bytes_read.load(Ordering::Relaxed);
        let outcome = outcome.and_then(|linked| self.link_up(key, linked));
        if let Err(error) = &outcome {
            self.lose_upstream(&format!("{error:#}"));
        }
        self.finish_switch(outcome.is_ok());
    }

    fn link_up(&mut self, key: usize, Linked { start, stream, early_bytes }: Linked) -> anyhow::Result<()> {
        match start {
            Start::Partial { id, offset } => {
                anyhow::ensure!(offset == self.log.offset(), "the log here has changed during the handshake");
                info!("going on from offset {offset} of the primary's log");
                if let Some(id) = id.filter(|&id| id != self.replication.history.id) {
                    self.replication.history.branch(id, offset);
                    self.close_feeds("the log has a new id", |_| true);
                    self.note_position();
                }
            }
            Start::Full { id, offset, mut snapshot } => {
                snapshot.aux.push("repl-id", id.to_string());
                snapshot.aux.push("repl-offset", offset.to_string());
                crate::cluster::files::before_full_sync(self, super::position_in(&snapshot.aux))?;
                let mut before = Aux::default();
                self.describe_position(&mut before);
                self.adopt_position(&snapshot.aux);
                let installed = self.install(*snapshot).inspect_err(|_| self.adopt_position(&before));
                installed.context("its snapshot cannot be used")?;
                self.replication.has_diverged = false;
                crate::engine::hooks::disk_changed(self);
                info!("loaded the primary's snapshot, and going on from offset {offset}");
            }
        }
        stream.socket().set_nonblocking(true)?;
        let session = Session {
            addr: stream.socket().peer_addr()?.to_string().into(),
            local_addr: stream.socket().local_addr()?.to_string().into(),
            opened_at: self.clock.unix_ms(),
            active_at: self.clock.unix_ms(),
            ..Session::new(Kind::Log, self.clients.outgoing_id())
        };
        let upstream = Upstream::new(stream, session, &early_bytes, self.log.selected());
        self.clients.watch_socket(&upstream.stream, key)?;
        if let Some(following) = self.attempt(key) {
            (following.link, following.pause) = (Link::Up(Some(upstream.into())), FIRST_PAUSE);
            following.last_failure.clear();
        }
        self.change_gates(|gates| gates.primary_lost = false);
        self.wake_upstream(key, false);
        Ok(())
    }

    /// Ends the link or the attempt at one, and tries again after a pause.
    pub(super) fn lose_upstream(&mut self, reason: &str) {
        let longest = if self.is_grouped() { LONGEST_PAUSE_IN_GROUP } else { LONGEST_PAUSE };
        let key = self.replication.new_key();
        let Some(following) = &mut self.replication.following else { return };
        if matches!(std::mem::replace(&mut following.link, Link::Resting), Link::Up(_)) {
            following.down_since = Some(Instant::now());
        }
        if std::mem::replace(&mut following.last_failure, reason.into()) != reason {
            warn!("no link to the primary at {}: {reason}", following.target);
        }
        let pause = if self.replication.has_diverged { PAUSE_AFTER_LOAD } else { following.pause };
        (following.key, following.pause) = (key, (pause * 2).min(longest));
        self.change_gates(|gates| gates.primary_lost = true);
        self.after(pause, move |engine| engine.connect_upstream(key));
    }
}
