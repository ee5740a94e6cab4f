//! For whom a command runs, and what earlier commands have left behind for it.

use bytes::Bytes;
use kiloslot_proto::acl::DEFAULT_USER;
use kiloslot_proto::client::Usage;
use kiloslot_proto::commands::Command;
use kiloslot_proto::control::Purpose;
use kiloslot_proto::resp::Protocol;
use kiloslot_proto::session::{Multi, Replies};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::Level;
use kiloslot_store::UnixMs;

use crate::audience::Recipient;
use crate::ids::ConnectionId;
use crate::pubsub::Subscribed;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// An ordinary Redis client.
    #[default]
    Client,
    /// A proxy's shared link.
    Shared,
    /// A call link, which only takes calls in.
    Calls,
    /// One call, with its id.
    Call(u64),
    /// A log that is being applied.
    Log,
    /// A replica, which has left the loop.
    Replica,
}

/// Who takes over a connection that leaves the loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detach {
    Replica,
    /// With the level of its greeting.
    Peer(Purpose, Level),
}

#[derive(Default)]
pub struct Session {
    pub kind: Kind,
    pub connection: ConnectionId,
    /// What CLIENT ID says. On a link it is that of the proxy's client, or 0 where the proxy has named none.
    pub client_id: u64,
    pub db: usize,
    pub protocol: Protocol,
    /// `None` is the default user.
    pub user: Option<Bytes>,
    pub authenticated: bool,
    /// On a link, these two are those of the proxy's client, where the proxy has named one.
    pub addr: Bytes,
    pub name: Bytes,
    /// The link's own two, meanwhile.
    pub link_identity: Option<Box<(Bytes, Bytes)>>,
    pub local_addr: Bytes,
    pub descriptor: i32,
    pub from_this_machine: bool,
    pub opened_at: UnixMs,
    pub active_at: UnixMs,
    pub last_command: Option<&'static Command>,
    pub usage: Usage,
    pub replies: Replies,
    pub no_evict: bool,
    pub no_touch: bool,
    pub follows_redirects: bool,
    /// CLIENT SETINFO: the library's name and version.
    pub library: Option<Box<(Bytes, Bytes)>>,
    /// The link has said READONLY: a replica may answer its reads.
    pub reads_replica: bool,
    /// That of a link's greeting.
    pub level: Level,
    /// On a call link, the number under which the replies of its blocking pops are kept.
    pub receipts_under: Option<u64>,
    pub multi: Multi,
    pub watch: Option<u64>,

    pub subscriptions: Subscribed,
    /// On a shared link, the slots that are refused until the proxy resumes them.
    pub refused: Option<Box<SlotSet>>,
    /// The output that has backed up since the input last ran dry, or the proxy last resumed slots.
    pub backed_up_bytes: usize,
    /// Its last request will be answered later.
    pub waiting: bool,
    /// Its next request cannot run yet.
    pub parked: bool,
    /// The connection ends once its replies are sent.
    pub closing: bool,
    /// The newest replies reflect the data, so they wait for the log.
    pub saw_data: bool,
    /// Set by a command to take its TCP connection out of the loop, after its reply.
    pub detach: Option<Detach>,
}

impl Session {
    pub fn new(kind: Kind, connection: ConnectionId) -> Self {
        Session { kind, connection, authenticated: kind != Kind::Client, ..Session::default() }
    }

    /// A session that runs one command in this one's context.
    pub fn fork(&self, kind: Kind) -> Self {
        Session {
            client_id: self.client_id,
            db: self.db,
            protocol: self.protocol,
            user: self.user.clone(),
            authenticated: true,
            addr: self.addr.clone(),
            name: self.name.clone(),
            no_touch: self.no_touch,
            reads_replica: self.reads_replica,
            receipts_under: self.receipts_under,
            ..Session::new(kind, self.connection)
        }
    }

    /// Whether a proxy or another server is at the other end.
    #[inline]
    pub fn is_link(&self) -> bool {
        matches!(self.kind, Kind::Shared | Kind::Calls | Kind::Call(_))
    }

    pub fn user_name(&self) -> &[u8] {
        self.user.as_deref().unwrap_or(DEFAULT_USER.as_bytes())
    }

    #[inline]
    pub fn recipient(&self) -> Recipient {
        Recipient {
            protocol: self.protocol,
            is_link: self.is_link(),
            is_subscriber: self.subscriptions.is_subscriber(),
        }
    }

    #[inline]
    pub fn is_stopped(&self) -> bool {
        self.waiting || self.parked || self.closing || self.detach.is_some()
    }

    pub fn may_time_out(&self) -> bool {
        self.kind == Kind::Client && !self.waiting && !self.parked && self.subscriptions.is_empty()
    }
}
