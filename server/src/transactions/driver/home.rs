//! What all transactions of this home have in common: who it is, and its ways to the groups and the keyspace thread.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::ids::Ticket;
use kiloslot_host::time::timeout;
use kiloslot_proto::link::Refusal;
use kiloslot_proto::topology::{GroupId, Topology};
use kiloslot_tls::Tls;

use super::links::Links;
use crate::cluster::Membership;
use crate::mailbox::{ReplyTo, Sender, reply};
use crate::transactions::attempts::Attempts;
use crate::transactions::wire::{Answer, Ask, TxId};

/// How long a group is given to finish its branch before the client is answered all the same. Its keys stay locked.
pub const FINISH_TIMEOUT: Duration = Duration::from_secs(1);

/// What the driver tells and asks the keyspace thread.
pub enum Event {
    Decoded(Box<crate::transactions::big_values::Decoded>),
    Answered(Vec<(Ticket, Result<Vec<u8>, Refusal>)>),
    /// A branch's home has said what became of it.
    Learnt {
        tx: TxId,
        commits: bool,
        reply_to: ReplyTo<bool>,
    },
    /// The link of a branch's driver has closed.
    Orphaned(TxId),
    /// A question about scripts or users, for a transaction that runs a script or a SORT.
    Consult(Box<dyn FnOnce(&mut Engine) + Send>),
}

pub struct Home {
    pub cluster: Arc<Membership>,
    pub events: Sender<Event>,
    pub attempts: Arc<Attempts>,
    pub links: Links,
    serial: Cell<u64>,
}

impl Home {
    pub fn new(
        cluster: Arc<Membership>,
        tls: Option<Arc<Tls>>,
        attempts: Arc<Attempts>,
        events: Sender<Event>,
    ) -> Self {
        let links = Links::new(cluster.group, cluster.adopted.subscribe(), tls);
        // Not from 0: at the first level, a group that takes the number of a removed one repeats its epochs.
        let serial = Cell::new(u64::from_be_bytes(cluster.run.0) >> 48 << 40);
        Home { cluster, events, attempts, links, serial }
    }

    /// The newest that the keyspace thread has acted on.
    pub fn topology(&self) -> Arc<Topology> {
        self.cluster.adopted.borrow().clone()
    }

    pub fn has_group(&self, group: GroupId) -> bool {
        self.topology().groups.contains_key(&group)
    }

    /// `None` unless this server is its group's primary.
    pub fn next_transaction(&self, topology: &Topology) -> Option<TxId> {
        self.serial.set(self.serial.get() + 1);
        Some(TxId { home: self.cluster.group, epoch: self.cluster.epoch_led_in(topology)?, serial: self.serial.get() })
    }

    pub async fn consult<T: Send + 'static>(&self, question: impl FnOnce(&mut Engine) -> T + Send + 'static) -> T {
        self.events.ask(|reply_to| Event::Consult(Box::new(|engine| reply(reply_to, question(engine))))).await
    }

    /// Tells the voters. Once all have applied it, the decision may be forgotten.
    pub async fn announce_commit(&self, tx: TxId, voters: &[GroupId]) {
        let present = voters.iter().filter(|&&group| self.has_group(group));
        let answers = join_all(present.map(|&group| self.links.ask(group, &Ask::Finish { tx, commits: true })));
        if timeout(FINISH_TIMEOUT, answers)
            .await
            .is_ok_and(|answers| answers.iter().all(|it| matches!(it, Ok(Answer::Done(_)))))
        {
            self.attempts.note_applied(tx);
        }
    }
}
