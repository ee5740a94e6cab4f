//! A worker's connections to servers. docs/protocols.md describes what is said on them.

mod calls;
mod lifecycle;
mod receive;

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;

use kiloslot_proto::buffer::{OutputQueue, ReadBuffer};
use kiloslot_proto::link::{ClientDetails, Context, LinkKind, Notice};
use kiloslot_proto::resp::{Protocol, ReplyScanner};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{GroupId, RunId, Server};

use self::calls::Call;
pub use self::calls::{Outcome, Patience};
use crate::client::ClientId;
use crate::failure::Failure;
use crate::net::Socket;
use crate::pipeline::OpId;
use crate::worker::{Micros, Worker};

pub type LinkId = usize;

pub struct Link {
    pub kind: LinkKind,
    pub addr: String,
    pub group: GroupId,
    run: RunId,
    role: Role,
    /// Whether a replica could take over from this server, so that an outage is worth sitting out.
    has_successor: bool,
    outage: Option<Outage>,
    /// The server has turned down this level's greeting, so the next one is of the first level.
    may_be_older: bool,
    /// Picks among the addresses of a host name.
    failed_attempts: usize,
    is_unflushed: bool,
    /// Raised with each connection. What a server keeps for a link ends with the connection.
    pub incarnation: u64,

    state: State,
    pub output: OutputQueue,
    wire: Wire,
}

/// All that ends with one connection.
#[derive(Default)]
struct Wire {
    socket: Option<Socket>,
    hung_up: bool,
    /// How many of the greeting's commands are unanswered.
    greetings: u8,
    /// The greeting named the group that it is for.
    is_addressed: bool,
    /// The number under which the server keeps the replies of this connection's blocking pops.
    receipts_under: Option<u64>,
    heard_at: Micros,
    input: ReadBuffer,
    scanner: ReplyScanner,
    /// The notice that the next reply belongs to.
    notice: Option<Notice>,
    /// Whom the server takes the next request to be from.
    speaker: Speaker,

    /// A shared link's unanswered requests, oldest first. The first `overdue` have been given up.
    sent: VecDeque<Sent>,
    overdue: usize,
    answered: u64,
    /// The slots that the server refuses until it is told to resume.
    barred: SlotSet,
    /// Each barred slot, with the value of `answered` at which no request for it is left in flight.
    fences: VecDeque<(u64, u16)>,
    waiting_for_resume: Vec<ClientId>,

    calls: HashMap<u64, Call>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Closed,
    /// Requests queue up behind the greeting, which ends at this position, but leave only once it is answered.
    Opening {
        since: Micros,
        greeting_end: u64,
    },
    Open,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// Requests are routed here.
    Serving,
    /// They were until this time, and some may be unanswered.
    Relieved(Micros),
    Standby,
    /// The server left the topology at this time.
    Departed(Micros),
}

struct Outage {
    since: Micros,
    last_failure: Micros,
    cause: String,
    /// The last attempt got no answer at all, so the server may be alive and out of reach.
    is_silent: bool,
}

#[derive(Clone, Copy)]
struct Sent {
    op: OpId,
    part: u16,
    at: Micros,
    /// Where it ends in the output. If less than that has left, the server cannot have run it.
    end: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Speaker {
    db: u32,
    protocol: Protocol,
    /// 0 if the server is not told which client it is.
    client: u64,
}

/// Why a request cannot be sent now.
pub enum Unready {
    /// One of its slots is barred on this link for about a round trip.
    Resuming(LinkId),
    Reconnecting,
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

impl Link {
    pub fn new(kind: LinkKind, server: &Server) -> Self {
        Self {
            kind,
            addr: server.addr.clone(),
            group: 0,
            run: server.run,
            role: Role::Standby,
            has_successor: false,
            outage: None,
            may_be_older: false,
            failed_attempts: 0,
            is_unflushed: false,
            incarnation: 0,
            state: State::Closed,
            output: OutputQueue::default(),
            wire: Wire::default(),
        }
    }

    /// Tells the link what a new topology says of its server.
    pub fn assign(&mut self, group: GroupId, run: RunId, is_serving: bool, has_successor: bool, now: Micros) {
        if run != self.run || (is_serving && self.role != Role::Serving) {
            self.outage = None;
        }
        self.may_be_older &= run == self.run;
        (self.group, self.run, self.has_successor) = (group, run, has_successor);
        self.role = match self.role {
            _ if is_serving => Role::Serving,
            Role::Serving => Role::Relieved(now),
            role => role,
        };
    }

    pub fn depart(&mut self, now: Micros) {
        self.role = Role::Departed(now);
    }

    pub fn is_open(&self) -> bool {
        self.state == State::Open
    }

    pub fn is_closed(&self) -> bool {
        self.state == State::Closed
    }

    /// Whether its server is known to be in trouble.
    pub fn is_failing(&self) -> bool {
        self.outage.is_some() || self.wire.overdue > 0
    }

    /// Whether [`Worker::check_links`] waits for something here.
    pub fn has_deadlines(&self) -> bool {
        let is_steady =
            matches!(self.role, Role::Serving | Role::Standby) && !matches!(self.state, State::Opening { .. });
        !is_steady || !self.output.is_empty() || !self.wire.sent.is_empty() || !self.wire.calls.is_empty()
    }

    pub fn is_cut_off(&self, now: Micros, for_at_least: Micros) -> bool {
        self.outage.as_ref().is_some_and(|outage| outage.is_silent && now - outage.since >= for_at_least)
    }

    #[inline]
    pub fn refuses(&self, slot: u16) -> bool {
        !self.wire.fences.is_empty() && self.wire.barred.contains(slot)
    }

    /// Whether any request of this speaker can be appended to the output with nothing before it.
    #[inline]
    pub fn is_ready_for(&self, speaker: Speaker) -> bool {
        let wire = &self.wire;
        self.state == State::Open && wire.overdue == 0 && wire.fences.is_empty() && wire.speaker == speaker
    }

    /// Says whether that is news.
    #[inline]
    pub fn mark_unflushed(&mut self) -> bool {
        !std::mem::replace(&mut self.is_unflushed, true)
    }

    pub fn wake_on_resume(&mut self, client: ClientId) {
        if self.wire.waiting_for_resume.last() != Some(&client) {
            self.wire.waiting_for_resume.push(client);
        }
    }

    /// Records that the output now ends with this op's request.
    #[inline]
    pub fn expect_reply(&mut self, op: OpId, part: u16, now: Micros) {
        self.wire.sent.push_back(Sent { op, part, at: now, end: self.output.queued_bytes() });
    }

    fn describe(&self) -> String {
        format!("group {} at {}", self.group, self.addr)
    }
}

impl Worker {
    /// Has the link written before this pass ends.
    #[inline]
    pub fn flush_later(&mut self, id: LinkId) {
        if self.links[id].mark_unflushed() {
            self.unflushed_links.push(id);
        }
    }

    #[inline]
    pub fn speaker_of(&self, client: ClientId, is_call: bool) -> Speaker {
        let session = &self.clients[client].session;
        let is_named = is_call || session.signs_requests || session.no_touch || self.shared.monitors.load(Relaxed) > 0;
        Speaker { db: session.db, protocol: session.protocol, client: if is_named { session.id } else { 0 } }
    }

    /// Gets a link ready to carry a request of this client.
    #[inline]
    pub fn speak_for(&mut self, client: ClientId, id: LinkId) {
        self.flush_later(id);
        let speaker = self.speaker_of(client, self.links[id].kind == LinkKind::Call);
        let (client, link) = (&self.clients[client], &mut self.links[id]);
        if link.wire.speaker != speaker {
            link.wire.speaker = speaker;
            let (session, is_named) = (&client.session, speaker.client != 0);
            let addr = is_named.then(|| client.address());
            let client = addr.as_ref().map(|addr| ClientDetails {
                id: session.id,
                addr: addr.as_bytes(),
                name: &session.name,
                no_touch: session.no_touch,
            });
            let user = is_named.then(|| session.login.name().as_bytes());
            Context { db: session.db, protocol: session.protocol, user, client }.write(link.output.tail());
        }
    }

    /// Makes servers learn a client's details afresh.
    pub fn forget_speaker(&mut self, client_number: u64) {
        for (_, link) in self.links.iter_mut().filter(|(_, link)| link.wire.speaker.client == client_number) {
            link.wire.speaker.client = u64::MAX;
        }
    }
}
