//! FAILOVER, outside a cluster: a primary pauses writes, lets a replica catch up, and swaps roles with it.

use std::time::Duration;

use kiloslot_host::time::Instant;
use tracing::{info, warn};

use super::feed::{Feed, Stage};
use super::following::Target;
use crate::engine::prelude::*;

const PAUSE: Duration = Duration::from_secs(u32::MAX as u64);

pub(super) struct Switch {
    successor: Option<(String, i64)>,
    deadline: Option<Instant>,
    /// At the deadline, go ahead even if the successor lacks writes.
    is_forced: bool,
}

fn is_at(feed: &Feed, (host, port): &(String, i64)) -> bool {
    feed.host().eq_ignore_ascii_case(host) && feed.greeting.port == *port
}

pub(super) fn failover(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if engine.is_grouped() {
        return Err(Error::fixed("ERR FAILOVER not allowed in a group: use `kiloslot admin promote`"));
    } else if args.len() == 1 && args.flag("abort") {
        engine.replication.switch.as_ref().ok_or(Error::fixed("ERR No failover in progress."))?;
        engine.abort_switch("it was aborted");
        out.ok();
        return Ok(());
    }
    let switch = parse(args)?;
    let feeds = &engine.replication.feeds;
    let named = switch.successor.as_ref().map(|successor| feeds.iter().find(|feed| is_at(feed, successor)));
    let objection = match named {
        _ if engine.replication.switch.is_some() => "already in progress.",
        _ if engine.gates.replica => "is not valid when server is a replica.",
        _ if feeds.is_empty() => "requires connected replicas.",
        _ if switch.is_forced && (switch.deadline.is_none() || named.is_none()) => {
            "with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "target HOST and PORT is not a replica.",
        Some(Some(feed)) if feed.stage != Stage::Online => "target replica is not online.",
        _ => {
            engine.replication.switch = Some(switch);
            engine.pause(PAUSE, true);
            out.ok();
            return Ok(());
        }
    };
    Err(Error::new(format_args!("FAILOVER {objection}")))
}

fn parse(args: &mut Args) -> Result<Switch> {
    let mut switch = Switch { successor: None, deadline: None, is_forced: false };
    while !args.is_empty() {
        if switch.deadline.is_none() && args.option("timeout", 1) {
            let milliseconds = u64::try_from(args.integer()?).ok().filter(|&milliseconds| milliseconds > 0);
            let milliseconds = milliseconds.ok_or(Error::fixed("ERR FAILOVER timeout must be greater than 0"))?;
            switch.deadline = Some(Instant::now() + Duration::from_millis(milliseconds).min(PAUSE));
        } else if switch.successor.is_none() && args.option("to", 2) {
            switch.successor = Some((String::from_utf8_lossy(args.bytes()?).into(), args.integer()?));
        } else if !switch.is_forced && args.flag("force") {
            switch.is_forced = true;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    Ok(switch)
}

impl Engine {
    pub(super) fn advance_switch(&mut self) {
        let Some(switch) = self.replication.switch.as_ref().filter(|_| !self.gates.replica) else { return };
        let is_wanted = |feed: &&Feed| switch.successor.as_ref().is_none_or(|successor| is_at(feed, successor));
        let ready = self.replication.feeds.iter().filter(is_wanted).find(|feed| feed.has(self.log.offset()));
        let is_late = switch.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        let forced = switch.successor.clone().filter(|_| is_late && switch.is_forced);
        match ready.map(|feed| (feed.host().to_owned(), feed.greeting.port)).or(forced) {
            Some((host, port)) => self.follow_by_command(Some(Target::stock(host, port as u16))),
            None if is_late => self.abort_switch("no replica caught up in time"),
            None => {}
        }
    }

    /// The first handshake after a FAILOVER has ended.
    pub(super) fn finish_switch(&mut self, is_linked: bool) {
        if !is_linked {
            self.abort_switch("the replica did not take over");
        } else if self.replication.switch.take().is_some() {
            info!("FAILOVER is done");
            self.change_gates(|gates| gates.pause = None);
        }
    }

    fn abort_switch(&mut self, reason: &str) {
        if self.replication.switch.take().is_some() {
            warn!("FAILOVER is given up: {reason}");
            self.follow_by_command(None);
            self.change_gates(|gates| gates.pause = None);
        }
    }
}
