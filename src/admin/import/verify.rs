//! `import --verify`: names the keys in which the cluster differs from the sources.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use anyhow::{Context, Result, bail, ensure};
use kiloslot_server::db::entry_bytes;
use kiloslot_server::rdb::{self, Item, ReadOptions};
use kiloslot_store::stream::{Stream, StreamEntry, StreamId};
use kiloslot_store::{Entry, Held, UnixMs, Value};
use serde::Serialize;

use super::Source;
use crate::admin::Admin;
use crate::admin::output::count;
use crate::admin::remote::Frame;
use crate::admin::transfer::{BATCH_BYTES, BATCH_COMMANDS, Target, Transfer, now, shown};

/// A deadline that is read key by key, or that an old Redis replicates, is relative, and so a little off.
const DEADLINE_SLACK_MS: u64 = 1000;

#[derive(Serialize)]
struct Verdict {
    keys: usize,
    differences: u64,
}

struct Verifier<'a> {
    transfer: &'a Transfer,
    target: Target,
    hasher: RandomState,
    seen: HashSet<u64>,
    batch: Vec<(usize, Entry)>,
    batch_bytes: usize,
}

pub fn run(admin: &Admin, transfer: &Transfer, sources: Vec<Source>, skips_unknown: bool) -> Result<()> {
    let (mut target, (hasher, seen, batch, batch_bytes)) = (transfer.connect()?, Default::default());
    let libraries = target.remote.libraries()?.unwrap_or_default();
    let mut verifier = Verifier { transfer, target, hasher, seen, batch, batch_bytes };
    for source in sources {
        let name = source.name();
        let read = source.read(transfer, skips_unknown, &mut |item| match item {
            Item::Key { db, entry, .. } => verifier.take(db, entry),
            Item::Function(source) if !libraries.contains(&source) => {
                let title = source.split(|&byte| byte == b'\n').next().unwrap_or_default().escape_ascii();
                transfer.report().differ(&format!("the library \"{title}\""), "is not the same in the cluster");
                Ok(())
            }
            _ => Ok(()),
        });
        read.and_then(|()| verifier.compare()).with_context(|| format!("cannot verify {name}"))?;
    }
    verifier.find_extra_keys()?;
    let verdict = Verdict { keys: verifier.seen.len(), differences: transfer.report().finish()?.differences };
    let differences = count(verdict.differences as usize, "difference");
    admin.output.show(&verdict, |it| format!("Compared {}, and found {differences}.", count(it.keys, "key")))?;
    ensure!(verdict.differences == 0, "the cluster is not equal to the sources: {differences}");
    Ok(())
}

impl Verifier<'_> {
    fn take(&mut self, db: usize, entry: Entry) -> Result<()> {
        self.seen.insert(self.hasher.hash_one((db, entry.key())));
        self.batch_bytes += entry_bytes(&entry);
        self.batch.push((db, entry));
        if self.batch.len() < BATCH_COMMANDS && self.batch_bytes < BATCH_BYTES { Ok(()) } else { self.compare() }
    }

    fn compare(&mut self) -> Result<()> {
        let (batch, _) = (std::mem::take(&mut self.batch), std::mem::take(&mut self.batch_bytes));
        for (db, entry) in &batch {
            self.target.push(*db, &[b"DUMP", entry.key()]);
            self.target.push(*db, &[b"PEXPIRETIME", entry.key()]);
        }
        let (replies, now) = (self.target.run(|| "DUMP".into())?, now());
        for ((db, ours), replies) in batch.iter().zip(replies.chunks(2)) {
            let how = match replies {
                _ if ours.is_expired(now) => continue,
                [Frame::BulkString(payload), Frame::Integer(deadline)] => {
                    let theirs = rdb::restore(payload, ours.key(), None, ReadOptions::default());
                    let theirs = theirs.with_context(|| shown(*db, ours.key()))?;
                    match is_same(ours.held(), theirs.held(), now) {
                        false => "has another value in the cluster",
                        true if is_near(ours.deadline(), Some(*deadline).filter(|&it| it >= 0)) => continue,
                        true => "has another deadline in the cluster",
                    }
                }
                [Frame::Null, _] if matches!(ours.held(), Held::Collection(Value::Hash(hash)) if live_fields(hash, now).is_empty()) =>
                {
                    continue;
                }
                [Frame::Null, _] => "is missing in the cluster",
                _ => bail!("the cluster answered DUMP in an unknown form"),
            };
            self.transfer.report().differ(&shown(*db, ours.key()), how);
        }
        Ok(())
    }

    fn find_extra_keys(&mut self) -> Result<()> {
        for db in self.target.remote.databases()?.iter().map(|db| db.number) {
            self.target.select(db)?;
            let (mut scan, mut extra) = (self.target.remote.scan()?, HashSet::new());
            while let Some(keys) = self.target.remote.next_keys(&mut scan)? {
                for key in keys {
                    let id = self.hasher.hash_one((db, &key[..]));
                    if !self.seen.contains(&id) && extra.insert(id) {
                        self.transfer.report().differ(&shown(db, &key), "is only in the cluster");
                    }
                }
            }
        }
        Ok(())
    }
}

fn is_near(first: Option<UnixMs>, second: Option<UnixMs>) -> bool {
    first.zip(second).map_or(first == second, |(first, second)| first.abs_diff(second) <= DEADLINE_SLACK_MS)
}

fn live_fields(hash: &kiloslot_store::Hash, now: UnixMs) -> Vec<(Vec<u8>, Vec<u8>, Option<UnixMs>)> {
    let deadlines = HashMap::<_, _>::from_iter(hash.deadlines().map(|(field, deadline)| (field.to_vec(), deadline)));
    let fields = hash.iter().map(|(field, value)| (field.to_vec(), value.to_vec(), deadlines.get(&*field).copied()));
    let mut fields = Vec::from_iter(fields.filter(|field| field.2.is_none_or(|deadline| deadline > now)));
    fields.sort();
    fields
}

fn is_same(ours: Held, theirs: Held, now: UnixMs) -> bool {
    let (Held::Collection(first), Held::Collection(second)) = (ours, theirs) else {
        return matches!((ours, theirs), (Held::String(first), Held::String(second)) if first == second);
    };
    match (first, second) {
        (Value::Hash(first), Value::Hash(second)) => live_fields(first, now) == live_fields(second, now),
        _ if first.len() != second.len() => false,
        (Value::List(first), Value::List(second)) => first.iter().zip(second.iter()).all(|(a, b)| *a == *b),
        (Value::Set(first), Value::Set(second)) => first.iter().all(|member| second.contains(&member)),
        (Value::SortedSet(first), Value::SortedSet(second)) => {
            first.iter().zip(second.iter()).all(|(a, b)| *a.0 == *b.0 && a.1 == b.1)
        }
        (Value::Stream(first), Value::Stream(second)) => is_same_stream(first, second),
        _ => rdb::dump(ours, false) == rdb::dump(theirs, false),
    }
}

/// Leaves out the times at which consumers were seen, which replicas do not share.
fn is_same_stream(first: &Stream, second: &Stream) -> bool {
    let groups = |stream: &Stream| {
        Vec::from_iter(stream.groups.iter().map(|(name, group)| {
            let pending =
                group.pending().iter().map(|(id, it)| (*id, it.consumer.as_ref().map(|name| name.to_vec()), it.count));
            (name.to_vec(), group.last_id, Vec::from_iter(pending))
        }))
    };
    let strings =
        |entry: &StreamEntry| Vec::from_iter(entry.fields().map(|(name, value)| (name.to_vec(), value.to_vec())));
    let mut entries = first.log.range(StreamId::ALL).zip(second.log.range(StreamId::ALL));
    entries.all(|(a, b)| a.id == b.id && strings(&a) == strings(&b))
        && first.log.last_id == second.log.last_id
        && groups(first) == groups(second)
}
