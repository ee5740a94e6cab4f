//! A replica's end of its link: applying the primary's log, passing it on, and acknowledging it.

use std::io::{self, ErrorKind};

use kiloslot_engine::engine::{Applier, Engine, NO_LIMITS};
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::Source;
use kiloslot_host::process::reached;
use kiloslot_proto::buffer::{OutputQueue, ReadBuffer};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{Request, RequestScanner, Scan, Span, write_command};
use kiloslot_proto::slot::SlotSet;
use kiloslot_tls::Channel;
use tracing::warn;

use super::feed::TICKS_PER_SECOND;

/// One turn applies about this much, so that readers are not kept waiting.
const READ_BYTES: usize = 128 * 1024;
/// A primary begins its epoch with `PING "epoch <number>"`. A copy belongs to the epoch from that byte on, and no
/// reply leaves the new primary before its in-sync replicas are there.
pub const EPOCH_NOTE: &str = "epoch ";

fn epoch_in(note: &[u8]) -> Option<u64> {
    parse_integer(note.strip_prefix(EPOCH_NOTE.as_bytes())?)?.try_into().ok()
}

#[derive(Clone, Copy, Default)]
pub struct UpstreamCounts {
    pub input_bytes: u64,
    /// Commands of the primary's log that gave an error here.
    pub failed_commands: u64,
}

pub struct Upstream {
    stream: Channel,
    pub session: Session,
    silent_ticks: u64,
    /// An entry of the log has failed here, in a group.
    has_diverged: bool,
    /// It starts at the log's end: the commands of a MULTI block stay here until its EXEC has come.
    input: ReadBuffer,
    /// How much of `input` the applier has been given.
    scanned: usize,
    scanner: RequestScanner,
    spans: Vec<Span>,
    applier: Applier,
    wants_turn: bool,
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
        let (mut input, applier) =
            (ReadBuffer::default(), Applier::new(Source::Primary, SlotSet::ALL, db.unwrap_or(0)));
        input.extend(early_bytes);

        Self {
            stream,
            session,
            silent_ticks: 0,
            input,
            scanned: 0,
            scanner: RequestScanner::default(),
            spans: Vec::new(),
            applier,
            wants_turn: true,
            has_diverged: false,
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

    pub fn silent_seconds(&self) -> u64 {
        self.silent_ticks / TICKS_PER_SECOND
    }

    pub fn has_diverged(&self) -> bool {
        self.has_diverged
    }

    /// Its socket has had an event. The turn comes later, since this may be inside a long script.
    pub fn wake(&mut self, has_hung_up: bool) {
        (self.wants_turn, self.has_hung_up) = (true, self.has_hung_up | has_hung_up);
    }

    #[inline]
    pub fn wants_turn(&self) -> bool {
        self.wants_turn
    }

    /// Returns false once the primary has been silent for too long.
    pub fn tick(&mut self, timeout_seconds: u64) -> bool {
        self.ticks_since_ack += 1;
        self.silent_ticks += 1;
        self.silent_ticks <= timeout_seconds * TICKS_PER_SECOND
    }

    /// Reads once and applies what has come.
    pub fn take_turn(&mut self, engine: &mut Engine, counts: &mut UpstreamCounts) -> io::Result<()> {
        let read = self.input.read_from(&mut self.stream, READ_BYTES);
        counts.input_bytes += *read.as_ref().unwrap_or(&0) as u64;
        let may_have_more = self.input.room() == 0 || self.has_hung_up || !self.stream.short_reads_drain();
        self.apply(engine, counts)?;
        self.wants_turn = match read {
            Ok(0) => Err(io::Error::other("it closed the connection")),
            Ok(_) => {
                self.silent_ticks = 0;
                Ok(may_have_more)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(true),
            Err(error) => Err(error),
        }?;
        Ok(())
    }

    fn apply(&mut self, engine: &mut Engine, counts: &mut UpstreamCounts) -> io::Result<()> {
        // The input is applied up to `whole`, and in the log up to `logged`.
        let (input, mut whole, mut logged, mut looked_at) = (self.input.bytes(), 0, 0, 0);
        let mut db = self.applier.db();
        let outcome = loop {
            self.spans.clear();
            let rest = &input[self.scanned..];
            let scan = self.scanner.scan(rest, &NO_LIMITS, &mut self.spans);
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
                looked_at = self.scanned + self.applier.look_ahead(engine.shard.keyspace(), &input[self.scanned..]);
            }
            let Some(request) = request else { continue };
            if request.arg_is(0, "replconf") {
                self.asked_for = Some(engine.shard.log().offset() + (self.scanned - logged) as u64);
            } else if let Err(error) = self.applier.apply(engine, request) {
                counts.failed_commands += 1;
                let failure = format!("the primary's {} failed here", request.arg(0).escape_ascii());
                if engine.shard.is_grouped() {
                    reached("replica cannot apply the log");
                    self.has_diverged = true;
                    break Err(io::Error::other(format!(
                        "{failure}, so a full sync follows: {}",
                        error.text().escape_ascii()
                    )));
                } else if counts.failed_commands.is_power_of_two() {
                    warn!("{failure}, so this copy may differ: {}", error.text().escape_ascii());
                }
            }
            if self.applier.is_in_block() {
                continue;
            }
            (whole, db) = (self.scanned, self.applier.db());
            if let Some(epoch) = request.get(1).filter(|_| request.arg_is(0, "ping")).and_then(epoch_in) {
                engine
                    .shard
                    .log_mut()
                    .append_raw(&input[std::mem::replace(&mut logged, whole)..whole], Some(self.applier.db()));
                engine.shard.log_mut().set_epoch(epoch);
                engine.shard.log_mut().mark_position();
            }
        };
        engine.shard.log_mut().append_raw(&input[logged..whole], Some(db));

        self.input.consume(whole);
        self.scanned -= whole;
        outcome
    }

    /// A member of a group acknowledges every batch, since its primary's replies wait for that.
    pub fn acknowledge(&mut self, offset: u64, synced: Option<u64>, is_member: bool) -> io::Result<()> {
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
