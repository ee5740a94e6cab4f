//! WAIT and WAITAOF.

use std::collections::BTreeMap;
use std::time::Duration;

use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::Call;
use kiloslot_engine::ids::Ticket;
use kiloslot_engine::shard::{Ending, Shard};
use kiloslot_engine::timers::{TimerId, Timers};
use kiloslot_host::time::Instant;
use kiloslot_proto::link::Cancel;
use kiloslot_proto::resp::Reply;

use super::feed::Feed;
use crate::disk::Disk;

const ON_REPLICA: Error = Error::fixed(
    "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is configured \
     to be writable (which is not the default) writes to replicas are just local and are not propagated.",
);
const AOF_ON_REPLICA: Error = Error::fixed(
    "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and \
     are not propagated.",
);
const NO_AOF: Error = Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

#[derive(Default)]
pub struct Waits {
    all: BTreeMap<Ticket, Wait>,
    wants_acknowledgements: bool,
    timeouts: Timers<Ticket>,
}

struct Wait {
    /// The log's end stands for the client's last write, which is all that a shared link allows.
    offset: u64,
    replicas: i64,
    /// For WAITAOF: whether this server's own AOF is waited for.
    local_aof: Option<bool>,
    timer: Option<TimerId>,
}

/// The copies of the log that a wait counts.
#[derive(Clone, Copy)]
pub struct Copies<'a> {
    pub feeds: &'a [Feed],
    pub disk: &'a Disk,
}

impl Wait {
    /// Whether this server's AOF has the writes, and how many replicas have them in the way that was asked for.
    fn progress(&self, shard: &Shard, Copies { feeds, disk }: Copies) -> (bool, i64) {
        let has =
            |feed: &&Feed| feed.has(self.offset) && (self.local_aof.is_none() || feed.synced >= Some(self.offset));
        (disk.synced_offset(shard) >= Some(self.offset), feeds.iter().filter(has).count() as i64)
    }

    fn is_met(&self, (is_synced, replicas): (bool, i64)) -> bool {
        replicas >= self.replicas && (is_synced || self.local_aof != Some(true))
    }

    fn write(&self, (is_synced, replicas): (bool, i64), out: &mut Reply) {
        if self.local_aof.is_some() {
            out.array(2);
            out.count(is_synced.into());
        }
        out.integer(replicas);
    }
}

impl Waits {
    pub fn wait(&mut self, shard: &mut Shard, copies: Copies, call: Call) -> Result<()> {
        if shard.gates().replica {
            return Err(ON_REPLICA);
        }
        let wait = Wait { offset: shard.log().offset(), replicas: call.args.integer()?, local_aof: None, timer: None };
        self.begin(shard, copies, wait, call.args.timeout_ms()?, call);
        Ok(())
    }

    /// It has the AOF synced now, whatever `appendfsync` says, if it waits for that.
    pub fn wait_aof(&mut self, shard: &mut Shard, feeds: &[Feed], disk: &mut Disk, call: Call) -> Result<()> {
        const NOT_0_OR_1: Error = Error::fixed("ERR value is out of range, value must between 0 and 1");
        let is_local = Some(call.args.integer()?).filter(|count| (0..=1).contains(count)).ok_or(NOT_0_OR_1)? == 1;
        let replicas =
            call.args.integer_or(0..=i64::MAX, Error::fixed("ERR value is out of range, must be positive"))?;
        let timeout = call.args.timeout_ms()?;
        if shard.gates().replica {
            return Err(AOF_ON_REPLICA);
        } else if is_local && !shard.config().appendonly {
            return Err(NO_AOF);
        }
        let wait = Wait { offset: shard.log().offset(), replicas, local_aof: Some(is_local), timer: None };
        if is_local && call.may_wait() {
            disk.request_sync(shard);
        }
        self.begin(shard, Copies { feeds, disk }, wait, timeout, call);
        Ok(())
    }

    fn begin(&mut self, shard: &mut Shard, copies: Copies, wait: Wait, timeout: Option<Duration>, call: Call) {
        let progress = wait.progress(shard, copies);
        if wait.is_met(progress) || !call.may_wait() {
            return wait.write(progress, call.out);
        }
        let ticket = shard.outbox_mut().defer(call.session);
        self.wants_acknowledgements |= wait.replicas > 0;
        self.all.insert(ticket, Wait { timer: timeout.map(|timeout| self.timeouts.set(timeout, ticket)), ..wait });
    }

    fn end(&mut self, shard: &mut Shard, copies: Copies, ticket: Ticket, error: Option<Error>) {
        let Some(wait) = self.all.remove(&ticket) else { return };
        wait.timer.into_iter().for_each(|timer| self.timeouts.cancel(timer));
        let progress = wait.progress(shard, copies);
        shard.outbox_mut().answer(ticket, |out| match error {
            Some(error) => out.error(error.text()),
            None => wait.write(progress, out),
        });
    }

    /// The sender of a request has given up. Any ticket that is no wait's is passed over.
    pub fn cancel(&mut self, shard: &mut Shard, copies: Copies, ticket: Ticket, ending: Ending) {
        self.end(shard, copies, ticket, (ending == Ending::Cancelled(Cancel::Error)).then_some(Error::UNBLOCKED));
    }

    /// Answers those that are met, or never can be.
    pub fn review(&mut self, shard: &mut Shard, copies: Copies) {
        let ended = self.all.iter().filter_map(|(&ticket, wait)| match wait.local_aof {
            Some(true) if !shard.config().appendonly => Some((ticket, Some(NO_AOF))),
            _ => wait.is_met(wait.progress(shard, copies)).then_some((ticket, None)),
        });
        Vec::from_iter(ended).into_iter().for_each(|(ticket, error)| self.end(shard, copies, ticket, error));
    }

    /// The server has ceased to be a primary. In a group that is no error: the count so far is a true answer.
    pub fn end_all(&mut self, shard: &mut Shard, copies: Copies) {
        while let Some((&ticket, _)) = self.all.first_key_value() {
            self.end(shard, copies, ticket, (!shard.is_grouped()).then_some(Error::DEMOTED));
        }
    }

    #[inline]
    pub fn next_due(&self) -> Option<Instant> {
        self.timeouts.next_due()
    }

    #[inline]
    pub fn time_out(&mut self, shard: &mut Shard, copies: Copies, now: Instant) {
        self.timeouts.take_due(now).into_iter().for_each(|ticket| self.end(shard, copies, ticket, None));
    }

    /// One request serves all the WAITs of a pass. Members of the group acknowledge unasked.
    #[inline]
    pub fn ask_for_acknowledgements(&mut self, shard: &mut Shard, feeds: &[Feed]) {
        if std::mem::take(&mut self.wants_acknowledgements)
            && feeds.iter().any(|feed| feed.greeting.member.is_none() && !feed.greeting.is_backup())
            && !shard.gates().replica
            && shard.gates().pause.is_none()
        {
            shard.log_mut().append_command(&[b"REPLCONF", b"GETACK", b"*"]);
        }
    }
}
