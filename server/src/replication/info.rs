//! What clients can see of replication: ROLE, INFO, and its links in CLIENT LIST.

use std::sync::atomic::Ordering;

use kiloslot_data::error::Result;
use kiloslot_engine::engine::Call;
use kiloslot_engine::info::Info;
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::{LogId, Shard};

use super::feed::{Stage, TICKS_PER_SECOND};
use super::follower::{Follower, Link};
use super::{Replication, handshake};

impl Replication {
    /// The links, which were connections once and still count as such.
    pub fn sessions(&self) -> impl Iterator<Item = &Session> {
        let upstream = self.follower.as_ref().and_then(Follower::upstream).map(|upstream| &upstream.session);
        self.feeds.all().iter().map(|feed| &feed.session).chain(upstream)
    }

    /// A server of a group that has no primary is a replica of nobody.
    fn primary_address(&self) -> (&str, u16) {
        self.follower.as_ref().map(Follower::target).map_or(("", 0), |target| (&target.host, target.port))
    }
    pub fn role(&self, shard: &Shard, Call { out, .. }: Call) -> Result<()> {
        let offset = shard.log().offset() as i64;
        if !shard.gates().replica {
            let online = Vec::from_iter(self.feeds.replicas().filter(|feed| feed.stage != Stage::Snapshot));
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
        let stage = match self.follower.as_ref().map(|follower| follower.link()) {
            None => "none",
            Some(Link::Resting(_)) => "connect",
            Some(Link::Up(_)) => "connected",
            Some(Link::Handshake(progress)) => match progress.stage() {
                handshake::Stage::Connecting | handshake::Stage::Cancelled => "connecting",
                handshake::Stage::Greeting => "handshake",
                handshake::Stage::Loading { .. } => "sync",
            },
        };
        let (host, port) = self.primary_address();
        out.array(5);
        out.bulk("slave");
        out.bulk(host);
        out.integer(port.into());
        out.bulk(stage);
        out.integer(if shard.gates().primary_lost { -1 } else { offset });
        Ok(())
    }

    /// The bytes that it has received, and sent.
    pub fn traffic(&self) -> [u64; 2] {
        [self.counts.input_bytes, self.feeds.counts().output_bytes]
    }

    pub fn write_stats(&self, info: &mut Info) {
        let counters = self.feeds.counts();
        info.field("total_net_repl_input_bytes", self.counts.input_bytes);
        info.field("total_net_repl_output_bytes", counters.output_bytes);
        info.field("sync_full", counters.full_syncs);
        info.field("sync_partial_ok", counters.partial_syncs);
        info.field("sync_partial_err", counters.refused_partial_syncs);
        info.field("unexpected_error_replies", self.counts.failed_commands);
    }

    pub fn write_info(&self, shard: &Shard, info: &mut Info) {
        info.field("role", if shard.gates().replica { "slave" } else { "master" });
        if shard.gates().replica {
            self.describe_primary(shard, info);
        }
        info.field("connected_slaves", self.feeds.replicas().count());
        self.feeds.good_count(shard.config()).into_iter().for_each(|count| info.field("min_slaves_good_slaves", count));
        for (index, feed) in self.feeds.replicas().enumerate() {
            let stage = if feed.stage == Stage::Snapshot { "send_bulk" } else { "online" };
            let (host, port) = (feed.host(), feed.greeting.port);
            let (offset, lag) = (feed.acknowledged.unwrap_or(0), feed.silent_ticks / TICKS_PER_SECOND);
            info.field(
                format_args!("slave{index}"),
                format_args!("ip={host},port={port},state={stage},offset={offset},lag={lag}"),
            );
        }
        let switch = match self.switch {
            None => "no-failover",
            Some(_) if shard.gates().replica => "failover-in-progress",
            Some(_) => "waiting-for-sync",
        };
        let kept = self.feeds.backlog().map(|backlog| (backlog.start() + 1, backlog.end() - backlog.start()));
        info.field("master_failover_state", switch);
        info.field("master_replid", shard.log().history().id);
        info.field("master_replid2", shard.log().history().parent.map_or(LogId::NONE, |(id, _)| id));
        info.field("master_repl_offset", shard.log().offset());
        info.field("second_repl_offset", shard.log().history().parent.map_or(-1, |(_, fork)| fork as i64 + 1));
        info.field("repl_backlog_active", u8::from(kept.is_some()));
        info.field("repl_backlog_size", shard.config().repl_backlog_size);
        info.field("repl_backlog_first_byte_offset", kept.unwrap_or_default().0);
        info.field("repl_backlog_histlen", kept.unwrap_or_default().1);
        if let Some(member) = &self.member {
            info.field("kiloslot_epoch", shard.log().position().epoch);
            info.field("kiloslot_in_sync", member.lock().in_sync_count());
            info.field("kiloslot_backups", self.feeds.all().len() - self.feeds.replicas().count());
        }
    }

    fn describe_primary(&self, shard: &Shard, info: &mut Info) {
        let (follower, (host, port)) = (self.follower.as_ref(), self.primary_address());
        let upstream = follower.and_then(Follower::upstream);
        let loading = follower.and_then(|follower| match follower.link() {
            Link::Handshake(progress) => match progress.stage() {
                handshake::Stage::Loading { total_bytes } => Some((progress, total_bytes.unwrap_or(0))),
                _ => None,
            },
            _ => None,
        });
        info.field("master_host", host.escape_debug());
        info.field("master_port", port);
        info.field("master_link_status", if upstream.is_some() { "up" } else { "down" });
        info.field("master_last_io_seconds_ago", upstream.map_or(-1, |it| it.silent_seconds() as i64));
        info.field("master_sync_in_progress", u8::from(loading.is_some()));
        info.field(
            "slave_read_repl_offset",
            shard.log().offset() + upstream.map_or(0, |it| it.unapplied_bytes() as u64),
        );
        info.field("slave_repl_offset", shard.log().offset());
        if let Some((progress, total)) = loading {
            let read = progress.bytes_read.load(Ordering::Relaxed);
            info.field("master_sync_total_bytes", total);
            info.field("master_sync_read_bytes", read);
            info.field("master_sync_left_bytes", total.saturating_sub(read));
            info.field("master_sync_perc", format_args!("{:.2}", 100.0 * read.min(total) as f64 / total.max(1) as f64));
            info.field("master_sync_last_io_seconds_ago", progress.idle_time().as_secs());
        }
        if upstream.is_none() {
            let since = follower.and_then(Follower::down_since);
            info.field("master_link_down_since_seconds", since.map_or(-1, |since| since.elapsed().as_secs() as i64));
        }
        info.field("slave_priority", shard.config().replica_priority);
        info.field("slave_read_only", u8::from(shard.write_error().is_some()));
        info.field("replica_announced", 1);
    }
}
