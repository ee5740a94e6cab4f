//! Changing a server's role, and with it where the data stands in which log.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::Context;
use kiloslot_data::config::Config;
use kiloslot_data::rdb::Aux;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::session::{Kind, Session};
use kiloslot_engine::shard::{History, LogId, Shard, position_in};
use tracing::{info, warn};

use super::follower::{Follower, Handshaken, Target, Wish};
use super::handshake::{Linked, Stage, Start};
use super::switch::Next;
use super::upstream::{EPOCH_NOTE, Upstream};
use super::wait::Copies;
use super::{Event, Replication};
use crate::disk::Disk;
use crate::net::Clients;

impl Replication {
    /// The files have been read, and end at `position`. A server in a group waits for the topology to give it a role.
    pub fn start(&mut self, shard: &mut Shard, disk: &Disk, position: &Aux) {
        self.adopt_position(shard, position);
        match shard.config().replicaof.clone() {
            _ if shard.is_grouped() => self.stand_down(shard, disk),
            Some((host, port)) => self.follow(shard, disk, Target::stock(host, port)),
            None => self.lead(shard, 0),
        }
    }

    /// Makes this server a primary, of `epoch` if it is in a group.
    ///
    /// The log always takes a new id here, also after a restart: the disk may have lost bytes that replicas hold, and
    /// other bytes must not take their offsets under the same id.
    pub fn lead(&mut self, shard: &mut Shard, epoch: u64) {
        (self.follower, self.leads, self.has_diverged) = (None, Some(epoch), false);
        self.feeds.read_log(shard);
        // Replicas learn the new id by asking again.
        self.feeds.close("this server has become a primary", |_| true);
        shard.change_gates(|gates| (gates.replica, gates.primary_lost) = (false, false));
        let (end, log) = (shard.log().offset(), shard.log_mut());
        match self.feeds.backlog() {
            Some(_) => log.history_mut().branch(LogId::random(), end),
            None => *log.history_mut() = History::new(LogId::random()),
        }
        log.set_epoch(epoch);
        log.forget_selected();
        log.mark_position();
        if epoch > 0 {
            self.feeds.expect_backups();
            log.append_command(&[b"PING", format!("{EPOCH_NOTE}{epoch}").as_bytes()]);
        }
        self.review_quorum(shard);
    }

    /// Makes this server a replica. It keeps its data until the primary's has arrived whole.
    pub fn follow(&mut self, shard: &mut Shard, disk: &Disk, target: Target) {
        self.stand_down(shard, disk);
        info!("following the primary at {target}");
        self.follower = Some(Follower::new(target));
        self.connect(shard);
    }

    /// Makes this server a replica of nobody.
    pub fn stand_down(&mut self, shard: &mut Shard, disk: &Disk) {
        (self.follower, self.leads) = (None, None);
        self.feeds.read_log(shard);
        self.waits.end_all(shard, Copies { feeds: self.feeds.all(), disk });
        self.feeds.close("this server is no longer the primary", |feed| {
            feed.greeting.member.is_some() || feed.greeting.is_backup()
        });
        shard.change_gates(|gates| (gates.replica, gates.primary_lost) = (true, true));
    }

    /// Outside a cluster the role is a setting too, which CONFIG REWRITE keeps.
    pub(super) fn follow_by_command(&mut self, engine: &mut Engine, disk: &Disk, target: Option<Target>) {
        let mut config = Config::clone(engine.config());
        config.replicaof = target.as_ref().map(|target| (target.host.clone(), target.port));
        engine.set_config(Arc::new(config));
        match target {
            Some(target) => self.follow(&mut engine.shard, disk, target),
            None if engine.shard.gates().replica => {
                info!("this server is now a primary");
                self.lead(&mut engine.shard, 0);
            }
            None => {}
        }
    }

    /// Takes up the position of a snapshot that replaces the data.
    fn adopt_position(&mut self, shard: &mut Shard, aux: &Aux) {
        self.feeds.read_log(shard);
        self.feeds.close("the data here was replaced", |_| true);
        let (databases, log) = (shard.config().databases, shard.log_mut());
        let has_history = log.restart_at(aux, databases);
        self.feeds.restart_backlog(log, has_history);
    }

    pub(super) fn connect(&mut self, shard: &mut Shard) {
        let Some(follower) = &mut self.follower else { return };
        let resume = self.feeds.backlog().map(|_| (shard.log().history().id, shard.log().offset()));
        self.last_key += 2;
        let wish = Wish { resume, swaps_roles: self.switch.is_some() };
        follower.connect(self.last_key, shard, &self.credentials, wish, self.events.of(Event::Handshaken));
    }

    pub(super) fn finish_handshake(
        &mut self,
        Handshaken { key, progress, outcome }: Handshaken,
        engine: &mut Engine,
        disk: &mut Disk,
        clients: &mut Clients,
    ) {
        let Some(mut follower) = self.follower.take_if(|follower| follower.is_at(key)) else {
            return engine.shard.data().freer().other(outcome);
        };
        self.counts.input_bytes += progress.bytes_read.load(Ordering::Relaxed);
        let upstream = outcome.and_then(|Linked { start, stream, early_bytes }| {
            self.go_on_from(start, engine, disk)?;
            stream.socket().set_nonblocking(true)?;
            clients.watch_socket(&stream, key)?;
            let session = Session {
                addr: stream.socket().peer_addr()?.to_string().into(),
                local_addr: stream.socket().local_addr()?.to_string().into(),
                opened_at: engine.shard.clock().unix_ms(),
                active_at: engine.shard.clock().unix_ms(),
                ..Session::new(Kind::Log, clients.outgoing_id())
            };
            Ok(Upstream::new(stream, session, &early_bytes, engine.shard.log().selected()))
        });
        if self.has_diverged || matches!(progress.stage(), Stage::Loading { .. }) {
            follower.back_off();
        }
        let is_linked = upstream.is_ok();
        match upstream {
            Ok(upstream) => follower.link_up(&mut engine.shard, upstream),
            Err(error) => follower.lose(&mut engine.shard, &format!("{error:#}")),
        }
        self.follower = Some(follower);
        if !is_linked {
            self.abort_switch(engine, disk, "the replica did not take over");
        } else if self.switch.take().is_some() {
            info!("FAILOVER is done");
            engine.shard.change_gates(|gates| gates.pause = None);
        }
    }

    fn go_on_from(&mut self, start: Start, engine: &mut Engine, disk: &mut Disk) -> anyhow::Result<()> {
        match start {
            Start::Partial { id, offset } => {
                let log = engine.shard.log_mut();
                anyhow::ensure!(offset == log.offset(), "the log here has changed during the handshake");
                info!("going on from offset {offset} of the primary's log");
                if let Some(id) = id.filter(|&id| id != log.history().id) {
                    log.history_mut().branch(id, offset);
                    log.mark_position();
                    self.feeds.close("the log has a new id", |_| true);
                }
            }
            Start::Full { id, offset, snapshot } => {
                let mut position = snapshot.aux.clone();
                position.push("repl-id", id.to_string());
                position.push("repl-offset", offset.to_string());
                disk.before_full_sync(&mut engine.shard, position_in(&position))?;
                engine.install(*snapshot).context("its snapshot cannot be used")?;
                self.adopt_position(&mut engine.shard, &position);
                disk.after_full_sync(&mut engine.shard);
                self.has_diverged = false;
                info!("loaded the primary's snapshot, and going on from offset {offset}");
            }
        }
        Ok(())
    }

    pub(super) fn apply_upstream(&mut self, engine: &mut Engine) {
        let Some(follower) = &mut self.follower else { return };
        let Some(upstream) = follower.upstream_mut() else { return };
        let (Err(error), shard) = (upstream.take_turn(engine, &mut self.counts), &mut engine.shard) else { return };
        if upstream.has_diverged() {
            // It gives up the claim to hold any part of the group's log. The files keep the part that was applied in full.
            self.has_diverged = true;
            self.feeds.read_log(shard);
            self.feeds.close("the data here no longer follows the log", |_| true);
            self.feeds.begin_history(shard.log_mut(), false);
            shard.log_mut().set_epoch(0);
            follower.back_off();
        }
        follower.lose(shard, &error.to_string());
    }

    pub(super) fn advance_switch(&mut self, engine: &mut Engine, disk: &Disk) {
        let switch = self.switch.as_ref().filter(|_| !engine.shard.gates().replica);
        match switch.map(|switch| switch.next(self.feeds.all(), engine.shard.log().offset())) {
            Some(Next::Follow(target)) => self.follow_by_command(engine, disk, Some(target)),
            Some(Next::GiveUp) => self.abort_switch(engine, disk, "no replica caught up in time"),
            Some(Next::Wait) | None => {}
        }
    }

    pub(super) fn abort_switch(&mut self, engine: &mut Engine, disk: &Disk, reason: &str) {
        if self.switch.take().is_some() {
            warn!("FAILOVER is given up: {reason}");
            self.follow_by_command(engine, disk, None);
            engine.shard.change_gates(|gates| gates.pause = None);
        }
    }
}
