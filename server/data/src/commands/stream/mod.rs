//! Streams: a file each for writing, reading, consumer groups, their pending entries, and XINFO.

mod claim;
mod group;
mod idempotence;
mod ids;
mod info;
mod read;
mod references;
mod write;

use kiloslot_store::stream::{Stream, StreamEntry};

pub use self::idempotence::for_clients;
use super::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("xadd", write::xadd),
    ("xtrim", write::xtrim),
    ("xdel", write::xdel),
    ("xdelex", references::xdelex),
    ("xackdel", references::xackdel),
    ("xcfgset", idempotence::xcfgset),
    ("xidmprecord", idempotence::xidmprecord),
    ("xsetid", write::xsetid),
    ("xlen", xlen),
    ("xrange", |db, args, out| range(db, args, out, false)),
    ("xrevrange", |db, args, out| range(db, args, out, true)),
    ("xread", |db, args, out| read::read(db, args, out, false)),
    ("xreadgroup", |db, args, out| read::read(db, args, out, true)),
    ("xgroup|create", group::create),
    ("xgroup|setid", group::set_id),
    ("xgroup|destroy", group::destroy),
    ("xgroup|createconsumer", group::create_consumer),
    ("xgroup|delconsumer", group::delete_consumer),
    ("xack", group::xack),
    ("xnack", group::xnack),
    ("xpending", info::xpending),
    ("xclaim", claim::xclaim),
    ("xautoclaim", claim::xautoclaim),
    ("xinfo|stream", info::stream),
    ("xinfo|groups", info::groups),
    ("xinfo|consumers", info::consumers),
];

fn reply_entry(entry: &StreamEntry, out: &mut Reply) {
    out.array(2);
    reply_id_and_fields(entry, out);
}

fn reply_id_and_fields(entry: &StreamEntry, out: &mut Reply) {
    out.bulk(entry.id.text());
    out.array(entry.fields().len() * 2);
    for (name, value) in entry.fields() {
        out.bulk(name);
        out.bulk(value);
    }
}

/// An array of items whose number is not known ahead.
fn reply_each<T>(items: impl Iterator<Item = T>, out: &mut Reply, mut reply: impl FnMut(T, &mut Reply)) {
    let header = out.defer();
    let count = items.map(|item| reply(item, out)).count();
    out.close_array(header, count);
}

fn reply_entries<'a>(entries: impl Iterator<Item = StreamEntry<'a>>, out: &mut Reply) {
    reply_each(entries, out, |entry, out| reply_entry(&entry, out));
}

/// A NOGROUP error that quotes two of the client's names, each up to a NUL as in Redis.
fn no_group([before, between, after]: [&str; 3], names: [&[u8]; 2]) -> Error {
    let [first, second] = names.map(|name| name.split(|&byte| byte == 0).next().unwrap_or_default());
    Error::with_code([b"NOGROUP ", before.as_bytes(), first, between.as_bytes(), second, after.as_bytes()].concat())
}

fn no_key_or_group(key: Key, group: &[u8]) -> Error {
    no_group(["No such key '", "' or consumer group '", "'"], [key.name, group])
}

fn no_such_group(key: Key, group: &[u8]) -> Error {
    no_group(["No such consumer group '", "' for key name '", "'"], [group, key.name])
}

fn xlen(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(db.read(args.key()?)?.map_or(0, Stream::len));
    Ok(())
}

fn range(db: &mut Db, args: &mut Args, out: &mut Reply, backwards: bool) -> Result<()> {
    let (key, from, to, mut count) = (args.key()?, args.bytes()?, args.bytes()?, usize::MAX);
    let ids = if backwards { ids::interval(to, from)? } else { ids::interval(from, to)? };
    while args.option("COUNT", 1) {
        count = args.integer()?.max(0) as usize;
    }
    args.finish()?;
    match db.read::<Stream>(key)? {
        None => out.array(0),
        Some(_) if count == 0 => out.null_array(),
        Some(stream) if backwards => reply_entries(stream.log.range_back(ids).take(count), out),
        Some(stream) => reply_entries(stream.log.range(ids).take(count), out),
    }
    Ok(())
}
