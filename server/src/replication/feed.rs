//! A primary's end of the link to one replica.

use std::io::{self, ErrorKind};
use std::time::Duration;

use kiloslot_proto::buffer::ReadBuffer;
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{Limits, Request, RequestScanner, Scan};
use kiloslot_proto::topology::RunId;
use kiloslot_tls::Channel;

use super::backlog::Backlog;
use kiloslot_data::config::OutputLimit;
use kiloslot_engine::session::{Kind, Session};

/// Time is counted in ticks of 100 ms, which stop while a long command keeps the links from being read.
pub const TICKS_PER_SECOND: u64 = 10;
const READ_BYTES: usize = 4096;

/// What a replica has said of itself before it asks for the log.
#[derive(Clone, Default)]
pub struct Greeting {
    pub(super) host: Option<String>,
    pub(super) port: i64,
    /// It can take a snapshot of unknown length.
    pub(super) knows_marks: bool,
    /// It can be told a new id when it goes on.
    pub(super) knows_branches: bool,
    /// It wants a snapshot and no log.
    pub(super) snapshot_only: bool,
    pub(super) without_keys: bool,
    pub(super) without_functions: bool,
    /// It asked with SYNC, and will never acknowledge.
    pub(super) is_mute: bool,
    /// It is a run of a server of this group, and follows this epoch.
    pub(super) member: Option<(u64, RunId)>,
    /// It is a backup's link, for whose snapshot the server stands still this long at most.
    pub(super) hold: Option<Duration>,
}

impl Greeting {
    #[inline]
    pub fn is_backup(&self) -> bool {
        self.hold.is_some()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Another thread is writing the snapshot to the socket.
    Snapshot,
    /// Redis finds a snapshot's end mark only at the end of a read, so nothing may follow until it has answered.
    AwaitingAck,
    Online,
}

pub struct Feed {
    pub key: usize,
    pub stream: Channel,
    pub session: Session,
    pub greeting: Greeting,
    pub stage: Stage,
    pub sent: u64,
    pub acknowledged: Option<u64>,
    /// How far its AOF is synced.
    pub synced: Option<u64>,
    pub silent_ticks: u64,
    /// How far it may fall behind beyond the limits, until it has caught up after a full sync.
    pub allowance: u64,
    ticks_above_soft_limit: u64,
    is_full: bool,
    input: ReadBuffer,
}

impl Feed {
    pub fn new(key: usize, stream: Channel, session: Session, greeting: Greeting, offset: u64) -> Self {
        Self {
            key,
            stream,
            session: Session { kind: Kind::Replica, ..session },
            greeting,
            stage: Stage::Online,
            sent: offset,
            acknowledged: None,
            synced: None,
            silent_ticks: 0,
            allowance: 0,
            ticks_above_soft_limit: 0,
            is_full: false,
            input: ReadBuffer::default(),
        }
    }

    /// Where the replica listens.
    pub fn host(&self) -> &str {
        let peer_host = || {
            str::from_utf8(&self.session.addr)
                .unwrap_or_default()
                .rsplit_once(':')
                .map_or("", |(host, _)| host.trim_matches(['[', ']']))
        };
        self.greeting.host.as_deref().unwrap_or_else(peer_host)
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.host().escape_debug(), self.greeting.port)
    }

    pub fn has(&self, offset: u64) -> bool {
        self.stage == Stage::Online && self.acknowledged.is_some_and(|acknowledged| acknowledged >= offset)
    }

    /// Sends until the replica has all or the socket is full. A backup gets only what is `safe`. Gives the number of bytes.
    pub fn pump(&mut self, backlog: &Backlog, safe: u64) -> io::Result<u64> {
        let (before, end) =
            (self.sent, if self.greeting.is_backup() { safe.min(backlog.end()) } else { backlog.end() });
        while self.stage == Stage::Online && !self.is_full && self.sent < end {
            match backlog.write_range(self.sent..end, &mut self.stream) {
                Ok(count) => self.sent += count as u64,
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.is_full = true,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        if self.stage == Stage::Online && self.sent == backlog.end() {
            self.allowance = 0;
        }
        Ok(self.sent - before)
    }

    /// Reads acknowledgements. The socket has had an event, so it may also have room again.
    pub fn read(&mut self, has_hung_up: bool) -> io::Result<()> {
        self.is_full = false;
        loop {
            match self.input.read_from(&mut self.stream, READ_BYTES) {
                Ok(0) => return Err(io::Error::other("it closed the connection")),
                Ok(_) => self.silent_ticks = 0,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            }
            let is_drained = self.input.room() > 0 && !has_hung_up && self.stream.short_reads_drain();
            self.take_requests()?;
            if is_drained {
                return Ok(());
            }
        }
    }

    fn take_requests(&mut self) -> io::Result<()> {
        let mut spans = Vec::new();
        loop {
            spans.clear();
            let scan = RequestScanner::default().scan(self.input.bytes(), &Limits::UNAUTHENTICATED, &mut spans);
            let (len, offsets) = match scan.map_err(io::Error::other)? {
                Scan::Request { len } => (len, acknowledged_in(Request::new(self.input.bytes(), &spans))),
                Scan::Rewritten { len, request } => (len, acknowledged_in(request.request())),
                Scan::Empty { len } => (len, None),
                Scan::Partial => return Ok(()),
            };
            self.input.consume(len);
            if let Some((offset, synced)) = offsets {
                self.synced = self.synced.max(synced);
                self.acknowledged =
                    self.acknowledged.max(Some(offset.min(self.sent + self.stream.unreported() as u64)));
                self.stage = Stage::Online;
            }
        }
    }

    pub fn is_above(&self, limit_bytes: u64, backlog: &Backlog) -> bool {
        limit_bytes != 0 && backlog.end() - self.sent >= limit_bytes.saturating_add(self.allowance)
    }

    /// Why the link should end, if it should.
    pub fn tick(&mut self, limit: OutputLimit, timeout_seconds: u64, backlog: &Backlog) -> Option<&'static str> {
        self.silent_ticks += u64::from(self.stage != Stage::Snapshot && !self.greeting.is_mute);
        let is_above = self.is_above(limit.soft_bytes, backlog);
        self.ticks_above_soft_limit = if is_above { self.ticks_above_soft_limit + 1 } else { 0 };
        if self.silent_ticks > timeout_seconds * TICKS_PER_SECOND {
            Some("it was silent for longer than repl-timeout")
        } else if self.ticks_above_soft_limit > limit.soft_seconds.saturating_mul(TICKS_PER_SECOND) {
            Some("it stayed further behind than the soft limit in client-output-buffer-limit")
        } else {
            None
        }
    }
}

/// The offsets in `REPLCONF ACK offset [FACK offset]`.
fn acknowledged_in(request: Request) -> Option<(u64, Option<u64>)> {
    let after = |at, word| parse_integer(request.get(at + 1).filter(|_| request.arg_is(at, word))?)?.try_into().ok();
    Some((after(1, "ack").filter(|_| request.arg_is(0, "replconf"))?, after(3, "fack")))
}
