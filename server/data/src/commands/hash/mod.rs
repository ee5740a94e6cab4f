//! Hashes.

pub mod deadlines;
mod options;

use std::borrow::Cow;

use kiloslot_proto::number::{LongDouble, parse_integer};
use kiloslot_store::{Element, Hash};

use super::collection::{Members, random_members, scan_members};
use super::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("hget", hget),
    ("hmget", hmget),
    ("hexists", hexists),
    ("hstrlen", hstrlen),
    ("hlen", hlen),
    ("hgetall", hgetall),
    ("hkeys", |db, args, out| list_part(db, args, out, |(field, _)| field)),
    ("hvals", |db, args, out| list_part(db, args, out, |(_, value)| value)),
    ("hrandfield", random_members::<Hash>),
    ("hscan", scan_members::<Hash>),
    ("hset", |db, args, out| set_fields(db, args).map(|added| out.count(added))),
    ("hmset", |db, args, out| set_fields(db, args).map(|_| out.ok())),
    ("hsetnx", hsetnx),
    ("hincrby", hincrby),
    ("hincrbyfloat", hincrbyfloat),
    ("hdel", hdel),
];

impl Members for Hash {
    type Value<'a> = Element<'a>;

    const WITH_VALUES: Option<&'static str> = Some("WITHVALUES");
    const WITHOUT_VALUES: Option<&'static str> = Some("NOVALUES");

    fn live<'d>(db: &'d mut Db, key: Key) -> Result<Option<Cow<'d, Self>>> {
        db.expire_due_fields(key, usize::MAX);
        let Some(hash) = db.read::<Hash>(key)? else { return Ok(None) };
        let mut live = Cow::Borrowed(hash);
        hash.deadlines().take(db.expired_field_count(hash)).for_each(|(field, _)| _ = live.to_mut().remove(&field));
        Ok(Some(live))
    }

    fn has_expired(&self, db: &Db, field: &[u8]) -> bool {
        db.has_field_expired(self, field)
    }

    fn size(&self) -> usize {
        self.len()
    }

    fn entries(&self) -> impl Iterator<Item = (Element<'_>, Element<'_>)> {
        self.iter()
    }

    fn any(&self) -> Option<(Element<'_>, Element<'_>)> {
        self.random()
    }

    fn page<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Element<'a>, Element<'a>)) -> u64 {
        self.scan(cursor, count, visit)
    }

    fn reply_value(value: Element, out: &mut Reply) {
        out.bulk(value);
    }
}

/// The value that the arguments `key field` name.
#[inline]
fn read_field<'d>(db: &'d mut Db, args: &mut Args) -> Result<Option<Element<'d>>> {
    let (key, field) = (args.key()?, args.bytes()?);
    db.expire_read_fields(key, [field]);
    Ok(db.read::<Hash>(key)?.and_then(|hash| db.field(hash, field)))
}

fn hget(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.bulk_or_null(read_field(db, args)?);
    Ok(())
}

fn hexists(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(read_field(db, args)?.is_some().into());
    Ok(())
}

fn hstrlen(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(read_field(db, args)?.map_or(0, |value| value.len()));
    Ok(())
}

fn hmget(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, fields) = (args.key()?, args.rest());
    db.expire_read_fields(key, fields.clone());
    reply_fields(db, db.read(key)?, fields, out)
}

#[inline]
fn reply_fields<'a>(
    db: &Db,
    hash: Option<&Hash>,
    mut fields: impl ExactSizeIterator<Item = &'a [u8]>,
    out: &mut Reply,
) -> Result<()> {
    let start = out.mark();
    out.array(fields.len());
    fields.try_for_each(|field| {
        out.bulk_or_null(hash.and_then(|hash| db.field(hash, field)));
        db.check_reply_length(out.written_since(start).len())
    })
}

fn hlen(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(db.read(args.key()?)?.map_or(0, Hash::len));
    Ok(())
}

/// The fields that have not expired, after their number.
#[inline]
fn live_fields<'d>(db: &'d Db, hash: &'d Hash) -> (usize, impl Iterator<Item = (Element<'d>, Element<'d>)>) {
    let expired = db.expired_field_count(hash);
    (hash.len() - expired, hash.iter().filter(move |(field, _)| expired == 0 || !db.has_field_expired(hash, field)))
}

fn hgetall(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (count, fields) = db.read(args.key()?)?.map(|hash| live_fields(db, hash)).unzip();
    out.map(count.unwrap_or(0));
    for (field, value) in fields.into_iter().flatten() {
        out.bulk(field);
        out.bulk(value);
    }
    Ok(())
}

type Part = for<'a> fn((Element<'a>, Element<'a>)) -> Element<'a>;

fn list_part(db: &mut Db, args: &mut Args, out: &mut Reply, part: Part) -> Result<()> {
    let (count, fields) = db.read(args.key()?)?.map(|hash| live_fields(db, hash)).unzip();
    out.array(count.unwrap_or(0));
    fields.into_iter().flatten().for_each(|pair| out.bulk(part(pair)));
    Ok(())
}

/// Returns how many of the fields are new. They lose their deadlines.
#[inline]
fn set_fields(db: &mut Db, args: &mut Args) -> Result<usize> {
    let (key, count, limit) = (args.key()?, args.len() / 2, db.config().packing().hash);
    if !args.len().is_multiple_of(2) {
        return Err(args.wrong_count());
    }
    let (hash, mut added, fields) = (db.write_or_new::<Hash>(key)?, 0, { *args }.rest().step_by(2));
    while !args.is_empty() {
        added += usize::from(hash.insert(args.bytes()?, args.bytes()?, limit));
    }
    if hash.has_deadlines() {
        fields.clone().for_each(|field| _ = hash.persist(field));
        db.relist(key);
    }
    db.fields_changed(key, "hset", fields);
    db.count_as(count);
    Ok(added)
}

fn hdel(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(delete_fields(db, args.key()?, args.rest())?);
    Ok(())
}

/// Returns how many were there.
#[inline]
fn delete_fields<'a>(db: &mut Db, key: Key, fields: impl Iterator<Item = &'a [u8]>) -> Result<usize> {
    let (wants_names, mut names) = (db.wants_fields(), Vec::new());
    let Some(hash) = db.write::<Hash>(key)? else { return Ok(0) };
    let had_deadlines = hash.has_deadlines();
    let removed = fields.filter(|field| hash.remove(field));
    let count = removed.inspect(|&field| names.extend(wants_names.then_some(field))).count();
    if count > 0 {
        if had_deadlines {
            db.relist(key);
        }
        db.fields_changed(key, "hdel", names);
        db.count_as(count);
        db.drop_if_empty(key);
    }
    Ok(count)
}

fn hsetnx(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, field, value, limit) = (args.key()?, args.bytes()?, args.bytes()?, db.config().packing().hash);
    db.expire_fields(key, [field]);
    let hash = db.write_or_new::<Hash>(key)?;
    let added = hash.get(field).is_none() && hash.insert(field, value, limit);
    if added {
        db.fields_changed(key, "hset", [field]);
    }
    out.count(added.into());
    Ok(())
}

fn hincrby(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, field, step, limit) = (args.key()?, args.bytes()?, args.integer()?, db.config().packing().hash);
    db.expire_fields(key, [field]);
    let hash = db.write_or_new::<Hash>(key)?;
    let old = hash.get(field).map_or(Some(0), |value| parse_integer(&value));
    let sum = old.ok_or(Error::fixed("ERR hash value is not an integer"))?.checked_add(step).ok_or(Error::OVERFLOW)?;
    hash.insert(field, itoa::Buffer::new().format(sum).as_bytes(), limit);
    db.fields_changed(key, "hincrby", [field]);
    out.integer(sum);
    Ok(())
}

fn hincrbyfloat(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, field, step, limit) = (args.key()?, args.bytes()?, args.long_double()?, db.config().packing().hash);
    if !step.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    db.expire_fields(key, [field]);
    let hash = db.write_or_new::<Hash>(key)?;
    let old = LongDouble::parse(hash.get(field).as_deref().unwrap_or(b"0"));
    let old = old.ok_or(Error::fixed("ERR hash value is not a float"))?;
    let sum = old.checked_add(step).ok_or(Error::NOT_FINITE)?.to_string();
    hash.insert(field, sum.as_bytes(), limit);
    let deadline = hash.deadline(field);
    db.fields_changed(key, "hincrbyfloat", [field]);
    db.emit(&[b"HSET", key.name, field, sum.as_bytes()]);
    deadline.inspect(|&deadline| deadlines::emit_deadline(db, key, Some(deadline), &[field]));
    out.bulk(sum);
    Ok(())
}
