//! Keeps keys from expiring in the cluster while the import lags behind their source.
//!
//! The source may have renewed a key in a part of its stream that has not been applied yet. Were the key to expire here
//! first, it would be lost. So while the import lags, a near deadline is set a century late, and put right once the
//! import has caught up. A key that does expire at the source is deleted by the source's own DEL.

use anyhow::Result;
use kiloslot_store::UnixMs;

use super::copy::{Importer, now};
use super::target::BATCH_COMMANDS;
use crate::admin::remote::Frame;

const DAY_MS: i64 = 24 * 60 * 60 * 1000;
const DELAY_MS: i64 = 36_500 * DAY_MS;

#[derive(Default)]
pub struct Postponed {
    pub is_lagging: bool,
    /// The keys that may have a late deadline.
    keys: Vec<(usize, Box<[u8]>)>,
    /// The lowest and highest deadline that was set late.
    span: Option<(UnixMs, UnixMs)>,
}

impl Postponed {
    /// The deadline to give a key in the cluster.
    pub fn deadline_for(&mut self, db: usize, key: &[u8], deadline: UnixMs) -> UnixMs {
        if !self.is_lagging || !(0..now() + DAY_MS).contains(&deadline) {
            return deadline;
        }
        let late = deadline + DELAY_MS;
        self.span = Some(self.span.map_or((late, late), |(first, last)| (first.min(late), last.max(late))));
        self.keys.push((db, key.into()));
        late
    }

    /// The key has taken over another's deadline, as by RENAME.
    pub fn inherit(&mut self, db: usize, key: &[u8]) {
        if !self.keys.is_empty() {
            self.keys.push((db, key.into()));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }
}

impl Importer<'_> {
    /// Puts one batch of deadlines right.
    pub fn settle_deadlines(&mut self) -> Result<()> {
        let Postponed { keys, span: Some((first, last)), .. } = &mut self.postponed else { return Ok(()) };
        let mut batch = keys.split_off(keys.len().saturating_sub(BATCH_COMMANDS));
        batch.retain(|(db, key)| {
            self.shared.claims.as_ref().is_none_or(|all| !self.clashed.contains(&all.id(*db, key)))
        });
        batch.iter().for_each(|(db, key)| self.target.push(*db, &[b"PEXPIRETIME", key]));
        for ((db, key), reply) in batch.iter().zip(self.target.run(|| "PEXPIRETIME".into())?) {
            if let Frame::Integer(late) = reply
                && (*first..=*last).contains(&late)
            {
                self.target.push(*db, &[b"PEXPIREAT", key, (late - DELAY_MS).to_string().as_bytes()]);
            }
        }
        self.target.run(|| "PEXPIREAT".into()).map(drop)
    }

    pub fn settle_all_deadlines(&mut self) -> Result<()> {
        while !self.postponed.is_empty() {
            self.settle_deadlines()?;
        }
        Ok(())
    }
}
