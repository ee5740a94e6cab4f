//! The home's record: deciding, answering those who ask what became of a transaction, and forgetting.

use std::collections::HashMap;
use std::sync::Arc;

use kiloslot_engine::engine::Engine;
use kiloslot_engine::shard::{Note, Receipt, Shard};
use kiloslot_proto::topology::GroupId;

use super::attempts::Attempts;
use super::branches::Branches;
use super::wire::{Answer, TxId};
use crate::cluster::Membership;

pub struct Decisions {
    /// Where the log ended when each decision of the ledger was in it. Before that is safe, nobody may hear of it.
    logged_at: HashMap<TxId, u64>,
    attempts: Arc<Attempts>,
    cluster: Arc<Membership>,
}

impl Decisions {
    pub fn new(attempts: Arc<Attempts>, cluster: Arc<Membership>) -> Self {
        Self { logged_at: HashMap::new(), attempts, cluster }
    }

    fn epoch_led(&self) -> Option<u64> {
        self.cluster.epoch_led_in(&self.cluster.adopted.borrow())
    }

    fn is_safe(&self, shard: &Shard, decision: TxId) -> bool {
        self.logged_at.get(&decision).is_some_and(|&offset| offset <= shard.log().safe())
    }

    /// The commit point. Any answer but `Done(true)` means that the attempt has not committed, and never will.
    pub fn decide(
        &self,
        engine: &mut Engine,
        branches: &mut Branches,
        tx: TxId,
        voters: Vec<GroupId>,
        receipts: Vec<Receipt>,
    ) -> Answer {
        // A group is removed once it owns no slots and keeps no decision, so it must not come to keep one then.
        let may_keep_decision = voters.is_empty() || !engine.shard.ownership().served().is_empty();
        if self.epoch_led() != Some(tx.epoch) || !self.attempts.is_live(tx) || !may_keep_decision {
            return Answer::Done(false);
        } else if let Some(error) =
            engine.shard.write_error().filter(|_| !voters.is_empty() || branches.has_changes(tx))
        {
            return Answer::Failed(error.text().to_vec().into());
        }
        let decision = (!voters.is_empty()).then_some(Note::Decided(tx, voters));
        Answer::Done(branches.end(engine, tx, true, decision, receipts))
    }

    pub fn outcome_of(&self, shard: &Shard, tx: TxId) -> Answer {
        if shard.ledger().decisions().contains_key(&tx) {
            // Unless the disk has stalled, this answer waits for the decision to be safe.
            return if shard.log().is_stalled() && !self.is_safe(shard, tx) {
                Answer::Undecided
            } else {
                Answer::Done(true)
            };
        }
        // An attempt of an earlier epoch cannot be decided any more, and one of a later epoch is not ours to judge.
        match self.epoch_led() {
            Some(epoch) if epoch > tx.epoch || (epoch == tx.epoch && !self.attempts.is_live(tx)) => Answer::Done(false),
            _ => Answer::Undecided,
        }
    }

    /// A replica's offsets may be replaced by its primary's.
    pub fn forget_offsets(&mut self) {
        self.logged_at.clear();
    }

    /// Forgets the decisions that nobody needs any more. Gives those whose voters must be reminded.
    pub fn tick(&mut self, shard: &mut Shard) -> Vec<(TxId, Vec<GroupId>)> {
        let applied = self.attempts.take_applied();
        if !shard.gates().leads() {
            return Vec::new();
        } else if !applied.is_empty() {
            shard.note(Note::Forgotten(applied));
            shard.commit();
        }
        let decisions = shard.ledger().decisions();
        self.logged_at.retain(|tx, _| decisions.contains_key(tx));
        decisions.keys().for_each(|&tx| _ = self.logged_at.entry(tx).or_insert(shard.log().offset()));
        let abandoned = decisions.iter().filter(|&(&tx, _)| !self.attempts.is_live(tx) && self.is_safe(shard, tx));
        abandoned.map(|(&tx, voters)| (tx, voters.clone())).collect()
    }
}
