//! One link: opening it, writing to it, its deadlines, and closing it.

use std::fmt::Display;

use kiloslot_proto::buffer::{OutputQueue, ReadBuffer};
use kiloslot_proto::link::{Cancel, LinkKind, Notice};
use kiloslot_proto::resp::ReplyScanner;
use tracing::{debug, warn};

use super::admission::Admission;
use super::calls::{Calls, Outcome, WireId};
use super::context::Sender;
use super::dialer::Dialer;
use super::events::{Event, Requester, Unready};
use super::health::{Duty, Health, OPEN_TIMEOUT, RECONNECT_PAUSE};
use super::in_flight::{InFlight, Sent};
use crate::clock::{Clock, MILLISECOND, Micros, SECOND};
use crate::failure::Failure;
use crate::ids::{LinkId, PartId};
use crate::net::Socket;
use crate::stats::{Counter, Recorder};

/// A server that has been replaced answers or refuses at once what it still has. One that stays silent is dead.
const RELIEVED_SILENCE: Micros = 400 * MILLISECOND;

/// What the links of a worker have in common.
pub(super) struct Common {
    pub clock: Clock,
    pub stats: Recorder,
    pub dialer: Dialer,
    pub request_timeout: Micros,
    pub events: Vec<Event>,
    /// The links to write before this pass ends.
    pub unflushed: Vec<LinkId>,
    /// Numbers calls and connections.
    pub last_serial: u64,
}

pub(super) struct Link {
    pub id: LinkId,
    pub kind: LinkKind,
    pub health: Health,
    /// The server has turned down this level's greeting, so the next one is of the first level.
    pub may_be_older: bool,
    is_unflushed: bool,
    pub wire: Wire,
}

/// All that ends with one connection.
#[derive(Default)]
pub(super) struct Wire {
    pub id: WireId,
    pub state: WireState,
    pub socket: Option<Socket>,
    pub hung_up: bool,
    pub heard_at: Micros,
    pub output: OutputQueue,
    pub input: ReadBuffer,
    pub scanner: ReplyScanner,
    /// The notice that the next reply belongs to.
    pub notice: Option<Notice>,
    /// Whom the server takes the next request to be from.
    sender: Sender,
    pub in_flight: InFlight,
    admission: Admission,
    pub calls: Calls,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum WireState {
    #[default]
    Closed,
    /// Requests queue up behind the greeting, but leave only once it is answered.
    Opening {
        since: Micros,
        /// Where the greeting ends in the output.
        end: u64,
        unanswered: u8,
        /// It named the group that it is for.
        is_addressed: bool,
    },
    Open,
}

impl Link {
    pub fn new(id: LinkId, kind: LinkKind, addr: String) -> Self {
        Self { id, kind, health: Health::new(addr), may_be_older: false, is_unflushed: false, wire: Wire::default() }
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        matches!(self.wire.state, WireState::Open)
    }

    pub fn is_idle(&self) -> bool {
        self.wire.in_flight.len() == 0 && self.wire.calls.is_empty()
    }

    /// Whether [`Link::check`] waits for something.
    pub fn has_deadlines(&self) -> bool {
        let is_steady = matches!(self.health.duty(), Duty::Serving | Duty::Standby)
            && !matches!(self.wire.state, WireState::Opening { .. });
        !is_steady || !self.wire.output.is_empty() || !self.is_idle()
    }

    pub fn may_be_removed(&self) -> bool {
        matches!(self.health.duty(), Duty::Departed(_)) && self.is_idle() && !self.is_unflushed
    }

    /// Opens it if need be. After `Ok`, requests may be appended to its output.
    #[inline]
    pub fn prepare(&mut self, common: &mut Common) -> Result<(), Unready> {
        if self.is_open() && self.has_room() { Ok(()) } else { self.prepare_slowly(common) }
    }

    #[inline]
    fn has_room(&self) -> bool {
        !self.wire.in_flight.has_overdue() && self.wire.admission.has_room(self.wire.in_flight.len())
    }

    #[cold]
    fn prepare_slowly(&mut self, common: &mut Common) -> Result<(), Unready> {
        let now = common.clock.now();
        if self.wire.state == WireState::Closed && self.health.may_connect(now) {
            self.open(common);
        }
        match self.wire.state {
            WireState::Open if self.wire.in_flight.has_overdue() => Err(self.health.down("it has stopped answering")),
            WireState::Open => Err(Unready::Later),
            WireState::Opening { since, .. } if now - since < RECONNECT_PAUSE || !self.health.has_outage() => Ok(()),
            _ => Err(self.health.unready(now, common.request_timeout)),
        }
    }

    fn open(&mut self, common: &mut Common) {
        match common.dialer.connect(self.id, self.health.addr(), self.health.failed_attempts()) {
            Ok(socket) => self.wire.socket = Some(socket),
            Err(error) => return self.note_end(false, &error, common),
        }
        let (wire, group) = (&mut self.wire, (!std::mem::take(&mut self.may_be_older)).then(|| self.health.group()));
        let (unanswered, is_addressed) = (common.dialer.greet(self.kind, group, wire.output.tail()), group.is_some());
        wire.state =
            WireState::Opening { since: common.clock.now(), end: wire.output.queued_bytes(), unanswered, is_addressed };
        common.last_serial += 1;
        wire.id = WireId { link: self.id, serial: common.last_serial };
        self.flush_later(common);
        common.events.extend((self.kind == LinkKind::Call).then_some(Event::Connecting(self.id)));
    }

    /// Whether any request of this sender can be appended to the output with nothing before it.
    #[inline]
    pub fn is_ready_for(&self, sender: &Sender) -> bool {
        let wire = &self.wire;
        self.is_open() && self.has_room() && !wire.in_flight.has_bars() && wire.sender == *sender
    }

    #[inline]
    pub fn switch_to(&mut self, sender: &Sender) {
        if self.wire.sender != *sender {
            self.wire.sender = sender.clone();
            sender.write(self.wire.output.tail());
        }
    }

    /// Records that the output now ends with this request.
    #[inline]
    pub fn expect_reply(&mut self, part: PartId, common: &mut Common) {
        self.wire.in_flight.push(Sent { part, at: common.clock.now(), end: self.wire.output.queued_bytes() });
        self.flush_later(common);
    }

    #[inline]
    pub fn flush_later(&mut self, common: &mut Common) {
        if !std::mem::replace(&mut self.is_unflushed, true) {
            common.unflushed.push(self.id);
        }
    }

    pub fn flush(&mut self) -> std::io::Result<()> {
        self.is_unflushed = false;
        let Wire { socket: Some(socket), output, state, .. } = &mut self.wire else { return Ok(()) };
        let end = if let WireState::Opening { end, .. } = *state { end } else { u64::MAX };
        output.write_up_to(socket, end).map(drop)
    }

    pub fn cancel_call(&mut self, call: u64, how: Cancel, common: &mut Common) {
        self.wire.calls.cancel(call, how, common.clock.now() + common.request_timeout, &mut self.wire.output);
        self.flush_later(common);
    }

    /// Ends the connection, and settles all that it carried.
    pub fn close(&mut self, cause: impl Display, common: &mut Common, requester: &mut impl Requester) {
        let wire = std::mem::take(&mut self.wire);
        let left = wire.output.sent_bytes() + wire.socket.as_ref().map_or(0, Socket::unreported);
        self.note_end(wire.state == WireState::Open, &cause, common);
        let failure = Failure::outcome_unknown(format_args!("the link to {} was lost ({cause})", self.health));
        // The last first, since what becomes of a read depends on the writes behind it.
        for sent in wire.in_flight.into_wanted() {
            if sent.end > left { requester.not_sent(sent.part) } else { requester.lost(sent.part, &failure) }
        }
        wire.calls.close(left, self.health.group(), &failure);
    }

    fn note_end(&mut self, was_open: bool, cause: &dyn Display, common: &mut Common) {
        if was_open {
            common.stats.count(Counter::LinksLost, 1);
            match self.health.duty() {
                Duty::Serving => warn!("lost a link to {}: {cause}", self.health),
                _ => debug!("closed a link to {}: {cause}", self.health),
            }
        } else if !self.may_be_older {
            self.health.note_failed_attempt(cause.to_string(), common.clock.now());
        }
        common.events.extend((self.kind == LinkKind::Call && !self.may_be_older).then_some(Event::Closed(self.id)));
    }

    /// Applies the deadlines.
    pub fn check(&mut self, common: &mut Common, requester: &mut impl Requester) {
        self.expire(common, requester);
        if self.is_open() && !self.wire.output.is_empty() {
            self.flush_later(common);
        }
        let (now, is_idle, wire) = (common.clock.now(), self.is_idle(), &mut self.wire);
        wire.admission.adapt(wire.in_flight.oldest().map(|oldest| now - oldest.at), common.request_timeout);
        // A frozen primary has been silent since before it was replaced.
        let owed_since = wire.in_flight.oldest().map_or(Micros::MAX, |oldest| oldest.at);
        match (wire.state, self.health.duty()) {
            (WireState::Opening { since, .. }, _) if now - since > OPEN_TIMEOUT => {
                self.close("it does not answer", common, requester);
                self.health.note_silence();
            }
            (_, Duty::Relieved(_)) if is_idle => self.health.set_duty(Duty::Standby),
            (_, Duty::Relieved(since) | Duty::Departed(since))
                if !is_idle && now - since.min(owed_since).max(wire.heard_at) > RELIEVED_SILENCE =>
            {
                self.close("another server took its place", common, requester);
            }
            _ if is_idle && now - wire.heard_at > 2 * SECOND && wire.input.is_empty() => {
                wire.input.release();
                wire.output.release();
                wire.in_flight.release();
                wire.calls.release();
            }
            _ => {}
        }
    }

    fn expire(&mut self, common: &mut Common, requester: &mut impl Requester) {
        let (now, timeout) = (common.clock.now(), common.request_timeout);
        let failure = |health: &Health| Failure::outcome_unknown(format_args!("timed out waiting for {health}"));
        while let Some(part) = now.checked_sub(timeout).and_then(|sent_by| self.wire.in_flight.give_up(sent_by)) {
            common.stats.count(Counter::Timeouts, 1);
            requester.timed_out(part, &failure(&self.health));
        }
        for (call, is_only_cancelled) in self.wire.calls.due(now) {
            self.cancel_call(call, Cancel::Timeout, common);
            if is_only_cancelled {
                continue;
            }
            common.stats.count(Counter::Timeouts, 1);
            self.wire.calls.finish(call, Outcome::Failed(failure(&self.health)), &mut self.wire.output);
            // Subscriptions would pile up without end in the link to a frozen replica.
            if self.health.duty() == Duty::Standby && self.is_open() && now - self.wire.heard_at > timeout {
                return self.close("it has stopped answering", common, requester);
            }
        }
    }
}
