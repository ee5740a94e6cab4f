//! Keys as the commands that rebuild them, in batches small enough to apply between two clients' requests.
//!
//! They are Redis's own commands, so the target can put them in its log as they are, for its replicas and its AOF.

use std::collections::VecDeque;
use std::io;

use kiloslot_data::db::entry_bytes;
use kiloslot_data::pieces::{self, PIECE_BYTES};
use kiloslot_data::rdb;
use kiloslot_data::usage::{Usage, idle_ms};
use kiloslot_engine::shard::{Batch, Piece};
use kiloslot_proto::resp::write_command;
use kiloslot_store::{Entry, Held, UnixMs};
pub struct Chunk {
    pub bytes: Vec<u8>,
    /// How much of the source's memory they stand for, to estimate what is left.
    pub memory: u64,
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
            Held::String(string) if string.len() > PIECE_BYTES => {
                self.command(db, &[b"DEL", key])?;
                pieces::fill_string(key, string, &mut |args| self.command(db, args))?;
            }
            Held::String(string) if self.usage.is_none() => {
                return match deadline {
                    None => self.command(db, &[b"SET", key, string]),
                    Some(at) => self.command(db, &[b"SET", key, string, b"PXAT", at]),
                };
            }
            Held::Collection(value)
                if value.memory_usage() > PIECE_BYTES
                    && let Some(seed) = pieces::seed(value) =>
            {
                self.restore(db, &Entry::collection(key, seed, None), None)?;
                pieces::fill(key, value, &mut |args| self.command(db, args))?;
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
}
