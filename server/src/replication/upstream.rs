//! A replica's end of its link: applying the primary's log, passing it on, and acknowledging it.

use std::io::{self, ErrorKind};
use std::time::Duration;

use kiloslot_proto::buffer::{OutputQueue, ReadBuffer};
use kiloslot_proto::resp::{Limits, Request, RequestScanner, Scan, Span, write_command};
use kiloslot_tls::Channel;
use tracing::warn;

use super::following::{Following, Link};
use super::{TICKS_PER_SECOND, position};
use crate::engine::{Applier, Engine, Session, Source};
use crate::failover;

/// One turn applies about this much, so that readers are not kept waiting.
const READ_BYTES: usize = 128 * 1024;
/// The primary has accepted each argument already, under limits of its own.
const LIMITS: Limits = Limits::new(u32::MAX as usize);

pub(super) struct Upstream {
    pub stream: Channel,
    pub session: Session,
    pub silent_ticks: u64,
    /// It starts at the log's end: the commands of a MULTI block stay here until its EXEC has come.
    input: ReadBuffer,
    /// How much of `input` the applier has been given.
    scanned: usize,
    scanner: RequestScanner,
    spans: Vec<Span>,
    applier: Applier,
    is_scheduled: bool,
    /// The primary has closed, so a short read does not mean that reading is over.
    has_hung_up: bool,
    output: OutputQueue,
    acknowledged: Option<u64>,
    /// How far the primary has been told that the AOF is synced.
    reported_synced: Option<u64>,
    /// The primary wants to hear when the log is safe up to here.
    asked_for: Option<u64>,
    ticks_since_ack: u64,
}

impl Upstream {
    pub fn new(stream: Channel, session: Session, early_bytes: &[u8], db: Option<usize>) -> Self {
        let (mut input, mut applier) = (ReadBuffer::default(), Applier::new(Source::Primary));
        input.extend(early_bytes);
        applier.db = db.unwrap_or(0);
        Self {
            stream,
            session,
            silent_ticks: 0,
            input,
            scanned: 0,
            scanner: RequestScanner::default(),
            spans: Vec::new(),
            applier,
            is_scheduled: false,
            has_hung_up: false,
            output: OutputQueue::default(),
            acknowledged: None,
            reported_synced: None,
            asked_for: None,
            ticks_since_ack: 0,
        }
    }

    pub fn unapplied_bytes(&self) -> usize {
        self.input.len()
    }

    /// Reads once and applies what has come. Says whether the socket may have more.
    fn take_turn(&mut self, engine: &mut Engine) -> io::Result<bool> {
        let read = self.input.read_from(&mut self.stream, READ_BYTES);
        engine.replication.counters.input_bytes += *read.as_ref().unwrap_or(&0) as u64;
        let may_have_more = self.input.room() == 0 || self.has_hung_up || !self.stream.short_reads_drain();
        self.apply(engine)?;
        match read {
            Ok(0) => Err(io::Error::other("it closed the connection")),
            Ok(_) => {
                self.silent_ticks = 0;
                Ok(may_have_more)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(true),
            Err(error) => Err(error),
        }
    }

    fn apply(&mut self, engine: &mut Engine) -> io::Result<()> {
        // The input is applied up to `whole`, and in the log up to `logged`.
        let (input, mut whole, mut logged, mut looked_at) = (self.input.bytes(), 0, 0, 0);
        let (mut has_diverged, mut db) = (false, self.applier.db);
        let outcome = loop {
            self.spans.clear();
            let rest = &input[self.scanned..];
            let scan = self.scanner.scan(rest, &LIMITS, &mut self.spans);
            let (len, request) = match &scan {
                Ok(Scan::Request { len }) => (*len, Some(Request::new(&rest[..*len], &self.spans))),
                // A value's bytes that were taken for commands must not run.
                Ok(Scan::Rewritten { .. }) => break Err(io::Error::other("its log has a malformed or inline command")),
                Ok(Scan::Empty { len }) => (*len, None),
                Ok(Scan::Partial) => break Ok(()),
                Err(error) => break Err(io::Error::other(*error)),
            };
            self.scanned += len;
            self.scanner = RequestScanner::default();
            if looked_at <= self.scanned {
                looked_at = self.scanned + engine.look_ahead(&mut self.applier, &input[self.scanned..]);
            }
            let Some(request) = request else { continue };
            if request.arg_is(0, "replconf") {
                self.asked_for = Some(engine.log.offset() + (self.scanned - logged) as u64);
            } else if let Err(error) = engine.apply(&mut self.applier, request) {
                engine.replication.counters.failed_commands += 1;
                let failure = format!("the primary's {} failed here", request.arg(0).escape_ascii());
                if engine.is_grouped() {
                    has_diverged = true;
                    break Err(io::Error::other(format!(
                        "{failure}, so a full sync follows: {}",
                        error.text().escape_ascii()
                    )));
                } else if engine.replication.counters.failed_commands.is_power_of_two() {
                    warn!("{failure}, so this copy may differ: {}", error.text().escape_ascii());
                }
            }
            if self.applier.is_in_block() {
                continue;
            }
            (whole, db) = (self.scanned, self.applier.db);
            if let Some(epoch) = request.get(1).filter(|_| request.arg_is(0, "ping")).and_then(position::epoch_in) {
                engine.log.append_raw(&input[std::mem::replace(&mut logged, whole)..whole], Some(self.applier.db));
                engine.replication.epoch = epoch;
                engine.note_position();
            }
        };
        engine.log.append_raw(&input[logged..whole], Some(db));
        if has_diverged {
            engine.diverge();
        }
        self.input.consume(whole);
        self.scanned -= whole;
        outcome
    }

    /// A member of a group acknowledges every batch, since its primary's replies wait for that.
    fn acknowledge(&mut self, offset: u64, synced: Option<u64>, is_member: bool) -> io::Result<()> {
        let is_asked = self.asked_for.take_if(|asked_for| *asked_for <= offset).is_some();
        let is_news = self.acknowledged.is_none_or(|acknowledged| is_member && acknowledged < offset);
        let synced = synced.filter(|_| synced > self.reported_synced);
        if is_asked || is_news || self.ticks_since_ack >= if synced.is_some() { 1 } else { TICKS_PER_SECOND } {
            (self.acknowledged, self.ticks_since_ack) = (Some(offset), 0);
            self.reported_synced = self.reported_synced.max(synced);
            let (mut first, mut second) = (itoa::Buffer::new(), itoa::Buffer::new());
            let words = ["REPLCONF", "ACK", first.format(offset), "FACK", second.format(synced.unwrap_or(0))];
            write_command(self.output.tail(), &words.map(str::as_bytes)[..if synced.is_some() { 5 } else { 3 }]);
        }
        self.output.write_to(&mut self.stream).map(drop)
    }
}

impl Engine {
    pub(super) fn upstream(&mut self) -> Option<&mut Upstream> {
        match &mut self.replication.following.as_mut()?.link {
            Link::Up(upstream) => upstream.as_deref_mut(),
            _ => None,
        }
    }

    /// Returns false if `key` is not the link's. A timer does the work, since those wait while a script runs.
    pub(super) fn wake_upstream(&mut self, key: usize, has_hung_up: bool) -> bool {
        let is_current = self.replication.following.as_ref().is_some_and(|following| following.key == key);
        let Some(upstream) = self.upstream().filter(|_| is_current) else { return is_current };
        upstream.has_hung_up |= has_hung_up;
        if !std::mem::replace(&mut upstream.is_scheduled, true) {
            self.after(Duration::ZERO, move |engine| engine.serve_upstream(key));
        }
        true
    }

    fn serve_upstream(&mut self, key: usize) {
        let Some(mut upstream) = self.upstream_place(key).and_then(Option::take) else { return };
        upstream.is_scheduled = false;
        let outcome = upstream.take_turn(self);
        if let Some(place) = self.upstream_place(key) {
            *place = Some(upstream);
        }
        match outcome {
            Ok(true) => drop(self.wake_upstream(key, false)),
            Ok(false) => {}
            Err(error) => self.lose_upstream(&error.to_string()),
        }
    }

    fn upstream_place(&mut self, wanted: usize) -> Option<&mut Option<Box<Upstream>>> {
        match &mut self.replication.following {
            Some(Following { key, link: Link::Up(place), .. }) if *key == wanted => Some(place),
            _ => None,
        }
    }

    pub(super) fn acknowledge_if_due(&mut self) {
        // Under `appendfsync always`, the disk has a say in what is safe.
        self.hand_out_log();
        let is_member = self.is_grouped();
        let offset = self.log.offset().min(if is_member { self.log.safe() } else { self.log.released() });
        failover::reached(self, self.log.offset());
        let synced = self.synced_offset();
        if let Some(Err(error)) = self.upstream().map(|upstream| upstream.acknowledge(offset, synced, is_member)) {
            self.lose_upstream(&error.to_string());
        }
    }

    pub(super) fn tend_upstream(&mut self) {
        let timeout_ticks = self.config().repl_timeout * TICKS_PER_SECOND;
        let Some(upstream) = self.upstream() else { return };
        upstream.ticks_since_ack += 1;
        upstream.silent_ticks += 1;
        if upstream.silent_ticks > timeout_ticks {
            self.lose_upstream("it was silent for longer than repl-timeout");
        }
    }
}
