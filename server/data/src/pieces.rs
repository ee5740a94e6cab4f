//! A big value as the commands that rebuild it a piece at a time. As one RESTORE it would stall the server that takes it
//! in, and might pass the limit on an argument.
//!
//! The key is first given its [`seed`], and then the commands of [`fill`]. Its deadline comes last: had the key expired on
//! the way, the rest would have stayed for ever.

use std::ops::Deref;

use kiloslot_proto::number::format_double;
use kiloslot_store::stream::{ConsumerGroup, Stream, StreamId};
use kiloslot_store::{Collection, Element, Hash, List, Packing, Set, SortedSet, Value};

/// A millisecond or two of work for a server.
pub const PIECE_BYTES: usize = 128 * 1024;
/// About what a request takes to frame an argument.
const ARGUMENT_OVERHEAD_BYTES: usize = 8;

/// Takes each command.
pub type Sink<'a, E> = &'a mut dyn FnMut(&[&[u8]]) -> Result<(), E>;

/// The small value that a collection starts from. `None` for one that cannot be cut.
pub fn seed(value: &Value) -> Option<Value> {
    let packing = Packing::default();
    Some(match value {
        Value::List(list) => Value::List(List::from_elements(&[list.iter().next()?])),
        Value::Set(set) => Value::Set(Set::from_members(&[set.iter().next()?], packing.set_integers)),
        Value::Hash(hash) => Value::Hash(Hash::from_pairs(&[hash.iter().next()?], packing.hash)),
        Value::SortedSet(set) => Value::SortedSet(SortedSet::from_pairs(&[set.iter().next()?], packing.sorted_set)),
        Value::Stream(stream) => without_entries(stream).into_value(),
        Value::Bloom(_) => return None,
    })
}

/// Adds all that the seed lacks.
pub fn fill<E>(key: &[u8], value: &Value, send: Sink<E>) -> Result<(), E> {
    match value {
        Value::List(list) => add_rest(b"RPUSH", key, list.iter().map(|element| [element]), send),
        Value::Set(set) => add_rest(b"SADD", key, set.iter().map(|member| [member]), send),
        Value::Hash(hash) => {
            add_rest(b"HSET", key, hash.iter().map(<[_; 2]>::from), send)?;
            hash.deadlines().try_for_each(|(field, at)| {
                send(&[b"HPEXPIREAT", key, at.to_string().as_bytes(), b"FIELDS", b"1", &field])
            })
        }
        Value::SortedSet(set) => {
            let pair = |(member, score): (Element, f64)| [format_double(score).as_bytes().to_vec(), member.to_vec()];
            add_rest(b"ZADD", key, set.iter().map(pair), send)
        }
        Value::Stream(stream) => fill_stream(key, stream, send),
        Value::Bloom(_) => Ok(()),
    }
}

/// Writes a string to a key that is absent. The last piece goes first, so that it is allocated once and never copied as
/// it grows.
pub fn fill_string<E>(key: &[u8], string: &[u8], send: Sink<E>) -> Result<(), E> {
    let mut pieces = string.chunks(PIECE_BYTES).enumerate().rev();
    pieces.try_for_each(|(index, piece)| send(&[b"SETRANGE", key, (index * PIECE_BYTES).to_string().as_bytes(), piece]))
}

/// Runs `name key` with all items but the first as its arguments, a piece at a time.
fn add_rest<E, T: Deref<Target = [u8]>, const N: usize>(
    name: &[u8],
    key: &[u8],
    items: impl Iterator<Item = [T; N]>,
    send: Sink<E>,
) -> Result<(), E> {
    let mut items = items.skip(1).peekable();
    while items.peek().is_some() {
        let (mut piece, mut bytes) = (Vec::new(), 0);
        while let Some(item) = items.next_if(|_| bytes < PIECE_BYTES) {
            bytes += item.iter().map(|argument| argument.len() + ARGUMENT_OVERHEAD_BYTES).sum::<usize>();
            piece.extend(item);
        }
        send(&Vec::from_iter([name, key].into_iter().chain(piece.iter().map(T::deref))))?;
    }
    Ok(())
}

/// The consumer groups come with the seed. That is the only way to bring along a pending entry which has been deleted;
/// the others are claimed again at the end.
fn without_entries(stream: &Stream) -> Stream {
    let (log, mut frame) = (&stream.log, Stream::default());
    for (name, group) in stream.groups.iter() {
        let mut copy = ConsumerGroup::new(group.last_id, group.entries_read);
        group.consumers().iter().for_each(|(name, consumer)| _ = copy.see(name, consumer.seen_at));
        let deleted = group.pending().iter().filter(|(id, _)| log.get(*id).is_none());
        deleted.for_each(|(id, it)| match &it.consumer {
            Some(consumer) => copy.assign(*id, consumer, it.time, it.count),
            None => copy.release(*id, it.count),
        });
        frame.groups.insert(name.clone(), copy);
    }
    frame.idempotence = stream.idempotence.clone();
    frame
}

fn fill_stream<E>(key: &[u8], stream: &Stream, send: Sink<E>) -> Result<(), E> {
    let log = &stream.log;
    for entry in log.range(StreamId::ALL) {
        let (id, fields) = (entry.id.text(), Vec::from_iter(entry.fields().flat_map(<[_; 2]>::from)));
        let head = [b"XADD", key, id.as_ref()].into_iter();
        send(&Vec::from_iter(head.chain(fields.iter().map(|field| &field[..]))))?;
    }
    let (last, deleted, added) = (log.last_id.text(), log.max_deleted_id.text(), decimal(log.entries_added));
    let counts: [&[u8]; 4] = [b"ENTRIESADDED", added.as_bytes(), b"MAXDELETEDID", deleted.as_ref()];
    send(&[&[b"XSETID", key, last.as_ref()][..], &counts].concat())?;
    for (name, group) in stream.groups.iter() {
        for (id, delivery) in group.pending().iter().filter(|(id, _)| log.get(*id).is_some()) {
            let Some(consumer) = &delivery.consumer else { continue };
            let (id, time, count) = (id.text(), delivery.time.to_string(), decimal(delivery.count));
            let claim: [&[u8]; 6] = [b"XCLAIM", key, name, consumer, b"0", id.as_ref()];
            let options: [&[u8]; 6] = [b"TIME", time.as_bytes(), b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"];
            send(&[claim, options].concat())?;
        }
        for (id, delivery) in group.released().into_iter().filter(|(id, _)| log.get(*id).is_some()) {
            let (id, count) = (id.text(), decimal(delivery.count));
            let release: [&[u8]; 7] = [b"XNACK", key, name, b"FAIL", b"IDS", b"1", id.as_ref()];
            send(&[&release[..], &[b"RETRYCOUNT", count.as_bytes(), b"FORCE"]].concat())?;
        }
    }
    Ok(())
}

/// A count as a command takes it. A client can push one past that, by setting it to the highest first.
fn decimal(count: u64) -> String {
    count.min(i64::MAX as u64).to_string()
}
