//! Names for connections, and for their requests that are answered later.

/// Never names two connections, so it may outlive its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    /// What CLIENT ID answers, from 1.
    pub number: u64,
    /// Its place in the table of connections.
    pub index: usize,
}

/// The right to answer one request. Any thread may hold it, and using it after the request has ended does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket {
    pub connection: ConnectionId,
    /// A call's id; for a client, a serial number.
    pub number: u64,
}
