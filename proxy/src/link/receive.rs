//! Reading what servers send.

use std::io::ErrorKind;

use bytes::Bytes;
use kiloslot_proto::buffer::{BY_REFERENCE_BYTES, ReadBuffer};
use kiloslot_proto::link::{self, LinkKind, NOTICE, Notice, Refusal};
use kiloslot_proto::resp::scan_scalar;
use kiloslot_proto::slot::SlotSet;

use super::{Link, LinkId, Outcome, Sent, State};
use crate::pipeline::Answer;
use crate::worker::{Source, Worker};

/// The size of a link's read buffer: a share of this, within bounds.
const ALL_READ_BYTES: usize = 4 * 1024 * 1024;
const READ_BYTES: (usize, usize) = (4 * 1024, 64 * 1024);
const READS_PER_PASS: usize = 8;
const UNASKED: &str = "it sent a reply to no request";

impl Worker {
    pub fn receive(&mut self, id: LinkId) {
        let read_bytes = (ALL_READ_BYTES / self.routes.groups.len().max(1)).clamp(READ_BYTES.0, READ_BYTES.1);
        for _ in 0..READS_PER_PASS {
            let Some(link) = self.links.get_mut(id) else { return };
            let wire = &mut link.wire;
            let Some(socket) = &mut wire.socket else { return };
            // A big reply gets a buffer of its own size, which then travels to the client.
            let missing = wire.scanner.announced_len().saturating_sub(wire.input.len());
            let room = if missing > 0 { missing + 1 } else { read_bytes / 2 };
            if wire.input.capacity() == 0 {
                wire.input.reserve(read_bytes);
            }
            match wire.input.read_from(socket, room) {
                Ok(0) => return self.close_link(id, "the server closed it"),
                Ok(_) => wire.heard_at = self.now,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => return self.close_link(id, error),
            }
            self.pace.note_answer(wire.sent.len(), self.now);
            let is_drained = wire.input.room() > 0 && !wire.hung_up;
            let mut input = std::mem::take(&mut wire.input);
            if let Err(cause) = self.take_replies(id, &mut input) {
                return self.close_link(id, cause);
            }
            self.links[id].wire.input = input;
            self.resume_slots(id);
            if is_drained {
                return;
            }
        }
        self.unfinished.push(Source::Link(id));
    }

    fn take_replies(&mut self, id: LinkId, input: &mut ReadBuffer) -> Result<(), String> {
        let mut taken = 0;
        loop {
            taken += self.take_usual_replies(id, &input.bytes()[taken..]);
            let rest @ [first, ..] = &input.bytes()[taken..] else { break };
            if *first == NOTICE {
                let Some((notice, len)) = Notice::parse(rest).map_err(|error| error.to_string())? else { break };
                taken += len;
                match notice {
                    Notice::Refused(reason) => self.take_refusal(id, reason)?,
                    // A call is not repeated for its age: it ran under locks.
                    Notice::Age { .. } if self.links[id].kind == LinkKind::Call => {}
                    _ => self.links[id].wire.notice = Some(notice),
                }
                continue;
            }
            let Some(len) = self.links[id].wire.scanner.scan(rest).map_err(|error| error.to_string())? else { break };
            if len < BY_REFERENCE_BYTES {
                self.take_reply(id, &rest[..len], None)?;
                taken += len;
            } else {
                input.consume(std::mem::take(&mut taken));
                let reply = input.take(len);
                self.take_reply(id, &reply, Some(&reply))?;
            }
        }
        input.consume(taken);
        Ok(())
    }

    /// A shorter way for small replies to requests that went whole and are still wanted. Gives their length.
    fn take_usual_replies(&mut self, id: LinkId, input: &[u8]) -> usize {
        let Link { state, wire, .. } = &mut self.links[id];
        if *state != State::Open || wire.notice.is_some() || wire.overdue > 0 || wire.scanner.announced_len() > 0 {
            return 0;
        }
        let (mut taken, owed) = (0, wire.sent.len());
        while let Some(&Sent { op, .. }) = wire.sent.front()
            && let Some(len @ ..BY_REFERENCE_BYTES) = scan_scalar(&input[taken..])
        {
            let client = &mut self.clients[op.client()];
            let Some(is_due) = client.pipeline.answer_whole(op, &input[taken..taken + len]) else { break };
            if is_due && client.mark_touched() {
                self.touched.push(op.client());
            }
            wire.sent.pop_front();
            taken += len;
        }
        wire.answered += (owed - wire.sent.len()) as u64;
        taken
    }

    #[inline]
    fn take_reply(&mut self, id: LinkId, reply: &[u8], shared: Option<&Bytes>) -> Result<(), String> {
        let link = &mut self.links[id];
        if link.state != State::Open {
            if reply != b"+OK\r\n" {
                link.may_be_older = link.wire.is_addressed && link::may_greet_again(reply, self.view.topology.level());
                return Err(format!("it turned the link down: {}", reply.trim_ascii_end().escape_ascii()));
            }
            link.wire.greetings -= 1;
            if link.wire.greetings == 0 {
                self.link_opened(id);
            }
            return Ok(());
        }
        let owned = || shared.cloned().unwrap_or_else(|| Bytes::copy_from_slice(reply));
        match link.wire.notice.take() {
            Some(Notice::Reply { id: call }) => link.finish_call(call, Outcome::Reply(owned())),
            Some(Notice::Push) => self.deliver_message(&owned()),
            notice => {
                let age = if let Some(Notice::Age { micros }) = notice { Some(micros) } else { None };
                if let Some(sent) = link.next_answered().ok_or(UNASKED)? {
                    self.op_answered(sent.op, sent.part, Answer { reply, shared, age });
                }
            }
        }
        Ok(())
    }

    fn take_refusal(&mut self, id: LinkId, reason: Refusal) -> Result<(), String> {
        self.stats.refusals += 1;
        let link = &mut self.links[id];
        if let Some(Notice::Reply { id: call }) = link.wire.notice.take() {
            link.finish_call(call, Outcome::NotRun);
            return Ok(());
        }
        let sent = link.next_answered().ok_or(UNASKED)?;
        let slots = sent.map_or(SlotSet::ALL, |sent| self.slots_of_op(sent.op, sent.part));
        let wire = &mut self.links[id].wire;
        let fence = wire.answered + wire.sent.len() as u64;
        wire.fences.extend((slots - wire.barred).iter().map(|slot| (fence, slot)));
        wire.barred |= slots;
        if let Some(sent) = sent {
            if reason == Refusal::Locked {
                self.op_met_lock(sent.op);
            }
            self.op_refused(sent.op);
        }
        Ok(())
    }

    /// Lifts the bar from slots with no request in flight. Any sooner, and a client whose refusal is still on its
    /// way could send a later request that would run.
    #[inline]
    fn resume_slots(&mut self, id: LinkId) {
        let link = &mut self.links[id];
        let wire = &mut link.wire;
        let passed = wire.fences.partition_point(|(fence, _)| *fence <= wire.answered);
        if passed == 0 {
            return;
        }
        let slots: SlotSet = wire.fences.drain(..passed).map(|(_, slot)| slot).collect();
        wire.barred = wire.barred - slots;
        link::write_resume(link.output.tail(), &slots);
        std::mem::take(&mut wire.waiting_for_resume).into_iter().for_each(|client| self.retry_now(client));
        self.flush_later(id);
    }
}

impl Link {
    /// Takes the oldest request off the list. The inner `None` is one that has been given up.
    #[inline]
    fn next_answered(&mut self) -> Option<Option<Sent>> {
        let sent = self.wire.sent.pop_front()?;
        self.wire.answered += 1;
        let is_wanted = self.wire.overdue == 0;
        self.wire.overdue = self.wire.overdue.saturating_sub(1);
        Some(is_wanted.then_some(sent))
    }
}
