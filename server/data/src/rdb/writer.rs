//! Writes an RDB file as a stream.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use kiloslot_host::thread;
use kiloslot_proto::client::REDIS_VERSION;
use kiloslot_proto::slot::SLOT_COUNT;
use kiloslot_store::{Entry, Keyspace, Slot, UnixMs};

use super::encode;
use super::format::{MAGIC, opcode};
use super::output::Output;
use crate::usage::{Usage, idle_ms};

#[derive(Clone)]
pub struct WriteOptions {
    pub compress: bool,
    pub checksum: bool,
    /// With an eviction policy that goes by use, how to read each key's usage so as to save it.
    pub usage: Option<Usage>,
    /// A pause after each key, with which tests make a save last.
    pub key_delay: Duration,
    pub progress: Arc<Progress>,
}

/// Shared with the thread that wants the snapshot.
#[derive(Default)]
pub struct Progress {
    /// How many have been written.
    pub keys: AtomicUsize,
    /// Makes the writer fail at its next key.
    pub cancelled: AtomicBool,
}

impl Default for WriteOptions {
    fn default() -> Self {
        WriteOptions {
            compress: true,
            checksum: true,
            usage: None,
            key_delay: Duration::ZERO,
            progress: Arc::default(),
        }
    }
}

/// The sink gets chunks of about 256 KB, and needs no buffer of its own.
pub struct Writer<'a> {
    out: Output<'a>,
    version: u16,
    options: WriteOptions,
    now: UnixMs,
    database: Option<usize>,
}

impl<'a> Writer<'a> {
    /// `version` must hold all that will be written.
    pub fn new(sink: &'a mut dyn Write, version: u16, options: WriteOptions) -> Self {
        let now = kiloslot_host::time::unix_time();
        let mut out = Output::new(Some(sink), options.compress);
        out.raw(MAGIC);
        out.raw(format!("{version:04}").as_bytes());
        let mut writer = Writer { out, version, options, now: now.as_millis() as UnixMs, database: None };
        writer.aux(b"redis-ver", REDIS_VERSION.as_bytes());
        writer.aux(b"redis-bits", b"64");
        writer.aux(b"ctime", now.as_secs().to_string().as_bytes());
        writer
    }

    pub fn aux(&mut self, name: &[u8], value: &[u8]) {
        self.out.byte(opcode::AUX);
        self.out.string(name);
        self.out.string(value);
    }

    pub fn function(&mut self, source: &[u8]) {
        self.out.byte(opcode::FUNCTION);
        self.out.string(source);
    }

    /// Writes every key, letting go of each slot once it is written.
    pub fn keyspace(&mut self, mut keyspace: Keyspace) -> io::Result<()> {
        for (db, database) in keyspace.databases_mut().iter_mut().enumerate().filter(|(_, keys)| !keys.is_empty()) {
            self.select(db);
            self.out.byte(opcode::DATABASE_SIZES);
            self.out.count(database.len());
            self.out.count(database.deadline_count());
            for number in 0..SLOT_COUNT as u16 {
                let slot = database.replace_slot(number, Slot::new());
                slot.entries().iter().try_for_each(|entry| self.entry(db, entry))?;
                self.options.progress.keys.fetch_add(slot.len(), Ordering::Relaxed);
            }
        }
        Ok(())
    }

    #[inline]
    pub fn entry(&mut self, db: usize, entry: &Entry) -> io::Result<()> {
        if encode::version_for(entry.held()) > self.version {
            let key = entry.key().escape_ascii();
            return Err(io::Error::other(format!("the key \"{key}\" does not fit in RDB version {}", self.version)));
        }
        self.select(db);
        if let Some(deadline) = entry.deadline() {
            self.out.byte(opcode::DEADLINE_MS);
            self.out.millis(deadline);
        }
        match self.options.usage {
            None => {}
            Some(Usage::Recency) => {
                self.out.byte(opcode::IDLE);
                self.out.length(idle_ms(entry, self.now) / 1000);
            }
            Some(usage) => self.out.raw(&[opcode::FREQUENCY, usage.count(entry, self.now) as u8]),
        }
        encode::write(&mut self.out, Some(entry.key()), entry.held());
        if !self.options.key_delay.is_zero() {
            thread::sleep(self.options.key_delay);
        }
        if self.options.progress.cancelled.load(Ordering::Relaxed) {
            return Err(io::Error::other("the snapshot is no longer wanted"));
        }
        self.out.check()
    }

    /// Ends the file, flushes the sink and gives the file's length.
    pub fn finish(mut self) -> io::Result<u64> {
        self.out.byte(opcode::END);
        self.out.finish(self.options.checksum)
    }

    #[inline]
    fn select(&mut self, db: usize) {
        if self.database.replace(db) != Some(db) {
            self.out.byte(opcode::DATABASE);
            self.out.count(db);
        }
    }
}
