//! Reading what a server sends.

use std::io::ErrorKind;

use bytes::Bytes;
use kiloslot_proto::buffer::{BY_REFERENCE_BYTES, ReadBuffer};
use kiloslot_proto::link::{self, LinkKind, NOTICE, Notice, Refusal};
use kiloslot_proto::resp::scan_scalar;
use kiloslot_proto::slot::SlotSet;

use super::calls::Outcome;
use super::events::{Answer, Event, Requester};
use super::link::{Common, Link, WireState};
use crate::stats::Counter;

const READS_PER_PASS: usize = 8;
const UNASKED: &str = "it sent a reply to no request";

impl Link {
    /// Says whether there may be more to read. The error is why the link must be closed.
    pub fn receive(
        &mut self,
        buffer_bytes: usize,
        common: &mut Common,
        requester: &mut impl Requester,
    ) -> Result<bool, String> {
        for _ in 0..READS_PER_PASS {
            let wire = &mut self.wire;
            let Some(socket) = &mut wire.socket else { return Ok(false) };
            // A big reply gets a buffer of its own size, which then travels to the client.
            let missing = wire.scanner.announced_len().saturating_sub(wire.input.len());
            let room = if missing > 0 { missing + 1 } else { buffer_bytes / 2 };
            if wire.input.capacity() == 0 {
                wire.input.reserve(buffer_bytes);
            }
            match wire.input.read_from(socket, room) {
                Ok(0) => return Err("the server closed it".into()),
                Ok(_) => wire.heard_at = common.clock.now(),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error.to_string()),
            }
            requester.heard_from_server(wire.in_flight.len());
            let is_drained = wire.input.room() > 0 && !wire.hung_up;
            let mut input = std::mem::take(&mut wire.input);
            self.take_replies(&mut input, common, requester)?;
            self.wire.input = input;
            if let Some(waiting) = self.wire.in_flight.resume(self.wire.output.tail()) {
                waiting.into_iter().for_each(|client| requester.resumed(client));
                self.flush_later(common);
            }
            if is_drained {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn take_replies(
        &mut self,
        input: &mut ReadBuffer,
        common: &mut Common,
        requester: &mut impl Requester,
    ) -> Result<(), String> {
        let mut taken = 0;
        loop {
            taken += self.take_usual_replies(&input.bytes()[taken..], requester);
            let rest @ [first, ..] = &input.bytes()[taken..] else { break };
            if *first == NOTICE {
                let Some((notice, len)) = Notice::parse(rest).map_err(|error| error.to_string())? else { break };
                taken += len;
                match notice {
                    Notice::Refused(reason) => {
                        common.stats.count(Counter::Refusals, 1);
                        self.take_refusal(reason, requester)?;
                    }
                    Notice::Who { request } => {
                        let (wire, in_flight) = (self.wire.id, &self.wire.in_flight);
                        let client =
                            in_flight.oldest().filter(|_| !in_flight.has_overdue()).map(|sent| sent.part.op.client());
                        common.events.extend(client.map(|client| Event::Who { wire, request, client }));
                    }
                    // A call is not repeated for its age: it ran under locks.
                    Notice::Age { .. } if self.kind == LinkKind::Call => {}
                    _ => self.wire.notice = Some(notice),
                }
                continue;
            }
            let Some(len) = self.wire.scanner.scan(rest).map_err(|error| error.to_string())? else { break };
            if len < BY_REFERENCE_BYTES {
                self.take_reply(&rest[..len], None, common, requester)?;
                taken += len;
            } else {
                input.consume(std::mem::take(&mut taken));
                let reply = input.take(len);
                self.take_reply(&reply, Some(&reply), common, requester)?;
            }
        }
        input.consume(taken);
        Ok(())
    }

    /// A shorter way for small replies to requests that are still wanted. Gives their length.
    fn take_usual_replies(&mut self, input: &[u8], requester: &mut impl Requester) -> usize {
        let wire = &self.wire;
        if !self.is_open() || wire.notice.is_some() || wire.in_flight.has_overdue() || wire.scanner.announced_len() > 0
        {
            return 0;
        }
        let (in_flight, mut taken) = (&mut self.wire.in_flight, 0);
        while let Some(sent) = in_flight.oldest()
            && let Some(len @ ..BY_REFERENCE_BYTES) = scan_scalar(&input[taken..])
            && requester.answered_briefly(sent.part.op, &input[taken..taken + len])
        {
            in_flight.pop();
            taken += len;
        }
        taken
    }

    #[inline]
    fn take_reply(
        &mut self,
        reply: &[u8],
        shared: Option<&Bytes>,
        common: &mut Common,
        requester: &mut impl Requester,
    ) -> Result<(), String> {
        if !self.is_open() {
            return self.take_greeting_reply(reply, common);
        }
        let (wire, owned) = (&mut self.wire, || shared.cloned().unwrap_or_else(|| Bytes::copy_from_slice(reply)));
        match wire.notice.take() {
            Some(Notice::Reply { id }) => wire.calls.finish(id, Outcome::Reply(owned(), wire.id), &mut wire.output),
            Some(Notice::Push) => common.events.push(Event::Push(owned())),
            notice => {
                let age = if let Some(Notice::Age { micros }) = notice { Some(micros) } else { None };
                if let Some(part) = wire.in_flight.pop().ok_or(UNASKED)? {
                    requester.answered(part, Answer { reply, shared, age });
                }
            }
        }
        Ok(())
    }

    #[cold]
    fn take_greeting_reply(&mut self, reply: &[u8], common: &mut Common) -> Result<(), String> {
        let WireState::Opening { unanswered, is_addressed, .. } = &mut self.wire.state else {
            return Err(UNASKED.into());
        };
        if reply != b"+OK\r\n" {
            self.may_be_older = *is_addressed && link::may_greet_again(reply, common.dialer.level());
            return Err(format!("it turned the link down: {}", reply.trim_ascii_end().escape_ascii()));
        }
        *unanswered -= 1;
        if *unanswered == 0 {
            self.wire.state = WireState::Open;
            self.health.note_connected();
            self.flush_later(common);
        }
        Ok(())
    }

    fn take_refusal(&mut self, reason: Refusal, requester: &mut impl Requester) -> Result<(), String> {
        let wire = &mut self.wire;
        if let Some(Notice::Reply { id }) = wire.notice.take() {
            wire.calls.finish(id, Outcome::NotRun, &mut wire.output);
            return Ok(());
        }
        let part = wire.in_flight.pop().ok_or(UNASKED)?;
        wire.in_flight.bar(part.map_or(SlotSet::ALL, |part| requester.refused(part, reason)));
        Ok(())
    }
}
