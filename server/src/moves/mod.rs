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
//! [`Ledger`] has the rules. `outgoing` and `incoming` apply them on the keyspace thread, and `send` and `receive` do
//! the talking on the side thread.

mod commands;
mod incoming;
mod ledger;
mod outgoing;
mod receive;
mod send;
mod tail;
mod wire;

use std::sync::Arc;

use kiloslot_proto::control::{Receiving, Sending};
use kiloslot_proto::link::PART;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::Topology;
use tracing::{debug, error};

pub use self::incoming::keeps_only_snapshots;
pub use self::ledger::{Ledger, Stage};
use self::outgoing::Outgoing;
pub use self::outgoing::committed;
pub use self::receive::receive;
use crate::cluster::Membership;
use crate::engine::{Applier, Engine, Source};

#[derive(Default)]
pub struct Moves {
    ledger: Ledger,
    outgoing: Option<Outgoing>,
    /// There may be keys in slots that are not kept, and dropping them is up to this server.
    has_strays: bool,
    /// The memory that the slots of the attempt took as they arrived, until they are owned or freed.
    staged_bytes: usize,
}

impl Moves {
    pub fn is_sending(&self) -> bool {
        self.outgoing.is_some()
    }

    /// What moves hold beyond the keys that this server owns.
    pub fn memory(&self) -> usize {
        self.staged_bytes + self.outgoing.as_ref().map_or(0, Outgoing::memory)
    }

    pub fn report(&self) -> (Option<Sending>, Option<Receiving>) {
        let sealed = !self.ledger.sealed().is_empty();
        (self.outgoing.as_ref().map(|outgoing| Sending { sealed, ..outgoing.progress }), self.ledger.receiving())
    }
}

/// Serves the slots that `topology` gives this group, and takes its part in the attempts under way.
pub fn adopt(engine: &mut Engine, cluster: &Arc<Membership>, topology: &Topology) {
    let leads = cluster.leads_in(topology);
    let staged = engine.moves.ledger.kept() - engine.moves.ledger.owned();
    let begun = engine.moves.ledger.follow(topology, cluster.group, leads);
    if staged.intersects(&engine.moves.ledger.owned()) {
        engine.moves.staged_bytes = 0;
    }
    if begun.is_some() || engine.moves.ledger.outgoing().is_none() {
        outgoing::end(engine);
    }
    enforce(engine);
    engine.moves.has_strays = leads && topology.is_assigned();
    drop_strays(engine);
    if let Some(attempt) = begun {
        outgoing::begin(engine, cluster, topology, attempt);
    }
}

pub fn tick(engine: &mut Engine) {
    incoming::watch_over(engine);
    drop_strays(engine);
    outgoing::watch_over(engine);
}

/// Makes the engine serve what the ledger says.
fn enforce(engine: &mut Engine) {
    let (owned, sealed) = (engine.moves.ledger.owned(), engine.moves.ledger.sealed());
    engine.ownership.closing = engine.moves.ledger.closing();
    if (engine.ownership.owned(), engine.ownership.sealed()) != (owned, sealed) {
        engine.set_ownership(owned, sealed);
    }
}

/// Drops the keys of slots that have left, or that never finished arriving. Replicas and the AOF learn of it by the log.
fn drop_strays(engine: &mut Engine) {
    if !engine.gates.leads() || !std::mem::take(&mut engine.moves.has_strays) {
        return;
    }
    let in_use = engine.db.keyspace.databases().iter().flat_map(|database| database.slots()).map(|(slot, _)| slot);
    let strays = in_use.collect::<SlotSet>() - engine.moves.ledger.kept();
    if !strays.is_empty() {
        debug!("dropping the keys of slots {strays}, which belong to other groups");
        let request = OwnedRequest::from_args([PART, &strays.to_bytes(), b"FLUSHALL"]);
        if let Err(cause) = engine.apply(&mut Applier::new(Source::Move), request.request()) {
            error!("cannot drop the keys of slots {strays}: {}", cause.text().escape_ascii());
        }
    }
}
