//! Lists: pushing, reading and editing them.

mod pop;

use kiloslot_store::{End, List};

use super::collection::{count_or, index_range};
use super::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("lpush", |db, args, out| push(db, args, out, End::Front, true)),
    ("rpush", |db, args, out| push(db, args, out, End::Back, true)),
    ("lpushx", |db, args, out| push(db, args, out, End::Front, false)),
    ("rpushx", |db, args, out| push(db, args, out, End::Back, false)),
    ("llen", llen),
    ("lindex", lindex),
    ("lrange", lrange),
    ("lpos", lpos),
    ("linsert", linsert),
    ("lset", lset),
    ("lrem", lrem),
    ("ltrim", ltrim),
    ("lpop", |db, args, out| pop::pop(db, args, out, End::Front)),
    ("rpop", |db, args, out| pop::pop(db, args, out, End::Back)),
    ("blpop", |db, args, out| pop::blocking_pop(db, args, out, End::Front)),
    ("brpop", |db, args, out| pop::blocking_pop(db, args, out, End::Back)),
    ("lmpop", |db, args, out| pop::multiple_pop(db, args, out, false)),
    ("blmpop", |db, args, out| pop::multiple_pop(db, args, out, true)),
    ("lmove", |db, args, out| pop::transfer(db, args, out, None)),
    ("blmove", |db, args, out| pop::transfer(db, args, out, None)),
    ("rpoplpush", |db, args, out| pop::transfer(db, args, out, Some((End::Back, End::Front)))),
    ("brpoplpush", |db, args, out| pop::transfer(db, args, out, Some((End::Back, End::Front)))),
];

fn push_event(end: End) -> &'static str {
    if end == End::Front { "lpush" } else { "rpush" }
}

#[inline]
fn push(db: &mut Db, args: &mut Args, out: &mut Reply, end: End, create: bool) -> Result<()> {
    let (key, count) = (args.key()?, args.len());
    let Some(list) = (if create { Some(db.write_or_new::<List>(key)?) } else { db.write(key)? }) else {
        out.count(0);
        return Ok(());
    };
    args.rest().for_each(|element| list.push(end, element));
    out.count(list.len());
    db.changed(key, Events::LIST, push_event(end));
    db.count_as(count);
    Ok(())
}

fn llen(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(db.read(args.key()?)?.map_or(0, List::len));
    Ok(())
}

/// The place that an index names, if it is not before the start.
fn place(index: i64, list: &List) -> Option<usize> {
    usize::try_from(if index < 0 { index + list.len() as i64 } else { index }).ok()
}

fn lindex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    match db.read::<List>(args.key()?)? {
        Some(list) => out.bulk_or_null(place(args.integer()?, list).and_then(|at| list.get(at))),
        None => out.null(),
    }
    Ok(())
}

fn lrange(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, start, stop) = (args.key()?, args.integer()?, args.integer()?);
    match db.read::<List>(key)? {
        Some(list) => out.bulks(list.range(index_range(start, stop, list.len()))),
        None => out.array(0),
    }
    Ok(())
}

/// A count whose sign says from which end, as in LPOS and LREM.
fn directed(count: i64) -> (End, usize) {
    (if count < 0 { End::Back } else { End::Front }, count.unsigned_abs() as usize)
}

fn unlimited_if_zero(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

fn lpos(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    const ZERO_RANK: Error = Error::fixed(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
         or use negative to start from the end of the list",
    );
    let (key, element) = (args.key()?, args.bytes()?);
    let (mut rank, mut count, mut within) = (1, None, 0);
    while !args.is_empty() {
        if args.option("RANK", 1) {
            rank = Some(args.integer()?).filter(|&rank| rank != 0).ok_or(ZERO_RANK)?;
        } else if args.option("COUNT", 1) {
            count = Some(count_or(args, Error::fixed("ERR COUNT can't be negative"))?);
        } else if args.option("MAXLEN", 1) {
            within = count_or(args, Error::fixed("ERR MAXLEN can't be negative"))?;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let (from, rank) = directed(rank);
    let positions = db.read::<List>(key)?.map(|list| list.positions(element, from, unlimited_if_zero(within)));
    let mut positions = positions.into_iter().flatten().skip(rank - 1);
    match count {
        Some(count) => {
            let positions: Vec<_> = positions.take(unlimited_if_zero(count)).collect();
            out.array(positions.len());
            positions.into_iter().for_each(|position| out.count(position));
        }
        None => out.count_or_null(positions.next()),
    }
    Ok(())
}

fn linsert(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, after) = (args.key()?, args.choice(&[("BEFORE", 0), ("AFTER", 1)])?);
    let (pivot, element) = (args.bytes()?, args.bytes()?);
    let Some(list) = db.write::<List>(key)? else {
        out.count(0);
        return Ok(());
    };
    let Some(at) = list.positions(pivot, End::Front, usize::MAX).next() else {
        out.integer(-1);
        return Ok(());
    };
    list.insert(at + after, element);
    out.count(list.len());
    db.changed(key, Events::LIST, "linsert");
    Ok(())
}

fn lset(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let key = args.key()?;
    let list = db.write::<List>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let (at, element) = (place(args.integer()?, list), args.bytes()?);
    if !at.is_some_and(|at| list.set(at, element)) {
        return Err(Error::fixed("ERR index out of range"));
    }
    db.changed(key, Events::LIST, "lset");
    out.ok();
    Ok(())
}

fn lrem(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, (from, limit), element) = (args.key()?, directed(args.integer()?), args.bytes()?);
    let removed = db.write::<List>(key)?.map_or(0, |list| list.remove_equal(element, from, unlimited_if_zero(limit)));
    if removed > 0 {
        db.shrunk(key, Events::LIST, "lrem");
        db.count_as(removed);
    }
    out.count(removed);
    Ok(())
}

fn ltrim(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, start, stop) = (args.key()?, args.integer()?, args.integer()?);
    if let Some(list) = db.write::<List>(key)? {
        let (len, kept) = (list.len(), index_range(start, stop, list.len()));
        list.remove_range(kept.end..len);
        list.remove_range(0..kept.start);
        db.shrunk(key, Events::LIST, "ltrim");
        db.count_as(len - kept.len());
    }
    out.ok();
    Ok(())
}
