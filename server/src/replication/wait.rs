//! WAIT.

use std::collections::BTreeMap;

use kiloslot_proto::link::Cancel;

use crate::engine::prelude::*;
use crate::engine::{Ending, Ticket, TimerId};

const ON_REPLICA: Error = Error::fixed(
    "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is configured \
     to be writable (which is not the default) writes to replicas are just local and are not propagated.",
);

#[derive(Default)]
pub(super) struct Waits {
    all: BTreeMap<Ticket, Wait>,
    wants_acknowledgements: bool,
}

struct Wait {
    offset: u64,
    replicas: i64,
    timer: Option<TimerId>,
}

/// The log's end stands for the client's last write, which is all that a shared link allows.
pub(super) fn wait(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if engine.gates.replica {
        return Err(ON_REPLICA);
    }
    let replicas = args.integer()?;
    let (timeout, offset) = (args.timeout_ms()?, engine.log.offset());
    if engine.replicas_with(offset) >= replicas || !session.may_wait() {
        out.integer(engine.replicas_with(offset));
        return Ok(());
    }
    let ticket = engine.defer(session, |engine, ticket, ending| {
        engine.end_wait(ticket, (ending == Ending::Cancelled(Cancel::Error)).then_some(Error::UNBLOCKED));
    });
    let timer = timeout.map(|timeout| engine.after(timeout, move |engine| engine.end_wait(ticket, None)));
    engine.replication.waits.all.insert(ticket, Wait { offset, replicas, timer });
    engine.replication.waits.wants_acknowledgements = true;
    Ok(())
}

impl Engine {
    fn replicas_with(&self, offset: u64) -> i64 {
        self.replication.feeds.iter().filter(|feed| feed.has(offset)).count() as i64
    }

    fn end_wait(&mut self, ticket: Ticket, error: Option<Error>) {
        let Some(wait) = self.replication.waits.all.remove(&ticket) else { return };
        wait.timer.into_iter().for_each(|timer| self.cancel_timer(timer));
        let count = self.replicas_with(wait.offset);
        self.answer_as(ticket, false, |out| match error {
            Some(error) => out.error(error.text()),
            None => out.integer(count),
        });
    }

    pub(super) fn answer_waits(&mut self) {
        let met =
            self.replication.waits.all.iter().filter(|(_, wait)| self.replicas_with(wait.offset) >= wait.replicas);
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
