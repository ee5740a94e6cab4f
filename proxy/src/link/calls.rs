//! Calls: requests whose replies are matched by id.

use bytes::Bytes;
use kiloslot_proto::link::{self, Cancel};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::topology::Level;
use tokio::sync::oneshot;

use super::{Link, LinkId, Role};
use crate::client::{ClientId, Intake};
use crate::failure::Failure;
use crate::worker::{Micros, Worker};

/// How one attempt at a call ended.
pub enum Outcome {
    Reply(Bytes),
    /// It was refused, or never reached the server.
    NotRun,
    /// The link closed, and the server may have run it.
    Lost(Failure),
    TimedOut(Failure),
}

/// How long a call may stay unanswered.
#[derive(Clone, Copy, Default)]
pub struct Patience {
    pub give_up_at: Option<Micros>,
    /// When to end a blocked call as if its own timeout had passed.
    pub cancel_at: Option<Micros>,
}

pub(super) struct Call {
    /// Where it ends in the link's output.
    pub end: u64,
    patience: Patience,
    /// Whose leaving the server should hear of.
    client: Option<ClientId>,
    done: oneshot::Sender<Outcome>,
}

impl Call {
    pub fn finish(self, outcome: Outcome) {
        let _ = self.done.send(outcome);
    }
}

impl Link {
    /// Has the server keep the replies of this connection's blocking pops, and gives the number that they are kept under.
    pub fn ask_for_receipts(&mut self) -> u64 {
        *self.wire.receipts_under.get_or_insert_with(|| {
            let number = u64::from_le_bytes(kiloslot_coordinator::random());
            link::write_numbers(self.output.tail(), link::RECEIPTS, &[number]);
            number
        })
    }

    /// Lets the server forget a receipt. That can wait for the next write, or for the tick.
    pub fn confirm_receipt(&mut self, link: u64, call: u64) {
        if self.is_open() {
            link::write_numbers(self.output.tail(), link::RECEIVED, &[link, call]);
        }
    }

    /// The call is to be abandoned if this client leaves.
    pub fn tie_call(&mut self, id: u64, client: ClientId) {
        self.wire.calls.entry(id).and_modify(|call| call.client = Some(client));
    }

    /// The call may have been given up.
    pub(super) fn finish_call(&mut self, id: u64, outcome: Outcome) {
        if let Some(call) = self.wire.calls.remove(&id) {
            call.finish(outcome);
        }
    }
}

impl Worker {
    /// Sends a call on a prepared link, and gives its id.
    pub fn send_call(
        &mut self,
        id: LinkId,
        request: &OwnedRequest,
        patience: Patience,
    ) -> (u64, oneshot::Receiver<Outcome>) {
        let call = self.serial();
        let (link, view) = (&mut self.links[id], request.request());
        link::write_call_head(link.output.tail(), call, view.len());
        link.output.push(request.frame().slice_ref(view.encoded(0..view.len())));
        let (done, outcome) = oneshot::channel();
        link.wire.calls.insert(call, Call { end: link.output.queued_bytes(), patience, client: None, done });
        self.flush_later(id);
        (call, outcome)
    }

    /// Confirms the reply to a call that has just been answered on this link.
    pub fn confirm_receipt_on(&mut self, id: LinkId, call: u64) {
        if let Some((link, number)) =
            self.links.get_mut(id).and_then(|link| link.wire.receipts_under.map(|it| (link, it)))
        {
            link.confirm_receipt(number, call);
            self.tick_soon();
        }
    }

    /// Asks the server to end a blocked call, if that is still open.
    pub fn cancel_call(&mut self, id: LinkId, call: u64, how: Cancel) {
        let Some(link) = self.links.get_mut(id) else { return };
        if let Some(open) = link.wire.calls.get_mut(&call) {
            open.patience = Patience { give_up_at: Some(self.now + self.request_timeout), cancel_at: None };
            link::write_cancel(link.output.tail(), call, how);
            self.flush_later(id);
        }
    }

    fn abandon_calls(&mut self, id: LinkId) {
        let link = &mut self.links[id];
        let has_left = |client: &mut ClientId| self.clients.get(*client).is_none_or(|it| it.intake != Intake::Open);
        for (&number, call) in link.wire.calls.iter_mut().filter(|_| self.view.topology.level() > Level::FIRST) {
            if call.client.take_if(has_left).is_some() {
                link::write_numbers(link.output.tail(), link::ABANDON, &[number]);
            }
        }
    }

    pub(super) fn expire_calls(&mut self, id: LinkId) {
        self.abandon_calls(id);
        let has_come = |time: Option<Micros>| time.is_some_and(|time| time <= self.now);
        let calls = self.links[id].wire.calls.iter();
        let due = calls.filter(|(_, call)| has_come(call.patience.cancel_at) || has_come(call.patience.give_up_at));
        for (call, is_to_cancel) in due.map(|(&id, call)| (id, has_come(call.patience.cancel_at))).collect::<Vec<_>>() {
            self.cancel_call(id, call, Cancel::Timeout);
            if is_to_cancel {
                continue;
            }
            self.stats.timeouts += 1;
            let failure = self.timeout_failure(id);
            let link = &mut self.links[id];
            link.finish_call(call, Outcome::TimedOut(failure));
            // Subscriptions would pile up without end in the link to a frozen replica.
            if link.role == Role::Standby && link.is_open() && self.now - link.wire.heard_at > self.request_timeout {
                return self.close_link(id, "it has stopped answering");
            }
        }
    }
}
