//! Those to whom messages and invalidations are pushed.

use bytes::Bytes;
use kiloslot_proto::resp::Protocol;

use crate::ids::ConnectionId;

pub trait Audience {
    /// `None` for a connection that is gone.
    fn recipient(&self, id: ConnectionId) -> Option<Recipient>;

    /// A connection whose request is running gets it after that request's reply.
    fn push(&mut self, id: ConnectionId, message: &Bytes);
}

/// What decides the form of a push.
#[derive(Clone, Copy, Default)]
pub struct Recipient {
    pub protocol: Protocol,
    pub is_link: bool,
    pub is_subscriber: bool,
}
