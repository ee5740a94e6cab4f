//! XINFO and XPENDING.

use kiloslot_store::stream::{Consumer, ConsumerGroup, Delivery, Stream, StreamEntry, StreamId, StreamLog};

use super::{ids, no_key_or_group, no_such_group, reply_each, reply_entries, reply_entry};
use crate::commands::prelude::*;

/// How many entries of each kind XINFO STREAM FULL shows by default.
const FULL_COUNT: usize = 10;

/// Writes a key of a map, and gives the writer back for its value.
fn field<'o, 'r>(out: &'o mut Reply<'r>, name: &str) -> &'o mut Reply<'r> {
    out.bulk(name);
    out
}

fn idle_ms(db: &Db, since: UnixMs) -> i64 {
    db.now().saturating_sub(since).max(0)
}

/// Three fields.
fn reply_progress(group: &ConsumerGroup, log: &StreamLog, out: &mut Reply) {
    field(out, "last-delivered-id").bulk(group.last_id.text());
    for (name, value) in [("entries-read", group.entries_read.map(|count| count as i64)), ("lag", group.lag(log))] {
        match value {
            Some(value) => field(out, name).integer(value),
            None => field(out, name).null(),
        }
    }
}

pub fn groups(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let stream = db.read::<Stream>(args.key()?)?.ok_or(Error::NO_SUCH_KEY)?;
    out.array(stream.groups.len());
    for (name, group) in stream.groups.iter() {
        out.map(6);
        field(out, "name").bulk(name);
        field(out, "consumers").count(group.consumers().len());
        field(out, "pending").count(group.pending().len());
        reply_progress(group, &stream.log, out);
    }
    Ok(())
}

pub fn consumers(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, name) = (args.key()?, args.bytes()?);
    let stream = db.read::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.groups.get(name).ok_or_else(|| no_such_group(key, name))?;
    out.array(group.consumers().len());
    for (name, consumer) in group.consumers().iter() {
        out.map(3);
        field(out, "name").bulk(name);
        field(out, "pending").count(consumer.pending_len());
        field(out, "idle").integer(idle_ms(db, consumer.seen_at));
    }
    Ok(())
}

/// `[FULL [COUNT count]]`, as the most to show of each list.
fn full_count(args: &mut Args) -> Result<Option<usize>> {
    match args.len() {
        0 => Ok(None),
        1 if args.flag("FULL") => Ok(Some(FULL_COUNT)),
        3 if args.flag("FULL") && args.flag("COUNT") => Ok(Some(match args.integer()? {
            ..0 => FULL_COUNT,
            0 => usize::MAX,
            count => count as usize,
        })),
        _ => Err(args.unknown_usage()),
    }
}

pub fn stream(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let stream = db.read::<Stream>(args.key()?)?.ok_or(Error::NO_SUCH_KEY)?;
    let (log, full_count) = (&stream.log, full_count(args)?);
    out.map(if full_count.is_some() { 9 } else { 10 } + stream.idempotence.as_ref().map_or(0, |_| 6));
    field(out, "length").count(log.len());
    // Blocks are found through a B-tree here. The nodes are those of a radix tree that has a root and one for each key.
    field(out, "radix-tree-keys").count(log.blocks().len());
    field(out, "radix-tree-nodes").count(log.blocks().len() + 1);
    field(out, "last-generated-id").bulk(log.last_id.text());
    field(out, "max-deleted-entry-id").bulk(log.max_deleted_id.text());
    field(out, "entries-added").integer(log.entries_added as i64);
    field(out, "recorded-first-entry-id").bulk(log.first_id().text());
    // Clients that are older than a field may refuse it, so only a stream that uses these has them.
    if let Some(known) = &stream.idempotence {
        let (producers, ids) = known.counts(db.now());
        field(out, "idmp-duration").integer(known.window().seconds as i64);
        field(out, "idmp-maxsize").count(known.window().ids);
        field(out, "pids-tracked").count(producers);
        field(out, "iids-tracked").count(ids);
        field(out, "iids-added").integer(known.added as i64);
        field(out, "iids-duplicates").integer(known.duplicates as i64);
    }
    if let Some(count) = full_count {
        reply_entries(log.range(StreamId::ALL).take(count), field(out, "entries"));
        field(out, "groups").array(stream.groups.len());
        stream.groups.iter().for_each(|(name, group)| reply_full_group(name, group, log, count, out));
        return Ok(());
    }
    field(out, "groups").count(stream.groups.len());
    let edge = |entry: Option<StreamEntry>, out: &mut Reply| match entry {
        Some(entry) => reply_entry(&entry, out),
        None => out.null(),
    };
    edge(log.range(StreamId::ALL).next(), field(out, "first-entry"));
    edge(log.range_back(StreamId::ALL).next(), field(out, "last-entry"));
    Ok(())
}

/// `time` is that of the delivery, or how long ago it was.
fn reply_delivery(id: StreamId, delivery: &Delivery, with_consumer: bool, time: i64, out: &mut Reply) {
    out.array(3 + usize::from(with_consumer));
    out.bulk(id.text());
    if with_consumer {
        out.bulk(delivery.consumer.as_deref().unwrap_or_default());
    }
    out.integer(time);
    out.integer(delivery.count as i64);
}

fn reply_full_group(name: &[u8], group: &ConsumerGroup, log: &StreamLog, count: usize, out: &mut Reply) {
    out.map(7 + usize::from(group.released_len() > 0));
    field(out, "name").bulk(name);
    reply_progress(group, log, out);
    field(out, "pel-count").count(group.pending().len());
    if group.released_len() > 0 {
        field(out, "nacked-count").count(group.released_len());
    }
    field(out, "pending").array(group.pending().len().min(count));
    group.pending().iter().take(count).for_each(|(id, it)| reply_delivery(*id, it, true, it.time, out));
    field(out, "consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers().iter() {
        out.map(4);
        field(out, "name").bulk(name);
        field(out, "seen-time").integer(consumer.seen_at);
        field(out, "pel-count").count(consumer.pending_len());
        field(out, "pending").array(consumer.pending_len().min(count));
        group
            .pending_of(consumer, StreamId::ALL)
            .take(count)
            .for_each(|(id, it)| reply_delivery(id, it, false, it.time, out));
    }
}

fn reply_pending_summary(group: &ConsumerGroup, out: &mut Reply) {
    out.array(4);
    out.count(group.pending().len());
    for edge in [group.pending().iter().next(), group.pending().iter().next_back()] {
        out.bulk_or_null(edge.map(|(id, _)| id.text()));
    }
    if group.pending().is_empty() {
        return out.null_array();
    }
    let holders = group.consumers().iter().filter(|(_, consumer)| consumer.pending_len() > 0);
    reply_each(holders, out, |(name, consumer): &(_, Consumer), out| {
        out.array(2);
        out.bulk(name);
        out.bulk_integer(consumer.pending_len());
    });
}

pub fn xpending(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, name) = (args.key()?, args.bytes()?);
    let group = || db.read::<Stream>(key)?.and_then(|it| it.groups.get(name)).ok_or_else(|| no_key_or_group(key, name));
    match args.len() {
        0 => return group().map(|group| reply_pending_summary(group, out)),
        3..=6 => {}
        _ => return Err(Error::SYNTAX),
    }
    let min_idle_ms = if args.flag("IDLE") { args.integer()? } else { 0 };
    let (first, last, count) = (args.bytes()?, args.bytes()?, args.integer()?.max(0) as usize);
    let (ids, group) = (ids::interval(first, last)?, group()?);
    let pending: Box<dyn Iterator<Item = (StreamId, &Delivery)>> = match args.peek() {
        Some(name) => Box::new(group.consumers().get(name).map(|it| group.pending_of(it, ids)).into_iter().flatten()),
        None => Box::new(group.pending().range(ids).map(|(id, delivery)| (*id, delivery))),
    };
    // An entry that was released is idle for longer than can be said.
    let idle_for = |delivery: &Delivery| delivery.consumer.as_ref().map(|_| idle_ms(db, delivery.time));
    let idle = pending.filter(|(_, delivery)| idle_for(delivery).is_none_or(|ms| ms >= min_idle_ms)).take(count);
    reply_each(idle, out, |(id, delivery), out| {
        reply_delivery(id, delivery, true, idle_for(delivery).unwrap_or(-1), out)
    });
    Ok(())
}
