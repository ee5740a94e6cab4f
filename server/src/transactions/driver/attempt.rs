//! One attempt at a transaction: rounds of steps at the groups, the vote, and the decision. Dropping it aborts it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use kiloslot_data::error::Error;
use kiloslot_engine::shard::Receipt;
use kiloslot_host::time::{sleep, timeout};
use kiloslot_proto::resp::{Request, write_command};
use kiloslot_proto::slot::{SlotSet, slot_of};
use kiloslot_proto::topology::{GroupId, Topology};

use super::home::{FINISH_TIMEOUT, Home};
use super::links::NoAnswer;
use super::work::{Manner, Requester};
use crate::transactions::wire::{Answer, Ask, Blob, Client, Outcome, Part, Round, Setting, Sharing, Step, TxId};

const MOST_PROBES: u32 = 60;

/// Why an attempt did not commit.
pub enum Abort {
    /// An older transaction holds this key of this group, or stands in the way of locking all.
    Conflict(GroupId, Option<Blob>),
    /// Others hold these keys, and the attempt was not to wait.
    Busy(Vec<Blob>),
    /// A script has turned out to need the whole keyspace.
    NeedsAll,
    /// A script has turned out to need much memory.
    NeedsRoom,
    /// The request at this place in the batch must run by itself, and its scripts in this manner.
    Apart(usize, Manner),
    /// These groups did not answer.
    TimedOut(Vec<GroupId>),
    /// A slot of this group is moving, or the group has no primary.
    Unavailable(GroupId),
    /// A sender has given up.
    Interrupted,
    Voided,
    /// A gate has refused it.
    Failed(Error),
    Killed(Error),
}

pub enum Decided {
    Committed,
    /// The decision may or may not stand. The groups will find out from the home group.
    InDoubt(String),
}

/// How an attempt is to be made.
#[derive(Clone)]
pub struct Terms {
    /// When the first attempt began.
    pub age: u64,
    /// What to wait for first, while nothing is held.
    pub contested: Option<(GroupId, Option<Blob>)>,
    pub needs_all: bool,
    /// A round that takes longer ends the attempt, so that a frozen group does not keep keys locked in the others.
    pub patience: Duration,
    /// `None` for a single request.
    pub sharing: Option<Sharing>,
}

pub struct Attempt<'a> {
    pub home: &'a Home,
    pub topology: Arc<Topology>,
    /// Whose request is being planned.
    pub requester: &'a Requester,
    /// Whether any step may have changed anything.
    pub writes: bool,
    pub heeds_memory: bool,
    /// The groups that have had room for a write of the running script, which goes on there whatever `maxmemory` says.
    pub had_room: BTreeSet<GroupId>,
    /// Of every step that has been sent, in order.
    pub outcomes: Vec<Outcome>,
    tx: TxId,
    terms: Terms,
    /// The groups that have a branch, and will be told if it aborts.
    opened: BTreeSet<GroupId>,
    queued: BTreeMap<GroupId, Queued<'a>>,
    next_step: usize,
}

/// A group's next round.
struct Queued<'a> {
    /// For whom its first steps run, and its last.
    first: &'a Client,
    last: &'a Client,
    steps: Vec<Step>,
    /// In the attempt's outcomes, for each step that has one.
    places: Vec<Option<usize>>,
}

impl<'a> Queued<'a> {
    fn new(client: &'a Client) -> Self {
        Queued { first: client, last: client, steps: Vec::new(), places: Vec::new() }
    }
}

/// Queuing steps.
impl<'a> Attempt<'a> {
    /// `None` unless this server is its group's primary.
    pub fn begin(home: &'a Home, requester: &'a Requester, terms: Terms) -> Option<Self> {
        let topology = home.topology();
        let tx = home.next_transaction(&topology)?;
        home.attempts.begin(tx);
        Some(Attempt {
            home,
            topology,
            requester,
            writes: false,
            heeds_memory: true,
            had_room: BTreeSet::new(),
            outcomes: Vec::new(),
            tx,
            terms,
            opened: BTreeSet::new(),
            queued: BTreeMap::new(),
            next_step: 0,
        })
    }

    pub fn own_group(&self) -> GroupId {
        self.tx.home
    }

    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// Before the slots are assigned it is the home, which refuses.
    pub fn owner(&self, name: &[u8]) -> GroupId {
        self.topology.owner(slot_of(name)).unwrap_or(self.own_group())
    }

    /// The groups that own slots, once this attempt has locked all of them.
    pub fn all_groups(&self) -> Result<Vec<GroupId>, Abort> {
        self.terms.needs_all.then(|| self.topology.slots_by_group().into_keys().collect()).ok_or(Abort::NeedsAll)
    }

    /// The place in `outcomes` of the next step to be queued.
    pub fn next_step(&self) -> usize {
        self.next_step
    }

    /// Gives the place of the step's outcome.
    pub fn queue(&mut self, group: GroupId, step: Step) -> usize {
        let client = &self.requester.client;
        let queued = self.queued.entry(group).or_insert_with(|| Queued::new(client));
        let is_new = !std::ptr::eq(queued.last, client) && std::mem::replace(&mut queued.last, client) != client;
        if is_new {
            queued.steps.push(Step::As(client.clone()));
            queued.places.push(None);
        }
        if client.no_touch && (is_new || queued.steps.is_empty()) {
            queued.steps.push(Step::NoTouch);
            queued.places.push(None);
        }
        queued.steps.push(step);
        queued.places.push(Some(self.next_step));
        self.next_step += 1;
        self.next_step - 1
    }

    pub fn queue_command(&mut self, group: GroupId, setting: Setting, request: Request, part: Part) -> usize {
        let mut frame = Vec::with_capacity(request.frame().len());
        request.write_to(&mut frame);
        self.queue(group, Step::Command { setting, frame: frame.into(), part })
    }

    /// Queues a piece of a command at the owner of `key`.
    pub fn queue_piece(&mut self, key: &[u8], setting: Setting, args: &[&[u8]]) -> usize {
        let mut frame = Vec::with_capacity(args.iter().map(|arg| arg.len() + 12).sum());
        write_command(&mut frame, args);
        self.queue(self.owner(key), Step::Command { setting, frame: frame.into(), part: Part::Piece })
    }

    pub fn queued_groups(&self) -> Vec<GroupId> {
        self.queued.keys().copied().collect()
    }

    pub fn take_outcome(&mut self, place: usize) -> Outcome {
        std::mem::take(&mut self.outcomes[place])
    }
}

/// Talking to the groups.
impl Attempt<'_> {
    pub async fn take_first_locks(&mut self) -> Result<(), Abort> {
        let contested = self.terms.contested.take();
        if !self.terms.needs_all {
            let Some((group, Some(name))) = contested else { return Ok(()) };
            self.queue(group, Step::Lock(name));
            return self.round(true, false).await;
        }
        let mut groups = self.topology.slots_by_group();
        let lock_all = |slots: SlotSet| Step::LockAll(slots.to_bytes().to_vec().into());
        if let Some((group, slots)) = contested.and_then(|(group, _)| groups.remove_entry(&group)) {
            self.queue(group, lock_all(slots));
            self.round(true, false).await?;
        }
        groups.into_iter().for_each(|(group, slots)| _ = self.queue(group, lock_all(slots)));
        Ok(())
    }

    /// Sends the queued steps, to all their groups at once.
    pub async fn flush(&mut self) -> Result<(), Abort> {
        self.round(false, false).await
    }

    /// Sends the last steps. If any step may have written, every group but the home votes.
    pub async fn flush_and_vote(&mut self) -> Result<(), Abort> {
        if self.writes {
            // The decision needs a branch at the home, however empty.
            let (home, client) = (self.tx.home, &self.requester.client);
            let voters = self.opened.iter().copied().filter(|&group| group != home);
            for group in voters.chain(Some(home).filter(|home| !self.opened.contains(home))) {
                self.queued.entry(group).or_insert_with(|| Queued::new(client));
            }
        }
        self.round(false, self.writes).await
    }

    async fn round(&mut self, is_empty_handed: bool, votes: bool) -> Result<(), Abort> {
        if self.queued.is_empty() {
            return Ok(());
        }
        let silent = &RefCell::new(self.queued_groups());
        let may_be_long = self.queued.values().flat_map(|queued| &queued.steps).any(Step::may_carry_big_value);
        let rounds = Vec::from_iter(std::mem::take(&mut self.queued).into_iter().map(|(group, queued)| {
            let (tx, age, client, steps) = (self.tx, self.terms.age, queued.first.clone(), queued.steps);
            let heeds_memory = self.heeds_memory && !self.had_room.contains(&group);
            let (opens, votes) = (self.opened.insert(group), votes && group != tx.home);
            let round = Round { tx, age, opens, is_empty_handed, heeds_memory, votes, client, steps };
            let ask = match self.terms.sharing {
                Some(sharing) => Ask::SharedRound(round, sharing),
                None => Ask::Round(round),
            };
            let answer = self.home.links.ask(group, &ask);
            async move {
                let outcomes = outcomes_of(group, answer.await.ok())?;
                silent.borrow_mut().retain(|&other| other != group);
                Ok((queued.places, outcomes))
            }
        }));
        let ran = tokio::select! {
            biased;
            ran = try_join_all(rounds) => ran?,
            () = self.lose_patience(silent, may_be_long) => return Err(Abort::TimedOut(silent.take())),
        };
        self.outcomes.resize_with(self.next_step, Outcome::default);
        for (place, outcome) in ran.into_iter().flat_map(|(places, outcomes)| places.into_iter().zip(outcomes)) {
            if let Some(place) = place {
                self.outcomes[place] = outcome;
            }
        }
        Ok(())
    }

    /// Groups encode and decode big values beside their other work, which may take long. So such a round is waited for
    /// as long as its groups answer an empty one. To start again would only make them do it twice.
    async fn lose_patience(&self, silent: &RefCell<Vec<GroupId>>, may_be_long: bool) {
        let Terms { age, patience, sharing, .. } = self.terms;
        sleep(patience).await;
        for _ in (0..MOST_PROBES).take_while(|_| may_be_long && sharing != Some(Sharing::Yields)) {
            let (tx, client) = (self.tx, self.requester.client.clone());
            let probe = Ask::Round(Round {
                tx,
                age,
                opens: false,
                is_empty_handed: false,
                heeds_memory: false,
                votes: false,
                client,
                steps: Vec::new(),
            });
            let answers =
                join_all(Vec::from_iter(silent.borrow().iter().map(|&group| self.home.links.ask(group, &probe))));
            if !timeout(patience, answers).await.is_ok_and(|all| all.iter().all(|it| matches!(it, Ok(Answer::Ran(_)))))
            {
                return;
            }
            sleep(patience).await;
        }
    }

    pub async fn commit(mut self, receipts: Vec<Receipt>) -> Result<Decided, Abort> {
        let (tx, links) = (self.tx, &self.home.links);
        let groups = std::mem::take(&mut self.opened);
        if !self.writes {
            // What was read is true if every group still had its locks when all of them were held.
            let answers = join_all(groups.iter().map(|&group| links.ask(group, &Ask::Finish { tx, commits: true })));
            let answers = timeout(self.terms.patience.max(FINISH_TIMEOUT), answers).await;
            let answers = answers.map_err(|_| Abort::TimedOut(groups.iter().copied().collect()))?;
            let lost = groups.iter().zip(answers).find(|(_, answer)| !matches!(answer, Ok(Answer::Done(true))));
            return lost.map_or(Ok(Decided::Committed), |(&group, _)| Err(Abort::Unavailable(group)));
        }
        let voters = Vec::from_iter(groups.iter().copied().filter(|&group| group != tx.home));
        let decide = match receipts.is_empty() {
            true => Ask::Decide { tx, voters: voters.clone() },
            false => Ask::DecideWithReceipts { tx, voters: voters.clone(), receipts },
        };
        match links.ask(tx.home, &decide).await {
            Ok(Answer::Done(true)) if voters.is_empty() => {}
            Ok(Answer::Done(true)) => self.home.announce_commit(tx, &voters).await,
            Err(NoAnswer::Lost(cause)) => return Ok(Decided::InDoubt(cause)),
            answer => {
                self.opened = groups;
                return Err(outcomes_of(tx.home, answer.ok()).err().unwrap_or(Abort::Unavailable(tx.home)));
            }
        }
        Ok(Decided::Committed)
    }
}

fn outcomes_of(group: GroupId, answer: Option<Answer>) -> Result<Vec<Outcome>, Abort> {
    match answer {
        Some(Answer::Ran(outcomes)) => Ok(outcomes),
        Some(Answer::Conflict(name)) => Err(Abort::Conflict(group, name)),
        Some(Answer::Busy(names)) => Err(Abort::Busy(names)),
        Some(Answer::Voided) => Err(Abort::Voided),
        Some(Answer::Failed(text)) => Err(Abort::Failed(Error::with_code(text.into_vec()))),
        _ => Err(Abort::Unavailable(group)),
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.home.attempts.end(self.tx);
        self.opened.iter().for_each(|&group| self.home.links.tell(group, &Ask::Finish { tx: self.tx, commits: false }));
    }
}
