//! One attempt at a transaction: rounds of steps at the groups, the vote, and the decision. Dropping it aborts it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use kiloslot_data::error::Error;
use kiloslot_engine::shard::{Receipt, token_group};
use kiloslot_host::time::timeout;
use kiloslot_proto::commands::Touches;
use kiloslot_proto::resp::{Protocol, Reply};
use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::{GroupId, Topology};

use super::links::NoAnswer;
use super::{Body, Driver, FINISH_TIMEOUT, Verdict, Work};
use crate::transactions::wire::{Answer, Ask, Blob, Outcome, Round, Setting, Step, TxId};
/// A round that takes longer ends the attempt, so that a frozen group does not keep keys locked in the others. The next
/// attempt is given twice as long, since the group may only have had much to do.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
const LAST_PATIENCE: Duration = Duration::from_secs(64);

/// Why an attempt did not commit.
pub(super) enum Abort {
    /// An older transaction holds this key of this group, or stands in the way of locking all.
    Conflict(GroupId, Option<Blob>),
    /// A script has turned out to need the whole keyspace.
    NeedsAll,
    TimedOut,
    /// A slot is moving, or a group has no primary.
    Unavailable,
    Voided,
    Failed(Error),
    /// The decision may or may not stand. The groups will find out from the home group.
    InDoubt(String),
}

/// How the next attempt is to be made, from what earlier ones have shown.
#[derive(Clone)]
pub(super) struct Retry {
    /// What to wait for first, while nothing is held.
    pub contested: Option<(GroupId, Option<Blob>)>,
    needs_all: bool,
    patience: Duration,
}

impl Retry {
    pub fn new(work: &Work) -> Self {
        let needs_all = work.body.commands().any(|command| command.touches == Touches::WholeKeyspace);
        Retry { contested: None, needs_all, patience: FIRST_PATIENCE }
    }

    /// Returns whether another attempt is worth making.
    pub fn learn(&mut self, abort: Abort) -> bool {
        match abort {
            Abort::Conflict(group, name) => self.contested = Some((group, name)),
            Abort::NeedsAll => (self.needs_all, self.contested) = (true, None),
            _ => self.patience *= 2,
        }
        self.patience <= LAST_PATIENCE
    }
}

pub(super) struct Attempt<'a> {
    pub driver: &'a Driver,
    pub work: &'a Work,
    pub topology: Arc<Topology>,
    /// Whether any step may have changed anything.
    pub writes: bool,
    pub heeds_memory: bool,
    /// The groups that have had room for a write of the running script, which goes on there whatever `maxmemory` says.
    pub had_room: BTreeSet<GroupId>,
    tx: TxId,
    age: u64,
    retry: Retry,
    /// The groups that have a branch, and will be told if it aborts.
    opened: BTreeSet<GroupId>,
    queued: Vec<(GroupId, Step)>,
    /// Of every step that has been sent, in order.
    pub outcomes: Vec<Outcome>,
}

impl<'a> Attempt<'a> {
    /// `None` unless this server is its group's primary.
    pub fn begin(driver: &'a Driver, work: &'a Work, age: u64, retry: &Retry) -> Option<Self> {
        let topology = driver.topology();
        driver.serial.set(driver.serial.get() + 1);
        let epoch = driver.cluster.epoch_led_in(&topology)?;
        let tx = TxId { home: driver.cluster.group, epoch, serial: driver.serial.get() };
        driver.attempts.begin(tx);
        let (opened, queued, outcomes, retry) = (BTreeSet::new(), Vec::new(), Vec::new(), retry.clone());
        Some(Attempt {
            driver,
            work,
            topology,
            writes: false,
            heeds_memory: true,
            had_room: BTreeSet::new(),
            tx,
            age,
            retry,
            opened,
            queued,
            outcomes,
        })
    }

    pub fn home(&self) -> GroupId {
        self.tx.home
    }

    /// Before the slots are assigned it is the home, which refuses.
    pub fn owner(&self, name: &[u8]) -> GroupId {
        self.topology.owner(slot_of(name)).unwrap_or(self.home())
    }

    /// The groups that own slots, once this attempt has locked all of them.
    pub fn all_groups(&self) -> Result<Vec<GroupId>, Abort> {
        self.retry.needs_all.then(|| self.topology.slots_by_group().into_keys().collect()).ok_or(Abort::NeedsAll)
    }

    /// The place in `outcomes` of the next step to be queued.
    pub fn next_step(&self) -> usize {
        self.outcomes.len() + self.queued.len()
    }

    pub fn queue(&mut self, group: GroupId, step: Step) {
        self.queued.push((group, step));
    }

    pub fn queued_groups(&self) -> BTreeSet<GroupId> {
        self.queued.iter().map(|&(group, _)| group).collect()
    }

    /// Sends the queued steps, to all their groups at once.
    pub async fn flush(&mut self) -> Result<(), Abort> {
        self.round(false, false).await
    }

    async fn round(&mut self, is_empty_handed: bool, votes: bool) -> Result<(), Abort> {
        let mut by_group = BTreeMap::<GroupId, (Vec<usize>, Vec<Step>)>::new();
        by_group.extend(
            self.opened
                .iter()
                .filter(|&&group| votes && group != self.tx.home)
                .map(|&group| (group, Default::default())),
        );
        // The decision needs a branch at the home, however empty.
        by_group.extend((votes && !self.opened.contains(&self.tx.home)).then(|| (self.tx.home, Default::default())));
        for (group, step) in self.queued.drain(..) {
            let (places, steps) = by_group.entry(group).or_default();
            places.push(self.outcomes.len());
            steps.push(step);
            self.outcomes.push(Outcome::default());
        }
        let rounds = Vec::from_iter(by_group.into_iter().map(|(group, (places, steps))| {
            let (tx, age, client) = (self.tx, self.age, self.work.client.clone());
            let heeds_memory = self.heeds_memory && !self.had_room.contains(&group);
            let (opens, votes) = (self.opened.insert(group), votes && group != tx.home);
            let round = Round { tx, age, opens, is_empty_handed, heeds_memory, votes, client, steps };
            let answer = self.driver.links.ask(group, &Ask::Round(round));
            async move { Ok((places, outcomes_of(group, answer.await.ok())?)) }
        }));
        let ran = timeout(self.retry.patience, try_join_all(rounds)).await.map_err(|_| Abort::TimedOut)??;
        for (place, outcome) in ran.into_iter().flat_map(|(places, outcomes)| places.into_iter().zip(outcomes)) {
            self.outcomes[place] = outcome;
        }
        Ok(())
    }

    /// Does all but decide.
    pub async fn prepare(&mut self) -> Result<Verdict, Abort> {
        self.take_first_locks().await?;
        let work = self.work;
        let mut setting = Setting { db: work.db, is_resp3: work.protocol == Protocol::Resp3, in_script: false };
        let (mut pending, mut reply) = (Vec::new(), Vec::new());
        match &work.body {
            Body::One(command, request) => pending.push(self.execute(&mut setting, command, request.request()).await?),
            Body::Block { tokens, commands } => {
                for token in tokens {
                    let group = token_group(token).filter(|group| self.topology.groups.contains_key(group));
                    self.queue(group.ok_or(Abort::Voided)?, Step::Check(token.clone().into()));
                }
                for (command, request) in commands.iter() {
                    pending.push(self.execute(&mut setting, command, request).await?);
                }
                Reply::new(&mut reply, work.protocol).array(commands.len());
            }
        }
        self.round(false, self.writes).await?;
        let waits = Vec::from_iter(pending.into_iter().map(|pending| self.resolve(pending, &mut reply)));
        Ok(match (&work.body, waits.into_iter().next().flatten()) {
            (Body::One(..), Some(wait)) => Verdict::Waits(wait),
            _ => Verdict::Reply(reply),
        })
    }

    async fn take_first_locks(&mut self) -> Result<(), Abort> {
        let contested = self.retry.contested.take();
        if !self.retry.needs_all {
            let Some((group, Some(name))) = contested else { return Ok(()) };
            self.queue(group, Step::Lock(name));
            return self.round(true, false).await;
        }
        let mut groups = self.topology.slots_by_group();
        let lock_all = |slots: kiloslot_proto::slot::SlotSet| Step::LockAll(slots.to_bytes().to_vec().into());
        if let Some((group, slots)) = contested.and_then(|(group, _)| groups.remove_entry(&group)) {
            self.queue(group, lock_all(slots));
            self.round(true, false).await?;
        }
        groups.into_iter().for_each(|(group, slots)| self.queue(group, lock_all(slots)));
        Ok(())
    }

    pub async fn commit(mut self, reply: &[u8]) -> Result<(), Abort> {
        let (tx, links) = (self.tx, &self.driver.links);
        let groups = std::mem::take(&mut self.opened);
        if !self.writes {
            // What was read is true if every group still had its locks when all of them were held.
            let answers = join_all(groups.iter().map(|&group| links.ask(group, &Ask::Finish { tx, commits: true })));
            let answers =
                timeout(self.retry.patience.max(FINISH_TIMEOUT), answers).await.map_err(|_| Abort::TimedOut)?;
            return answers
                .iter()
                .all(|answer| matches!(answer, Ok(Answer::Done(true))))
                .then_some(())
                .ok_or(Abort::Unavailable);
        }
        let voters = Vec::from_iter(groups.iter().copied().filter(|&group| group != tx.home));
        let decide = match self.work.receipt {
            Some(call) => Ask::DecideWithReceipt { tx, voters: voters.clone(), receipt: Receipt::new(call, reply) },
            None => Ask::Decide { tx, voters: voters.clone() },
        };
        match links.ask(tx.home, &decide).await {
            Ok(Answer::Done(true)) if voters.is_empty() => {}
            Ok(Answer::Done(true)) => self.driver.announce_commit(tx, &voters).await,
            Err(NoAnswer::Lost(cause)) => return Err(Abort::InDoubt(cause)),
            answer => {
                self.opened = groups;
                return Err(outcomes_of(tx.home, answer.ok()).err().unwrap_or(Abort::Unavailable));
            }
        }
        Ok(())
    }
}

fn outcomes_of(group: GroupId, answer: Option<Answer>) -> Result<Vec<Outcome>, Abort> {
    match answer {
        Some(Answer::Ran(outcomes)) => Ok(outcomes),
        Some(Answer::Conflict(name)) => Err(Abort::Conflict(group, name)),
        Some(Answer::Voided) => Err(Abort::Voided),
        Some(Answer::Failed(text)) => Err(Abort::Failed(Error::with_code(text.into_vec()))),
        _ => Err(Abort::Unavailable),
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.driver.attempts.end(self.tx);
        self.opened
            .iter()
            .for_each(|&group| self.driver.links.tell(group, &Ask::Finish { tx: self.tx, commits: false }));
    }
}
