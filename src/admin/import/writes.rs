//! Applies a followed source's writes to the cluster, touching only the keys that are that source's.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use anyhow::Result;
use kiloslot_proto::commands::{Across, Command, Control, Deadline, Effect, Flags};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::OwnedRequest;

use super::claims::{Claim, Claims, KeyId};
use super::copy::Importer;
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

    pub fn is_flush(&self) -> bool {
        matches!(self.command.effect, Effect::FlushDatabase | Effect::FlushAll)
    }
}
impl Importer<'_> {
    /// Only the last of the writes may be a flush.
    pub fn apply(&mut self, claims: &Claims, writes: &[Write]) -> Result<()> {
        self.claim_new_keys(claims, writes)?;
        let (mut sent, mut deleted, mut in_multi) = (Vec::new(), HashSet::new(), false);
        // A flush is many commands here, so a MULTI block that it cuts in two goes as two.
        let bounds_block = |write: &&Write| matches!(write.command.control, Control::Multi | Control::Exec);
        for (at, write) in writes.iter().enumerate() {
            match write.command.control {
                Control::Multi if writes[at + 1..].iter().find(bounds_block).is_none() => continue,
                Control::Exec if !in_multi => continue,
                _ if write.is_flush() => continue,
                bound @ (Control::Multi | Control::Exec) => in_multi = bound == Control::Multi,
                _ => {}
            }
            if self.push_write(claims, write, &mut deleted) {
                sent.push(write);
            }
        }
        for (write, reply) in sent.iter().zip(self.target.exchange()?) {
            let about = |&(db, key): &(usize, &[u8])| format!(" on {}", shown(db, key));
            let what = || write.command.name.to_uppercase() + &write.keys().first().map(about).unwrap_or_default();
            match accept(&reply, what) {
                // Each shard of a sharded source is told of the same library.
                Err(error) if write.command.is(Flags::CHANGES_FUNCTIONS) => self.shared.report.say(&error.to_string()),
                outcome => outcome?,
            }
        }
        deleted.into_iter().for_each(|key| claims.release(key));
        self.shared.report.writes.fetch_add(sent.len() as u64, Ordering::Relaxed);
        match writes.last().map(|write| (write.command.effect, write.db)) {
            Some((Effect::FlushDatabase, db)) => self.flush(claims, db),
            Some((Effect::FlushAll, _)) => {
                self.target.remote.databases()?.into_iter().try_for_each(|(db, _)| self.flush(claims, db))
            }
            _ => Ok(()),
        }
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
        let (replace, question) = (self.shared.replace, if self.shared.replace { "UNLINK" } else { "EXISTS" });
        new.iter().for_each(|&(db, key)| self.target.push(db, &[question.as_bytes(), key]));
        for (&(db, key), reply) in new.iter().zip(self.target.run(|| question.into())?) {
            match reply {
                Frame::Integer(0) => {}
                _ if replace => self.shared.report.clash(&self.name, &shown(db, key), true),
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
        if let (Effect::Transfer, Some(&(db, key))) = (command.effect, keys.last()) {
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
            let time = postpone(postponed, write.db, args[1], true_time);
            let compares = |at: &usize| request.arg_is(*at, "gt") || request.arg_is(*at, "lt");
            if let Some(fields) = fields
                && let Some(at) = (2..fields.start).chain(fields.end..args.len()).find(compares)
                && let Some(script) = postponed.comparison_for(args[1], args[at], [true_time, time], &args[fields])
            {
                self.target.push(write.db, &Vec::from_iter(script.iter().map(Vec::as_slice)));
                return true;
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
        true
    }

    /// Deletes this source's keys from a database, and no others.
    fn flush(&mut self, claims: &Claims, db: usize) -> Result<()> {
        self.target.select(db)?;
        let mut cursor = Some(b"0".to_vec());
        while let Some(from) = cursor {
            let keys;
            (keys, cursor) = self.target.remote.scan(&from)?;
            let is_ours = |id: &KeyId| claims.is_held_by(*id, self.number) && !self.clashed.contains(id);
            let ours: Vec<_> = keys.iter().map(|key| (claims.id(db, key), key)).filter(|(id, _)| is_ours(id)).collect();
            ours.iter().for_each(|(_, key)| self.target.push(db, &[b"UNLINK", key]));
            self.target.run(|| "UNLINK".into())?;
            ours.iter().for_each(|&(id, _)| claims.release(id));
        }
        Ok(())
    }
}
