//! Taking all of a server's data at one moment, and putting other data in its place.

use std::io::{self, Write};
use std::time::Duration;

use kiloslot_proto::slot::SlotSet;

use crate::config::Named;
use crate::engine::{self, Engine, hooks};
use crate::rdb::{LoadOptions, ReadOptions, Snapshot, WriteOptions};

/// What a save, a rewrite or a full sync writes. Any thread may do that.
pub struct Capture {
    pub snapshot: Snapshot,
    pub options: WriteOptions,
    _pin: engine::Snapshot,
}

impl Capture {
    pub fn write_to(self, sink: &mut dyn Write) -> io::Result<u64> {
        self.snapshot.write_to(sink, self.options)
    }
}

impl Engine {
    /// The data at the log's present offset. Not inside a script or a MULTI block, whose effects the log lacks.
    pub fn capture(&mut self) -> Capture {
        self.hand_out_log();
        let mut pin = self.snapshot();
        let mut snapshot = Snapshot { keyspace: std::mem::take(&mut pin.keyspace), ..Snapshot::default() };
        hooks::position(self, &mut snapshot.aux);
        hooks::capture(self, &mut snapshot);
        let config = self.config();
        let evicts_by_use = ["lru", "lfu"].iter().any(|end| config.maxmemory_policy.name().ends_with(end));
        let options = WriteOptions {
            compress: config.rdbcompression,
            checksum: config.rdbchecksum,
            usage: evicts_by_use.then_some(self.db.usage),
            key_delay: Duration::from_micros(config.rdb_key_save_delay.max(0) as u64),
            ..WriteOptions::default()
        };
        Capture { snapshot, options, _pin: pin }
    }

    /// For [`crate::rdb::load`], keeping the keys that have expired.
    pub fn load_options(&self) -> LoadOptions {
        let config = self.config();
        let read = ReadOptions { verify_checksum: config.rdbchecksum, ..ReadOptions::new(config.packing()) };
        LoadOptions { read, databases: config.databases, now: self.db.now(), usage: self.db.usage, drop_expired: false }
    }

    /// Replaces all the data, as a full sync does. The AOF starts afresh; until then its files hold the old data.
    pub fn install(&mut self, snapshot: Snapshot) -> anyhow::Result<()> {
        self.hand_out_log();
        self.swap_in(snapshot)?;
        self.stats.changes += 1 + self.db.keyspace.len() as u64;
        (self.disk.is_outdated, self.disk.safe_offset) = (self.disk.aof.enabled, 0);
        self.restart_aof();
        Ok(())
    }

    pub(super) fn restart_aof(&mut self) {
        self.disk.aof.abandon();
        self.refresh_disk_gates();
        (self.disk.wake)();
    }

    pub(super) fn swap_in(&mut self, snapshot: Snapshot) -> anyhow::Result<()> {
        hooks::install(self, &snapshot)?;
        let old = std::mem::replace(&mut self.db.keyspace, snapshot.keyspace);
        self.db.freer.other(old);
        (0..self.config().databases).for_each(|db| self.slots_replaced(db, &SlotSet::ALL));
        Ok(())
    }
}
