//! Keys as the commands that rebuild them, in batches small enough to apply between two clients' requests.
//!
//! They are Redis's own commands, so the target can put them in its log as they are, for its replicas and its AOF.

use std::collections::VecDeque;
use std::io;

use kiloslot_proto::number::format_double;
use kiloslot_proto::resp::{Limits, write_bulk, write_command, write_header};
use kiloslot_store::stream::{ConsumerGroup, Stream, StreamId};
use kiloslot_store::{Collection, Entry, Held, Slot, UnixMs, Value};

use crate::db::entry_bytes;
use crate::db::usage::{Usage, idle_ms};
use crate::rdb;

/// A millisecond or two of work for the target.
const BATCH_BYTES: usize = 128 * 1024;
/// The source has checked the commands against its own limits.
pub const NO_LIMITS: Limits = Limits::new(u32::MAX as usize);

/// Something to send. Keys and slots are copies that share their data with the keyspace.
pub enum Piece {
    Commands(Batch),
    Key { db: usize, entry: Entry },
    Slot { db: usize, slot: Slot },
}

pub struct Chunk {
    pub bytes: Vec<u8>,
    /// How much of the source's memory they stand for, to estimate what is left.
    pub memory: u64,
}

/// Commands in the log's format. A batch selects its database itself.
#[derive(Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    db: Option<usize>,
}

impl Batch {
    /// Where to write a command for this database.
    #[inline]
    pub fn in_database(&mut self, db: usize) -> &mut Vec<u8> {
        if self.db.replace(db) != Some(db) {
            write_command(&mut self.bytes, &[b"SELECT", itoa::Buffer::new().format(db).as_bytes()]);
        }
        &mut self.bytes
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= BATCH_BYTES
    }
}

pub struct Encoder<'a> {
    batch: Batch,
    /// Takes each batch that is full.
    sink: &'a mut dyn FnMut(Chunk) -> io::Result<()>,
    /// How to read each key's usage, if eviction goes by it.
    usage: Option<Usage>,
    now: UnixMs,
    /// The memory of the keys that have been begun, less what earlier chunks stood for.
    memory: usize,
}

impl<'a> Encoder<'a> {
    pub fn new(sink: &'a mut dyn FnMut(Chunk) -> io::Result<()>, usage: Option<Usage>, now: UnixMs) -> Self {
        Self { batch: Batch::default(), sink, usage, now, memory: 0 }
    }

    /// Lets go of each piece once it is encoded, so that writers need copy nothing more for its sake.
    pub fn encode(mut self, pieces: VecDeque<Piece>) -> io::Result<()> {
        for piece in pieces {
            match piece {
                Piece::Commands(batch) => {
                    self.flush()?;
                    self.batch = batch;
                }
                Piece::Key { db, entry } => self.entry(db, &entry)?,
                Piece::Slot { db, slot } => slot.entries().iter().try_for_each(|entry| self.entry(db, entry))?,
            }
        }
        self.flush()
    }

    /// Writes commands that replace whatever the key holds by `entry`.
    fn entry(&mut self, db: usize, entry: &Entry) -> io::Result<()> {
        let (key, mut digits) = (entry.key(), itoa::Buffer::new());
        self.memory += entry_bytes(entry);
        // A deadline of 0 would mean none to RESTORE, and be an error to SET.
        let deadline = entry.deadline().map(|at| digits.format(at.max(1)).as_bytes());
        match entry.held() {
            Held::String(string) if string.len() > BATCH_BYTES => self.string_in_pieces(db, key, string)?,
            Held::String(string) if self.usage.is_none() => {
                return match deadline {
                    None => self.command(db, &[b"SET", key, string]),
                    Some(at) => self.command(db, &[b"SET", key, string, b"PXAT", at]),
                };
            }
            Held::Collection(value) if !matches!(value, Value::Bloom(_)) && value.memory_usage() > BATCH_BYTES => {
                self.command(db, &[b"DEL", key])?;
                self.collection_in_pieces(db, key, value)?;
            }
            _ => return self.restore(db, entry, deadline),
        }
        deadline.map_or(Ok(()), |at| self.command(db, &[b"PEXPIREAT", key, at]))
    }

    fn flush(&mut self) -> io::Result<()> {
        let bytes = std::mem::take(&mut self.batch).bytes;
        // A key in pieces is counted bit by bit.
        let memory = self.memory.min(if self.memory > 4 * bytes.len() { bytes.len() } else { usize::MAX });
        self.memory -= memory;
        if bytes.is_empty() { Ok(()) } else { (self.sink)(Chunk { bytes, memory: memory as u64 }) }
    }

    #[inline]
    fn command(&mut self, db: usize, args: &[&[u8]]) -> io::Result<()> {
        write_command(self.batch.in_database(db), args);
        if self.batch.is_full() { self.flush() } else { Ok(()) }
    }

    fn restore(&mut self, db: usize, entry: &Entry, deadline: Option<&[u8]>) -> io::Result<()> {
        let (payload, mut digits) = (rdb::dump(entry.held(), false), itoa::Buffer::new());
        let mut args: Vec<&[u8]> =
            vec![b"RESTORE", entry.key(), deadline.unwrap_or(b"0"), &payload, b"REPLACE", b"ABSTTL"];
        match self.usage {
            None => {}
            Some(Usage::Recency) => {
                args.extend([b"IDLETIME", digits.format(idle_ms(entry, self.now) / 1000).as_bytes()])
            }
            Some(usage) => args.extend([b"FREQ", digits.format(usage.count(entry, self.now)).as_bytes()]),
        }
        self.command(db, &args)
    }

    /// The last piece goes first, so that the string is allocated once and never copied as it grows.
    fn string_in_pieces(&mut self, db: usize, key: &[u8], string: &[u8]) -> io::Result<()> {
        self.command(db, &[b"DEL", key])?;
        string.chunks(BATCH_BYTES).enumerate().rev().try_for_each(|(index, piece)| {
            self.command(db, &[b"SETRANGE", key, itoa::Buffer::new().format(index * BATCH_BYTES).as_bytes(), piece])
        })
    }

    fn collection_in_pieces(&mut self, db: usize, key: &[u8], value: &Value) -> io::Result<()> {
        match value {
            Value::List(list) => self.add_all(db, b"RPUSH", key, list.iter().map(|element| [element])),
            Value::Set(set) => self.add_all(db, b"SADD", key, set.iter().map(|member| [member])),
            Value::Hash(hash) => {
                self.add_all(db, b"HSET", key, hash.iter().map(<[_; 2]>::from))?;
                hash.deadlines().try_for_each(|(field, at)| {
                    self.command(db, &[b"HPEXPIREAT", key, at.to_string().as_bytes(), b"FIELDS", b"1", &field])
                })
            }
            Value::SortedSet(set) => {
                let pair = |(member, score): (kiloslot_store::Element, f64)| {
                    [format_double(score).as_bytes().to_vec(), member.to_vec()]
                };
                self.add_all(db, b"ZADD", key, set.iter().map(pair))
            }
            Value::Stream(stream) => self.stream_in_pieces(db, key, stream),
            Value::Bloom(_) => self.restore(db, &Entry::collection(key, value.clone(), None), None),
        }
    }

    /// The consumer groups go first, as a stream with no entries. That is the only way to bring along a pending entry
    /// which has been deleted; the others are claimed again at the end.
    fn stream_in_pieces(&mut self, db: usize, key: &[u8], stream: &Stream) -> io::Result<()> {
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
        self.restore(db, &Entry::collection(key, frame.into_value(), None), None)?;
        for entry in log.range(StreamId::ALL) {
            let (id, fields) = (entry.id.text(), Vec::from_iter(entry.fields().flat_map(<[_; 2]>::from)));
            let head = [b"XADD", key, id.as_ref()].into_iter();
            self.command(db, &Vec::from_iter(head.chain(fields.iter().map(|field| &field[..]))))?;
        }
        let (last, deleted, added) = (log.last_id.text(), log.max_deleted_id.text(), decimal(log.entries_added));
        let counts: [&[u8]; 4] = [b"ENTRIESADDED", added.as_bytes(), b"MAXDELETEDID", deleted.as_ref()];
        self.command(db, &[&[b"XSETID", key, last.as_ref()][..], &counts].concat())?;
        for (name, group) in stream.groups.iter() {
            for (id, delivery) in group.pending().iter().filter(|(id, _)| log.get(*id).is_some()) {
                let Some(consumer) = &delivery.consumer else { continue };
                let (id, time, count) = (id.text(), delivery.time.to_string(), decimal(delivery.count));
                let claim: [&[u8]; 6] = [b"XCLAIM", key, name, consumer, b"0", id.as_ref()];
                let options: [&[u8]; 6] =
                    [b"TIME", time.as_bytes(), b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"];
                self.command(db, &[claim, options].concat())?;
            }
            for (id, delivery) in group.released().into_iter().filter(|(id, _)| log.get(*id).is_some()) {
                let (id, count) = (id.text(), decimal(delivery.count));
                let release: [&[u8]; 7] = [b"XNACK", key, name, b"FAIL", b"IDS", b"1", id.as_ref()];
                self.command(db, &[&release[..], &[b"RETRYCOUNT", count.as_bytes(), b"FORCE"]].concat())?;
            }
        }
        Ok(())
    }

    /// Runs `name key` with the items as its arguments, a batch of them at a time.
    fn add_all<T: std::ops::Deref<Target = [u8]>, const N: usize>(
        &mut self,
        db: usize,
        name: &[u8],
        key: &[u8],
        items: impl Iterator<Item = [T; N]>,
    ) -> io::Result<()> {
        let (mut items, mut arguments) = (items.peekable(), Vec::new());
        while items.peek().is_some() {
            let mut count = 0;
            while let Some(item) = items.next_if(|_| arguments.len() < BATCH_BYTES) {
                item.iter().for_each(|argument| write_bulk(&mut arguments, argument));
                count += N;
            }
            let out = self.batch.in_database(db);
            write_header(out, b'*', 2 + count);
            [name, key].iter().for_each(|argument| write_bulk(out, argument));
            out.append(&mut arguments);
            self.flush()?;
        }
        Ok(())
    }
}

/// A count as a command takes it. A client can push one past that, by setting it to the highest first.
fn decimal(count: u64) -> String {
    count.min(i64::MAX as u64).to_string()
}
