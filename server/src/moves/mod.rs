//! Moving slots to another group while they are served.
//!
//! ```text
//!  source                                   target                      dashboard
//!    │── the slots' snapshot, as commands ──▶│ applied and logged,          │
//!    │── their writes since, in rounds ─────▶│ but not served               │
//!  seal                                      │                              │
//!    │── the last writes, End ──────────────▶│ replicas and disk have it    │
//!    │                                       │── Whole, in its report ─────▶│ swaps the owner
//!  drops the keys ◀──────────────────────── serves ◀──────── the topology ──┘
//! ```
//!
//! [`MoveState`] has the rules. `outgoing` and `incoming` apply them on the keyspace thread, at the bidding of the tasks
//! `send` and `receive`, which do the talking on the side thread.

mod encoder;
mod incoming;
mod outgoing;
mod receive;
mod send;
mod state;
mod steps;
mod wire;

use std::sync::Arc;

use kiloslot_engine::engine::Engine;
use kiloslot_engine::shard::Shard;
use kiloslot_proto::control::{Receiving, Sending};
use kiloslot_proto::topology::Topology;

use self::incoming::Incoming;
pub(crate) use self::incoming::keeps_only_snapshots;
use self::outgoing::Outgoing;
pub(crate) use self::receive::receive;
pub use self::state::{MoveState, Stage};
pub(crate) use self::steps::Event;
use crate::cluster::Membership;
use crate::disk::Disk;
use crate::failover::Failover;
use crate::mailbox::{Sender, reply};

pub(crate) struct Moves {
    state: MoveState,
    outgoing: Outgoing,
    incoming: Incoming,
    cluster: Arc<Membership>,
}

impl Moves {
    pub fn new(cluster: Arc<Membership>, events: Sender<Event>) -> Self {
        Self {
            state: MoveState::default(),
            outgoing: Outgoing::new(cluster.clone(), events),
            incoming: Incoming::default(),
            cluster,
        }
    }

    /// What has arrived of slots that this server does not own yet.
    #[inline]
    pub fn memory(&self) -> usize {
        self.incoming.exempt_bytes()
    }

    pub fn report(&self) -> (Option<Sending>, Option<Receiving>) {
        (
            self.outgoing.progress().map(|progress| Sending { sealed: !self.state.sealed().is_empty(), ..progress }),
            self.state.receiving(),
        )
    }

    /// Serves the slots that `topology` gives this group, and takes its part in the attempts under way.
    pub fn adopt(&mut self, engine: &mut Engine, topology: &Topology) {
        let (leads, staged) = (self.cluster.epoch_led_in(topology).is_some(), self.state.kept() - self.state.owned());
        let begun = self.state.follow(topology, self.cluster.group, leads);
        if begun.is_some() || self.state.outgoing().is_none() {
            self.outgoing.end(&mut engine.shard);
        }
        outgoing::enforce(&self.state, &mut engine.shard);
        self.incoming.set_may_evict(topology.attempts().any(|(m, _)| m.to == self.cluster.group && m.evicts));
        self.incoming.adopt(
            &self.state,
            engine,
            staged.intersects(&self.state.owned()),
            leads && topology.is_assigned(),
        );
        if let Some(attempt) = begun {
            self.outgoing.begin(&mut self.state, &mut engine.shard, topology, attempt);
        }
    }

    /// For a server that has begun to lead with no new topology.
    pub fn enforce(&self, shard: &mut Shard) {
        outgoing::enforce(&self.state, shard);
    }

    pub fn tick(&mut self, engine: &mut Engine) {
        self.incoming.tick(&mut self.state, engine);
        self.outgoing.tick(&mut self.state, &mut engine.shard);
    }

    pub fn handle(&mut self, event: Event, engine: &mut Engine, disk: &mut Disk, failover: Option<&mut Failover>) {
        match event {
            Event::Source(id, step) => self.outgoing.take_step(&mut self.state, engine, id, step),
            Event::Target(attempt, step) => self.incoming.take_step(&mut self.state, engine, disk, &attempt, step),
            Event::WhenSafe(reply_to) => {
                let replicated =
                    failover.map_or_else(|| tokio::sync::oneshot::channel().1, |it| it.when_replicated(&engine.shard));
                reply(reply_to, [disk.when_synced(&mut engine.shard), replicated]);
            }
        }
    }
}
