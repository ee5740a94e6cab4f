//! Commands on keys of any type.

use kiloslot_proto::number::parse_integer;
use kiloslot_store::Held;

use super::prelude::*;
use crate::db::{entry_bytes, type_name};
use crate::usage::{Usage, idle_ms};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("del", del),
    ("unlink", del),
    ("exists", |db, args, out| count_keys(args, out, |key| db.lookup_no_touch(key).is_some())),
    ("touch", |db, args, out| count_keys(args, out, |key| touch(db, key))),
    ("type", type_),
    ("rename", rename),
    ("renamenx", renamenx),
    ("copy", copy),
    ("move", move_),
    ("object|encoding", |db, args, out| describe(db, args, out, encoding)),
    ("object|refcount", |db, args, out| describe(db, args, out, refcount)),
    ("object|idletime", |db, args, out| describe(db, args, out, idletime)),
    ("object|freq", |db, args, out| describe(db, args, out, freq)),
    ("memory|usage", memory_usage),
];

const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

fn count_keys(args: &mut Args, out: &mut Reply, mut counts: impl FnMut(Key) -> bool) -> Result<()> {
    let mut count = 0;
    while !args.is_empty() {
        count += usize::from(counts(args.key()?));
    }
    out.count(count);
    Ok(())
}

/// It counts as a use whatever the client and the eviction policy make of other reads.
fn touch(db: &Db, key: Key) -> bool {
    db.lookup_no_touch(key).inspect(|entry| db.usage().touch(entry, db.now())).is_some()
}

fn del(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    count_keys(args, out, |key| db.remove(key).then(|| db.changed(key, Events::GENERIC, "del")).is_some())
}

fn type_(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.simple(db.lookup_no_touch(args.key()?).map_or("none", type_name));
    Ok(())
}

/// Returns whether the key was renamed.
fn rename_key(db: &mut Db, from: Key, to: Key, overwrite: bool) -> Result<bool> {
    let entry = db.lookup_quietly(from).ok_or(Error::NO_SUCH_KEY)?;
    if from.name == to.name || (!overwrite && db.lookup_quietly(to).is_some()) {
        return Ok(false);
    }
    let renamed = entry.copy_as(to.name, entry.deadline());
    let has_other_type = db.lookup_quietly(to).map(|old| type_name(old) != type_name(entry));
    db.remove(from);
    db.remove(to);
    db.insert(to, renamed);
    db.changed(from, Events::GENERIC, "rename_from");
    db.changed(to, Events::GENERIC, "rename_to");
    has_other_type.inspect(|&has_other_type| db.notify_overwritten(to, has_other_type));
    Ok(true)
}

fn rename(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    rename_key(db, args.key()?, args.key()?, true)?;
    out.ok();
    Ok(())
}

fn renamenx(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(rename_key(db, args.key()?, args.key()?, false)?.into());
    Ok(())
}

fn copy(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (from, to) = (args.key()?, args.key()?);
    let (mut target, mut replace) = (db.index(), false);
    while !args.is_empty() {
        if args.flag("REPLACE") {
            replace = true;
        } else if args.option("DB", 1) {
            target = db.database_number(args.small_integer()?)?;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if target == db.index() && from.name == to.name {
        return Err(SAME_OBJECT);
    }
    let copy = db.lookup(from).map(|entry| entry.copy_as(to.name, entry.deadline()));
    let has_other_type =
        db.in_database(target, |db| Some(type_name(db.lookup_quietly(to)?) != type_name(copy.as_ref()?)));
    let copied = copy.is_some_and(|copy| db.in_database(target, |db| put(db, to, copy, replace)));
    if copied {
        db.in_database(target, |db| {
            db.changed(to, Events::GENERIC, "copy_to");
            has_other_type.inspect(|&has_other_type| db.notify_overwritten(to, has_other_type));
        });
    }
    out.count(copied.into());
    Ok(())
}

/// Returns whether the entry was stored.
fn put(db: &mut Db, key: Key, entry: Entry, replace: bool) -> bool {
    let allowed = replace || db.lookup_quietly(key).is_none();
    if allowed {
        db.remove(key);
        db.insert(key, entry);
    }
    allowed
}

fn move_(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, target) = (args.key()?, db.database_number(args.small_integer()?)?);
    if target == db.index() {
        return Err(SAME_OBJECT);
    }
    let moved =
        db.lookup_quietly(key).cloned().is_some_and(|entry| db.in_database(target, |db| put(db, key, entry, false)));
    if moved {
        db.remove(key);
        db.changed(key, Events::GENERIC, "move_from");
        db.in_database(target, |db| db.changed(key, Events::GENERIC, "move_to"));
    }
    out.count(moved.into());
    Ok(())
}

type Describe = fn(&Db, &Entry, &mut Reply) -> Result<()>;

fn describe(db: &Db, args: &mut Args, out: &mut Reply, describe: Describe) -> Result<()> {
    match db.lookup_no_touch(args.key()?) {
        Some(entry) => describe(db, entry, out)?,
        None => out.null(),
    }
    Ok(())
}

/// The name of the encoding that Redis would use, which clients and tools know.
pub fn encoding_name(entry: &Entry) -> &'static str {
    const MAX_EMBEDDED_BYTES: usize = 44;
    match entry.held() {
        Held::Collection(value) => value.encoding(),
        Held::String(bytes) if entry.was_edited() || bytes.len() > MAX_EMBEDDED_BYTES => "raw",
        Held::String(bytes) if parse_integer(bytes).is_some() => "int",
        Held::String(_) => "embstr",
    }
}

fn encoding(_: &Db, entry: &Entry, out: &mut Reply) -> Result<()> {
    out.bulk(encoding_name(entry));
    Ok(())
}

/// No two keys share a value in a way that a client could notice.
fn refcount(_: &Db, _: &Entry, out: &mut Reply) -> Result<()> {
    out.count(1);
    Ok(())
}

fn not_tracked(reason: &str) -> Error {
    Error::new(format_args!(
        "An LFU maxmemory policy is {reason} not tracked. Please note that when switching between policies at runtime \
         LRU and LFU data will take some time to adjust."
    ))
}

fn idletime(db: &Db, entry: &Entry, out: &mut Reply) -> Result<()> {
    if db.usage() != Usage::Recency {
        return Err(not_tracked("selected, idle time"));
    }
    out.count((idle_ms(entry, db.now()) / 1000) as usize);
    Ok(())
}

fn freq(db: &Db, entry: &Entry, out: &mut Reply) -> Result<()> {
    if db.usage() == Usage::Recency {
        return Err(not_tracked("not selected, access frequency"));
    }
    out.count(db.usage().count(entry, db.now()) as usize);
    Ok(())
}

fn memory_usage(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let key = args.key()?;
    // Each structure estimates its own size, so the number of samples is checked and not needed.
    while args.option("SAMPLES", 1) {
        if args.integer()? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    args.finish()?;
    match db.lookup_quietly(key) {
        Some(entry) => out.count(entry_bytes(entry)),
        None => out.null(),
    }
    Ok(())
}
