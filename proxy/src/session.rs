//! What a client has chosen or begun. It is plain data: links hold none of it, and it refers to no socket.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use kiloslot_proto::acl::{self, DEFAULT_USER, Denial, User};
use kiloslot_proto::client::Usage;
use kiloslot_proto::commands::Command;
use kiloslot_proto::link::Topic;
use kiloslot_proto::resp::{Protocol, Request};
use kiloslot_proto::session::{Multi, Replies};
use kiloslot_proto::slot::SlotSet;

use crate::links::{Identity, Links, Sender, WireId};

pub const TOPICS: [Topic; 5] = [Topic::Channel, Topic::Pattern, Topic::Shard, Topic::Monitor, Topic::Changes];

#[derive(Default)]
pub struct Session {
    // What servers are told of. A change drops `identity`.
    number: u64,
    peer: Option<SocketAddr>,
    login: Login,
    name: Vec<u8>,
    no_touch: bool,
    identity: OnceCell<Rc<Identity>>,

    pub db: u32,
    pub protocol: Protocol,
    pub replies: Replies,
    pub multi: Multi,
    pub watches: Vec<Watch>,
    pub topics: Topics,
    pub tracking: TrackingMode,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
    pub no_evict: bool,
    pub follows_redirects: bool,
    /// It has shown an import's pass, so `rename-command` does not apply to it.
    pub is_import: bool,
    /// It has said that its SYNC is for a snapshot alone.
    pub wants_snapshot: bool,
    pub last_command: Option<&'static Command>,
    pub usage: Usage,
    /// The slots that it may have written to, for WAIT.
    pub written: SlotSet,
}

/// Who a client is.
#[derive(Default)]
pub struct Login {
    user: Option<Arc<User>>,
    is_authenticated: bool,
    is_trusted: bool,
}

/// A server's token for watched keys.
#[derive(Clone)]
pub struct Watch {
    pub token: Bytes,
    pub slot: u16,
    pub wire: WireId,
    pub key_count: usize,
}

/// The names subscribed to, for each [`Topic`].
#[derive(Default)]
pub struct Topics([BTreeSet<Bytes>; TOPICS.len()]);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum TrackingMode {
    #[default]
    Off,
    On,
    /// Servers are told which requests are its own.
    NoLoop,
}

impl Session {
    /// `peer` is `None` on a Unix socket. It may do nothing until it has a login.
    pub fn new(number: u64, peer: Option<SocketAddr>) -> Self {
        Self { number, peer, ..Self::default() }
    }

    /// RESET. What servers keep for it must have been ended.
    pub fn reset(&mut self) {
        let old = std::mem::replace(self, Self::new(self.number, self.peer));
        (self.library_name, self.library_version) = (old.library_name, old.library_version);
        (self.last_command, self.written, self.usage) = (old.last_command, old.written, old.usage);
    }

    /// What CLIENT ID says.
    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn peer(&self) -> Option<SocketAddr> {
        self.peer
    }

    pub fn address(&self) -> String {
        self.peer.map_or_else(|| "unix:0".into(), |peer| peer.to_string())
    }

    pub fn is_on_this_machine(&self) -> bool {
        self.peer.is_none_or(|peer| acl::is_this_machine(peer.ip()))
    }

    #[inline]
    pub fn login(&self) -> &Login {
        &self.login
    }

    pub fn log_in(&mut self, user: &Arc<User>, is_authenticated: bool) {
        let is_trusted = is_authenticated && user.is_unrestricted();
        self.login = Login { user: Some(user.clone()), is_authenticated, is_trusted };
        self.identity.take();
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn set_name(&mut self, name: &[u8]) {
        self.name = name.into();
        self.identity.take();
    }

    pub fn no_touch(&self) -> bool {
        self.no_touch
    }

    pub fn set_no_touch(&mut self, no_touch: bool) {
        self.no_touch = no_touch;
        self.identity.take();
    }

    /// The context of its requests. It names the client if the caller or the client itself needs that.
    #[inline]
    pub fn sender(&self, is_named: bool) -> Sender {
        let is_named = is_named || self.no_touch || self.tracking == TrackingMode::NoLoop;
        Sender { db: self.db, protocol: self.protocol, identity: is_named.then(|| self.identity().clone()) }
    }

    fn identity(&self) -> &Rc<Identity> {
        self.identity.get_or_init(|| {
            let (name, user) = (self.name.clone(), self.login.name().into());
            Rc::new(Identity { number: self.number, addr: self.address(), name, user, no_touch: self.no_touch })
        })
    }

    pub fn drop_watches(&mut self, links: &mut Links) {
        std::mem::take(&mut self.watches).iter().for_each(|watch| links.drop_watch(watch.wire, &watch.token));
    }
}

impl Login {
    pub fn name(&self) -> &str {
        self.user.as_ref().map_or(DEFAULT_USER, |user| user.name())
    }

    #[inline]
    pub fn is_authenticated(&self) -> bool {
        self.is_authenticated
    }

    /// It has logged in and may do anything, so its requests need no look.
    #[inline]
    pub fn is_trusted(&self) -> bool {
        self.is_trusted
    }

    pub fn check(&self, command: &Command, request: &Request, db: usize) -> Result<(), Denial> {
        self.user.as_ref().ok_or(Denial::Command)?.check(command, request, db)
    }
}

impl Topics {
    pub fn names(&self, topic: Topic) -> &BTreeSet<Bytes> {
        &self.0[topic as usize]
    }

    pub fn names_mut(&mut self, topic: Topic) -> &mut BTreeSet<Bytes> {
        &mut self.0[topic as usize]
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        [Topic::Channel, Topic::Pattern, Topic::Shard].iter().any(|&topic| !self.names(topic).is_empty())
    }

    pub fn is_monitor(&self) -> bool {
        !self.names(Topic::Monitor).is_empty()
    }
}
