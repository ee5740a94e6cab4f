//! The numbers by which a worker's parts refer to each other's things.

use kiloslot_host::poll::Token;

/// A client's place at its worker. It keeps that until nothing refers to it, even if its connection has closed.
pub type ClientId = usize;
pub type LinkId = usize;

/// Names a request for as long as it is in its client's pipeline.
#[derive(Clone, Copy)]
pub struct OpId {
    pub client: u32,
    /// Counts the client's requests, and wraps.
    pub serial: u32,
}

/// One group's share of a request. One that travels whole has only part 0.
#[derive(Clone, Copy)]
pub struct PartId {
    pub op: OpId,
    pub part: u16,
}

/// A client of any worker.
#[derive(Clone, Copy)]
pub struct ClientRef {
    pub worker: usize,
    pub id: ClientId,
    /// What CLIENT ID says. A later client in the same place has another.
    pub number: u64,
}

/// What an event is about.
#[derive(Clone, Copy)]
pub enum Source {
    Client(ClientId),
    Link(LinkId),
    Listener(usize),
    Mailbox,
}

impl OpId {
    #[inline]
    pub fn client(self) -> ClientId {
        self.client as ClientId
    }

    #[inline]
    pub fn whole(self) -> PartId {
        PartId { op: self, part: 0 }
    }
}

impl Source {
    pub fn token(self) -> Token {
        Token(match self {
            Self::Client(id) => id << 2,
            Self::Link(id) => id << 2 | 1,
            Self::Listener(index) => index << 2 | 2,
            Self::Mailbox => 3,
        })
    }

    pub fn of(Token(token): Token) -> Self {
        match token & 3 {
            0 => Self::Client(token >> 2),
            1 => Self::Link(token >> 2),
            2 => Self::Listener(token >> 2),
            _ => Self::Mailbox,
        }
    }
}
