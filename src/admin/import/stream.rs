//! Cuts a source's replication stream into batches of whole commands and MULTI blocks.

use std::io;

use anyhow::{Context, Result, ensure};
use kiloslot_proto::buffer::ReadBuffer;
use kiloslot_proto::commands::{Control, Effect, Flags, OutOfScope, identify};
use kiloslot_proto::resp::{Limits, OwnedRequest, Request, RequestScanner, Scan};
use kiloslot_server::commands::for_clients;

use crate::admin::spool::Spool;
use crate::admin::stored::SKIP_ADVICE;
use crate::admin::transfer::{Copier, Write, database};
const READ_BYTES: usize = 64 * 1024;

pub struct Stream {
    /// The source's offset up to which the cluster has acknowledged everything.
    applied: u64,
    /// From here to `applied` the stream changes nothing.
    last_write: u64,
    skips_unknown: bool,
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

impl Stream {
    /// `start` is what has been read of the stream already.
    pub fn new(db: usize, applied: u64, start: &[u8], skips_unknown: bool) -> Self {
        let (mut buffer, (scanner, waiting, waiting_bytes, in_multi)) = (ReadBuffer::default(), Default::default());
        buffer.extend(start);
        Stream {
            applied,
            last_write: applied,
            skips_unknown,
            buffer,
            scanner,
            applied_db: db,
            db,
            waiting,
            waiting_bytes,
            in_multi,
        }
    }

    pub fn applied(&self) -> u64 {
        self.applied
    }

    /// Forgets what has not been applied, and goes back to `shared_until` if it is past that, so that another link can go on.
    /// Returns false if that would undo a write.
    pub fn rewind(&mut self, shared_until: u64) -> bool {
        let (offset, last_write) = (self.applied.min(shared_until), self.last_write);
        *self = Stream { last_write, ..Stream::new(self.applied_db, offset, &[], self.skips_unknown) };
        last_write <= offset
    }

    pub fn read(&mut self, spool: &mut Spool) -> io::Result<()> {
        self.buffer.read_from(spool, READ_BYTES).map(drop)
    }

    /// Applies every whole command and MULTI block that has been read. Returns false at a SWAPDB, which would also swap the
    /// cluster's other keys.
    pub fn apply(&mut self, copier: &mut Copier) -> Result<bool> {
        let (mut batch, mut offset) = (Vec::new(), self.applied);
        while let Some(request) = self.next_request()? {
            if let Some(request) = request {
                self.sort(request, copier)?;
            }
            if !self.in_multi {
                offset += std::mem::take(&mut self.waiting_bytes);
                if !self.waiting.is_empty() || self.applied_db != self.db {
                    self.last_write = offset;
                }
                batch.append(&mut self.waiting);
                self.applied_db = self.db;
            }
        }
        if batch.iter().any(|write| write.command.effect == Effect::SwapDatabases) {
            return Ok(false);
        }
        copier.apply(&batch)?;
        self.applied = offset;
        Ok(true)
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

    fn sort(&mut self, owned: OwnedRequest, copier: &mut Copier) -> Result<()> {
        let request = owned.request();
        let Some(command) = identify(&request).filter(|command| command.accepts(request.len())) else {
            let name = request.arg(0).escape_ascii().to_string().to_uppercase();
            // Modules' types and arrays name their key first. Nothing can be said of another command.
            let is_of_type =
                OutOfScope::of(request.arg(0)).is_some_and(OutOfScope::is_about_keys) || name.contains('.');
            let key = request
                .get(1)
                .filter(|_| is_of_type)
                .with_context(|| format!("it ran {name}, which Kiloslot lacks"))?;
            ensure!(self.skips_unknown, "it ran {name}, which Kiloslot lacks{SKIP_ADVICE}");
            return copier.leave_out(self.db, key, &format!("a value that {name} has written"));
        };
        match command.control {
            Control::Select => self.db = database(request.arg(1)).context("it selected no database")?,
            Control::Ping | Control::Publish(_) => {}
            _ if command.is(Flags::ADMIN) && !command.is(Flags::WRITE) => {}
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
