//! Reads a whole RDB file into a new keyspace.

use std::io::BufRead;

use kiloslot_store::{Key, Keyspace, UnixMs};

use super::{Error, Fault, Hint, Item, ReadOptions, Reader, Snapshot};
use crate::usage::{Usage, frequency_word, recency_word};

#[derive(Clone, Copy)]
pub struct LoadOptions {
    pub read: ReadOptions,
    pub databases: usize,
    pub now: UnixMs,
    pub usage: Usage,
    /// Only for a server that expires its own keys, and has no log to apply afterwards that may still refer to them.
    pub drop_expired: bool,
}

pub struct Loaded {
    pub snapshot: Snapshot,
    pub expired_keys: u64,
    pub bytes: u64,
}

/// Leaves `source` just after the file's end. It touches no engine, so any thread may run it.
pub fn load(source: &mut dyn BufRead, options: LoadOptions) -> Result<Loaded, Error> {
    let _slabs = crate::allocator::use_slabs();
    let mut reader = Reader::new(source, options.read)?;
    let mut snapshot = Snapshot { keyspace: Keyspace::new(options.databases), ..Snapshot::default() };
    let mut expired_keys = 0;
    while let Some(item) = reader.read()? {
        match item {
            Item::Aux { name, value } => snapshot.aux.push(name, value),
            Item::Function(source) => snapshot.functions.push(source),
            Item::Unknown { what, .. } => return Err(reader.locate(Fault::Unsupported(what))),
            Item::Key { db, .. } if db >= options.databases => {
                let what = format!("database {db}, since `databases` is {}", options.databases);
                return Err(reader.locate(Fault::Unsupported(what)));
            }
            Item::Key { entry, .. }
                if options.drop_expired && entry.is_expired(options.now) && !has_replicas(&snapshot) =>
            {
                expired_keys += 1
            }
            Item::Key { db, entry, hint } => {
                entry.set_usage(Hint::usage_word(hint, options.usage, options.now));
                if snapshot.keyspace[db].insert(Key::new(reader.key()), entry).is_some() {
                    return Err(reader.locate(Fault::Corrupt("a key occurs twice")));
                }
            }
        }
    }
    Ok(Loaded { snapshot, expired_keys, bytes: reader.offset() })
}

/// Replicas that go on from this snapshot's offset must be told of each key that expires, so it cannot just vanish.
fn has_replicas(snapshot: &Snapshot) -> bool {
    snapshot.aux.get("repl-id").is_some_and(|id| id.len() == 40)
}

impl Hint {
    /// A key's usage under the policy in force, to which a hint of the other kind means nothing.
    #[inline]
    pub fn usage_word(hint: Option<Hint>, usage: Usage, now: UnixMs) -> u32 {
        match (hint, usage) {
            (Some(Hint::IdleSeconds(idle)), Usage::Recency) => {
                recency_word(i64::try_from(idle.saturating_mul(1000)).unwrap_or(i64::MAX), now)
            }
            (Some(Hint::Frequency(count)), Usage::Frequency { .. }) => frequency_word(count.into(), now),
            _ => usage.first(now),
        }
    }
}
