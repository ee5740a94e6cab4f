//! FAILOVER, outside a cluster: a primary pauses writes, lets a replica catch up, and swaps roles with it.

use std::time::Duration;

use kiloslot_data::args::Args;
use kiloslot_data::error::{Error, Result};
use kiloslot_engine::shard::Shard;
use kiloslot_host::time::Instant;

use super::feed::{Feed, Stage};
use super::follower::Target;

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

/// What is to happen next.
pub(super) enum Next {
    Wait,
    Follow(Target),
    GiveUp,
}

impl Switch {
    /// Pauses writes. `earlier` is a switch that is under way.
    pub fn begin(shard: &mut Shard, feeds: &[Feed], earlier: Option<&Switch>, args: &mut Args) -> Result<Switch> {
        let switch = parse(args)?;
        let named = switch.successor.as_ref().map(|successor| feeds.iter().find(|feed| is_at(feed, successor)));
        let objection = match named {
            _ if earlier.is_some() => "already in progress.",
            _ if shard.gates().replica => "is not valid when server is a replica.",
            _ if feeds.is_empty() => "requires connected replicas.",
            _ if switch.is_forced && (switch.deadline.is_none() || named.is_none()) => {
                "with force option requires both a timeout and target HOST and IP."
            }
            Some(None) => "target HOST and PORT is not a replica.",
            Some(Some(feed)) if feed.stage != Stage::Online => "target replica is not online.",
            _ => {
                shard.pause(PAUSE, true);
                return Ok(switch);
            }
        };
        Err(Error::new(format_args!("FAILOVER {objection}")))
    }

    /// `end` is that of the log.
    pub fn next(&self, feeds: &[Feed], end: u64) -> Next {
        let is_wanted = |feed: &&Feed| self.successor.as_ref().is_none_or(|successor| is_at(feed, successor));
        let ready = feeds.iter().filter(is_wanted).find(|feed| feed.has(end));
        let is_late = self.deadline.is_some_and(|deadline| Instant::now() >= deadline);
        let forced = self.successor.clone().filter(|_| is_late && self.is_forced);
        match ready.map(|feed| (feed.host().to_owned(), feed.greeting.port)).or(forced) {
            Some((host, port)) => Next::Follow(Target::stock(host, port as u16)),
            None if is_late => Next::GiveUp,
            None => Next::Wait,
        }
    }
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
