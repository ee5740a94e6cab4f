//! The replies of blocking pops, kept until their proxy has them.
//!
//! A proxy whose link breaks cannot tell whether a blocked call was served. To send it again might lose an element, and
//! to answer "outcome unknown" would fail every idle worker at each failover. So the reply is logged in one block with
//! the pop, as `PING KSRC<note>`, and the proxy asks whichever server leads the group by then. No receipt means that the
//! pop did not happen.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Context;
use kiloslot_data::error::{Error, Result};
use kiloslot_data::rdb::Aux;
use kiloslot_host::time::Instant;
use kiloslot_proto::commands::{Command, Flags};
use serde::{Deserialize, Serialize};

use crate::codec::{self, Blob};
use crate::session::{Kind, Session};
const MAGIC: &[u8] = b"KSRC";
const AUX_FIELD: &str = "kiloslot-receipts";
/// Beyond either, a receipt says only that the pop happened.
const LONGEST_REPLY_BYTES: usize = 1 << 20;
const MOST_REPLY_BYTES: usize = 64 << 20;
/// For the receipts of a proxy that has died. A live one asks within `request-timeout-ms` of losing its link.
const LIFETIME: Duration = Duration::from_secs(3600);
const SWEEP_PERIOD: Duration = Duration::from_secs(60);

/// The number that a proxy gave its link, and the call's id.
pub type PopId = (u64, u64);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    call: PopId,
    reply: Option<Blob>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum ReceiptNote {
    Issued(Receipt),
    Received(Vec<PopId>),
}

#[derive(Default)]
pub struct Receipts {
    kept: BTreeMap<PopId, (Option<Blob>, Instant)>,
    reply_bytes: usize,
    /// Those that proxies have confirmed since the last tick.
    received: Vec<PopId>,

    swept_at: Option<Instant>,
}

impl Receipt {
    pub fn new(call: PopId, reply: &[u8]) -> Self {
        Self { call, reply: (reply.len() <= LONGEST_REPLY_BYTES).then(|| reply.to_vec().into()) }
    }
}

/// What a command's reply is kept under, if it is kept.
#[inline]
pub fn pop_id(session: &Session, command: &Command) -> Option<PopId> {
    let Kind::Call(id) = session.kind else { return None };
    session.receipts_under.filter(|_| command.flags.contains(Flags::BLOCKING | Flags::WRITE)).map(|link| (link, id))
}

fn seal(content: &impl Serialize) -> Vec<u8> {
    [MAGIC, &codec::encode(content)].concat()
}

impl Receipts {
    pub fn memory(&self) -> usize {
        self.reply_bytes
    }

    pub fn count(&self) -> usize {
        self.kept.len()
    }

    pub fn received(&mut self, call: PopId) {
        self.received.extend(self.kept.contains_key(&call).then_some(call));
    }

    /// `None` if the pop was not served, and `Some(None)` if its reply was too big to keep.
    pub fn reply_to(&self, call: PopId) -> Option<Option<&[u8]>> {
        self.kept.get(&call).map(|(reply, _)| reply.as_ref().map(|reply| &reply[..]))
    }

    /// Keeps a receipt, and gives the note for the log.
    pub(super) fn issue(&mut self, receipt: Receipt) -> Vec<u8> {
        let note = ReceiptNote::Issued(receipt);
        let bytes = seal(&note);
        self.enter(note);
        bytes
    }

    /// Drops the receipts that nobody needs any more. On a primary, gives the note that says so.
    pub(super) fn tick(&mut self, leads: bool) -> Option<Vec<u8>> {
        self.sweep(Instant::now());
        let note = Some(std::mem::take(&mut self.received))
            .filter(|received| leads && !received.is_empty())
            .map(ReceiptNote::Received)?;
        let bytes = seal(&note);
        self.enter(note);
        Some(bytes)
    }

    /// Takes the argument of a PING in a log that is being applied.
    pub(super) fn replay(&mut self, bytes: &[u8]) -> Result<()> {
        if let Some(note) = bytes.strip_prefix(MAGIC) {
            self.enter(
                codec::decode(note)
                    .ok_or(Error::fixed("ERR a receipt is in a format that this version does not know"))?,
            );
        }
        Ok(())
    }

    pub(super) fn save(&self, aux: &mut Aux) {
        if !self.kept.is_empty() {
            let receipt = |(&call, (reply, _)): (&PopId, &(Option<Blob>, _))| Receipt { call, reply: reply.clone() };
            aux.push(AUX_FIELD, seal(&Vec::from_iter(self.kept.iter().map(receipt))));
        }
    }

    pub(super) fn load(aux: &Aux) -> anyhow::Result<Self> {
        let receipts = aux.get(AUX_FIELD).map_or(Some(Vec::new()), |bytes| codec::decode(bytes.strip_prefix(MAGIC)?));
        let receipts = receipts.context("it holds receipts in a format that this version does not know")?;
        let mut loaded = Self::default();
        receipts.into_iter().for_each(|receipt| loaded.enter(ReceiptNote::Issued(receipt)));
        Ok(loaded)
    }

    fn enter(&mut self, note: ReceiptNote) {
        match note {
            ReceiptNote::Issued(Receipt { call, reply }) => {
                self.remove(call);
                let reply = reply.filter(|reply| self.reply_bytes + reply.len() <= MOST_REPLY_BYTES);
                self.reply_bytes += reply.as_ref().map_or(0, |reply| reply.len());
                self.kept.insert(call, (reply, Instant::now()));
            }
            ReceiptNote::Received(calls) => calls.into_iter().for_each(|call| self.remove(call)),
        }
    }

    fn remove(&mut self, call: PopId) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_and_snapshots_of_level_2_keep_their_form() {
        let (mut receipts, mut aux) = (Receipts::default(), Aux::default());
        let issued = b"KSRC\x01\x00\x07\xac\x02\x01\x04:1\r\n";
        assert_eq!(seal(&ReceiptNote::Issued(Receipt::new((7, 300), b":1\r\n"))), issued);
        receipts.replay(issued).unwrap();
        receipts.save(&mut aux);
        assert_eq!(aux.get(AUX_FIELD).unwrap(), b"KSRC\x01\x01\x07\xac\x02\x01\x04:1\r\n");

        let mut loaded = Receipts::load(&aux).unwrap();
        assert_eq!((loaded.count(), loaded.memory()), (1, 4));
        loaded.replay(b"KSRC\x01\x01\x01\x07\xac\x02").unwrap();
        assert_eq!((loaded.count(), loaded.memory()), (0, 0));
    }

    #[test]
    fn the_receipts_of_a_dead_proxy_go_in_the_end() {
        let mut receipts = Receipts::default();
        receipts.enter(ReceiptNote::Issued(Receipt::new((7, 1), b":1\r\n")));
        for (after, left) in [(LIFETIME / 2, 1), (LIFETIME * 2, 0)] {
            receipts.sweep(Instant::now() + after);
            assert_eq!(receipts.count(), left);
        }
    }
}
