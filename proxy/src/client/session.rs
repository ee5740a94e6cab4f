//! What a client has chosen or begun. Links hold none of it.

use std::collections::BTreeSet;

use bytes::Bytes;
use kiloslot_proto::commands::Command;
use kiloslot_proto::link::Topic;
use kiloslot_proto::resp::Protocol;
use kiloslot_proto::slot::SlotSet;

use crate::commands::{Login, Transaction, Watched};

#[derive(Default)]
pub struct Session {
    pub id: u64,
    pub login: Login,
    pub db: u32,
    pub protocol: Protocol,
    pub name: Vec<u8>,
    pub library_name: Vec<u8>,
    pub library_version: Vec<u8>,
    pub no_evict: bool,
    pub no_touch: bool,
    pub follows_redirects: bool,
    /// It has shown an import's pass, so `rename-command` does not apply to it.
    pub is_import: bool,
    pub is_tracking: bool,
    /// Servers are told which requests are its own, for CLIENT TRACKING NOLOOP.
    pub signs_requests: bool,
    pub replies: Replies,
    pub last_command: Option<&'static Command>,
    pub transaction: Option<Box<Transaction>>,
    pub watched: Vec<Watched>,
    /// The names subscribed to, for each [`Topic`].
    topics: [BTreeSet<Bytes>; crate::subscriptions::TOPICS.len()],
    /// The slots that it may have written to, for WAIT.
    pub written: SlotSet,
}

/// CLIENT REPLY.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
}

impl Session {
    pub fn new(id: u64) -> Self {
        Self { id, ..Self::default() }
    }

    pub fn names(&self, topic: Topic) -> &BTreeSet<Bytes> {
        &self.topics[topic as usize]
    }

    pub fn names_mut(&mut self, topic: Topic) -> &mut BTreeSet<Bytes> {
        &mut self.topics[topic as usize]
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        [Topic::Channel, Topic::Pattern, Topic::Shard].iter().any(|&topic| !self.names(topic).is_empty())
    }

    #[inline]
    pub fn is_monitor(&self) -> bool {
        !self.names(Topic::Monitor).is_empty()
    }

    /// Whether the reply to the request that is being taken is to be dropped.
    #[inline]
    pub fn take_silence(&mut self) -> bool {
        let silent = self.replies != Replies::On;
        if self.replies == Replies::SkipNext {
            self.replies = Replies::On;
        }
        silent
    }
}
