//! Hashes.

use kiloslot_proto::number::{LongDouble, parse_integer};
use kiloslot_store::{Element, Hash};

use super::collection::{Members, random_members, remove_members, scan_members};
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
    ("hdel", |db, args, out| remove_members(db, args, out, (Events::HASH, "hdel"), Hash::remove)),
];

impl Members for Hash {
    type Value<'a> = Element<'a>;

    const WITH_VALUES: Option<&'static str> = Some("WITHVALUES");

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
fn read_field<'d>(db: &'d Db, args: &mut Args) -> Result<Option<Element<'d>>> {
    let (key, field) = (args.key()?, args.bytes()?);
    Ok(db.read::<Hash>(key)?.and_then(|hash| hash.get(field)))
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
    let (hash, start) = (db.read::<Hash>(args.key()?)?, out.mark());
    out.array(args.len());
    args.rest().try_for_each(|field| {
        out.bulk_or_null(hash.and_then(|hash| hash.get(field)));
        db.check_reply_length(out.written_since(start).len())
    })
}

fn hlen(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(db.read(args.key()?)?.map_or(0, Hash::len));
    Ok(())
}

fn hgetall(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let hash = db.read::<Hash>(args.key()?)?;
    out.map(hash.map_or(0, Hash::len));
    for (field, value) in hash.into_iter().flat_map(Hash::iter) {
        out.bulk(field);
        out.bulk(value);
    }
    Ok(())
}

type Part = for<'a> fn((Element<'a>, Element<'a>)) -> Element<'a>;

fn list_part(db: &mut Db, args: &mut Args, out: &mut Reply, part: Part) -> Result<()> {
    match db.read::<Hash>(args.key()?)? {
        Some(hash) => out.bulks(hash.iter().map(part)),
        None => out.array(0),
    }
    Ok(())
}

/// Returns how many of the fields are new.
#[inline]
fn set_fields(db: &mut Db, args: &mut Args) -> Result<usize> {
    let (key, count, limit) = (args.key()?, args.len() / 2, db.config.packing().hash);
    if !args.len().is_multiple_of(2) {
        return Err(args.wrong_count());
    }
    let (hash, mut added) = (db.write_or_new::<Hash>(key)?, 0);
    while !args.is_empty() {
        added += usize::from(hash.insert(args.bytes()?, args.bytes()?, limit));
    }
    db.changed(key, Events::HASH, "hset");
    db.count_as(count);
    Ok(added)
}

fn hsetnx(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, field, value, limit) = (args.key()?, args.bytes()?, args.bytes()?, db.config.packing().hash);
    let hash = db.write_or_new::<Hash>(key)?;
    let added = hash.get(field).is_none() && hash.insert(field, value, limit);
    if added {
        db.changed(key, Events::HASH, "hset");
    }
    out.count(added.into());
    Ok(())
}

fn hincrby(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, field, step, limit) = (args.key()?, args.bytes()?, args.integer()?, db.config.packing().hash);
    let hash = db.write_or_new::<Hash>(key)?;
    let old = hash.get(field).map_or(Some(0), |value| parse_integer(&value));
    let sum = old.ok_or(Error::fixed("ERR hash value is not an integer"))?.checked_add(step).ok_or(Error::OVERFLOW)?;
    hash.insert(field, itoa::Buffer::new().format(sum).as_bytes(), limit);
    db.changed(key, Events::HASH, "hincrby");
    out.integer(sum);
    Ok(())
}

fn hincrbyfloat(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, field, step, limit) = (args.key()?, args.bytes()?, args.long_double()?, db.config.packing().hash);
    if !step.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let hash = db.write_or_new::<Hash>(key)?;
    let old = LongDouble::parse(hash.get(field).as_deref().unwrap_or(b"0"));
    let old = old.ok_or(Error::fixed("ERR hash value is not a float"))?;
    let sum = old.checked_add(step).ok_or(Error::NOT_FINITE)?.to_string();
    hash.insert(field, sum.as_bytes(), limit);
    db.changed(key, Events::HASH, "hincrbyfloat");
    db.emit(&[b"HSET", key.name, field, sum.as_bytes()]);
    out.bulk(sum);
    Ok(())
}
