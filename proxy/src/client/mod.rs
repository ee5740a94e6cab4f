//! A client's connection: accepting it, reading its requests, writing its replies and closing it.

mod input;
mod lifecycle;
mod memory;
mod output;
mod session;

use std::net::SocketAddr;

use kiloslot_proto::buffer::{OutputQueue, ReadBuffer};
use kiloslot_proto::client::memory::Counted;
use kiloslot_proto::resp::{OwnedRequest, RequestScanner};

pub use self::input::UNREAD_BYTES;
pub use self::memory::ClientMemory;
pub use self::session::{Replies, Session};
use crate::errand::Running;
use crate::net::Socket;
use crate::pipeline::Pipeline;
use crate::worker::{Micros, Worker};

/// A client keeps its place until nothing refers to it, even if its connection has closed.
pub type ClientId = usize;

pub struct Client {
    /// `None` once the connection is closed.
    pub socket: Option<Socket>,
    pub peer: Option<SocketAddr>,
    pub session: Session,
    pub connected_at: Micros,
    pub active_at: Micros,

    /// What has been read and not yet dispatched.
    pub input: ReadBuffer,
    scanner: RequestScanner,
    /// The next request, if it is big or was inline: it has left `input` already.
    parked: Option<OwnedRequest>,
    pub intake: Intake,
    pub readable: bool,
    /// The peer has closed its side, so reading must go on until it finds the end.
    hung_up: bool,

    pub pipeline: Pipeline,
    pub errand: Option<Running>,

    pub output: OutputQueue,
    /// Messages that must not overtake the reply of the running errand.
    pub deferred_pushes: Option<OutputQueue>,
    /// The output holds the last reply of a batch, or a message: it must not wait for more.
    pub urgent: bool,
    counted: Counted,
    linger_until: Option<Micros>,
    socket_is_full: bool,
    is_touched: bool,
    is_unflushed: bool,
}

/// Whether more requests may come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intake {
    Open,
    /// The peer sends no more. What it did send still runs, as in Redis.
    Ended,
    /// After QUIT or a protocol error. Replies that are due are still delivered.
    Closed,
}

/// CLIENT PAUSE.
#[derive(Clone, Copy)]
pub struct Pause {
    pub until: Micros,
    pub writes_only: bool,
}

impl Client {
    pub fn is_on_this_machine(&self) -> bool {
        self.peer.is_none_or(|peer| kiloslot_proto::acl::is_this_machine(peer.ip()))
    }

    /// Whether all earlier requests are answered.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.pipeline.is_empty() && self.errand.is_none()
    }

    /// Says whether that is news.
    #[inline]
    pub fn mark_touched(&mut self) -> bool {
        !std::mem::replace(&mut self.is_touched, true)
    }

    pub fn is_blocked(&self) -> bool {
        self.errand.as_ref().is_some_and(|errand| errand.blocking.is_some())
    }

    pub fn address(&self) -> String {
        self.peer.map_or_else(|| "unix:0".into(), |peer| peer.to_string())
    }
}

impl Worker {
    /// Has the client looked at before this pass ends. It may have left since the caller learnt of it.
    #[inline]
    pub fn touch(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get_mut(id)
            && client.mark_touched()
        {
            self.touched.push(id);
        }
    }

    pub fn client_ids(&self) -> Vec<ClientId> {
        self.clients.iter().map(|(id, _)| id).collect()
    }

    pub fn note_client_event(&mut self, id: ClientId, readable: bool, writable: bool, hung_up: bool) {
        let Some(client) = self.clients.get_mut(id) else { return };
        client.readable |= readable | hung_up;
        client.hung_up |= hung_up;
        client.socket_is_full &= !(writable | hung_up);
    }

    pub fn set_pause(&mut self, pause: Option<Pause>) {
        self.pause = pause;
        self.tick_soon();
        self.client_ids().into_iter().for_each(|id| self.touch(id));
    }
}
