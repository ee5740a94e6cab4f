//! Copies one source's keys and function libraries into the cluster.

use std::collections::HashSet;
use std::io::BufRead;
use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};

use anyhow::{Result, ensure};
use kiloslot_server::rdb::{self, Item, ReadOptions, Reader};
use kiloslot_store::{Entry, Held, UnixMs, Value};

use super::claims::{Claim, KeyId};
use super::deadlines::Postponed;
use super::report::Lag;
use super::target::{BATCH_BYTES, BATCH_COMMANDS, Target, accept, shown};
use super::{Shared, pieces};
use crate::admin::remote::Frame;

/// One source's side of an import.
pub struct Importer<'a> {
    pub shared: &'a Shared,
    pub number: usize,
    pub name: String,
    pub target: Target,
    pub postponed: Postponed,
    /// The keys whose values in the cluster are not this source's, so that its writes to them are dropped.
    pub clashed: HashSet<KeyId>,
    /// Keys of one database that are waiting to be sent.
    batch: Vec<Dumped>,
    batch_db: usize,
    batch_bytes: usize,
}

struct Dumped {
    key: Vec<u8>,
    /// As RESTORE wants it: 0 for none.
    deadline: String,
    payload: Vec<u8>,
}

pub fn now() -> UnixMs {
    kiloslot_coordinator::unix_ms() as UnixMs
}

impl<'a> Importer<'a> {
    pub fn new(shared: &'a Shared, number: usize, name: String) -> Result<Self> {
        let (target, (postponed, clashed, batch)) =
            (Target::connect(&shared.target, shared.pass.as_deref())?, Default::default());
        Ok(Importer { shared, number, name, target, postponed, clashed, batch, batch_db: 0, batch_bytes: 0 })
    }

    pub fn lag(&self) -> Arc<Lag> {
        self.shared.report.lags[self.number].clone()
    }

    pub fn check_others(&self) -> Result<()> {
        ensure!(!self.shared.failed.load(Ordering::Relaxed), "another source has failed");
        Ok(())
    }

    /// Gives the database that the stream after the snapshot starts in.
    pub fn copy_snapshot(&mut self, source: &mut dyn BufRead) -> Result<usize> {
        let (mut reader, mut aux) = (Reader::new(source, ReadOptions::default())?, rdb::Aux::default());
        while let Some(item) = reader.read()? {
            match item {
                Item::Key { db, entry, .. } => self.copy_key(db, &entry)?,
                Item::Function(source) => self.copy_function(source)?,
                // Before version 7, Redis replicates calls of scripts by their hashes.
                Item::Aux { name, value } if name == b"lua" => {
                    drop(self.target.remote.call(&[b"SCRIPT", &b"LOAD"[..], &value])?)
                }
                Item::Aux { name, value } => aux.push(name, value),
            }
        }
        self.send_keys()?;
        Ok(aux.integer("repl-stream-db").and_then(|db| db.try_into().ok()).unwrap_or(0))
    }

    pub fn copy_function(&mut self, source: Vec<u8>) -> Result<()> {
        if !self.shared.functions.lock().unwrap_or_else(PoisonError::into_inner).insert(source.clone()) {
            return Ok(());
        }
        let what =
            || format!("the library \"{}\"", source.split(|&b| b == b'\n').next().unwrap_or_default().escape_ascii());
        let mut reply = self.target.remote.try_call(&[b"FUNCTION", &b"LOAD"[..], &source])?;
        if matches!(&reply, Frame::Error(error) if error.starts_with("ERR Library") && error.contains("already exists"))
        {
            self.shared.report.clash(&self.name, &what(), self.shared.replace);
            if !self.shared.replace {
                return Ok(());
            }
            reply = self.target.remote.try_call(&[b"FUNCTION", &b"LOAD"[..], b"REPLACE", &source])?;
        }
        accept(&reply, what)
    }

    pub fn copy_key(&mut self, db: usize, entry: &Entry) -> Result<()> {
        let key = entry.key();
        let deadline = entry.deadline().map(|deadline| self.postponed.deadline_for(db, key, deadline));
        if deadline.is_some_and(|deadline| deadline < now()) {
            self.shared.report.expired.fetch_add(1, Ordering::Relaxed);
            return Ok(());
        }
        if self.shared.claims.as_ref().is_some_and(|all| all.claim(all.id(db, key), self.number) == Claim::Theirs) {
            self.give_up_key(db, key);
            return Ok(());
        }
        if db != self.batch_db || self.batch.len() >= BATCH_COMMANDS || self.batch_bytes >= BATCH_BYTES {
            self.send_keys()?;
            self.batch_db = db;
        }
        let late = match entry.held() {
            Held::Collection(Value::Hash(hash)) => self.postponed.hash_for(db, key, hash).map(Value::Hash),
            _ => None,
        };
        let held = late.as_ref().map_or(entry.held(), Held::Collection);
        if let Held::Collection(value) = held
            && let Some(seed) = pieces::seed(value)
        {
            self.send_keys()?;
            self.queue(key, None, Held::Collection(&seed));
            if self.send_keys()? == 1 {
                pieces::send_rest(&mut self.target, db, key, value, deadline)?;
            }
        } else {
            self.queue(key, deadline, held);
        }
        Ok(())
    }

    fn queue(&mut self, key: &[u8], deadline: Option<UnixMs>, held: Held) {
        // Compressing pays only where it may keep a payload under the limit on an argument.
        let payload = rdb::dump(held, !matches!(held, Held::String(string) if string.len() < BATCH_BYTES));
        self.batch_bytes += key.len() + payload.len();
        self.batch.push(Dumped { key: key.into(), deadline: deadline.unwrap_or(0).to_string(), payload });
    }

    /// Sends the waiting keys, and counts those that were stored.
    pub fn send_keys(&mut self) -> Result<usize> {
        self.check_others()?;
        let (db, batch) = (self.batch_db, std::mem::take(&mut self.batch));
        self.target.select(db)?;
        let taken = self.restore(db, &batch.iter().collect::<Vec<_>>(), None)?;
        let mut stored = batch.len();
        if self.shared.replace {
            self.restore(db, &taken, Some(b"REPLACE"))?;
            taken.iter().for_each(|dumped| self.shared.report.clash(&self.name, &shown(db, &dumped.key), true));
        } else {
            taken.iter().for_each(|dumped| self.give_up_key(db, &dumped.key));
            stored -= taken.len();
        }
        self.shared.report.keys.fetch_add(stored as u64, Ordering::Relaxed);
        self.shared.report.bytes.fetch_add(std::mem::take(&mut self.batch_bytes) as u64, Ordering::Relaxed);
        Ok(stored)
    }

    /// Gives those whose names were taken.
    fn restore<'k>(&mut self, db: usize, keys: &[&'k Dumped], option: Option<&[u8]>) -> Result<Vec<&'k Dumped>> {
        for Dumped { key, deadline, payload } in keys {
            let args = [b"RESTORE", &key[..], deadline.as_bytes(), payload, b"ABSTTL", option.unwrap_or_default()];
            self.target.push(db, &args[..5 + usize::from(option.is_some())]);
        }
        let mut taken = Vec::new();
        for (&dumped, reply) in keys.iter().zip(self.target.exchange()?) {
            match reply {
                Frame::Error(error) if error.starts_with("BUSYKEY") => taken.push(dumped),
                reply => accept(&reply, || shown(db, &dumped.key))?,
            }
        }
        Ok(taken)
    }

    /// Reports a clash, once, and leaves the key alone from now on.
    pub fn give_up_key(&mut self, db: usize, key: &[u8]) {
        if self.shared.claims.as_ref().is_none_or(|claims| self.clashed.insert(claims.id(db, key))) {
            self.shared.report.clash(&self.name, &shown(db, key), false);
        }
    }
}
