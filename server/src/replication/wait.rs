//! WAIT and WAITAOF.

use std::collections::BTreeMap;
use std::time::Duration;

use kiloslot_proto::link::Cancel;

use super::feed::Feed;
use crate::engine::prelude::*;
use crate::engine::{Ending, Ticket, TimerId};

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
pub(super) struct Waits {
    all: BTreeMap<Ticket, Wait>,
    wants_acknowledgements: bool,
    /// A sync has been asked for, on behalf of all that wait.
    is_syncing: bool,
}

struct Wait {
    /// The log's end stands for the client's last write, which is all that a shared link allows.
    offset: u64,
    replicas: i64,
    /// For WAITAOF: whether this server's own AOF is waited for.
    local_aof: Option<bool>,
    timer: Option<TimerId>,
}

pub(super) fn wait(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if engine.gates.replica {
        return Err(ON_REPLICA);
    }
    let wait = Wait { offset: engine.log.offset(), replicas: args.integer()?, local_aof: None, timer: None };
    engine.begin_wait(session, wait, args.timeout_ms()?, out);
    Ok(())
}

pub(super) fn wait_aof(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    const NOT_0_OR_1: Error = Error::fixed("ERR value is out of range, value must between 0 and 1");
    let is_local = Some(args.integer()?).filter(|count| (0..=1).contains(count)).ok_or(NOT_0_OR_1)? == 1;
    let replicas = args.integer_or(0..=i64::MAX, Error::fixed("ERR value is out of range, must be positive"))?;
    let timeout = args.timeout_ms()?;
    if engine.gates.replica {
        return Err(AOF_ON_REPLICA);
    } else if is_local && !engine.config().appendonly {
        return Err(NO_AOF);
    }
    let wait = Wait { offset: engine.log.offset(), replicas, local_aof: Some(is_local), timer: None };
    engine.begin_wait(session, wait, timeout, out);
    Ok(())
}

impl Wait {
    /// Whether this server's AOF has the writes, and how many replicas have them in the way that was asked for.
    fn progress(&self, engine: &Engine) -> (bool, i64) {
        let has =
            |feed: &&Feed| feed.has(self.offset) && (self.local_aof.is_none() || feed.synced >= Some(self.offset));
        (engine.synced_offset() >= Some(self.offset), engine.replication.feeds.iter().filter(has).count() as i64)
    }

    fn is_met(&self, engine: &Engine) -> bool {
        let (is_synced, replicas) = self.progress(engine);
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

impl Engine {
    fn begin_wait(&mut self, session: &mut Session, wait: Wait, timeout: Option<Duration>, out: &mut Reply) {
        if wait.is_met(self) || !session.may_wait() {
            return wait.write(wait.progress(self), out);
        }
        let ticket = self.defer(session, |engine, ticket, ending| {
            engine.end_wait(ticket, (ending == Ending::Cancelled(Cancel::Error)).then_some(Error::UNBLOCKED));
        });
        let timer = timeout.map(|timeout| self.after(timeout, move |engine| engine.end_wait(ticket, None)));
        self.replication.waits.wants_acknowledgements |= wait.replicas > 0;
        self.replication.waits.all.insert(ticket, Wait { timer, ..wait });
        self.sync_for_waits();
    }

    /// Has the AOF synced now, whatever `appendfsync` says, if anybody waits for that.
    fn sync_for_waits(&mut self) {
        let (waits, synced) = (&self.replication.waits, self.synced_offset());
        let lacks_sync = |wait: &Wait| wait.local_aof == Some(true) && synced < Some(wait.offset);
        if waits.is_syncing || !waits.all.values().any(lacks_sync) {
            return;
        }
        self.replication.waits.is_syncing = true;
        self.when_synced(|engine| {
            engine.replication.waits.is_syncing = false;
            let waits = engine.replication.waits.all.iter();
            let in_vain = waits.filter(|(_, wait)| wait.local_aof == Some(true) && !engine.config().appendonly);
            for ticket in Vec::from_iter(in_vain.map(|(ticket, _)| *ticket)) {
                engine.end_wait(ticket, Some(NO_AOF));
            }
            engine.answer_waits();
            engine.sync_for_waits();
        });
    }

    fn end_wait(&mut self, ticket: Ticket, error: Option<Error>) {
        let Some(wait) = self.replication.waits.all.remove(&ticket) else { return };
        wait.timer.into_iter().for_each(|timer| self.cancel_timer(timer));
        let progress = wait.progress(self);
        self.answer_as(ticket, false, |out| match error {
            Some(error) => out.error(error.text()),
            None => wait.write(progress, out),
        });
    }

    pub(super) fn answer_waits(&mut self) {
        let met = self.replication.waits.all.iter().filter(|(_, wait)| wait.is_met(self));
        Vec::from_iter(met.map(|(ticket, _)| *ticket)).into_iter().for_each(|ticket| self.end_wait(ticket, None));
    }

    /// The server has ceased to be a primary. In a group that is no error: the count so far is a true answer.
    pub(super) fn end_waits(&mut self) {
        while let Some((&ticket, _)) = self.replication.waits.all.first_key_value() {
            self.end_wait(ticket, (!self.is_grouped()).then_some(Error::DEMOTED));
        }
    }

    /// One request serves all the WAITs of a pass. Members of the group acknowledge unasked.
    #[inline]
    pub(super) fn ask_for_acknowledgements_if_due(&mut self) {
        if std::mem::take(&mut self.replication.waits.wants_acknowledgements)
            && self.replication.feeds.iter().any(|feed| feed.greeting.member.is_none())
            && !self.gates.replica
            && self.gates.pause.is_none()
        {
            self.log.append_command(&[b"REPLCONF", b"GETACK", b"*"]);
        }
    }
}
