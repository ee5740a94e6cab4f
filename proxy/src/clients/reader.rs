//! Reading a client's requests, and deciding when not to.

use std::io::{ErrorKind, Read};

use bytes::Bytes;
use kiloslot_proto::buffer::BY_REFERENCE_BYTES;
use kiloslot_proto::resp::{Limits, OwnedRequest, Request, Scan, Span};
use tracing::warn;

use super::client::{Client, Intake, UNREAD_BYTES};
use crate::clock::Clock;
use crate::stats::{Counter, Recorder};
use crate::view::View;

const READ_BYTES: usize = 64 * 1024;
/// With so much input waiting for its turn, the rest is left in the socket, where TCP slows the sender.
const BACKLOG_BYTES: usize = 128 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Taken,
    /// Not before some earlier request is answered. Nothing has changed, and the request must be offered again.
    Wait,
}

/// What takes one client's requests.
pub trait Consumer {
    fn client(&mut self) -> &mut Client;

    fn has_room(&self) -> bool;

    /// A shorter way: takes the usual requests at the start of `input`, if any, and gives their length.
    fn take_usual(&mut self, input: &[u8]) -> usize;

    /// `shared` is the request's frame, if that can be kept without a copy.
    fn take(&mut self, request: &Request, shared: Option<&Bytes>) -> Flow;

    /// The input makes no sense from here on.
    fn take_protocol_error(&mut self, error: String) -> Flow;
}

/// How a client's input was left.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// A whole request waits for its turn.
    pub waits: bool,
    /// The socket may hold more than one pass takes.
    pub has_more: bool,
}

pub struct Reader {
    /// All clients are read into this, so that an idle one needs no buffer.
    buffer: Box<[u8]>,
    scanning: Scanning,
    most_input_bytes: usize,
    clock: Clock,
    stats: Recorder,
}

#[derive(Default)]
struct Scanning {
    spans: Vec<Span>,
    most_bulk_bytes: usize,
}

/// Why a run through some input ended.
enum Stop {
    NeedsMore,
    MustWait,
    /// The next request is whole, of this size, and too big to copy around.
    Big(usize),
}

impl Reader {
    pub fn new(clock: Clock, stats: Recorder) -> Self {
        Self { buffer: vec![0; READ_BYTES].into(), scanning: Scanning::default(), most_input_bytes: 0, clock, stats }
    }

    pub fn set_view(&mut self, view: &View) {
        (self.most_input_bytes, self.scanning.most_bulk_bytes) = (view.limits.input_bytes, view.limits.bulk_bytes);
    }

    pub fn release(&mut self) {
        self.scanning.spans.shrink_to(1024);
    }

    /// Offers what was read earlier, then reads once and offers that.
    #[inline]
    pub fn feed(&mut self, consumer: &mut impl Consumer) -> Progress {
        let before = consumer.client().session.usage.commands;
        let progress = self.offer(consumer);
        self.stats.count(Counter::Requests, (consumer.client().session.usage.commands - before) as usize);
        progress
    }

    #[inline]
    fn offer(&mut self, consumer: &mut impl Consumer) -> Progress {
        let waits = self.scanning.take_backlog(consumer);
        let Client { input, output, .. } = consumer.client();
        // Many clients write a whole pipeline before they read. One that does not read must therefore be read.
        let has_room = !waits || input.buffer.len() < BACKLOG_BYTES || output.socket_is_full || input.hung_up;
        if input.is_readable && input.intake == Intake::Open && has_room {
            return self.read(waits, consumer);
        }
        Progress { waits, has_more: false }
    }

    fn read(&mut self, waits: bool, consumer: &mut impl Consumer) -> Progress {
        let (client, unchanged) = (consumer.client(), Progress { waits, has_more: false });
        let (Some(socket), input) = (&mut client.socket, &mut client.input) else { return unchanged };
        // The start of a small request joins the rest in the worker's buffer, so the client's own stays small.
        let kept = input.buffer.len();
        let is_direct = !waits && kept.max(input.scanner.announced_len()) < self.buffer.len() / 2;
        let (outcome, filled) = if is_direct {
            let outcome = socket.read(&mut self.buffer[kept..]);
            let filled = outcome.as_ref().is_ok_and(|&count| kept + count == self.buffer.len());
            (outcome, filled)
        } else {
            // A header's word is good for no more than a multiple of what has really come.
            let missing = input.scanner.announced_len().saturating_sub(kept);
            if missing > input.buffer.room() && missing <= 32 * kept {
                input.buffer.reserve(missing + 1);
            }
            let room = if missing > 0 { missing.min(kept) } else { BY_REFERENCE_BYTES };
            (input.buffer.read_from(socket, room), input.buffer.room() == 0)
        };
        let count = match outcome {
            Ok(count @ 1..) => count,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                input.is_readable = false;
                return unchanged;
            }
            Ok(0) | Err(_) => {
                input.intake = Intake::Ended;
                return unchanged;
            }
        };
        let has_more = filled || input.hung_up;
        (input.is_readable, client.active_at) = (has_more, self.clock.now());
        self.stats.count(Counter::InputBytes, count);
        self.stats.count(Counter::Reads, 1);
        client.session.usage.input_bytes += count as u64;
        if input.buffer.len() > self.most_input_bytes {
            warn!(
                "closing client {}: its unprocessed input passed client-query-buffer-limit",
                client.session.address()
            );
            client.disconnect();
            return Progress::default();
        }
        let waits =
            if is_direct { self.take_fresh(count, consumer) } else { waits || self.scanning.take_backlog(consumer) };
        Progress { waits, has_more }
    }

    /// Offers requests straight from the worker's buffer. Only what is left over is copied to the client's own.
    fn take_fresh(&mut self, count: usize, consumer: &mut impl Consumer) -> bool {
        let own = &mut consumer.client().input.buffer;
        let count = own.len() + count;
        self.buffer[..own.len()].copy_from_slice(own.bytes());
        own.consume(own.len());
        let (taken, stop) = self.scanning.take_requests(&self.buffer[..count], consumer);
        let input = &mut consumer.client().input;
        if taken < count && input.intake != Intake::Closed {
            input.buffer.extend(&self.buffer[taken..count]);
        }
        match stop {
            Stop::NeedsMore => false,
            Stop::MustWait => true,
            Stop::Big(_) => self.scanning.take_backlog(consumer),
        }
    }
}

impl Scanning {
    /// Says whether a request is left waiting.
    fn take_backlog(&mut self, consumer: &mut impl Consumer) -> bool {
        loop {
            if let Some(parked) = consumer.client().input.parked.take()
                && take_owned(parked, consumer) == Flow::Wait
            {
                return true;
            }
            if !consumer.client().has_backlog() {
                return false;
            }
            let mut buffer = std::mem::take(&mut consumer.client().input.buffer);
            let (taken, stop) = self.take_requests(buffer.bytes(), consumer);
            let input = &mut consumer.client().input;
            if input.intake == Intake::Closed {
                return false;
            }
            buffer.consume(taken);
            if let Stop::Big(len) = stop {
                input.parked = Some(OwnedRequest::from_parts(buffer.take(len), &self.spans));
            }
            input.buffer = buffer;
            match stop {
                Stop::NeedsMore => return false,
                Stop::MustWait => return true,
                Stop::Big(_) => {}
            }
        }
    }

    /// The hot loop. Returns how many bytes it has taken.
    fn take_requests(&mut self, bytes: &[u8], consumer: &mut impl Consumer) -> (usize, Stop) {
        let mut taken = 0;
        while taken < bytes.len() {
            if !may_take(consumer) {
                return (taken, Stop::MustWait);
            }
            let rest = &bytes[taken..];
            if consumer.client().input.scanner.is_at_start()
                && let len @ 1.. = consumer.take_usual(rest)
            {
                taken += len;
                continue;
            }
            let client = consumer.client();
            self.spans.clear();
            let is_known = client.session.login().is_authenticated();
            let limits = if is_known { Limits::new(self.most_bulk_bytes) } else { Limits::UNAUTHENTICATED };
            match client.input.scanner.scan(rest, &limits, &mut self.spans) {
                Ok(Scan::Request { len }) if len >= BY_REFERENCE_BYTES => return (taken, Stop::Big(len)),
                Ok(Scan::Request { len }) => match take(&Request::new(&rest[..len], &self.spans), None, consumer) {
                    Flow::Taken => taken += len,
                    Flow::Wait => return (taken, Stop::MustWait),
                },
                Ok(Scan::Rewritten { len, request }) => {
                    taken += len;
                    if take_owned(*request, consumer) == Flow::Wait {
                        return (taken, Stop::MustWait);
                    }
                }
                Ok(Scan::Empty { len }) => taken += len,
                Ok(Scan::Partial) => break,
                Err(error) => {
                    // If it must wait, the next scan finds it again.
                    client.input.scanner = Default::default();
                    if consumer.take_protocol_error(format!("ERR {error}")) == Flow::Wait {
                        return (taken, Stop::MustWait);
                    }
                    consumer.client().close_intake();
                    break;
                }
            }
        }
        (taken, Stop::NeedsMore)
    }
}

#[inline]
fn may_take(consumer: &mut impl Consumer) -> bool {
    consumer.has_room()
        && consumer.client().unread_bytes() < UNREAD_BYTES
        && consumer.client().intake() != Intake::Closed
}

#[inline]
fn take(request: &Request, shared: Option<&Bytes>, consumer: &mut impl Consumer) -> Flow {
    let flow = consumer.take(request, shared);
    consumer.client().session.usage.commands += u64::from(flow == Flow::Taken);
    flow
}

fn take_owned(request: OwnedRequest, consumer: &mut impl Consumer) -> Flow {
    let flow = if may_take(consumer) { take(&request.request(), Some(request.frame()), consumer) } else { Flow::Wait };
    if flow == Flow::Wait {
        consumer.client().input.parked = Some(request);
    }
    flow
}
