//! Taking all of a server's data at one moment, and putting other data in its place.

use std::io::{self, Write};
use std::time::Duration;

use kiloslot_data::config::Named;
use kiloslot_data::rdb::{Snapshot, WriteOptions};

use super::Engine;
use crate::programs::Author;
use crate::shard::Pin;

/// What a save, a rewrite or a full sync writes. Any thread may do that.
pub struct Capture {
    pub snapshot: Snapshot,
    pub options: WriteOptions,
    _pin: Pin,
}

impl Capture {
    pub fn write_to(self, sink: &mut dyn Write) -> io::Result<u64> {
        self.snapshot.write_to(sink, self.options)
    }
}

impl Engine {
    /// The data at the log's present offset. Not inside a script or a MULTI block, whose effects the log lacks.
    pub fn capture(&self) -> Capture {
        let mut snapshot =
            Snapshot { keyspace: self.shard.keyspace().clone(), functions: Vec::new(), aux: self.shard.describe() };
        self.programs.save(&mut snapshot, self.shard.is_grouped());
        let config = self.config();
        let evicts_by_use = ["lru", "lfu"].iter().any(|end| config.maxmemory_policy.name().ends_with(end));
        let options = WriteOptions {
            compress: config.rdbcompression,
            checksum: config.rdbchecksum,
            usage: evicts_by_use.then_some(self.shard.data().usage()),
            key_delay: Duration::from_micros(config.rdb_key_save_delay.max(0) as u64),
            ..WriteOptions::default()
        };
        Capture { snapshot, options, _pin: self.shard.pin() }
    }

    /// Replaces all the data. After an error nothing has changed.
    pub fn install(&mut self, Snapshot { keyspace, functions, aux }: Snapshot) -> anyhow::Result<()> {
        let libraries = self.programs.compile_libraries(&functions, Author::Log)?;
        self.shard.install(keyspace, &aux)?;
        self.programs.load(libraries, &aux);
        Ok(())
    }
}
