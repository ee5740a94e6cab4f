//! Cuts a source's replication stream into batches of whole commands and MULTI blocks.

use std::io;

use anyhow::{Context, Result, bail};
use kiloslot_proto::buffer::ReadBuffer;
use kiloslot_proto::commands::{Control, Effect, Flags, identify};
use kiloslot_proto::resp::{Limits, OwnedRequest, Request, RequestScanner, Scan};
use kiloslot_server::commands::for_clients;

use super::copy::Importer;
use super::spool::Spool;
use super::writes::{Write, database};

const READ_BYTES: usize = 64 * 1024;

pub struct Follower {
    /// The source's offset up to which the cluster has acknowledged everything.
    pub applied: u64,
    buffer: ReadBuffer,
    scanner: RequestScanner,
    /// The database at `applied`, and after the writes that have been scanned.
    applied_db: usize,
    db: usize,
    /// The writes of a MULTI block whose end has not come, and their length in the stream.
    waiting: Vec<Write>,
    waiting_bytes: u64,
    in_multi: bool,
}

impl Follower {
    /// `start` is what has been read of the stream already.
    pub fn new(db: usize, applied: u64, start: &[u8]) -> Self {
        let (mut buffer, scanner) = (ReadBuffer::default(), RequestScanner::default());
        buffer.extend(start);
        Follower {
            applied,
            buffer,
            scanner,
            applied_db: db,
            db,
            waiting: Vec::new(),
            waiting_bytes: 0,
            in_multi: false,
        }
    }

    /// After an error, the next stream must go on from `applied`.
    pub fn read(&mut self, spool: &mut Spool) -> io::Result<()> {
        let read = self.buffer.read_from(spool, READ_BYTES);
        read.map(drop).inspect_err(|_| *self = Follower::new(self.applied_db, self.applied, &[]))
    }

    /// Applies every whole command and MULTI block that has been read.
    pub fn apply(&mut self, importer: &mut Importer) -> Result<()> {
        let (mut batch, mut offset) = (Vec::new(), self.applied);
        while let Some(request) = self.next_request()? {
            if let Some(request) = request {
                self.sort(request)?;
            }
            if !self.in_multi {
                batch.append(&mut self.waiting);
                (offset, self.applied_db) = (offset + std::mem::take(&mut self.waiting_bytes), self.db);
            }
        }
        if let Some(claims) = &importer.shared.claims {
            for writes in batch.split_inclusive(|write| write.is_flush()) {
                importer.apply(claims, writes)?;
            }
        }
        self.applied = offset;
        Ok(())
    }

    /// The inner `None` is a blank line.
    fn next_request(&mut self) -> Result<Option<Option<OwnedRequest>>> {
        let (bytes, mut spans) = (self.buffer.bytes(), Vec::new());
        let (len, request) = match self.scanner.scan(bytes, &Limits::new(usize::MAX), &mut spans)? {
            Scan::Partial => return Ok(None),
            Scan::Empty { len } => (len, None),
            Scan::Request { len } => (len, Some(Request::new(&bytes[..len], &spans).into())),
            Scan::Rewritten { len, request } => (len, Some(*request)),
        };
        self.buffer.consume(len);
        self.waiting_bytes += len as u64;
        Ok(Some(request))
    }

    fn sort(&mut self, owned: OwnedRequest) -> Result<()> {
        let request = owned.request();
        let command = identify(&request).filter(|command| command.accepts(request.len()));
        let command =
            command.with_context(|| format!("it ran {}, which Kiloslot lacks", request.arg(0).escape_ascii()))?;
        match command.control {
            Control::Select => self.db = database(request.arg(1)).context("it selected no database")?,
            Control::Ping | Control::Publish(_) => {}
            _ if command.is(Flags::ADMIN) && !command.is(Flags::WRITE) => {}
            _ if command.effect == Effect::SwapDatabases => {
                bail!("it ran SWAPDB, which would also swap the cluster's other keys")
            }
            control => {
                self.in_multi = control == Control::Multi || (self.in_multi && control != Control::Exec);
                for request in for_clients(command, owned) {
                    let command = identify(&request.request()).unwrap_or(command);
                    self.waiting.push(Write { db: self.db, command, request });
                }
            }
        }
        Ok(())
    }
}
