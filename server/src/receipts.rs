//! The replies of blocking pops, kept until their proxy has them.
//!
//! A proxy whose link breaks cannot tell whether a blocked call was served. To send it again might lose an element, and
//! to answer "outcome unknown" would fail every idle worker at each failover. So the reply is logged in one block with
//! the pop, as `PING KSRC<note>`, and the proxy asks whichever server leads the group by then. No receipt means that the
//! pop did not happen.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use anyhow::Context;
use kiloslot_host::time::Instant;
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::link::{Refusal, number};
use serde::{Deserialize, Serialize};

use crate::engine::prelude::*;
use crate::engine::{Stop, Wrapper};
use crate::rdb::Aux;
use crate::transactions::wire::{self, Blob};

pub(crate) const WRAPPERS: &[(&str, Wrapper)] = &[("ks.recall", recall)];

const MAGIC: &[u8] = b"KSRC";
const AUX_FIELD: &str = "kiloslot-receipts";
/// Beyond either, a receipt says only that the pop happened.
const LONGEST_REPLY_BYTES: usize = 1 << 20;
const MOST_REPLY_BYTES: usize = 64 << 20;
/// For the receipts of a proxy that has died. A live one asks within `request-timeout-ms` of losing its link.
const LIFETIME: Duration = Duration::from_secs(3600);
const SWEEP_PERIOD: Duration = Duration::from_secs(60);

/// The number that a proxy gave its link, and the call's id.
pub type Call = (u64, u64);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    call: Call,
    reply: Option<Blob>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Note {
    Issued(Receipt),
    Received(Vec<Call>),
}

#[derive(Default)]
pub struct Receipts {
    kept: BTreeMap<Call, (Option<Blob>, Instant)>,
    reply_bytes: usize,
    /// Those that proxies have confirmed since the last tick.
    received: Vec<Call>,
    /// The pops that may yet commit as transactions.
    in_driver: HashSet<Call>,
    swept_at: Option<Instant>,
}

impl Receipt {
    pub fn new(call: Call, reply: &[u8]) -> Self {
        Self { call, reply: (reply.len() <= LONGEST_REPLY_BYTES).then(|| reply.to_vec().into()) }
    }
}

/// What a command's reply is kept under, if it is kept.
pub fn call_of(session: &Session, command: &Command) -> Option<Call> {
    let Kind::Call(id) = session.kind else { return None };
    session.receipts_under.filter(|_| command.flags.contains(Flags::BLOCKING | Flags::WRITE)).map(|link| (link, id))
}

fn seal(content: &impl Serialize) -> Vec<u8> {
    [MAGIC, &wire::encode(content)].concat()
}

impl Receipts {
    pub fn memory(&self) -> usize {
        self.reply_bytes
    }

    pub fn len(&self) -> usize {
        self.kept.len()
    }

    pub fn received(&mut self, call: Call) {
        self.received.extend(self.kept.contains_key(&call).then_some(call));
    }

    pub fn set_in_driver(&mut self, call: Call, is_in: bool) {
        _ = if is_in { self.in_driver.insert(call) } else { self.in_driver.remove(&call) };
    }

    /// Takes the argument of a PING in a log that is being applied.
    pub fn replay(&mut self, bytes: &[u8]) -> Result<()> {
        if let Some(note) = bytes.strip_prefix(MAGIC) {
            self.enter(
                wire::decode(note)
                    .ok_or(Error::fixed("ERR a receipt is in a format that this version does not know"))?,
            );
        }
        Ok(())
    }

    pub fn save(&self, aux: &mut Aux) {
        if !self.kept.is_empty() {
            let receipt = |(&call, (reply, _)): (&Call, &(Option<Blob>, _))| Receipt { call, reply: reply.clone() };
            aux.push(AUX_FIELD, seal(&Vec::from_iter(self.kept.iter().map(receipt))));
        }
    }

    /// For a snapshot that replaces all the data.
    pub fn load(&mut self, aux: &Aux) -> anyhow::Result<()> {
        let receipts = aux.get(AUX_FIELD).map_or(Some(Vec::new()), |bytes| wire::decode(bytes.strip_prefix(MAGIC)?));
        let receipts = receipts.context("it holds receipts in a format that this version does not know")?;
        (self.kept, self.reply_bytes) = Default::default();
        receipts.into_iter().for_each(|receipt| self.enter(Note::Issued(receipt)));
        Ok(())
    }

    fn enter(&mut self, note: Note) {
        match note {
            Note::Issued(Receipt { call, reply }) => {
                self.remove(call);
                let reply = reply.filter(|reply| self.reply_bytes + reply.len() <= MOST_REPLY_BYTES);
                self.reply_bytes += reply.as_ref().map_or(0, |reply| reply.len());
                self.kept.insert(call, (reply, Instant::now()));
            }
            Note::Received(calls) => calls.into_iter().for_each(|call| self.remove(call)),
        }
    }

    fn remove(&mut self, call: Call) {
        self.reply_bytes -= self.kept.remove(&call).and_then(|(reply, _)| reply).map_or(0, |reply| reply.len());
    }

    fn sweep(&mut self, now: Instant) {
        if self.swept_at.is_none_or(|at| now - at > SWEEP_PERIOD) {
            self.swept_at = Some(now);
            let old = self.kept.iter().filter(|(_, (_, issued))| now - *issued > LIFETIME).map(|(&call, _)| call);
            Vec::from_iter(old).into_iter().for_each(|call| self.remove(call));
        }
    }
}

/// A command has given this reply, and is about to commit.
pub fn issue(engine: &mut Engine, session: &Session, command: &Command, reply: &[u8]) {
    if let Some(call) = call_of(session, command).filter(|_| engine.db.journal.changes > 0) {
        log_receipt(engine, Receipt::new(call, reply));
    }
}

/// Keeps a receipt, and adds it to what the next commit logs.
pub fn log_receipt(engine: &mut Engine, receipt: Receipt) {
    log(engine, Note::Issued(receipt));
}

fn log(engine: &mut Engine, note: Note) {
    if engine.log.is_read() {
        engine.db.journal.push_command(engine.log.selected().unwrap_or(0), &[b"PING", &seal(&note)]);
    }
    engine.receipts.enter(note);
}

pub fn tick(engine: &mut Engine) {
    let received = std::mem::take(&mut engine.receipts.received);
    if !received.is_empty() && engine.gates.leads() {
        log(engine, Note::Received(received));
        engine.commit();
    }
    engine.receipts.sweep(Instant::now());
}

/// `KS.RECALL link id`: the reply, or null if the call was not served and never will be.
fn recall(engine: &mut Engine, session: &mut Session, request: Request, out: &mut Reply) -> Result<(), Stop> {
    let call: Call = number(request.arg(1)).zip(number(request.arg(2))).ok_or(Error::SYNTAX)?;
    engine.check_gates(session, Flags::READONLY).map_err(|_| Refusal::Locked)?;
    // This end of the link may not know yet that it is dead.
    let sessions = engine.clients.iter().map(|connection| &connection.session);
    if let Some(link) = sessions.filter(|it| it.receipts_under == Some(call.0)).map(|it| it.connection).last() {
        engine.kill(link);
    }
    if engine.gates.replica || engine.receipts.in_driver.contains(&call) {
        return Err(Refusal::Locked.into());
    }
    session.saw_data = true;
    match engine.receipts.kept.get(&call) {
        None => out.null(),
        Some((Some(reply), _)) => out.bulk(reply),
        Some((None, _)) => out.error("ERR it was served, and its reply was too big to keep"),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_and_snapshots_of_level_2_keep_their_form() {
        let (mut receipts, mut aux) = (Receipts::default(), Aux::default());
        let issued = b"KSRC\x01\x00\x07\xac\x02\x01\x04:1\r\n";
        assert_eq!(seal(&Note::Issued(Receipt::new((7, 300), b":1\r\n"))), issued);
        receipts.replay(issued).unwrap();
        receipts.save(&mut aux);
        assert_eq!(aux.get(AUX_FIELD).unwrap(), b"KSRC\x01\x01\x07\xac\x02\x01\x04:1\r\n");

        let mut loaded = Receipts::default();
        loaded.load(&aux).unwrap();
        assert_eq!((loaded.len(), loaded.memory()), (1, 4));
        loaded.replay(b"KSRC\x01\x01\x01\x07\xac\x02").unwrap();
        assert_eq!((loaded.len(), loaded.memory()), (0, 0));
    }

    #[test]
    fn the_receipts_of_a_dead_proxy_go_in_the_end() {
        let mut receipts = Receipts::default();
        receipts.enter(Note::Issued(Receipt::new((7, 1), b":1\r\n")));
        for (after, left) in [(LIFETIME / 2, 1), (LIFETIME * 2, 0)] {
            receipts.sweep(Instant::now() + after);
            assert_eq!(receipts.len(), left);
        }
    }
}
