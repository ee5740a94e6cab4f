//! Copies one source's keys and function libraries into the cluster.

use std::collections::HashSet;

use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};

use anyhow::{Result, ensure};
use kiloslot_server::rdb::{self, Item};
use kiloslot_store::{Entry, Held, UnixMs, Value};

use super::claims::{Claim, KeyId};
use super::deadlines::Postponed;
use super::report::Purpose;
use super::target::{BATCH_BYTES, BATCH_COMMANDS, Target, accept, shown};
use super::{Transfer, pieces};
use crate::admin::remote::Frame;
use crate::admin::spool::Lag;

/// One source's side of a transfer.
pub struct Copier<'a> {
    pub transfer: &'a Transfer,
    pub lag: Arc<Lag>,
    pub(super) number: usize,
    pub(super) name: String,
    pub(super) target: Target,
    pub(super) postponed: Postponed,
    /// The keys whose values in the cluster are not this source's, so that its writes to them are dropped.
    pub(super) clashed: HashSet<KeyId>,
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

impl<'a> Copier<'a> {
    pub(super) fn new(transfer: &'a Transfer, number: usize, name: String, lag: Arc<Lag>) -> Result<Self> {
        let (target, (postponed, clashed, batch)) = (transfer.connect()?, Default::default());
        Ok(Copier { transfer, lag, number, name, target, postponed, clashed, batch, batch_db: 0, batch_bytes: 0 })
    }

    pub fn say(&self, line: &str) {
        self.transfer.report.say(line);
    }
    pub fn check_others(&self) -> Result<()> {
        ensure!(!self.transfer.failed.load(Ordering::Relaxed), "another source has failed");
        Ok(())
    }

    /// The item may wait for [`Copier::send_keys`].
    pub fn copy(&mut self, item: Item) -> Result<()> {
        match item {
            Item::Key { db, entry, .. } => self.copy_key(db, &entry),
            Item::Function(source) => self.copy_function(source),
            // Before version 7, Redis replicates calls of scripts by their hashes.
            Item::Aux { name, value } if name == b"lua" => {
                self.target.remote.call(&[b"SCRIPT", &b"LOAD"[..], &value]).map(drop)
            }
            Item::Aux { .. } => Ok(()),
            Item::Unknown { db, key: Some(key), what } => self.leave_out(db, &key, &what),
            Item::Unknown { what, .. } => {
                self.transfer.report.say(&format!("left out: {what} from {}", self.name));
                Ok(())
            }
        }
    }

    /// Reports a key that we cannot hold, once, and drops the source's later writes to it.
    pub fn leave_out(&mut self, db: usize, key: &[u8], what: &str) -> Result<()> {
        if let Some(claims) = &self.transfer.claims {
            let id = claims.id(db, key);
            if !self.clashed.insert(id) {
                return Ok(());
            } else if claims.claim(id, self.number) == Claim::Ours {
                self.target.push(db, &[b"UNLINK", key]);
                self.target.run(|| shown(db, key))?;
            }
        }
        self.transfer.report.leave_out(&self.name, &shown(db, key), what);
        Ok(())
    }

    fn copy_function(&mut self, source: Vec<u8>) -> Result<()> {
        if !self.transfer.functions.lock().unwrap_or_else(PoisonError::into_inner).insert(source.clone()) {
            return Ok(());
        }
        let what =
            || format!("the library \"{}\"", source.split(|&b| b == b'\n').next().unwrap_or_default().escape_ascii());
        let mut reply = self.target.remote.try_call(&[b"FUNCTION", &b"LOAD"[..], &source])?;
        if matches!(&reply, Frame::Error(error) if error.starts_with("ERR Library") && error.contains("already exists"))
        {
            if self.target.remote.libraries()?.is_some_and(|all| all.contains(&source)) {
                return Ok(());
            }
            self.transfer.report.clash(&self.name, &what(), self.transfer.replace);
            if !self.transfer.replace {
                return Ok(());
            }
            reply = self.target.remote.try_call(&[b"FUNCTION", &b"LOAD"[..], b"REPLACE", &source])?;
        }
        accept(&reply, what)
    }

    fn copy_key(&mut self, db: usize, entry: &Entry) -> Result<()> {
        let key = entry.key();
        let deadline = entry.deadline().map(|deadline| self.postponed.deadline_for(db, key, deadline));
        if deadline.is_some_and(|deadline| deadline < now()) {
            self.transfer.report.expired.fetch_add(1, Ordering::Relaxed);
            return Ok(());
        }
        if self.transfer.claims.as_ref().is_some_and(|all| all.claim(all.id(db, key), self.number) == Claim::Theirs) {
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
            && let Some(seed) = pieces::seed(value, self.transfer.report.purpose != Purpose::Import)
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
        if self.transfer.replace {
            self.restore(db, &taken, Some(b"REPLACE"))?;
            taken.iter().for_each(|dumped| self.transfer.report.clash(&self.name, &shown(db, &dumped.key), true));
        } else {
            taken.iter().for_each(|dumped| self.give_up_key(db, &dumped.key));
            stored -= taken.len();
        }
        self.transfer.report.keys.fetch_add(stored as u64, Ordering::Relaxed);
        self.transfer.report.bytes.fetch_add(std::mem::take(&mut self.batch_bytes) as u64, Ordering::Relaxed);
        Ok(stored)
    }

    /// Empties a target that is the transfer's alone.
    pub fn flush_target(&mut self) -> Result<()> {
        self.target.remote.call(&["FLUSHALL", "ASYNC"])?;
        self.target.remote.try_call(&["FUNCTION", "FLUSH"])?;
        self.transfer.functions.lock().unwrap_or_else(PoisonError::into_inner).clear();
        self.postponed = Postponed::default();
        Ok(())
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
    pub(super) fn give_up_key(&mut self, db: usize, key: &[u8]) {
        if self.transfer.claims.as_ref().is_none_or(|claims| self.clashed.insert(claims.id(db, key))) {
            self.transfer.report.clash(&self.name, &shown(db, key), false);
        }
    }
}
