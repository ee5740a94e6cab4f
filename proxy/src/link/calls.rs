//! Calls: requests whose replies are matched by id.

use bytes::Bytes;
use kiloslot_proto::link::{self, Cancel};
use kiloslot_proto::resp::OwnedRequest;
use tokio::sync::oneshot;

use super::{Link, LinkId, Role};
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
    done: oneshot::Sender<Outcome>,
}

impl Call {
    pub fn finish(self, outcome: Outcome) {
        let _ = self.done.send(outcome);
    }
}

impl Link {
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
        link.wire.calls.insert(call, Call { end: link.output.queued_bytes(), patience, done });
        self.flush_later(id);
        (call, outcome)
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

    pub(super) fn expire_calls(&mut self, id: LinkId) {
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
