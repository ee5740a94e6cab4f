//! What must outlive a primary: its votes and its decisions.
//!
//! Every change is a [`Note`], logged as `PING <note>`, which stock Redis passes over. A snapshot carries the whole
//! ledger in an aux field. Both start with `KSTX` and are then in the form of [`codec`].

use std::collections::BTreeMap;

use anyhow::Context;
use kiloslot_data::error::{Error, Result};
use kiloslot_data::rdb::Aux;
use kiloslot_proto::topology::GroupId;
use serde::{Deserialize, Serialize};

use crate::codec::{self, Blob};

const MAGIC: &[u8] = b"KSTX";
const AUX_FIELD: &str = "kiloslot-transactions";

/// One attempt at a transaction. An epoch names one run of one primary, so no id is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TxId {
    pub home: GroupId,
    pub epoch: u64,
    pub serial: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    votes: BTreeMap<TxId, Vote>,
    /// Commits, each with the groups that may not have applied it yet.
    decisions: BTreeMap<TxId, Vec<GroupId>>,
}

/// A promise to commit if the home does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vote {
    pub age: u64,
    pub names: Vec<Blob>,
    pub locks_all: bool,
    /// Each a database and a command.
    pub effects: Vec<(usize, Blob)>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Note {
    Voted(TxId, Vote),
    /// If it committed, its effects are in the same MULTI block.
    Finished(TxId),
    /// The home's own effects are in the same MULTI block.
    Decided(TxId, Vec<GroupId>),
    Forgotten(Vec<TxId>),
}

fn seal(content: &impl Serialize) -> Vec<u8> {
    [MAGIC, &codec::encode(content)].concat()
}

impl Note {
    pub fn encode(&self) -> Vec<u8> {
        seal(self)
    }

    /// Takes the argument of a PING in a log. Gives `None` if it is no transaction's note.
    pub fn decode(bytes: &[u8]) -> Result<Option<Note>> {
        const UNKNOWN: Error = Error::fixed("ERR a transaction's note is in a format that this version does not know");
        bytes.strip_prefix(MAGIC).map(|note| codec::decode(note).ok_or(UNKNOWN)).transpose()
    }
}

impl Ledger {
    pub fn votes(&self) -> &BTreeMap<TxId, Vote> {
        &self.votes
    }

    pub fn decisions(&self) -> &BTreeMap<TxId, Vec<GroupId>> {
        &self.decisions
    }

    pub fn enter(&mut self, note: Note) {
        match note {
            Note::Voted(tx, vote) => drop(self.votes.insert(tx, vote)),
            Note::Finished(tx) => drop(self.votes.remove(&tx)),
            Note::Decided(tx, voters) => drop(self.decisions.insert(tx, voters)),
            Note::Forgotten(all) => all.iter().for_each(|tx| drop(self.decisions.remove(tx))),
        }
    }
    /// Takes the argument of a PING in a log that is being applied.
    pub fn replay(&mut self, bytes: &[u8]) -> Result<()> {
        Note::decode(bytes)?.into_iter().for_each(|note| self.enter(note));
        Ok(())
    }

    pub(super) fn save(&self, aux: &mut Aux) {
        if *self != Ledger::default() {
            aux.push(AUX_FIELD, seal(self));
        }
    }

    pub fn load(aux: &Aux) -> anyhow::Result<Self> {
        let ledger =
            aux.get(AUX_FIELD).map_or(Some(Ledger::default()), |bytes| codec::decode(bytes.strip_prefix(MAGIC)?));
        ledger.context("it holds transactions in a format that this version does not know")
    }
}
#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_and_ledgers_of_version_1_keep_their_form() {
        let tx = TxId { home: 2, epoch: 7, serial: 300 };
        let vote = || Vote {
            age: 9,
            names: vec![b"k".to_vec().into()],
            locks_all: false,
            effects: vec![(3, b"*0\r\n".to_vec().into())],
        };
        let samples: [(Note, &[u8]); 4] = [
            (Note::Voted(tx, vote()), b"KSTX\x01\x00\x02\x07\xac\x02\x09\x01\x01k\x00\x01\x03\x04*0\r\n"),
            (Note::Decided(tx, vec![1, 3]), b"KSTX\x01\x02\x02\x07\xac\x02\x02\x01\x03"),
            (Note::Finished(tx), b"KSTX\x01\x01\x02\x07\xac\x02"),
            (Note::Forgotten(vec![tx]), b"KSTX\x01\x03\x01\x02\x07\xac\x02"),
        ];
        let mut ledger = Ledger::default();
        for (index, (note, bytes)) in samples.into_iter().enumerate() {
            assert_eq!(seal(&note), bytes);
            ledger.enter(codec::decode(&bytes[MAGIC.len()..]).unwrap());
            if index == 1 {
                let whole =
                    b"KSTX\x01\x01\x02\x07\xac\x02\x09\x01\x01k\x00\x01\x03\x04*0\r\n\x01\x02\x07\xac\x02\x02\x01\x03";
                assert_eq!(seal(&ledger), whole);
            }
        }
        assert_eq!(ledger, Ledger::default());
    }
}
