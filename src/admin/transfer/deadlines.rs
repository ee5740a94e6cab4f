//! Keeps keys from expiring in the target while a transfer lags behind their source.
//!
//! The source may have renewed a key in a part of its stream that has not been applied yet. Were the key to expire here
//! first, it would be lost. So while the transfer lags, a near deadline is set a century late, and put right once the
//! transfer has caught up. A key that does expire at the source is deleted by the source's own DEL. The same goes for
//! the fields of a hash.

use anyhow::{Result, bail};
use kiloslot_store::{Hash, UnixMs};

use super::copy::{Copier, now};
use super::target::BATCH_COMMANDS;
use crate::admin::remote::Frame;

const DAY_MS: i64 = 24 * 60 * 60 * 1000;
const DELAY_MS: i64 = 36_500 * DAY_MS;
const BATCH_HASHES: usize = 64;
/// Its arguments are those that [`Postponed::comparison_for`] lists. No deadline counts as the latest of all.
const COMPARE_AND_SET: &str = "\
    local new, first, last, delay = ARGV[2] + 0, ARGV[4] + 0, ARGV[5] + 0, ARGV[6] + 0 \
    for at = 7, #ARGV do \
        local old = redis.call('HPEXPIRETIME', KEYS[1], 'FIELDS', 1, ARGV[at])[1] \
        if old < 0 then old = math.huge elseif old >= first and old <= last then old = old - delay end \
        if (ARGV[1] == 'GT' and new > old) or (ARGV[1] == 'LT' and new < old) then \
            redis.call('HPEXPIREAT', KEYS[1], ARGV[3], 'FIELDS', 1, ARGV[at]) \
        end \
    end";

#[derive(Default)]
pub struct Postponed {
    pub is_lagging: bool,
    /// The keys that may have a late deadline.
    keys: Vec<(usize, Box<[u8]>)>,
    /// The hashes that may have fields with late deadlines, each with the cursor from which those are not put right.
    hashes: Vec<(usize, Box<[u8]>, Vec<u8>)>,
    /// The lowest and highest deadline that was set late.
    span: Option<(UnixMs, UnixMs)>,
}

impl Postponed {
    /// The deadline to give a key in the cluster.
    pub fn deadline_for(&mut self, db: usize, key: &[u8], deadline: UnixMs) -> UnixMs {
        self.late(deadline).inspect(|_| self.keys.push((db, key.into()))).unwrap_or(deadline)
    }

    /// The deadline to give fields of this hash.
    pub fn deadline_for_fields(&mut self, db: usize, key: &[u8], deadline: UnixMs) -> UnixMs {
        self.late(deadline).inspect(|_| self.note_hash(db, key)).unwrap_or(deadline)
    }

    /// The hash as it is to be copied, if that is not as it is.
    pub fn hash_for(&mut self, db: usize, key: &[u8], hash: &Hash) -> Option<Hash> {
        let mut copy = None;
        for (field, deadline) in hash.deadlines() {
            if let Some(late) = self.late(deadline) {
                copy.get_or_insert_with(|| hash.clone()).set_deadline(&field, late);
            }
        }
        copy.inspect(|_| self.note_hash(db, key))
    }

    /// HPEXPIREAT with GT or LT as a script, if the deadlines that it is compared with may be late ones.
    pub fn comparison_for(
        &self,
        key: &[u8],
        condition: &[u8],
        [true_time, time]: [UnixMs; 2],
        fields: &[&[u8]],
    ) -> Option<Vec<Vec<u8>>> {
        let (first, last) = self.span.filter(|_| !self.hashes.is_empty())?;
        let start = [b"EVAL", COMPARE_AND_SET.as_bytes(), b"1", key, &condition.to_ascii_uppercase()].map(Vec::from);
        let numbers = [true_time, time, first, last, DELAY_MS].map(|number| number.to_string().into_bytes());
        Some(start.into_iter().chain(numbers).chain(fields.iter().map(|field| field.to_vec())).collect())
    }

    fn late(&mut self, deadline: UnixMs) -> Option<UnixMs> {
        let late = (self.is_lagging && (0..now() + DAY_MS).contains(&deadline)).then(|| deadline + DELAY_MS)?;
        self.span = Some(self.span.map_or((late, late), |(first, last)| (first.min(late), last.max(late))));
        Some(late)
    }

    fn note_hash(&mut self, db: usize, key: &[u8]) {
        self.hashes.push((db, key.into(), b"0".into()));
    }

    /// The key has taken over another's deadline, as by RENAME.
    pub fn inherit(&mut self, db: usize, key: &[u8]) {
        if !self.keys.is_empty() {
            self.keys.push((db, key.into()));
        }
        if !self.hashes.is_empty() {
            self.note_hash(db, key);
        }
    }

    pub fn swap_databases(&mut self, first: usize, second: usize) {
        for db in self.keys.iter_mut().map(|key| &mut key.0).chain(self.hashes.iter_mut().map(|hash| &mut hash.0)) {
            *db = if *db == first {
                second
            } else if *db == second {
                first
            } else {
                *db
            };
        }
    }

    fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.hashes.is_empty()
    }
}

impl Copier<'_> {
    pub fn set_lagging(&mut self, is_lagging: bool) {
        self.postponed.is_lagging = is_lagging;
    }

    /// Puts some deadlines right, unless the copier lags. Returns whether there is more to do now.
    pub fn settle_some_deadlines(&mut self) -> Result<bool> {
        let has_work = |postponed: &Postponed| !postponed.is_lagging && !postponed.is_empty();
        if has_work(&self.postponed) {
            self.settle_deadlines()?;
        }
        Ok(has_work(&self.postponed))
    }

    fn settle_deadlines(&mut self) -> Result<()> {
        let Postponed { keys, span: Some((first, last)), .. } = &mut self.postponed else { return Ok(()) };
        let mut batch = keys.split_off(keys.len().saturating_sub(BATCH_COMMANDS));
        batch.retain(|(db, key)| {
            self.transfer.claims.as_ref().is_none_or(|all| !self.clashed.contains(&all.id(*db, key)))
        });
        batch.iter().for_each(|(db, key)| self.target.push(*db, &[b"PEXPIRETIME", key]));
        for ((db, key), reply) in batch.iter().zip(self.target.run(|| "PEXPIRETIME".into())?) {
            if let Frame::Integer(late) = reply
                && (*first..=*last).contains(&late)
            {
                self.target.push(*db, &[b"PEXPIREAT", key, (late - DELAY_MS).to_string().as_bytes()]);
            }
        }
        self.target.run(|| "PEXPIREAT".into())?;
        self.settle_fields()
    }

    /// Takes one step of a scan through each hash of a batch.
    fn settle_fields(&mut self) -> Result<()> {
        let Postponed { hashes, span: Some((first, last)), .. } = &mut self.postponed else { return Ok(()) };
        let mut batch = hashes.split_off(hashes.len().saturating_sub(BATCH_HASHES));
        batch.retain(|(db, key, _)| {
            self.transfer.claims.as_ref().is_none_or(|all| !self.clashed.contains(&all.id(*db, key)))
        });
        for (db, key, cursor) in &batch {
            self.target.push(*db, &[b"HSCAN", key, cursor, b"COUNT", b"100", b"NOVALUES"]);
        }
        let mut fields = Vec::new();
        for ((db, key, _), reply) in batch.iter().zip(self.target.exchange()?) {
            let (cursor, names) = match &reply {
                Frame::Array(parts) if let [Frame::BulkString(cursor), Frame::Array(names)] = &parts[..] => {
                    (cursor, names)
                }
                Frame::Error(error) if error.starts_with("WRONGTYPE") => continue,
                other => bail!("the cluster answered HSCAN with {other:?}"),
            };
            hashes.extend((cursor != b"0").then(|| (*db, key.clone(), cursor.clone())));
            for name in
                names.iter().filter_map(|name| if let Frame::BulkString(name) = name { Some(name) } else { None })
            {
                self.target.push(*db, &[b"HPEXPIRETIME", key, b"FIELDS", b"1", name]);
                fields.push((*db, key, name.clone()));
            }
        }
        for ((db, key, name), reply) in fields.into_iter().zip(self.target.run(|| "HPEXPIRETIME".into())?) {
            if let Frame::Array(times) = reply
                && let [Frame::Integer(late)] = times[..]
                && (*first..=*last).contains(&late)
            {
                let time = (late - DELAY_MS).to_string();
                self.target.push(db, &[b"HPEXPIREAT", key, time.as_bytes(), b"FIELDS", b"1", &name]);
            }
        }
        self.target.run(|| "HPEXPIREAT".into()).map(drop)
    }

    pub(super) fn settle_all_deadlines(&mut self) -> Result<()> {
        while !self.postponed.is_empty() {
            self.settle_deadlines()?;
        }
        Ok(())
    }
}
