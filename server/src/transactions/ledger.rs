//! What must outlive a primary: its votes and its decisions.
//!
//! Every change is a [`Note`], logged as `PING <note>`, which stock Redis passes over. A snapshot carries the whole
//! ledger in an aux field. Both start with `KSTX` and are then in the form of [`wire`].

use std::collections::BTreeMap;

use anyhow::Context;
use kiloslot_proto::topology::GroupId;
use serde::{Deserialize, Serialize};

use super::wire::{self, Blob, TxId};
use crate::engine::Engine;
use crate::rdb::Aux;

const MAGIC: &[u8] = b"KSTX";
const AUX_FIELD: &str = "kiloslot-transactions";

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Ledger {
    pub votes: BTreeMap<TxId, Vote>,
    /// Commits, each with the groups that may not have applied it yet.
    pub decisions: BTreeMap<TxId, Vec<GroupId>>,
}

/// A promise to commit if the home does.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Vote {
    pub age: u64,
    pub names: Vec<Blob>,
    pub locks_all: bool,
    /// Each a database and a command.
    pub effects: Vec<(usize, Blob)>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Note {
    Voted(TxId, Vote),
    /// If it committed, its effects are in the same MULTI block.
    Finished(TxId),
    /// The home's own effects are in the same MULTI block.
    Decided(TxId, Vec<GroupId>),
    Forgotten(Vec<TxId>),
}

fn seal(content: &impl Serialize) -> Vec<u8> {
    [MAGIC, &wire::encode(content)].concat()
}

impl Ledger {
    fn enter(&mut self, note: Note) {
        match note {
            Note::Voted(tx, vote) => drop(self.votes.insert(tx, vote)),
            Note::Finished(tx) => drop(self.votes.remove(&tx)),
            Note::Decided(tx, voters) => drop(self.decisions.insert(tx, voters)),
            Note::Forgotten(all) => all.iter().for_each(|tx| drop(self.decisions.remove(tx))),
        }
    }
}

impl Engine {
    /// Enters a note, and adds it to what the next commit logs.
    pub(super) fn note(&mut self, note: Note) {
        if self.log.is_read() {
            self.db.journal.push_command(self.log.selected().unwrap_or(0), &[b"PING", &seal(&note)]);
        }
        self.transactions.ledger.enter(note);
    }

    /// Takes the argument of a PING in a log that is being applied.
    pub fn replay_note(&mut self, bytes: &[u8]) -> crate::error::Result<()> {
        if let Some(note) = bytes.strip_prefix(MAGIC) {
            let unknown =
                crate::error::Error::fixed("ERR a transaction's note is in a format that this version does not know");
            self.transactions.ledger.enter(wire::decode(note).ok_or(unknown)?);
        }
        Ok(())
    }

    pub fn save_ledger(&self, aux: &mut Aux) {
        if self.transactions.ledger != Ledger::default() {
            aux.push(AUX_FIELD, seal(&self.transactions.ledger));
        }
    }

    /// For a snapshot that replaces all the data.
    pub fn load_ledger(&mut self, aux: &Aux) -> anyhow::Result<()> {
        let ledger =
            aux.get(AUX_FIELD).map_or(Some(Ledger::default()), |bytes| wire::decode(bytes.strip_prefix(MAGIC)?));
        self.transactions.ledger =
            ledger.context("it holds transactions in a format that this version does not know")?;
        self.reset_branches();
        Ok(())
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
            ledger.enter(wire::decode(&bytes[MAGIC.len()..]).unwrap());
            if index == 1 {
                let whole =
                    b"KSTX\x01\x01\x02\x07\xac\x02\x09\x01\x01k\x00\x01\x03\x04*0\r\n\x01\x02\x07\xac\x02\x02\x01\x03";
                assert_eq!(seal(&ledger), whole);
            }
        }
        assert_eq!(ledger, Ledger::default());
    }
}
