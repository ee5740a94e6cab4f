//! Calls: requests whose replies are matched by id.

use std::collections::HashMap;

use bytes::Bytes;
use kiloslot_proto::buffer::OutputQueue;
use kiloslot_proto::link::{self, Cancel};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::topology::GroupId;
use tokio::sync::oneshot;

use crate::clock::Micros;
use crate::failure::Failure;
use crate::ids::LinkId;

pub struct Call {
    pub request: OwnedRequest,
    pub deadlines: Deadlines,
    pub receipts: Receipts,
    pub done: oneshot::Sender<Outcome>,
}

/// How long a call may stay unanswered.
#[derive(Clone, Copy, Default)]
pub struct Deadlines {
    pub give_up_at: Option<Micros>,
    /// When to end a blocked call as if its own timeout had passed.
    pub cancel_at: Option<Micros>,
}

/// Whether the server keeps a call's reply until it hears that this has arrived.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Receipts {
    Never,
    /// A pop that only waits for a lock may go by a connection that has asked for them.
    Perhaps,
    Wanted,
}

/// How one attempt at a call ended.
pub enum Outcome {
    Reply(Bytes, WireId),
    /// It was refused, or never reached the server.
    NotRun,
    /// The link closed, and the server may have run it.
    Lost(Failure, Option<Receipt>),
    /// It is not to be tried again: it timed out, or its group is down.
    Failed(Failure),
}

/// Resolves once a server has heard of a change, or cannot be told.
pub type Confirmation = oneshot::Receiver<Outcome>;

/// Names one connection of a link. What a server keeps for a link ends with the connection.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct WireId {
    pub(super) link: LinkId,
    pub(super) serial: u64,
}

/// Under what a group keeps the reply of a blocking pop.
#[derive(Clone, Copy)]
pub struct Receipt {
    pub group: GroupId,
    pub connection: u64,
    pub call: u64,
}

/// The open calls of one connection.
#[derive(Default)]
pub struct Calls {
    open: HashMap<u64, OpenCall>,
    /// The number under which the server keeps the replies of this connection's blocking pops.
    receipts_under: Option<u64>,
}

struct OpenCall {
    /// Where it ends in the link's output.
    end: u64,
    deadlines: Deadlines,
    receipts: Receipts,
    done: oneshot::Sender<Outcome>,
}

impl Calls {
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn contains(&self, id: u64) -> bool {
        self.open.contains_key(&id)
    }

    pub fn send(&mut self, id: u64, Call { request, deadlines, receipts, done }: Call, output: &mut OutputQueue) {
        if receipts == Receipts::Wanted && self.receipts_under.is_none() {
            let number = u64::from_le_bytes(kiloslot_host::process::random());
            link::write_numbers(output.tail(), link::RECEIPTS, &[number]);
            self.receipts_under = Some(number);
        }
        let args = request.request();
        link::write_call_head(output.tail(), id, args.len());
        output.push(request.frame().slice_ref(args.encoded(0..args.len())));
        self.open.insert(id, OpenCall { end: output.queued_bytes(), deadlines, receipts, done });
    }

    /// The call may have been given up. A receipt's confirmation can wait for the next write, or for the tick.
    pub fn finish(&mut self, id: u64, outcome: Outcome, output: &mut OutputQueue) {
        let Some(call) = self.open.remove(&id) else { return };
        if let (Outcome::Reply(..), Some(number)) = (&outcome, self.receipts_under)
            && call.receipts != Receipts::Never
        {
            link::write_numbers(output.tail(), link::RECEIVED, &[number, id]);
        }
        let _ = call.done.send(outcome);
    }

    /// Asks the server to end a blocked call, if that is still open.
    pub fn cancel(&mut self, id: u64, how: Cancel, give_up_at: Micros, output: &mut OutputQueue) {
        if let Some(call) = self.open.get_mut(&id) {
            call.deadlines = Deadlines { give_up_at: Some(give_up_at), cancel_at: None };
            link::write_cancel(output.tail(), id, how);
        }
    }

    /// The calls whose time has come, each with whether it is only to be cancelled.
    pub fn due(&self, now: Micros) -> Vec<(u64, bool)> {
        let has_come = |time: Option<Micros>| time.is_some_and(|time| time <= now);
        let all = self.open.iter().map(|(&id, call)| (id, call.deadlines));
        let due = all.filter(|(_, it)| has_come(it.cancel_at) || has_come(it.give_up_at));
        due.map(|(id, deadlines)| (id, has_come(deadlines.cancel_at))).collect()
    }

    /// The connection has ended, after so many bytes had left.
    pub fn close(self, left: u64, group: GroupId, failure: &Failure) {
        for (id, call) in self.open {
            let number = self.receipts_under.filter(|_| call.receipts == Receipts::Wanted);
            let receipt = number.map(|connection| Receipt { group, connection, call: id });
            let _ =
                call.done.send(if call.end > left { Outcome::NotRun } else { Outcome::Lost(failure.clone(), receipt) });
        }
    }

    pub fn release(&mut self) {
        self.open.shrink_to_fit();
    }
}
