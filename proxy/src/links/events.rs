//! What links report.

use bytes::Bytes;
use kiloslot_proto::link::Refusal;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::GroupId;

use super::calls::WireId;
use crate::clock::Micros;
use crate::failure::Failure;
use crate::ids::{ClientId, LinkId, OpId, PartId};

/// Whoever sends requests on shared links. Each request ends in exactly one of these ways.
pub trait Requester {
    /// A shorter way for a small reply with no notice. After `false` it comes again, to [`Requester::answered`].
    fn answered_briefly(&mut self, op: OpId, reply: &[u8]) -> bool;

    fn answered(&mut self, part: PartId, answer: Answer);

    /// Gives the slots that the server bars for it, or more.
    fn refused(&mut self, part: PartId, reason: Refusal) -> SlotSet;

    /// The link closed before the request had left. Those of one link are reported newest first.
    fn not_sent(&mut self, part: PartId);

    /// The link closed, and the server may have run it.
    fn lost(&mut self, part: PartId, failure: &Failure);

    fn timed_out(&mut self, part: PartId, failure: &Failure);

    /// The bar that this client waited for has been lifted.
    fn resumed(&mut self, client: ClientId);

    /// A server has sent something, on a link where it owed so many replies.
    fn heard_from_server(&mut self, owed: usize);
}

/// A server's reply on a shared link.
#[derive(Clone, Copy)]
pub struct Answer<'a> {
    pub reply: &'a [u8],
    /// The same bytes, if they can be kept without a copy.
    pub shared: Option<&'a Bytes>,
    /// From the `@age` notice before it.
    pub age: Option<Micros>,
}

/// News that answers no request.
pub enum Event {
    Push(Bytes),
    /// The server asks whose request this was, for its slow log.
    Who {
        wire: WireId,
        request: u64,
        client: ClientId,
    },
    /// A new connection is being made, and its server knows of no subscription.
    Connecting(LinkId),
    Closed(LinkId),
    /// Its server has left the topology, and the id is free.
    Removed(LinkId),
}

/// Why a request cannot be sent now.
pub enum Unready {
    /// One of its slots is barred on this link for about a round trip.
    Resuming(LinkId),
    /// The link is being opened again, or its server has fallen behind.
    Later,
    /// Waiting is of no use.
    Down(Failure),
}

impl Unready {
    pub fn no_owner() -> Failure {
        Failure::unavailable("no group owns the slots yet")
    }

    #[cold]
    pub fn no_primary(group: GroupId) -> Self {
        Self::Down(match group {
            0 => Self::no_owner(),
            _ => Failure::unavailable(format_args!("group {group} has no server")),
        })
    }
}
