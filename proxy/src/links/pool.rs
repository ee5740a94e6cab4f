//! All of a worker's links, and what the other parts may do with them.

use std::sync::Arc;

use kiloslot_proto::buffer::OutputQueue;
use kiloslot_proto::link::{self, Cancel, LinkKind};
use kiloslot_proto::resp::write_command;
use kiloslot_proto::topology::{GroupId, Level};
use slab::Slab;

use super::calls::{Call, Deadlines, Receipt, WireId};
use super::context::Sender;
use super::dialer::Dialer;
use super::events::{Event, Requester, Unready};
use super::health::{Assignment, Duty};
use super::link::{Common, Link, WireState};
use crate::clock::{Clock, Micros};
use crate::ids::{ClientId, LinkId, PartId};
use crate::stats::Recorder;
use crate::view::View;

/// The size of a link's read buffer: a group's share of this, within bounds.
const ALL_READ_BYTES: usize = 4 * 1024 * 1024;
const READ_BYTES: (usize, usize) = (4 * 1024, 64 * 1024);

/// What is queued on a link stays there until the server reads it, so beyond this a call waits where it can be dropped.
const MOST_UNSENT_BYTES: usize = 16 << 20;

pub struct Links {
    all: Slab<Link>,
    common: Common,
    buffer_bytes: usize,
}

/// Following the topology, and the state of a link.
impl Links {
    pub fn new(dialer: Dialer, request_timeout: Micros, clock: Clock, stats: Recorder) -> Self {
        let (events, unflushed) = Default::default();
        let common = Common { clock, stats, dialer, request_timeout, events, unflushed, last_serial: 0 };
        Self { all: Slab::new(), common, buffer_bytes: READ_BYTES.1 }
    }

    pub fn set_view(&mut self, view: &Arc<View>) {
        self.buffer_bytes = (ALL_READ_BYTES / view.topology.groups.len().max(1)).clamp(READ_BYTES.0, READ_BYTES.1);
        self.common.dialer.set_view(view.clone());
    }

    /// It opens when it is first used.
    pub fn add(&mut self, kind: LinkKind, addr: &str) -> LinkId {
        self.all.insert(Link::new(self.all.vacant_key(), kind, addr.into()))
    }

    pub fn assign(&mut self, id: LinkId, assignment: Assignment) {
        let link = &mut self.all[id];
        link.may_be_older &= link.health.assign(assignment, self.common.clock.now());
    }

    /// The link goes once it is idle.
    pub fn retire(&mut self, id: LinkId) {
        self.all[id].health.set_duty(Duty::Departed(self.common.clock.now()));
    }

    pub fn group(&self, id: LinkId) -> GroupId {
        self.all[id].health.group()
    }

    pub fn addr(&self, id: LinkId) -> &str {
        self.all[id].health.addr()
    }

    pub fn is_open(&self, id: LinkId) -> bool {
        self.all[id].is_open()
    }

    pub fn is_closed(&self, id: LinkId) -> bool {
        self.all[id].wire.state == WireState::Closed
    }

    /// Whether its server is known not to answer.
    pub fn is_failing(&self, id: LinkId) -> bool {
        self.all[id].health.has_outage() || self.all[id].wire.in_flight.has_overdue()
    }

    /// Whether its server, which may be alive, has been out of reach for `request-timeout-ms`.
    pub fn is_cut_off(&self, id: LinkId) -> bool {
        self.all[id].health.is_cut_off(self.common.clock.now(), self.common.request_timeout)
    }

    /// Opens the link if need be. After `Ok`, it takes requests.
    #[inline]
    pub fn prepare(&mut self, id: LinkId) -> Result<(), Unready> {
        self.all[id].prepare(&mut self.common)
    }

    /// For a request that has somewhere else to go, and so does not wait for a server that has failed.
    pub fn prepare_if_healthy(&mut self, id: LinkId) -> bool {
        self.prepare(id).is_ok() && !self.is_failing(id)
    }
}

/// Requests on shared links.
impl Links {
    /// Sends a request if the link needs nothing before it, and says whether it has.
    #[inline(always)]
    pub fn send_if_ready(&mut self, id: LinkId, sender: &Sender, part: PartId, frame: &[u8]) -> bool {
        let link = &mut self.all[id];
        if !link.is_ready_for(sender) {
            return false;
        }
        link.wire.output.extend(frame);
        link.expect_reply(part, &mut self.common);
        true
    }

    #[inline]
    pub fn check_bar(&self, id: LinkId, slot: u16) -> Result<(), Unready> {
        if self.all[id].wire.in_flight.bars(slot) { Err(Unready::Resuming(id)) } else { Ok(()) }
    }

    pub fn wake_on_resume(&mut self, id: LinkId, client: ClientId) {
        self.all[id].wire.in_flight.wake_on_resume(client);
    }

    /// Sends the one request that `write` appends, on a prepared link.
    #[inline]
    pub fn send(&mut self, id: LinkId, sender: &Sender, part: PartId, write: impl FnOnce(&mut OutputQueue)) {
        let link = &mut self.all[id];
        link.switch_to(sender);
        write(&mut link.wire.output);
        link.expect_reply(part, &mut self.common);
    }
}

/// Calls.
impl Links {
    pub fn usual_deadlines(&self) -> Deadlines {
        Deadlines { give_up_at: Some(self.common.clock.now() + self.common.request_timeout), cancel_at: None }
    }

    pub fn is_congested(&self, id: LinkId) -> bool {
        self.all[id].wire.output.len() >= MOST_UNSENT_BYTES
    }

    /// Sends a call on a link that is not closed, and gives its id. The proxy's own may go for any sender.
    pub fn call(&mut self, id: LinkId, sender: Option<&Sender>, call: Call) -> u64 {
        let link = &mut self.all[id];
        sender.inspect(|sender| link.switch_to(sender));
        self.common.last_serial += 1;
        link.wire.calls.send(self.common.last_serial, call, &mut link.wire.output);
        link.flush_later(&mut self.common);
        self.common.last_serial
    }

    pub fn is_call_open(&self, id: LinkId, call: u64) -> bool {
        self.all.get(id).is_some_and(|link| link.wire.calls.contains(call))
    }

    /// Asks the server to end a blocked call, if that is still open.
    pub fn cancel_call(&mut self, id: LinkId, call: u64, how: Cancel) {
        if self.is_call_open(id, call) {
            self.all[id].cancel_call(call, how, &mut self.common);
        }
    }

    /// Tells the server that the call's client has left.
    pub fn abandon_call(&mut self, id: LinkId, call: u64) {
        if self.is_call_open(id, call) && self.common.dialer.level() > Level::FIRST {
            self.tell(id, |out| link::write_numbers(out, link::ABANDON, &[call]));
        }
    }

    /// Lets the group forget a receipt that was recalled.
    pub fn confirm_receipt(&mut self, id: LinkId, receipt: Receipt) {
        if self.is_open(id) {
            self.tell(id, |out| link::write_numbers(out, link::RECEIVED, &[receipt.connection, receipt.call]));
        }
    }

    pub fn drop_watch(&mut self, wire: WireId, token: &[u8]) {
        self.tell_wire(wire, &[link::UNWATCH, token]);
    }

    /// Sends a command that has no reply, unless that connection has ended.
    pub fn tell_wire(&mut self, wire: WireId, words: &[&[u8]]) {
        if self.all.get(wire.link).is_some_and(|link| link.wire.id == wire) {
            self.tell(wire.link, |out| write_command(out, words));
        }
    }

    /// Sends a command that has no reply.
    fn tell(&mut self, id: LinkId, write: impl FnOnce(&mut Vec<u8>)) {
        write(self.all[id].wire.output.tail());
        self.all[id].flush_later(&mut self.common);
    }
}

/// The steps of the worker's loop.
impl Links {
    pub fn note_event(&mut self, id: LinkId, writable: bool, hung_up: bool) {
        let Some(link) = self.all.get_mut(id) else { return };
        link.wire.hung_up |= hung_up;
        if writable && !link.wire.output.is_empty() {
            link.flush_later(&mut self.common);
        }
    }

    /// Says whether there may be more to read than one pass takes.
    pub fn receive(&mut self, id: LinkId, requester: &mut impl Requester) -> bool {
        let Some(link) = self.all.get_mut(id) else { return false };
        link.receive(self.buffer_bytes, &mut self.common, requester).unwrap_or_else(|cause| {
            link.close(cause, &mut self.common, requester);
            false
        })
    }

    #[inline]
    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.common.events)
    }

    #[inline]
    pub fn has_unflushed(&self) -> bool {
        !self.common.unflushed.is_empty()
    }

    pub fn has_events(&self) -> bool {
        !self.common.events.is_empty()
    }

    pub fn flush(&mut self, requester: &mut impl Requester) {
        while let Some(id) = self.common.unflushed.pop() {
            if let Err(error) = self.all[id].flush() {
                // Replies may have come before the connection broke.
                self.all[id].wire.hung_up = true;
                self.receive(id, requester);
                if !self.is_closed(id) {
                    self.all[id].close(error, &mut self.common, requester);
                }
            }
        }
    }

    pub fn has_deadlines(&self) -> bool {
        self.all.iter().any(|(_, link)| link.has_deadlines())
    }

    /// Applies the deadlines.
    pub fn check(&mut self, requester: &mut impl Requester) {
        self.all.retain(|id, link| {
            link.check(&mut self.common, requester);
            self.common.events.extend(link.may_be_removed().then_some(Event::Removed(id)));
            !link.may_be_removed()
        });
    }
}
