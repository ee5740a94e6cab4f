//! Streams. Each layout adds to the one before: counters (Redis 7.0), when a consumer was last active (7.2), idempotent
//! ids (8.6), and the entries that a group has released (8.8).
//!
//! Entries come in nodes, each a base id and a listpack:
//! ```text
//! live | deleted | count | names... | 0 | entries: flags, ms and sequence less the base's, fields, count of cells
//! ```
//! An entry flagged as having the node's names holds only values; any other holds a count and pairs.

use std::collections::BTreeMap;

use kiloslot_store::stream::{ConsumerGroup, Idempotence, Stream, StreamEntry, StreamId, StreamLog, Window};
use kiloslot_store::{Element, Packing};

use super::ReadOptions;
use super::error::{Fault, Result, ensure};
use super::format::kind;
use super::input::Input;
use super::listpack::{Cell, Cells, Listpack};
use super::output::Output;

const DELETED: i64 = 1;
const SAME_NAMES: i64 = 2;
const BAD_NODE: &str = "a stream's node is malformed";

fn raw_id(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

fn write_id(out: &mut Output, id: StreamId) {
    out.length(id.ms);
    out.length(id.sequence);
}

pub fn write(out: &mut Output, stream: &Stream, layout: u8) {
    let (log, mut listpack) = (&stream.log, Listpack::new());
    out.count(log.blocks().len());
    for block in log.blocks() {
        let entries: Vec<_> = block.collect();
        out.string(&raw_id(entries[0].id));
        pack_node(&entries, &mut listpack);
        listpack.write_to(out);
    }
    out.count(log.len());
    [log.last_id, log.first_id(), log.max_deleted_id].into_iter().for_each(|id| write_id(out, id));
    out.length(log.entries_added);
    out.count(stream.groups.len());
    for (name, group) in stream.groups.iter() {
        out.string(name);
        write_group(out, group, layout);
    }
    if layout >= kind::STREAM_4 {
        write_idempotence(out, stream.idempotence.as_deref().unwrap_or(&Idempotence::new(Window::DEFAULT)));
    }
}

fn write_idempotence(out: &mut Output, known: &Idempotence) {
    out.length(known.window().seconds);
    out.count(known.window().ids);
    out.count(known.producers().len());
    for (producer, ids) in known.producers() {
        out.string(producer);
        out.count(ids.len());
        for (entry, id) in ids {
            out.string(id);
            write_id(out, *entry);
        }
    }
    out.length(known.added);
    out.length(known.duplicates);
}

/// Redis 8.6 writes this for every stream. It is `None` for one that has never used it.
fn read_idempotence(input: &mut Input) -> Result<Option<Box<Idempotence>>> {
    let window = Window { seconds: input.length()?, ids: input.length()?.try_into().unwrap_or(0) };
    let is_valid = (1..=Window::MAX.seconds).contains(&window.seconds) && (1..=Window::MAX.ids).contains(&window.ids);
    ensure(is_valid, "a stream's window for idempotent ids is out of range")?;
    let mut known = Idempotence::new(window);
    for _ in 0..input.length()? {
        let producer = input.string()?;
        for _ in 0..input.length()? {
            known.record(&producer, &input.string()?, read_id(input)?);
        }
    }
    (known.added, known.duplicates) = (input.length()?, input.length()?);
    Ok((window != Window::DEFAULT || known.added > 0 || known.producers().len() > 0).then(|| Box::new(known)))
}

fn pack_node(entries: &[StreamEntry], listpack: &mut Listpack) {
    let (base, names) = (entries[0].id, Vec::from_iter(entries[0].fields().map(|(name, _)| name)));
    [entries.len(), 0, names.len()].into_iter().for_each(|count| listpack.integer(count as i64));
    names.iter().for_each(|name| listpack.string(name));
    listpack.integer(0);
    for entry in entries {
        let (len, same) = (entry.fields().len() as i64, entry.fields().map(|(name, _)| name).eq(names.iter().copied()));
        listpack.integer(if same { SAME_NAMES } else { 0 });
        listpack.integer((entry.id.ms - base.ms) as i64);
        listpack.integer(entry.id.sequence.wrapping_sub(base.sequence) as i64);
        if !same {
            listpack.integer(len);
        }
        for (name, value) in entry.fields() {
            if !same {
                listpack.string(&name);
            }
            listpack.string(&value);
        }
        listpack.integer(if same { len + 3 } else { len * 2 + 4 });
    }
}

fn write_group(out: &mut Output, group: &ConsumerGroup, layout: u8) {
    write_id(out, group.last_id);
    out.length(group.entries_read.unwrap_or(u64::MAX));
    out.count(group.pending().len());
    for (id, delivery) in group.pending().iter() {
        out.raw(&raw_id(*id));
        out.millis(delivery.time);
        out.length(delivery.count);
    }
    out.count(group.consumers().len());
    for (name, consumer) in group.consumers().iter() {
        out.string(name);
        out.millis(consumer.seen_at);
        if layout >= kind::STREAM_3 {
            out.millis(consumer.seen_at);
        }
        out.count(consumer.pending_len());
        group.pending_of(consumer, StreamId::ALL).for_each(|(id, _)| out.raw(&raw_id(id)));
    }
    if layout >= kind::STREAM_5 {
        out.count(group.released_len());
        group.released().into_iter().for_each(|(id, _)| out.raw(&raw_id(id)));
    }
}

fn read_id(input: &mut Input) -> Result<StreamId> {
    Ok(StreamId { ms: input.length()?, sequence: input.length()? })
}

fn read_raw_id(input: &mut Input) -> Result<StreamId> {
    Ok(u128::from_be_bytes(input.array()?).into())
}

pub fn read(input: &mut Input, layout: u8, options: ReadOptions) -> Result<Stream> {
    let (mut stream, mut room) = (Stream::default(), options.max_stream_bytes);
    let log = &mut stream.log;
    for _ in 0..input.length()? {
        let base = input.string()?.try_into().map_err(|_| Fault::Corrupt(BAD_NODE))?;
        unpack_node(u128::from_be_bytes(base).into(), Cells::new(&input.string()?)?, log, options.packing, &mut room)?;
    }
    ensure(input.length()? == log.len() as u64, "a stream's length is not that of its entries")?;
    let last_id = read_id(input)?;
    ensure(last_id >= log.last_id, "a stream's last id is below an entry's")?;
    log.last_id = last_id;
    if layout >= kind::STREAM_2 {
        let _first_id = read_id(input)?;
        (log.max_deleted_id, log.entries_added) = (read_id(input)?, input.length()?);
    }
    for _ in 0..input.length()? {
        let (name, group) = (input.string()?, read_group(input, layout, &stream.log)?);
        ensure(stream.groups.insert(name.into(), group).is_none(), "a consumer group occurs twice")?;
    }
    if layout >= kind::STREAM_4 {
        stream.idempotence = read_idempotence(input)?;
    }
    Ok(stream)
}

/// Takes the bytes of the entries' names and values off `room`.
fn unpack_node(
    base: StreamId,
    mut cells: Cells,
    log: &mut StreamLog,
    packing: Packing,
    room: &mut usize,
) -> Result<()> {
    fn integer(cells: &mut Cells) -> Result<i64> {
        if let Some(Cell::Integer(integer)) = cells.read()? { Ok(integer) } else { Err(Fault::Corrupt(BAD_NODE)) }
    }
    fn string<'a>(cells: &mut Cells<'a>) -> Result<Element<'a>> {
        cells.read()?.map(Cell::element).ok_or(Fault::Corrupt(BAD_NODE))
    }
    let cells = &mut cells;
    let count = integer(cells)?.saturating_add(integer(cells)?);
    let names = (0..integer(cells)?).map(|_| string(cells)).collect::<Result<Vec<_>>>()?;
    ensure(integer(cells)? == 0, BAD_NODE)?;
    for _ in 0..count {
        let (flags, ms, sequence) = (integer(cells)?, integer(cells)?, integer(cells)?);
        let id =
            StreamId { ms: base.ms.wrapping_add_signed(ms), sequence: base.sequence.wrapping_add_signed(sequence) };
        let fields: Vec<_> = match flags & SAME_NAMES {
            0 => (0..integer(cells)?).map(|_| Ok([string(cells)?, string(cells)?])).collect::<Result<_>>()?,
            _ => names.iter().map(|&name| Ok([name, string(cells)?])).collect::<Result<_>>()?,
        };
        integer(cells)?;
        if flags & DELETED == 0 {
            ensure(id > log.last_id && !fields.is_empty(), BAD_NODE)?;
            let left = room.checked_sub(fields.as_flattened().iter().map(|string| string.len()).sum());
            *room = left.ok_or_else(|| Fault::Unsupported("a stream so much bigger than its payload".into()))?;
            log.append(id, &Vec::from_iter(fields.iter().map(|[name, value]| [&**name, &**value])), packing);
        }
    }
    ensure(cells.read()?.is_none(), BAD_NODE)
}

fn read_group(input: &mut Input, layout: u8, log: &StreamLog) -> Result<ConsumerGroup> {
    const MISMATCH: &str = "a consumer group's pending entries are not those of its consumers";
    let last_id = read_id(input)?;
    let entries_read = match layout {
        kind::STREAM_1 => log.added_up_to(last_id),
        _ => Some(input.length()?).filter(|&count| count != u64::MAX),
    };
    let (mut group, mut unassigned) = (ConsumerGroup::new(last_id, entries_read), BTreeMap::new());
    for _ in 0..input.length()? {
        ensure(unassigned.insert(read_raw_id(input)?, (input.millis()?, input.length()?)).is_none(), MISMATCH)?;
    }
    for _ in 0..input.length()? {
        let name = input.string()?;
        ensure(group.see(&name, input.millis()?), "a consumer occurs twice")?;
        if layout >= kind::STREAM_3 {
            let _last_active = input.millis()?;
        }
        for _ in 0..input.length()? {
            let id = read_raw_id(input)?;
            let (time, count) = unassigned.remove(&id).ok_or(Fault::Corrupt(MISMATCH))?;
            group.assign(id, &name, time, count);
        }
    }
    for _ in 0..if layout >= kind::STREAM_5 { input.length()? } else { 0 } {
        let id = read_raw_id(input)?;
        group.release(id, unassigned.remove(&id).ok_or(Fault::Corrupt(MISMATCH))?.1);
    }
    ensure(unassigned.is_empty(), MISMATCH).map(|()| group)
}
