//! XGROUP, XACK and XNACK.

use kiloslot_store::stream::{ConsumerGroup, Stream, StreamId, StreamParts};

use super::{ids, no_key_or_group, no_such_group};
use crate::commands::prelude::*;

const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. \
     Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);

/// The options of CREATE and SETID: whether to make the stream, and ENTRIESREAD.
fn options(args: &mut Args, is_create: bool) -> Result<(bool, Option<u64>)> {
    let (mut make_stream, mut entries_read) = (false, None);
    while !args.is_empty() {
        if is_create && args.flag("MKSTREAM") {
            make_stream = true;
        } else if args.option("ENTRIESREAD", 1) {
            entries_read = match args.integer()? {
                ..-1 => return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1")),
                count => count.try_into().ok(),
            };
        } else {
            return Err(args.unknown_usage());
        }
    }
    Ok((make_stream, entries_read))
}

fn existing<'d>(db: &'d mut Db, key: Key, name: &[u8]) -> Result<&'d mut ConsumerGroup> {
    db.write::<Stream>(key)?.ok_or(NO_STREAM)?.groups.get_mut(name).ok_or_else(|| no_such_group(key, name))
}

pub fn create(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, name, id, option_count) = (args.key()?, args.bytes()?, args.bytes()?, args.len());
    let (make_stream, entries_read) = options(args, true)?;
    let last_id = db.read_no_stats::<Stream>(key)?.map(|stream| stream.log.last_id);
    if last_id.is_none() && !make_stream {
        return Err(NO_STREAM);
    } else if option_count > 3 {
        return Err(args.unknown_usage());
    }
    let id = if id == b"$" { last_id.unwrap_or(StreamId::MIN) } else { ids::exact(id)? };
    let groups = &mut db.write_or_new::<Stream>(key)?.groups;
    if groups.get(name).is_some() {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    groups.insert(name.into(), ConsumerGroup::new(id, entries_read));
    let report = if last_id.is_none() { Db::changed } else { Db::amended };
    report(db, key, Events::STREAM, "xgroup-create");
    out.ok();
    Ok(())
}

pub fn set_id(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, name, id, option_count) = (args.key()?, args.bytes()?, args.bytes()?, args.len());
    let (_, entries_read) = options(args, false)?;
    let last_id = db.read_no_stats::<Stream>(key)?.ok_or(NO_STREAM)?.log.last_id;
    let group = existing(db, key, name)?;
    if option_count > 2 {
        return Err(args.unknown_usage());
    }
    (group.last_id, group.entries_read) = (if id == b"$" { last_id } else { ids::or_extreme(id, 0)? }, entries_read);
    db.amended(key, Events::STREAM, "xgroup-setid");
    out.ok();
    Ok(())
}

pub fn destroy(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, name) = (args.key()?, args.bytes()?);
    let group = db.write::<Stream>(key)?.ok_or(NO_STREAM)?.groups.remove(name);
    out.count(group.is_some().into());
    if let Some(group) = group {
        db.free_later(group);
        // Clients that wait as this group's consumers must hear of it.
        db.changed(key, Events::STREAM, "xgroup-destroy");
    }
    Ok(())
}

pub fn create_consumer(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, now) = (args.key()?, db.now());
    let (group, name) = (existing(db, key, args.bytes()?)?, args.bytes()?);
    let is_new = group.consumers().get(name).is_none() && group.see(name, now);
    if is_new {
        db.amended(key, Events::STREAM, "xgroup-createconsumer");
    }
    out.count(is_new.into());
    Ok(())
}

pub fn delete_consumer(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let key = args.key()?;
    let pending = existing(db, key, args.bytes()?)?.remove_consumer(args.bytes()?);
    if pending.is_some() {
        db.amended(key, Events::STREAM, "xgroup-delconsumer");
    }
    out.count(pending.unwrap_or(0));
    Ok(())
}

pub fn xack(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, name) = (args.key()?, args.bytes()?);
    let acknowledged = match db.write::<Stream>(key)?.and_then(|stream| stream.groups.get_mut(name)) {
        Some(group) => ids::all_exact(args)?.into_iter().filter(|&id| group.acknowledge(id)).count(),
        None => 0,
    };
    if acknowledged > 0 {
        db.amended(key, Events::empty(), "");
        db.count_as(acknowledged);
    }
    out.count(acknowledged);
    Ok(())
}

pub fn xnack(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    type Recount = fn(u64) -> u64;
    let (key, name) = (args.key()?, args.bytes()?);
    db.read_no_stats::<Stream>(key)?
        .and_then(|stream| stream.groups.get(name))
        .ok_or_else(|| no_key_or_group(key, name))?;
    let modes: [(&str, Recount); 3] =
        [("SILENT", |count| count.saturating_sub(1)), ("FAIL", |count| count), ("FATAL", |_| i64::MAX as u64)];
    let recount = args.choice(&modes).map_err(|_| Error::fixed("ERR mode must be SILENT, FAIL, or FATAL"))?;
    let (mut texts, mut new_count, mut force) = (None, None, false);
    while !args.is_empty() {
        if args.option("IDS", 1) {
            let count = args.integer_or(1..=i32::MAX.into(), Error::fixed("ERR numids must be a positive integer"))?;
            texts = Some(ids::texts(args, count, Error::fixed("ERR number of IDs doesn't match numids"))?);
        } else if args.option("RETRYCOUNT", 1) {
            let count = u64::try_from(args.integer()?);
            new_count = Some(count.map_err(|_| Error::fixed("ERR Invalid RETRYCOUNT value, must be >= 0"))?);
        } else if args.flag("FORCE") {
            force = true;
        } else {
            return Err(Error::quoting("Unrecognized XNACK option '", args.bytes()?, "'"));
        }
    }
    let texts = texts.ok_or(Error::fixed("ERR syntax error, expected IDS keyword"))?;
    let wanted = texts.into_iter().map(ids::exact).collect::<Result<Vec<_>>>()?;
    db.needs_second_level("XNACK")?;
    let StreamParts { log, groups, .. } = &mut **db.write::<Stream>(key)?.ok_or(NO_STREAM)?;
    let (group, mut released) = (groups.get_mut(name).ok_or_else(|| no_such_group(key, name))?, 0);
    for id in wanted {
        let pending = group.pending().get(&id).map(|delivery| delivery.count);
        if let Some(count) = pending.or_else(|| (force && log.get(id).is_some()).then_some(0)) {
            group.release(id, new_count.unwrap_or(recount(count)));
            released += 1;
        }
    }
    if released > 0 {
        db.relist(key);
        // Consumers that wait with CLAIM must hear of it.
        db.changed(key, Events::empty(), "");
    }
    out.count(released);
    Ok(())
}
