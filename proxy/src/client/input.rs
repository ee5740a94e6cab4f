//! Reading a client's requests, and deciding when not to.

use std::io::{ErrorKind, Read};

use kiloslot_proto::buffer::BY_REFERENCE_BYTES;
use kiloslot_proto::link::Cancel;
use kiloslot_proto::resp::{Limits, OwnedRequest, Request, Scan, Span};
use tracing::warn;

use super::{ClientId, Intake};
use crate::dispatch::Flow;
use crate::worker::{Micros, SECOND, Source, Worker};

/// With so much input waiting for its turn, the rest is left in the socket, where TCP slows the sender.
const BACKLOG_BYTES: usize = 128 * 1024;
/// With so much output unread, no further request is taken.
pub const UNREAD_BYTES: usize = 1024 * 1024;

/// Why a run through some input ended.
enum Stop {
    NeedsMore,
    MustWait,
    /// The next request is whole, of this size, and too big to copy around.
    Big(usize),
}

impl Worker {
    /// Takes each touched client as far as it can go.
    pub fn advance_clients(&mut self) {
        let mut spans = std::mem::take(&mut self.spans);
        let mut next = 0;
        while let Some(&id) = self.touched.get(next) {
            next += 1;
            self.advance(id, &mut spans);
        }
        self.touched.clear();
        self.spans = spans;
    }

    fn advance(&mut self, id: ClientId, spans: &mut Vec<Span>) {
        let client = &mut self.clients[id];
        client.is_touched = false;
        if !std::mem::replace(&mut client.is_unflushed, true) {
            self.unflushed_clients.push(id);
        }
        self.deliver_answered(id);
        if self.clients[id].pipeline.has_held() {
            self.recover(id, spans);
        }
        let mut waits = self.take_backlog(id, spans);
        let client = &self.clients[id];
        // Many clients write a whole pipeline before they read. One that does not read must therefore be read.
        let has_room = !waits || client.input.len() < BACKLOG_BYTES || client.socket_is_full || client.hung_up;
        if client.readable && client.intake == Intake::Open && has_room {
            waits = self.read(id, waits, spans);
        }
        let client = &mut self.clients[id];
        let is_leaving = client.intake == Intake::Ended || (self.draining && !client.readable);
        if client.is_blocked() && (is_leaving || client.intake == Intake::Closed) {
            self.close_intake(id);
            self.unblock(id, Cancel::Timeout);
        } else if is_leaving && !waits && (client.intake == Intake::Ended || client.is_between_requests(self.now)) {
            self.close_intake(id);
        }
    }

    /// Reads once, and says whether a request is left waiting.
    fn read(&mut self, id: ClientId, waits: bool, spans: &mut Vec<Span>) -> bool {
        let client = &mut self.clients[id];
        let Some(socket) = &mut client.socket else { return waits };
        // The start of a small request joins the rest in the worker's buffer, so the client's own stays small.
        let kept = client.input.len();
        let is_direct = !waits && kept.max(client.scanner.announced_len()) < self.read_buffer.len() / 2;
        let (outcome, filled) = if is_direct {
            let outcome = socket.read(&mut self.read_buffer[kept..]);
            let filled = outcome.as_ref().is_ok_and(|&count| kept + count == self.read_buffer.len());
            (outcome, filled)
        } else {
            // A header's word is good for no more than a multiple of what has really come.
            let missing = client.scanner.announced_len().saturating_sub(client.input.len());
            if missing > client.input.room() && missing <= 32 * client.input.len() {
                client.input.reserve(missing + 1);
            }
            let room = if missing > 0 { missing.min(kept) } else { BY_REFERENCE_BYTES };
            (client.input.read_from(socket, room), client.input.room() == 0)
        };
        let count = match outcome {
            Ok(count @ 1..) => count,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                client.readable = false;
                return waits;
            }
            Ok(0) | Err(_) => {
                client.intake = Intake::Ended;
                return waits;
            }
        };
        client.active_at = self.now;
        client.readable = filled || client.hung_up;
        if client.readable {
            self.unfinished.push(Source::Client(id));
        }
        self.stats.input_bytes += count as u64;
        if client.input.len() > self.view.limits.input_bytes {
            warn!("closing client {}: its unprocessed input passed client-query-buffer-limit", client.address());
            self.disconnect(id);
            return false;
        }
        if is_direct { self.take_fresh(id, count, spans) } else { waits || self.take_backlog(id, spans) }
    }

    /// Dispatches straight from the worker's buffer. Only what is left over is copied to the client's own.
    fn take_fresh(&mut self, id: ClientId, count: usize, spans: &mut Vec<Span>) -> bool {
        let mut buffer = std::mem::take(&mut self.read_buffer);
        let input = &mut self.clients[id].input;
        let count = input.len() + count;
        buffer[..input.len()].copy_from_slice(input.bytes());
        input.consume(input.len());
        let (taken, stop) = self.take_requests(id, &buffer[..count], spans);
        let client = &mut self.clients[id];
        if taken < count && client.intake != Intake::Closed {
            client.input.extend(&buffer[taken..count]);
        }
        self.read_buffer = buffer;
        match stop {
            Stop::NeedsMore => false,
            Stop::MustWait => true,
            Stop::Big(_) => self.take_backlog(id, spans),
        }
    }

    /// Dispatches what was read earlier, and says whether a request is left waiting.
    fn take_backlog(&mut self, id: ClientId, spans: &mut Vec<Span>) -> bool {
        loop {
            if let Some(parked) = self.clients[id].parked.take()
                && self.take_owned(id, parked) == Flow::Wait
            {
                return true;
            }
            if self.clients[id].input.is_empty() {
                return false;
            }
            let mut input = std::mem::take(&mut self.clients[id].input);
            let (taken, stop) = self.take_requests(id, input.bytes(), spans);
            let client = &mut self.clients[id];
            if client.intake == Intake::Closed {
                return false;
            }
            input.consume(taken);
            if let Stop::Big(len) = stop {
                client.parked = Some(OwnedRequest::from_parts(input.take(len), spans));
            }
            client.input = input;
            match stop {
                Stop::NeedsMore => return false,
                Stop::MustWait => return true,
                Stop::Big(_) => {}
            }
        }
    }

    fn take_owned(&mut self, id: ClientId, request: OwnedRequest) -> Flow {
        let may_go = self.clients[id].may_dispatch();
        let flow = if may_go { self.dispatch(id, &request.request(), Some(request.frame())) } else { Flow::Wait };
        if flow == Flow::Wait {
            self.clients[id].parked = Some(request);
        }
        flow
    }

    /// The hot loop. Returns how many bytes it has taken.
    fn take_requests(&mut self, id: ClientId, input: &[u8], spans: &mut Vec<Span>) -> (usize, Stop) {
        let mut taken = 0;
        while taken < input.len() {
            let client = &mut self.clients[id];
            if !client.may_dispatch() {
                return (taken, Stop::MustWait);
            }
            let rest = &input[taken..];
            if client.scanner.is_at_start()
                && let len @ 1.. = self.forward_run(id, rest)
            {
                taken += len;
                continue;
            }
            let client = &mut self.clients[id];
            spans.clear();
            let is_known = client.session.login.is_authenticated;
            let limits = if is_known { Limits::new(self.view.limits.bulk_bytes) } else { Limits::UNAUTHENTICATED };
            match client.scanner.scan(rest, &limits, spans) {
                Ok(Scan::Request { len }) if len >= BY_REFERENCE_BYTES => return (taken, Stop::Big(len)),
                Ok(Scan::Request { len }) => match self.dispatch(id, &Request::new(&rest[..len], spans), None) {
                    Flow::Taken => taken += len,
                    Flow::Wait => return (taken, Stop::MustWait),
                },
                Ok(Scan::Rewritten { len, request }) => {
                    taken += len;
                    if self.take_owned(id, *request) == Flow::Wait {
                        return (taken, Stop::MustWait);
                    }
                }
                Ok(Scan::Empty { len }) => taken += len,
                Ok(Scan::Partial) => break,
                // The error must come after the replies that are due. By then the scan will find it again.
                Err(_) if !client.is_settled() => {
                    client.scanner = Default::default();
                    return (taken, Stop::MustWait);
                }
                Err(error) => {
                    client.reply().error(format!("ERR {error}"));
                    self.close_intake(id);
                    break;
                }
            }
        }
        (taken, Stop::NeedsMore)
    }
}

impl super::Client {
    #[inline]
    fn may_dispatch(&self) -> bool {
        self.pipeline.has_room()
            && self.errand.is_none()
            && self.output.len() < UNREAD_BYTES
            && self.intake != Intake::Closed
    }

    /// One that has only just connected is about to send its first.
    fn is_between_requests(&self, now: Micros) -> bool {
        let is_new = self.session.last_command.is_none() && now - self.connected_at < SECOND;
        !is_new && self.input.is_empty() && self.is_settled() && self.session.transaction.is_none()
    }
}
