//! The deadlines of a hash's fields, and the commands that read or write fields together with them.
//!
//! All of them are logged as HSET, HDEL, HPEXPIREAT and HPERSIST, which Redis has had since 7.4.

use kiloslot_store::Hash;

use super::options::{self, Condition, Lifetime, Options, only_fields};
use super::{delete_fields, reply_fields};
use crate::commands::expire::TimeUnit;
use crate::commands::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("hexpire", |db, args, out| expire(db, args, out, TimeUnit::SECONDS)),
    ("hpexpire", |db, args, out| expire(db, args, out, TimeUnit::MILLISECONDS)),
    ("hexpireat", |db, args, out| expire(db, args, out, TimeUnit::UNIX_SECONDS)),
    ("hpexpireat", |db, args, out| expire(db, args, out, TimeUnit::UNIX_MILLISECONDS)),
    ("httl", |db, args, out| ttl(db, args, out, TimeUnit::SECONDS)),
    ("hpttl", |db, args, out| ttl(db, args, out, TimeUnit::MILLISECONDS)),
    ("hexpiretime", |db, args, out| ttl(db, args, out, TimeUnit::UNIX_SECONDS)),
    ("hpexpiretime", |db, args, out| ttl(db, args, out, TimeUnit::UNIX_MILLISECONDS)),
    ("hpersist", hpersist),
    ("hgetdel", hgetdel),
    ("hgetex", hgetex),
    ("hsetex", hsetex),
];

const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const UNCHANGED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

const WHAT: &str = "a deadline on a hash's field";

pub(super) fn emit_deadline(db: &mut Db, key: Key, deadline: Option<UnixMs>, fields: &[&[u8]]) {
    let [mut time, mut count] = [itoa::Buffer::new(); 2];
    let head: &[&[u8]] = match deadline {
        Some(deadline) => &[b"HPEXPIREAT", key.name, time.format(deadline).as_bytes()],
        None => &[b"HPERSIST", key.name],
    };
    db.emit(&[head, &[b"FIELDS", count.format(fields.len()).as_bytes()], fields].concat());
}

fn reply_numbers(numbers: impl ExactSizeIterator<Item = i64>, out: &mut Reply) {
    out.array(numbers.len());
    numbers.for_each(|number| out.integer(number));
}

/// Gives the fields a deadline where the condition holds, or deletes them if it has passed. Says what became of each.
fn set_deadline(db: &mut Db, key: Key, fields: &[&[u8]], deadline: UnixMs, condition: Condition) -> Result<Vec<i64>> {
    let (is_past, mut changed) = (db.is_past(deadline), Vec::new());
    let Some(hash) = db.write::<Hash>(key)? else { return Ok(vec![NO_FIELD; fields.len()]) };
    let outcomes = Vec::from_iter(fields.iter().map(|&field| match hash.get(field) {
        None => NO_FIELD,
        Some(_) if !condition.holds(hash.deadline(field), deadline) => UNCHANGED,
        Some(_) => {
            changed.push(field);
            if is_past {
                _ = hash.remove(field)
            } else {
                hash.set_deadline(field, deadline)
            }
            if is_past { DELETED } else { CHANGED }
        }
    }));
    if !changed.is_empty() {
        db.relist(key);
        db.fields_changed(key, if is_past { "hdel" } else { "hexpire" }, changed.iter().copied());
        db.count_as(changed.len());
        db.drop_if_empty(key);
        match is_past {
            true => db.emit(&[&[b"HDEL", key.name], &changed[..]].concat()),
            false => emit_deadline(db, key, Some(deadline), &changed),
        }
    }
    Ok(outcomes)
}

/// Says what became of each field.
fn persist(db: &mut Db, key: Key, fields: &[&[u8]]) -> Result<Vec<i64>> {
    let Some(hash) = db.write::<Hash>(key)? else { return Ok(vec![NO_FIELD; fields.len()]) };
    let mut changed = Vec::new();
    let outcomes = Vec::from_iter(fields.iter().map(|&field| match hash.persist(field) {
        true => {
            changed.push(field);
            CHANGED
        }
        false => hash.get(field).map_or(NO_FIELD, |_| NO_DEADLINE),
    }));
    if !changed.is_empty() {
        db.relist(key);
        db.fields_changed(key, "hpersist", changed.iter().copied());
        emit_deadline(db, key, None, &changed);
    }
    Ok(outcomes)
}

/// The key, once it is known to hold a hash or nothing. Redis looks at that before the other arguments.
fn hash_key<'a>(db: &Db, args: &mut Args<'a>) -> Result<Key<'a>> {
    let key = args.key()?;
    db.read_no_stats::<Hash>(key).map(|_| key)
}

fn expire(db: &mut Db, args: &mut Args, out: &mut Reply, unit: TimeUnit) -> Result<()> {
    let (key, deadline) = (hash_key(db, args)?, options::deadline(db, args, unit)?);
    let (condition, fields) = Condition::parse(args)?;
    db.needs_second_level(WHAT)?;
    db.expire_fields(key, fields.iter().copied());
    reply_numbers(set_deadline(db, key, &fields, deadline, condition)?.into_iter(), out);
    Ok(())
}

fn ttl(db: &mut Db, args: &mut Args, out: &mut Reply, unit: TimeUnit) -> Result<()> {
    let (hash, fields) = (db.read::<Hash>(args.key()?)?, only_fields(args)?);
    let of = |field: &&[u8]| match hash.filter(|hash| hash.get(field).is_some()).map(|hash| hash.deadline(field)) {
        Some(None) => NO_DEADLINE,
        Some(Some(deadline)) if deadline > db.now() => unit.rounded_up(deadline, db.now()),
        _ => NO_FIELD,
    };
    reply_numbers(fields.iter().map(of), out);
    Ok(())
}

fn hpersist(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, fields) = (hash_key(db, args)?, only_fields(args)?);
    db.expire_fields(key, fields.iter().copied());
    reply_numbers(persist(db, key, &fields)?.into_iter(), out);
    Ok(())
}

/// Replies as if each field were deleted as soon as it is read, so that one which is named twice is found once.
fn reply_taken(db: &Db, key: Key, fields: &[&[u8]], out: &mut Reply) -> Result<()> {
    let (hash, mut seen) = (db.read::<Hash>(key)?, std::collections::HashSet::new());
    out.array(fields.len());
    fields
        .iter()
        .for_each(|field| out.bulk_or_null(hash.and_then(|hash| hash.get(field)).filter(|_| seen.insert(field))));
    Ok(())
}

fn hgetdel(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, fields) = (hash_key(db, args)?, only_fields(args)?);
    db.expire_fields(key, fields.iter().copied());
    reply_taken(db, key, &fields, out)?;
    if delete_fields(db, key, fields.iter().copied())? > 0 {
        db.emit(&[&[b"HDEL", key.name], &fields[..]].concat());
    }
    Ok(())
}

fn hgetex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, Options { lifetime, fields, .. }) = (hash_key(db, args)?, Options::parse(db, args, false)?);
    db.expire_fields(key, fields.iter().copied());
    match lifetime {
        Some(Lifetime::Until(deadline)) if db.is_past(deadline) => reply_taken(db, key, &fields, out)?,
        _ => reply_fields(db, db.read(key)?, fields.iter().copied(), out)?,
    }
    match lifetime {
        Some(Lifetime::Until(deadline)) => {
            db.needs_second_level(WHAT)?;
            set_deadline(db, key, &fields, deadline, Condition::Always).map(drop)
        }
        Some(Lifetime::Persist) => persist(db, key, &fields).map(drop),
        _ => Ok(()),
    }
}

fn hsetex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, options, limit) = (args.key()?, Options::parse(db, args, true)?, db.config().packing().hash);
    let (lifetime, fields) = (options.lifetime.unwrap_or(Lifetime::Persist), options.fields.iter().copied().step_by(2));
    if let Lifetime::Until(_) = lifetime {
        db.needs_second_level(WHAT)?;
    }
    db.expire_fields(key, fields.clone());
    let hash = db.read_no_stats::<Hash>(key)?;
    let exists = |field| hash.is_some_and(|hash| hash.get(field).is_some());
    let goes_ahead = options.key_must_exist.is_none_or(|must_exist| must_exist == hash.is_some())
        && options.fields_must_exist.is_none_or(|must_exist| fields.clone().all(|field| exists(field) == must_exist));
    out.count(goes_ahead.into());
    if !goes_ahead {
        return Ok(());
    }
    let (hash, mut kept) = (db.write_or_new::<Hash>(key)?, Vec::new());
    let had_deadlines = hash.has_deadlines();
    for &[field, value] in options.fields.as_chunks().0 {
        hash.insert(field, value, limit);
        match lifetime {
            Lifetime::Keep => kept.extend(hash.deadline(field).map(|deadline| (field, deadline))),
            Lifetime::Persist => _ = hash.persist(field),
            Lifetime::Until(_) => {}
        }
    }
    if had_deadlines {
        db.relist(key);
    }
    db.fields_changed(key, "hset", fields.clone());
    db.count_as(fields.len());
    db.emit(&[&[b"HSET", key.name], &options.fields[..]].concat());
    kept.into_iter().for_each(|(field, deadline)| emit_deadline(db, key, Some(deadline), &[field]));
    if let Lifetime::Until(deadline) = lifetime {
        set_deadline(db, key, &Vec::from_iter(fields), deadline, Condition::Always)?;
    }
    Ok(())
}
