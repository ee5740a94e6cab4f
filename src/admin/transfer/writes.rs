//! Applies a followed source's writes. An import touches only the keys that are that source's.

use std::collections::{BTreeSet, HashSet};
use std::sync::atomic::Ordering;

use anyhow::Result;
use kiloslot_backup::replay::is_repeat;
use kiloslot_proto::commands::{Across, Command, Control, Deadline, Effect, Flags};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::OwnedRequest;

use super::claims::{Claim, Claims, KeyId};
use super::copy::Copier;
use super::deadlines::Postponed;
use super::target::{accept, shown};
use crate::admin::remote::Frame;

pub struct Write {
    pub db: usize,
    pub command: &'static Command,
    pub request: OwnedRequest,
}

pub fn database(number: &[u8]) -> Option<usize> {
    parse_integer(number)?.try_into().ok()
}

impl Write {
    /// Each key with its database. For RENAME, COPY and MOVE the last is the destination.
    fn keys(&self) -> Vec<(usize, &[u8])> {
        let request = self.request.request();
        let mut keys: Vec<_> = self.command.keys(&request).map(|key| (self.db, request.arg(key.position))).collect();
        let named = self.command.database_positions(&request).next().and_then(|at| database(request.arg(at)));
        match (named, &mut keys[..]) {
            (Some(db), &mut [(_, key)]) => keys.push((db, key)),
            (Some(db), [_, destination]) => destination.0 = db,
            _ => {}
        }
        keys
    }

    fn is_flush(&self) -> bool {
        matches!(self.command.effect, Effect::FlushDatabase | Effect::FlushAll)
    }
}
impl Copier<'_> {
    /// MULTI blocks are whole among the writes.
    pub fn apply(&mut self, writes: &[Write]) -> Result<()> {
        match &self.transfer.claims {
            Some(claims) => {
                writes.split_inclusive(Write::is_flush).try_for_each(|writes| self.apply_to_own(claims, writes))
            }
            None => self.apply_to_all(writes),
        }
    }

    fn apply_to_all(&mut self, writes: &[Write]) -> Result<()> {
        for db in BTreeSet::from_iter(writes.iter().map(|write| write.db)) {
            self.target.select(db)?;
        }
        for write in writes {
            let request = write.request.request();
            if write.command.effect == Effect::SwapDatabases {
                let [first, second] = [1, 2].map(|at| database(request.arg(at)).unwrap_or(0));
                self.postponed.swap_databases(first, second);
            }
            self.push_command(write, request.args().collect());
        }
        self.send_writes(&Vec::from_iter(writes))
    }

    fn send_writes(&mut self, sent: &[&Write]) -> Result<()> {
        for (write, reply) in sent.iter().zip(self.target.exchange()?) {
            let about = |&(db, key): &(usize, &[u8])| format!(" on {}", shown(db, key));
            let what = || write.command.name.to_uppercase() + &write.keys().first().map(about).unwrap_or_default();
            // Each shard of a sharded source is told of the same library.
            let is_known = |error: &str| write.command.is(Flags::CHANGES_FUNCTIONS) && is_repeat(error.as_bytes());
            if !matches!(&reply, Frame::Error(error) if is_known(error)) {
                accept(&reply, what)?;
            }
        }
        self.transfer.report.writes.fetch_add(sent.len() as u64, Ordering::Relaxed);
        Ok(())
    }

    /// Only the last of the writes may be a flush.
    fn apply_to_own(&mut self, claims: &Claims, writes: &[Write]) -> Result<()> {
        self.claim_new_keys(claims, writes)?;
        let (mut sent, mut deleted, mut in_multi) = (Vec::new(), HashSet::new(), false);
        // A flush is many commands here, so a MULTI block that it cuts in two goes as two.
        let bounds_block = |write: &&Write| matches!(write.command.control, Control::Multi | Control::Exec);
        // Blocks across groups commit one at a time, so neighbours go as one, with the writes to keys between them.
        let joins_next = |rest: &[Write]| {
            let next = rest.iter().position(|write| !write.command.has_keys());
            next.is_some_and(|at| {
                rest[at].command.control == Control::Multi && rest[at + 1..].iter().any(|it| bounds_block(&it))
            })
        };
        for (at, write) in writes.iter().enumerate() {
            match write.command.control {
                Control::Multi if writes[at + 1..].iter().find(bounds_block).is_none() => continue,
                Control::Multi if in_multi => continue,
                Control::Exec if !in_multi || joins_next(&writes[at + 1..]) => continue,
                _ if write.is_flush() => continue,
                bound @ (Control::Multi | Control::Exec) => in_multi = bound == Control::Multi,
                _ => {}
            }
            if self.push_write(claims, write, &mut deleted) {
                sent.push(write);
            }
        }
        self.send_writes(&sent)?;
        deleted.into_iter().for_each(|key| claims.release(key));
        match writes.last().map(|write| (write.command.effect, write.db)) {
            Some((Effect::FlushDatabase, db)) => self.flush(claims, db),
            Some((Effect::FlushAll, _)) => self.delete_own_keys(),
            _ => Ok(()),
        }
    }

    /// Deletes all that a followed import has brought from this source.
    pub fn delete_own_keys(&mut self) -> Result<()> {
        let Some(claims) = &self.transfer.claims else { return Ok(()) };
        self.target.remote.databases()?.into_iter().try_for_each(|db| self.flush(claims, db.number))
    }

    /// Finds out, for each key that this source has not had, whether the cluster or another source has it.
    fn claim_new_keys(&mut self, claims: &Claims, writes: &[Write]) -> Result<()> {
        let (mut new, mut databases) = (Vec::new(), HashSet::new());
        for (db, key) in writes.iter().flat_map(Write::keys) {
            match claims.claim(claims.id(db, key), self.number) {
                Claim::Ours => {}
                Claim::Theirs => self.give_up_key(db, key),
                Claim::New => new.push((db, key)),
            }
            if databases.insert(db) {
                self.target.select(db)?;
            }
        }
        let (replace, question) = (self.transfer.replace, if self.transfer.replace { "UNLINK" } else { "EXISTS" });
        new.iter().for_each(|&(db, key)| self.target.push(db, &[question.as_bytes(), key]));
        for (&(db, key), reply) in new.iter().zip(self.target.run(|| question.into())?) {
            match reply {
                Frame::Integer(0) => {}
                _ if replace => self.transfer.report.clash(&self.name, &shown(db, key), true),
                _ => self.give_up_key(db, key),
            }
        }
        Ok(())
    }

    /// Adds a write to the batch, without what it does to keys that clashed. Returns whether anything was left.
    fn push_write(&mut self, claims: &Claims, write: &Write, deleted: &mut HashSet<KeyId>) -> bool {
        let (keys, command) = (write.keys(), write.command);
        let mut args: Vec<_> = write.request.request().args().collect();
        let is_ours = |db, key: &[u8]| !self.clashed.contains(&claims.id(db, key));
        if matches!(command.across, Across::Split(_)) && command.has_keys() {
            let ours = args[1..].chunks(command.key_step()).filter(|part| is_ours(write.db, part[0])).flatten();
            args = args[..1].iter().chain(ours).copied().collect();
            if args.len() == 1 {
                return false;
            }
        } else if !keys.iter().all(|&(db, key)| is_ours(db, key)) {
            // What it would have made of its other keys is unknown, so they no longer follow the source either.
            keys.iter().for_each(|&(db, key)| self.give_up_key(db, key));
            return false;
        }
        for id in keys.iter().map(|&(db, key)| claims.id(db, key)).filter(|id| !self.clashed.contains(id)) {
            let _ = if command.effect == Effect::Delete { deleted.insert(id) } else { deleted.remove(&id) };
        }
        self.push_command(write, args);
        true
    }

    /// Adds a write to the batch with these arguments, and its deadline as late as need be.
    fn push_command(&mut self, write: &Write, args: Vec<&[u8]>) {
        let (mut args, command) = (args, write.command);
        if command.effect == Effect::Transfer
            && let Some(&(db, key)) = write.keys().last()
        {
            self.postponed.inherit(db, key);
        }
        // Relative times only come out later for being applied late.
        let (request, postponed) = (write.request.request(), &mut self.postponed);
        let mut deadline = None;
        if let Some((at, true_time)) =
            command.deadline_position(&request).and_then(|at| Some((at, parse_integer(args[at])?)))
        {
            let fields = command.field_positions(&request);
            let postpone = if fields.is_some() { Postponed::deadline_for_fields } else { Postponed::deadline_for };
            let keys = command.keys(&request).map(|key| request.arg(key.position));
            let time = keys.fold(true_time, |_, key| postpone(postponed, write.db, key, true_time));
            let compares = |at: &usize| request.arg_is(*at, "gt") || request.arg_is(*at, "lt");
            if let Some(fields) = fields
                && let Some(at) = (2..fields.start).chain(fields.end..args.len()).find(compares)
                && let Some(script) = postponed.comparison_for(args[1], args[at], [true_time, time], &args[fields])
            {
                return self.target.push(write.db, &Vec::from_iter(script.iter().map(Vec::as_slice)));
            }
            deadline = Some((at, time.to_string()));
        }
        if let Some((at, deadline)) = &deadline {
            args[*at] = deadline.as_bytes();
        }
        if command.deadline == Deadline::BeforeConditions {
            // Its condition held at the source, and would not against a deadline that was set late.
            args.truncate(3);
        } else if command.is(Flags::ASKING) {
            args[0] = b"RESTORE";
        }
        self.target.push(write.db, &args);
    }

    /// Deletes this source's keys from a database, and no others.
    fn flush(&mut self, claims: &Claims, db: usize) -> Result<()> {
        self.target.select(db)?;
        let mut scan = self.target.remote.scan()?;
        while let Some(keys) = self.target.remote.next_keys(&mut scan)? {
            let is_ours = |id: &KeyId| claims.is_held_by(*id, self.number) && !self.clashed.contains(id);
            let ours: Vec<_> = keys.iter().map(|key| (claims.id(db, key), key)).filter(|(id, _)| is_ours(id)).collect();
            ours.iter().for_each(|(_, key)| self.target.push(db, &[b"UNLINK", key]));
            self.target.run(|| "UNLINK".into())?;
            ours.iter().for_each(|&(id, _)| claims.release(id));
        }
        Ok(())
    }
}
