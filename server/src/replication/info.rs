//! What clients can see of replication: ROLE, INFO, and its links in CLIENT LIST and CLIENT KILL.

use std::sync::atomic::Ordering;

use super::feed::Stage;
use super::following::{Following, Link};
use super::history::LogId;
use super::{Replication, TICKS_PER_SECOND, handshake};
use crate::admin::info::Info;
use crate::engine::prelude::*;
use crate::net::ConnectionId;

#[derive(Default)]
pub struct Counters {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    /// Commands of the primary's log that gave an error here.
    pub failed_commands: u64,
}

impl Replication {
    /// The links, which were connections once and still count as such.
    pub fn sessions(&self) -> impl Iterator<Item = &Session> {
        let upstream = self.following.as_ref().and_then(Following::upstream).map(|upstream| &upstream.session);
        self.feeds.iter().map(|feed| &feed.session).chain(upstream)
    }

    /// A server of a group that has no primary is a replica of nobody.
    fn primary_address(&self) -> (&str, u16) {
        self.following.as_ref().map_or(("", 0), |following| (&following.target.host, following.target.port))
    }
}

impl Engine {
    pub fn kill_link(&mut self, id: ConnectionId) {
        self.close_feeds("a client killed it", |feed| feed.session.connection == id);
        if self.upstream().is_some_and(|upstream| upstream.session.connection == id) {
            self.lose_upstream("a client killed it");
        }
    }
}

pub(super) fn role(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    let (state, offset) = (&engine.replication, engine.log.offset() as i64);
    if !engine.gates.replica {
        let online = Vec::from_iter(state.feeds.iter().filter(|feed| feed.stage != Stage::Snapshot));
        out.array(3);
        out.bulk("master");
        out.integer(offset);
        out.array(online.len());
        for feed in online {
            out.array(3);
            out.bulk(feed.host());
            out.bulk(feed.greeting.port.to_string());
            out.bulk(feed.acknowledged.unwrap_or(0).to_string());
        }
        return Ok(());
    }
    let stage = match state.following.as_ref().map(|following| &following.link) {
        None => "none",
        Some(Link::Resting) => "connect",
        Some(Link::Up(_)) => "connected",
        Some(Link::Handshake(progress)) => match progress.stage() {
            handshake::Stage::Connecting | handshake::Stage::Cancelled => "connecting",
            handshake::Stage::Greeting => "handshake",
            handshake::Stage::Loading { .. } => "sync",
        },
    };
    let (host, port) = state.primary_address();
    out.array(5);
    out.bulk("slave");
    out.bulk(host);
    out.integer(port.into());
    out.bulk(stage);
    out.integer(if engine.gates.primary_lost { -1 } else { offset });
    Ok(())
}

pub fn stats_section(engine: &Engine, info: &mut Info) {
    let counters = &engine.replication.counters;
    info.field("total_net_repl_input_bytes", counters.input_bytes);
    info.field("total_net_repl_output_bytes", counters.output_bytes);
    info.field("sync_full", counters.full_syncs);
    info.field("sync_partial_ok", counters.partial_syncs);
    info.field("sync_partial_err", counters.refused_partial_syncs);
    info.field("unexpected_error_replies", counters.failed_commands);
}

pub fn section(engine: &Engine, info: &mut Info) {
    let state = &engine.replication;
    info.field("role", if engine.gates.replica { "slave" } else { "master" });
    if engine.gates.replica {
        describe_primary(engine, info);
    }
    info.field("connected_slaves", state.feeds.len());
    engine.good_replicas().into_iter().for_each(|count| info.field("min_slaves_good_slaves", count));
    for (index, feed) in state.feeds.iter().enumerate() {
        let stage = if feed.stage == Stage::Snapshot { "send_bulk" } else { "online" };
        let (host, port) = (feed.host(), feed.greeting.port);
        let (offset, lag) = (feed.acknowledged.unwrap_or(0), feed.silent_ticks / TICKS_PER_SECOND);
        info.field(
            format_args!("slave{index}"),
            format_args!("ip={host},port={port},state={stage},offset={offset},lag={lag}"),
        );
    }
    let switch = match state.switch {
        None => "no-failover",
        Some(_) if engine.gates.replica => "failover-in-progress",
        Some(_) => "waiting-for-sync",
    };
    let kept = state.backlog.as_ref().map(|backlog| (backlog.start() + 1, backlog.end() - backlog.start()));
    info.field("master_failover_state", switch);
    info.field("master_replid", state.history.id);
    info.field("master_replid2", state.history.parent.map_or(LogId::NONE, |(id, _)| id));
    info.field("master_repl_offset", engine.log.offset());
    info.field("second_repl_offset", state.history.parent.map_or(-1, |(_, fork)| fork as i64 + 1));
    info.field("repl_backlog_active", u8::from(kept.is_some()));
    info.field("repl_backlog_size", engine.config().repl_backlog_size);
    info.field("repl_backlog_first_byte_offset", kept.unwrap_or_default().0);
    info.field("repl_backlog_histlen", kept.unwrap_or_default().1);
    if let Some(failover) = &engine.failover {
        info.field("kiloslot_epoch", state.epoch);
        info.field("kiloslot_in_sync", failover.agent.member().in_sync_count());
    }
}

fn describe_primary(engine: &Engine, info: &mut Info) {
    let (following, (host, port)) = (engine.replication.following.as_ref(), engine.replication.primary_address());
    let upstream = following.and_then(Following::upstream);
    let loading = following.and_then(|following| match &following.link {
        Link::Handshake(progress) => match progress.stage() {
            handshake::Stage::Loading { total_bytes } => Some((progress, total_bytes.unwrap_or(0))),
            _ => None,
        },
        _ => None,
    });
    info.field("master_host", host.escape_debug());
    info.field("master_port", port);
    info.field("master_link_status", if upstream.is_some() { "up" } else { "down" });
    info.field("master_last_io_seconds_ago", upstream.map_or(-1, |it| (it.silent_ticks / TICKS_PER_SECOND) as i64));
    info.field("master_sync_in_progress", u8::from(loading.is_some()));
    info.field("slave_read_repl_offset", engine.log.offset() + upstream.map_or(0, |it| it.unapplied_bytes() as u64));
    info.field("slave_repl_offset", engine.log.offset());
    if let Some((progress, total)) = loading {
        let read = progress.bytes_read.load(Ordering::Relaxed);
        info.field("master_sync_total_bytes", total);
        info.field("master_sync_read_bytes", read);
        info.field("master_sync_left_bytes", total.saturating_sub(read));
        info.field("master_sync_perc", format_args!("{:.2}", 100.0 * read.min(total) as f64 / total.max(1) as f64));
        info.field("master_sync_last_io_seconds_ago", progress.idle_time().as_secs());
    }
    if upstream.is_none() {
        let since = following.and_then(|following| following.down_since);
        info.field("master_link_down_since_seconds", since.map_or(-1, |since| since.elapsed().as_secs() as i64));
    }
    info.field("slave_priority", engine.config().replica_priority);
    info.field("slave_read_only", u8::from(engine.write_error().is_some()));
    info.field("replica_announced", 1);
}
