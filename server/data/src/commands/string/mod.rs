//! Strings: reading, setting, counting and editing them.

pub mod bounded;
pub mod compare;

use std::sync::Arc;

use bytes::Bytes;
use kiloslot_proto::buffer::BY_REFERENCE_BYTES;
use kiloslot_proto::number::{LongDouble, parse_integer};

use self::compare::Comparison;
use super::expire::{TimeUnit, apply_deadline};
use super::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("get", get),
    ("mget", mget),
    ("strlen", strlen),
    ("getrange", getrange),
    ("substr", getrange),
    ("getex", getex),
    ("getdel", getdel),
    ("set", set),
    ("setnx", setnx),
    ("setex", |db, args, out| setex(db, args, out, TimeUnit::SECONDS)),
    ("psetex", |db, args, out| setex(db, args, out, TimeUnit::MILLISECONDS)),
    ("getset", getset),
    ("mset", mset),
    ("msetnx", msetnx),
    ("msetex", msetex),
    ("incr", |db, args, out| add(db, args.key()?, 1, out)),
    ("decr", |db, args, out| add(db, args.key()?, -1, out)),
    ("incrby", |db, args, out| add(db, args.key()?, args.integer()?, out)),
    ("decrby", decrby),
    ("incrbyfloat", incrbyfloat),
    ("append", append),
    ("setrange", setrange),
];

struct SharedString(Arc<Vec<u8>>);

impl AsRef<[u8]> for SharedString {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Replies with a string, or null. A big one goes by reference, so a thousand unread replies cost one value.
#[inline]
fn reply_string(entry: Option<&Entry>, out: &mut Reply) -> Result<()> {
    match entry.and_then(Entry::long_string).filter(|string| string.len() >= BY_REFERENCE_BYTES) {
        Some(string) => out.shared_bulk(Bytes::from_owner(SharedString(Arc::clone(string)))),
        None => out.bulk_or_null(entry.map(as_string).transpose()?),
    }
    Ok(())
}

fn get(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    reply_string(db.lookup(args.key()?), out)
}

fn mget(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.array(args.len());
    let (keys, start) = (args.keys(args.len())?, out.mark());
    for keys in keys.chunks(32) {
        db.prefetch(keys);
        for &key in keys {
            reply_string(db.lookup(key).filter(|entry| as_string(entry).is_ok()), out)?;
            db.check_reply_length(out.written_since(start).len())?;
        }
    }
    Ok(())
}

fn strlen(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(db.read_string(args.key()?)?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, start, end) = (args.key()?, args.integer()?, args.integer()?);
    let string = db.read_string(key)?.unwrap_or_default();
    let position = |index: i64| if index < 0 { (string.len() as i64 + index).max(0) } else { index } as usize;
    let range = position(start)..position(end).saturating_add(1).min(string.len());
    out.bulk(string.get(range).filter(|_| !(start < 0 && end < 0 && start > end)).unwrap_or_default());
    Ok(())
}

/// What SET and GETEX do with the key's deadline.
#[derive(Clone, Copy, PartialEq)]
enum Lifetime<'a> {
    Unsaid,
    /// KEEPTTL in SET, PERSIST in GETEX.
    Flag,
    Given(TimeUnit, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    /// Takes the next option. It may repeat the one before it, but not contradict it.
    fn parse(&mut self, args: &mut Args<'a>, flag: &str) -> Result<()> {
        let unit = TimeUnit::OPTIONS.into_iter().find(|(word, _)| args.option(word, 1));
        *self = match (unit, *self) {
            (Some((_, unit)), Lifetime::Unsaid) => Lifetime::Given(unit, args.bytes()?),
            (Some((_, unit)), Lifetime::Given(earlier, _)) if unit == earlier => Lifetime::Given(unit, args.bytes()?),
            (None, Lifetime::Unsaid | Lifetime::Flag) if args.flag(flag) => Lifetime::Flag,
            _ => return Err(Error::SYNTAX),
        };
        Ok(())
    }

    fn deadline(self, db: &Db, args: &Args) -> Result<Option<UnixMs>> {
        let Lifetime::Given(unit, text) = self else { return Ok(None) };
        let amount = parse_integer(text).ok_or(Error::NOT_INTEGER)?;
        unit.deadline(amount, db.now()).filter(|_| amount > 0).map(Some).ok_or_else(|| TimeUnit::invalid(args))
    }
}

fn getex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, mut lifetime) = (args.key()?, Lifetime::Unsaid);
    while !args.is_empty() {
        lifetime.parse(args, "PERSIST")?;
    }
    let entry = db.lookup(key);
    reply_string(entry, out)?;
    let Some(old_deadline) = entry.map(Entry::deadline) else { return Ok(()) };
    if let Some(deadline) = lifetime.deadline(db, args)? {
        apply_deadline(db, key, deadline);
    } else if lifetime == Lifetime::Flag && old_deadline.is_some() {
        db.set_deadline(key, None);
        db.changed(key, Events::GENERIC, "persist");
        db.emit(&[b"PERSIST", key.name]);
    }
    Ok(())
}

fn getdel(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let key = args.key()?;
    reply_string(db.lookup(key), out)?;
    if db.remove(key) {
        db.changed(key, Events::GENERIC, "del");
        db.emit(&[b"DEL", key.name]);
    }
    Ok(())
}

#[inline]
fn store(db: &mut Db, key: Key, value: &[u8], deadline: Option<UnixMs>) {
    db.set_string(key, value, deadline);
    db.changed(key, Events::STRING, "set");
    if let Some(deadline) = deadline {
        db.notify(key, Events::GENERIC, "expire");
        if db.wants_effects() {
            db.emit(&[b"SET", key.name, value, b"PXAT", itoa::Buffer::new().format(deadline).as_bytes()]);
        }
    }
}

fn set(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, value) = (args.key()?, args.bytes()?);
    if !args.is_empty() {
        return set_with_options(db, key, value, args, out);
    }
    store(db, key, value, None);
    out.ok();
    Ok(())
}

/// Takes NX or XX, unless it contradicts what was said before.
fn take_existence(args: &mut Args, must_exist: &mut Option<bool>) -> bool {
    let taken =
        [("NX", false), ("XX", true)].into_iter().find(|&(word, it)| *must_exist != Some(!it) && args.flag(word));
    taken.map(|(_, it)| *must_exist = Some(it)).is_some()
}

fn set_with_options(db: &mut Db, key: Key, value: &[u8], args: &mut Args, out: &mut Reply) -> Result<()> {
    if args.len() == 2
        && let Some((_, unit)) = TimeUnit::OPTIONS.into_iter().find(|(word, _)| args.option(word, 1))
    {
        // A cache's usual write, which need not know what the key held.
        let deadline = Lifetime::Given(unit, args.bytes()?).deadline(db, args)?;
        store(db, key, value, deadline);
        out.ok();
        return Ok(());
    }
    let (mut must_exist, mut wants_old, mut lifetime) = (None, false, Lifetime::Unsaid);
    let mut comparison = None;
    while !args.is_empty() {
        if args.flag("GET") {
            wants_old = true;
        } else if comparison.is_none() && take_existence(args, &mut must_exist) {
        } else if must_exist.is_none()
            && let Some(next) = Comparison::take(args, comparison)
        {
            comparison = Some(next);
        } else {
            lifetime.parse(args, "KEEPTTL")?;
        }
    }
    let deadline = lifetime.deadline(db, args)?;
    let old = if wants_old { db.lookup(key) } else { db.lookup_quietly(key) };
    let goes_ahead = match comparison {
        Some(comparison) => comparison.holds(old.map(as_string).transpose()?)?,
        None => must_exist.is_none_or(|must_exist| must_exist == old.is_some()),
    };
    match (wants_old, goes_ahead) {
        (true, _) => reply_string(old, out)?,
        (false, true) => out.ok(),
        (false, false) => out.null(),
    }
    if goes_ahead && comparison.is_some() {
        let change = if lifetime == Lifetime::Flag { Change::Keep } else { Change::To(deadline) };
        if overwrite(db, key, value, change) {
            db.changed(key, Events::STRING, "set");
            deadline.inspect(|_| db.notify(key, Events::GENERIC, "expire"));
        }
    } else if goes_ahead && lifetime == Lifetime::Flag {
        db.set_string(key, value, old.and_then(Entry::deadline));
        db.changed(key, Events::STRING, "set");
    } else if goes_ahead {
        store(db, key, value, deadline);
    }
    Ok(())
}

/// What becomes of the deadline of a string that is overwritten.
#[derive(Clone, Copy)]
enum Change {
    Keep,
    To(Option<UnixMs>),
}

/// Sets a string and logs a plain SET; the caller reports the change. If the deadline has passed, it deletes the key
/// instead, reports that, and returns false.
fn overwrite(db: &mut Db, key: Key, value: &[u8], change: Change) -> bool {
    match change {
        Change::To(Some(deadline)) if db.is_past(deadline) => {
            if db.lookup_quietly(key).is_some() {
                apply_deadline(db, key, deadline);
            }
            false
        }
        _ => {
            set_and_emit(db, key, value, change);
            true
        }
    }
}

fn set_and_emit(db: &mut Db, key: Key, value: &[u8], change: Change) {
    let deadline =
        if let Change::To(deadline) = change { deadline } else { db.lookup_quietly(key).and_then(Entry::deadline) };
    db.set_string(key, value, deadline);
    match change {
        Change::Keep => db.emit(&[b"SET", key.name, value, b"KEEPTTL"]),
        Change::To(None) => db.emit(&[b"SET", key.name, value]),
        Change::To(Some(at)) => db.emit(&[b"SET", key.name, value, b"PXAT", itoa::Buffer::new().format(at).as_bytes()]),
    }
}

fn setnx(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, value) = (args.key()?, args.bytes()?);
    let absent = db.lookup_quietly(key).is_none();
    if absent {
        store(db, key, value, None);
    }
    out.count(absent.into());
    Ok(())
}

fn setex(db: &mut Db, args: &mut Args, out: &mut Reply, unit: TimeUnit) -> Result<()> {
    let (key, amount, value) = (args.key()?, args.bytes()?, args.bytes()?);
    store(db, key, value, Lifetime::Given(unit, amount).deadline(db, args)?);
    out.ok();
    Ok(())
}

fn getset(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, value) = (args.key()?, args.bytes()?);
    reply_string(db.lookup(key), out)?;
    store(db, key, value, None);
    db.emit(&[b"SET", key.name, value]);
    Ok(())
}

fn store_pairs(db: &mut Db, args: &mut Args) -> Result<()> {
    while !args.is_empty() {
        store(db, args.key()?, args.bytes()?, None);
    }
    Ok(())
}

fn mset(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    if !args.len().is_multiple_of(2) {
        return Err(args.wrong_count());
    }
    out.ok();
    store_pairs(db, args)
}

fn msetnx(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    if !args.len().is_multiple_of(2) {
        return Err(args.wrong_count());
    }
    let all_absent = { *args }.rest().step_by(2).all(|name| db.lookup_quietly(Key::new(name)).is_none());
    out.count(all_absent.into());
    if all_absent { store_pairs(db, args) } else { Ok(()) }
}

fn msetex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let count = args.integer_or(1..=i32::MAX.into(), Error::fixed("ERR invalid numkeys value"))? as usize;
    if count > args.len() / 2 {
        return Err(Error::fixed("ERR wrong number of key-value pairs"));
    }
    let pairs = (0..count).map(|_| Ok((args.key()?, args.bytes()?))).collect::<Result<Vec<_>>>()?;
    let (mut must_exist, mut lifetime) = (None, Lifetime::Unsaid);
    while !args.is_empty() {
        if !take_existence(args, &mut must_exist) {
            lifetime.parse(args, "KEEPTTL")?;
        }
    }
    let deadline = lifetime.deadline(db, args)?;
    let goes_ahead =
        must_exist.is_none_or(|must| pairs.iter().all(|&(key, _)| db.lookup_quietly(key).is_some() == must));
    for (key, value) in pairs.into_iter().filter(|_| goes_ahead) {
        set_and_emit(db, key, value, if lifetime == Lifetime::Flag { Change::Keep } else { Change::To(deadline) });
        deadline.inspect(|_| db.notify(key, Events::GENERIC, "expire"));
        db.changed(key, Events::STRING, "set");
    }
    out.count(goes_ahead.into());
    Ok(())
}

#[inline]
fn add(db: &mut Db, key: Key, step: i64, out: &mut Reply) -> Result<()> {
    let (mut digits, mut sum) = (itoa::Buffer::new(), step);
    if let Some(entry) = db.lookup_mut(key) {
        sum = parse_integer(as_string(entry)?).ok_or(Error::NOT_INTEGER)?.checked_add(step).ok_or(Error::OVERFLOW)?;
        entry.set_string(digits.format(sum).as_bytes());
    } else {
        db.set_string(key, digits.format(sum).as_bytes(), None);
    }
    db.changed(key, Events::STRING, "incrby");
    out.integer(sum);
    Ok(())
}

fn decrby(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, step) = (args.key()?, args.integer()?);
    add(db, key, step.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?, out)
}

/// Stores the result of a sum. The key keeps its deadline, and does not count as overwritten.
fn set_number(db: &mut Db, key: Key, digits: &[u8]) {
    match db.lookup_mut(key) {
        Some(entry) => drop(entry.set_string(digits)),
        None => db.set_string(key, digits, None),
    }
}

fn incrbyfloat(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let key = args.key()?;
    let entry = db.lookup_quietly(key);
    let old = LongDouble::parse(entry.map(as_string).transpose()?.unwrap_or(b"0")).ok_or(Error::NOT_FLOAT)?;
    let sum = old.checked_add(args.long_double()?).ok_or(Error::NOT_FINITE)?.to_string();
    set_number(db, key, sum.as_bytes());
    db.changed(key, Events::STRING, "incrbyfloat");
    db.emit(&[b"SET", key.name, sum.as_bytes(), b"KEEPTTL"]);
    out.bulk(sum);
    Ok(())
}

fn append(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, tail) = (args.key()?, args.bytes()?);
    let old_len = db.lookup_quietly(key).map(as_string).transpose()?.map(<[u8]>::len);
    let len = old_len.unwrap_or(0) + tail.len();
    db.check_string_length(len as u64)?;
    match old_len {
        Some(old_len) => db.edit_string(key, Some(old_len..len), |string| {
            grow_string(string, len);
            string[old_len..].copy_from_slice(tail);
        })?,
        None => db.set_string(key, tail, None),
    }
    db.changed(key, Events::STRING, "append");
    out.count(len);
    Ok(())
}

fn setrange(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, offset, patch) = (args.key()?, args.integer()?, args.bytes()?);
    let offset = u64::try_from(offset).map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let mut len = db.lookup_quietly(key).map(as_string).transpose()?.map_or(0, <[u8]>::len);
    if !patch.is_empty() {
        db.check_string_length(offset + patch.len() as u64)?;
        let place = offset as usize..offset as usize + patch.len();
        len = len.max(place.end);
        db.edit_string(key, Some(place.clone()), |string| {
            grow_string(string, len);
            string[place].copy_from_slice(patch);
        })?;
        db.changed(key, Events::STRING, "setrange");
    }
    out.count(len);
    Ok(())
}

/// Pads a string with zeros to at least `len` bytes. It reserves an eighth more, so that growing it bit by bit takes
/// linear time without doubling the memory of a big one.
pub fn grow_string(string: &mut Vec<u8>, len: usize) {
    if string.is_empty() {
        // Zeroed pages come from the kernel untouched, so even a long string is made in no time.
        *string = vec![0; len];
    } else if len > string.capacity() {
        string.reserve_exact(len - string.len() + string.len() / 8);
    }
    string.resize(len.max(string.len()), 0);
}
