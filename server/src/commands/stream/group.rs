//! XGROUP and XACK.

use kiloslot_store::stream::{ConsumerGroup, Stream, StreamId};

use super::{ids, no_such_group};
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
    let last_id = db.look::<Stream>(key)?.map(|stream| stream.log.last_id);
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
    let last_id = db.look::<Stream>(key)?.ok_or(NO_STREAM)?.log.last_id;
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
        db.freer.other(group);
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
