//! How branches end: by a decision, by word from the driver, or by asking the home when that word does not come.

use std::time::Duration;

use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::topology::GroupId;
use kiloslot_store::Key;

use super::driver::Errand;
use super::ledger::Note;
use super::locked;
use super::wire::{Answer, Blob, TxId};
use crate::engine::{Applier, Engine, Source, parse_frame};
use crate::error::{Error, Result};
use crate::net::ConnectionId;
use crate::receipts::{self, Receipt};

/// A branch that has heard nothing for half a second asks its home.
const PATIENCE_TICKS: u32 = 5;

impl Engine {
    /// The epoch in which this process leads its group, if it does.
    fn leading_epoch(&self) -> Option<u64> {
        super::driver::leading_epoch(self.topology.borrow().as_deref()?, self.config().group?, self.run)
    }

    /// The commit point. Any answer but `Done(true)` means that the attempt has not committed, and never will.
    pub(super) fn decide(&mut self, tx: TxId, voters: Vec<GroupId>, receipt: Option<Receipt>) -> Answer {
        // A group is removed once it owns no slots and keeps no decision, so it must not come to keep one then.
        let may_commit = self.leading_epoch() == Some(tx.epoch)
            && locked(&self.transactions.attempts.live).contains(&tx)
            && (voters.is_empty() || !self.ownership.served().is_empty());
        if !may_commit {
            return Answer::Done(false);
        } else if let Some(error) = self.write_error().filter(|_| !voters.is_empty() || self.has_changes(tx)) {
            return Answer::Failed(error.text().to_vec().into());
        }
        let decision = (!voters.is_empty()).then_some(Note::Decided(tx, voters));
        Answer::Done(self.end_branch(tx, true, decision, receipt))
    }

    pub(super) fn has_changes(&self, tx: TxId) -> bool {
        let branch = self.transactions.holders.get(&tx).and_then(|holder| self.transactions.branches.get(holder));
        branch.is_some_and(|branch| branch.journal.changes > 0)
    }

    /// On this answer the home forgets its decision. A vote whose end the disk has refused would then be restored
    /// after a crash, and abort.
    pub(super) fn finish_and_vouch(&mut self, tx: TxId, commits: bool) -> Result<bool> {
        let may_have_voted =
            self.transactions.ledger.votes.contains_key(&tx) || !self.transactions.holders.contains_key(&tx);
        let was_there = self.finish_branch(tx, commits);
        if may_have_voted && self.log.is_stalled() {
            return Err(Error::fixed("MISCONF the transaction is applied, but not on the disk yet"));
        }
        Ok(was_there)
    }

    fn is_safe(&self, decision: TxId) -> bool {
        self.transactions.logged_at.get(&decision).is_some_and(|&offset| offset <= self.log.safe())
    }

    /// Returns whether the branch was there.
    pub(super) fn finish_branch(&mut self, tx: TxId, commits: bool) -> bool {
        let has_voted = self.transactions.ledger.votes.contains_key(&tx);
        self.end_branch(tx, commits, has_voted.then_some(Note::Finished(tx)), None)
    }

    pub(super) fn outcome_of(&self, tx: TxId) -> Answer {
        if self.transactions.ledger.decisions.contains_key(&tx) {
            // Unless the disk has stalled, this answer waits for the decision to be safe.
            return if self.log.is_stalled() && !self.is_safe(tx) { Answer::Undecided } else { Answer::Done(true) };
        }
        // An attempt of an earlier epoch cannot be decided any more, and one of a later epoch is not ours to judge.
        match self.leading_epoch() {
            Some(epoch) if epoch > tx.epoch => Answer::Done(false),
            Some(epoch) if epoch == tx.epoch && !locked(&self.transactions.attempts.live).contains(&tx) => {
                Answer::Done(false)
            }
            _ => Answer::Undecided,
        }
    }

    /// Logs the branch's effects and the note as one block.
    fn end_branch(&mut self, tx: TxId, commits: bool, note: Option<Note>, receipt: Option<Receipt>) -> bool {
        let transactions = &mut self.transactions;
        let Some(holder) = transactions.holders.remove(&tx) else { return false };
        let Some(mut branch) = transactions.branches.remove(&holder) else { return false };
        let is_restored = commits && branch.link.is_none();
        let restored = transactions
            .ledger
            .votes
            .get_mut(&tx)
            .filter(|_| is_restored)
            .map(|vote| std::mem::take(&mut vote.effects));
        if commits && (branch.journal.changes > 0 || branch.journal.effects().next().is_some() || is_restored) {
            match self.db.locks.whole_holder() == Some(holder) {
                true => self.ownership.stamp(self.ownership.owned().iter()),
                false => self.ownership.stamp(branch.names.iter().map(|name| Key::new(name).slot)),
            }
        }
        if commits {
            branch.copies.swap(&mut self.db.keyspace);
            std::mem::swap(&mut self.db.journal, &mut branch.journal);
        }
        note.into_iter().for_each(|note| self.note(note));
        receipt.into_iter().for_each(|receipt| receipts::log_receipt(self, receipt));
        self.unlock(holder, &branch.names, &branch.databases);
        match restored {
            Some(effects) => self.apply_restored(effects),
            None => self.commit(),
        }
        branch.copies.discard(&self.db.keyspace, &self.db.freer);
        self.resume_parked(holder);
        true
    }

    fn apply_restored(&mut self, effects: Vec<(usize, Blob)>) {
        let select = |db: usize| Some(OwnedRequest::from_args(["SELECT", &db.to_string()]));
        let effects = effects.iter().flat_map(|(db, frame)| [select(*db), parse_frame(frame)]).flatten();
        let mut applier = Applier::new(Source::Transaction);
        for request in
            [OwnedRequest::from_args(["MULTI"])].into_iter().chain(effects).chain([OwnedRequest::from_args(["EXEC"])])
        {
            if let Err(error) = self.apply(&mut applier, request.request()) {
                // The log has not been handed out yet, so the vote stands for a server that can apply it.
                panic!("an effect of a transaction that has committed fails here, so the server stops: {error}");
            }
        }
    }

    /// After a change of role or of all the data: drops every branch, and on a primary restores those that voted.
    pub fn reset_branches(&mut self) {
        if !self.gates.leads() {
            // The driver gives back the calls that it has not decided, and their proxies take them elsewhere.
            self.transactions.calls.values_mut().for_each(|call| call.cancel = None);
        }
        if self.gates.replica {
            self.transactions.logged_at.clear();
        }
        self.transactions.holders.clear();
        for (holder, branch) in std::mem::take(&mut self.transactions.branches) {
            self.unlock(holder, &branch.names, &[]);
            self.db.freer.other(branch.copies);
            self.resume_parked(holder);
        }
        let votes = self.transactions.ledger.votes.iter().filter(|_| self.gates.leads() && self.is_grouped());
        for (tx, age, names, locks_all) in
            Vec::from_iter(votes.map(|(&tx, vote)| (tx, vote.age, vote.names.clone(), vote.locks_all)))
        {
            let holder = self.open_branch(tx, age, None);
            names.iter().for_each(|name| self.db.locks.lock(Key::new(name), holder));
            if locks_all {
                self.db.locks.set_whole_holder(Some(holder));
            }
            self.transactions.branches.entry(holder).and_modify(|branch| branch.names = names);
            self.send_errand(Errand::Inquire(tx));
        }
    }

    /// A driver's link has closed. What has not voted is dropped, and what has asks at once.
    pub fn orphan_branches(&mut self, link: ConnectionId) {
        let orphans = self.transactions.branches.values().filter(|branch| branch.link == Some(link));
        for tx in Vec::from_iter(orphans.map(|branch| branch.tx)) {
            if self.transactions.ledger.votes.contains_key(&tx) {
                self.send_errand(Errand::Inquire(tx));
            } else {
                // Not from here, which may be inside a long script.
                self.after(Duration::ZERO, move |engine| {
                    if !engine.transactions.ledger.votes.contains_key(&tx) {
                        engine.finish_branch(tx, false);
                    }
                });
            }
        }
    }

    /// At each tick: asks about quiet branches, and forgets the decisions that nobody needs any more.
    pub fn tend_transactions(&mut self) {
        let applied = std::mem::take(&mut *locked(&self.transactions.attempts.applied));
        if !self.gates.leads() {
            return;
        }
        if !applied.is_empty() {
            self.note(Note::Forgotten(applied));
            self.commit();
        }
        let mut errands = Vec::new();
        for branch in self.transactions.branches.values_mut() {
            branch.quiet_ticks = (branch.quiet_ticks + 1) % PATIENCE_TICKS;
            errands.extend((branch.quiet_ticks == 0).then_some(Errand::Inquire(branch.tx)));
        }
        let (transactions, offset) = (&mut self.transactions, self.log.offset());
        transactions.logged_at.retain(|tx, _| transactions.ledger.decisions.contains_key(tx));
        transactions.ledger.decisions.keys().for_each(|&tx| _ = transactions.logged_at.entry(tx).or_insert(offset));
        let live = locked(&self.transactions.attempts.live);
        let abandoned =
            self.transactions.ledger.decisions.iter().filter(|&(tx, _)| !live.contains(tx) && self.is_safe(*tx));
        errands.extend(abandoned.map(|(&tx, voters)| Errand::Remind(tx, voters.clone())));
        errands.into_iter().for_each(|errand| self.send_errand(errand));
    }

    fn send_errand(&self, errand: Errand) {
        self.transactions.driver.as_ref().map(|driver| driver.send(errand));
    }
}
