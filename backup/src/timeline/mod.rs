//! Merges the groups' logs into the log of one Redis.
//!
//! The groups' clocks give the order, in periods of 10 ms. They need not agree for the result to be consistent, since a
//! unit also waits for what caused it:
//!
//! | unit | waits for | gives |
//! |---|---|---|
//! | a home's decision | each voter's vote | the whole transaction, as one block |
//! | a voter's commit | the decision | nothing |
//! | a group's gain of slots | the seal at the group that held them | nothing; from then on its writes to them count |
//!
//! Each log has these in the order in which they happened, so the waits form no cycle.

mod block;
#[cfg(test)]
mod tests;
mod unit;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use kiloslot_engine::backup::Start;
use kiloslot_engine::codec::{Blob, parse_frame};
use kiloslot_engine::shard::{MARK_PERIOD_MS, Mark, Note, Share, TxId};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{GroupId, slots_as_text};
use kiloslot_store::UnixMs;
use serde::{Deserialize, Serialize};

pub use self::block::Write;
use self::unit::{Unit, Units};
use crate::cut::Part;
use crate::link::Gap;

/// How far apart the groups' clocks may be before the merge gives up on a unit that has not come.
const MOST_SKEW_MS: UnixMs = 60_000;

pub enum Event {
    /// A command, a MULTI block, a script or a transaction, with the time of the last mark before it.
    Block(UnixMs, Vec<Write>),
    /// All that happened before this time has been given.
    Moment(UnixMs),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// Nothing is given until every log has reached its period.
    ByTime,
    /// A unit waits only for its causes.
    AsItComes,
}

/// Serialised between two events, it can go on from each group's [`Position`].
#[derive(Serialize, Deserialize)]
pub struct Timeline {
    lanes: BTreeMap<GroupId, Lane>,
    /// Groups to which slots are on their way.
    targets: BTreeSet<GroupId>,
    /// Votes with no effects that have ended, and when. Their logs do not say whether a decision will name them.
    spent: BTreeMap<(TxId, GroupId), UnixMs>,
    moment: UnixMs,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Position {
    pub log_id: String,
    pub offset: u64,
}

/// One group's log, as far as it has been merged.
#[derive(Serialize, Deserialize)]
struct Lane {
    position: Position,
    db: usize,
    time: UnixMs,
    share: Share,
    /// A slot stays with a group until the next one's gain has been merged.
    #[serde(with = "slots_as_text")]
    held: SlotSet,
    /// Slots that it holds from the first moment on, though its log has yet to say so.
    #[serde(with = "slots_as_text")]
    early: SlotSet,
    /// The effects of its open votes; `None` once they have been given.
    votes: BTreeMap<TxId, Option<Vec<(usize, Blob)>>>,
    #[serde(skip)]
    units: Units,
    #[serde(skip)]
    head: Option<Unit>,
}

impl Lane {
    fn new(Start { log_id, offset, db, unix_ms, share, ledger, .. }: Start, held: SlotSet) -> Self {
        let votes = ledger.votes().iter().map(|(&tx, vote)| (tx, Some(vote.effects.clone()))).collect();
        let (position, units) = (Position { log_id, offset }, Units::default());
        Lane { position, db, time: unix_ms, early: held - share.owned, share, held, votes, units, head: None }
    }

    /// Reads up to the next unit that is more than the time.
    fn load(&mut self) -> Result<()> {
        while self.head.is_none()
            && let Some(unit) = self.units.next(self.db)?
        {
            match unit.mark {
                Some(Mark::Time(time)) => self.time = self.time.max(time),
                None if unit.effects.is_empty() && unit.notes.is_empty() => {}
                _ => {
                    self.head = Some(unit);
                    break;
                }
            }
            self.pass(&unit);
        }
        Ok(())
    }

    fn pass(&mut self, unit: &Unit) {
        (self.position.offset, self.db) = (self.position.offset + unit.bytes, unit.db);
    }

    fn period(&self) -> UnixMs {
        self.time - self.time.rem_euclid(MARK_PERIOD_MS)
    }

    /// The slots that it has let go of, and whose next owner has not been merged that far.
    fn in_transit(&self) -> SlotSet {
        self.held - self.share.owned - self.early
    }
}

/// What goes in.
impl Timeline {
    pub fn new(parts: impl IntoIterator<Item = Part>) -> Self {
        let mut timeline =
            Timeline { lanes: BTreeMap::new(), targets: BTreeSet::new(), spent: BTreeMap::new(), moment: 0 };
        for Part { start, slots, committed } in parts {
            let mut lane = Lane::new(start, slots);
            lane.votes.extend(committed.into_iter().map(|tx| (tx, None)));
            timeline.moment = timeline.moment.max(lane.time);
            timeline.lanes.insert(lane.share.group, lane);
        }
        timeline.review_targets();
        timeline
    }

    /// Adds a group from a place in its log at which it owned no slot.
    pub fn join(&mut self, start: Start) {
        self.lanes.insert(start.share.group, Lane::new(start, SlotSet::EMPTY));
    }

    /// For a group that is not needed.
    pub fn forget(&mut self, group: GroupId) {
        self.lanes.remove(&group);
    }

    pub fn extend(&mut self, group: GroupId, log: &[u8]) {
        self.lanes.get_mut(&group).into_iter().for_each(|lane| lane.units.extend(log));
    }

    /// The group's log goes on under a new id, as it does after a failover.
    pub fn rename(&mut self, group: GroupId, log_id: String) {
        if let Some(lane) = self.lanes.get_mut(&group) {
            lane.position.log_id = log_id;
        }
    }

    pub fn positions(&self) -> impl Iterator<Item = (GroupId, &Position)> {
        self.lanes.iter().map(|(&group, lane)| (group, &lane.position))
    }

    /// The groups without whose logs time cannot advance. Some may have yet to [`join`](Self::join).
    pub fn needed(&self) -> impl Iterator<Item = GroupId> {
        let holders = self.lanes.iter().filter(|(_, lane)| !lane.held.is_empty()).map(|(&group, _)| group);
        holders.chain(self.targets.iter().copied())
    }

    /// Whether all its whole units had been merged when [`Timeline::advance`] last gave `None`.
    pub fn is_dry(&self, group: GroupId) -> bool {
        self.lanes.get(&group).is_none_or(|lane| lane.head.is_none())
    }

    pub fn moment(&self) -> UnixMs {
        self.moment
    }
}

/// What comes out.
impl Timeline {
    /// Gives `None` if it needs more of some log. It cannot go on after an error.
    pub fn advance(&mut self, order: Order) -> Result<Option<Event>> {
        loop {
            self.lanes.values_mut().try_for_each(Lane::load)?;
            let horizon = self.needed().map(|group| self.lanes.get(&group).map_or(0, Lane::period)).min().unwrap_or(0);
            if horizon > self.moment {
                if self.lanes.values().all(|lane| lane.in_transit().is_empty()) {
                    self.moment = horizon;
                    self.spent.retain(|_, time| horizon - *time < MOST_SKEW_MS);
                    return Ok(Some(Event::Moment(horizon)));
                }
                ensure!(
                    horizon - self.moment < MOST_SKEW_MS,
                    Gap("slots have gone to a group whose log lacks that".into())
                );
            }
            let limit = if order == Order::ByTime { horizon } else { UnixMs::MAX };
            let Some(group) = self.choose(limit)? else { return Ok(None) };
            if let Some(event) = self.take(group)? {
                return Ok(Some(event));
            }
        }
    }

    /// The group whose head comes next: the earliest, or what that waits for.
    fn choose(&self, last_period: UnixMs) -> Result<Option<GroupId>> {
        let mut best: Option<(UnixMs, GroupId)> = None;
        for (&first, lane) in self.lanes.iter().filter(|(_, lane)| lane.head.is_some() && lane.period() <= last_period)
        {
            if best.is_some_and(|(time, _)| time <= lane.time) {
                continue;
            }
            let (mut group, mut steps) = (first, 0);
            while let Some(cause) = self.awaited_by(group)? {
                (group, steps) = (cause, steps + 1);
                ensure!(steps <= self.lanes.len(), Gap("the groups' logs contradict each other".into()));
            }
            match self.lanes.get(&group) {
                Some(Lane { head: Some(_), .. }) => best = Some((lane.time, group)),
                Some(cause) if cause.time - lane.time < MOST_SKEW_MS => {}
                None if self.targets.contains(&group) => {}
                _ => bail!(Gap(format!("the log of group {first} depends on what that of group {group} lacks"))),
            }
        }
        Ok(best.map(|(_, group)| group))
    }

    fn awaited_by(&self, group: GroupId) -> Result<Option<GroupId>> {
        let Some(lane @ Lane { head: Some(unit), .. }) = self.lanes.get(&group) else { return Ok(None) };
        if let Some(Mark::Share(share)) = &unit.mark {
            let gained = share.owned - lane.share.owned - lane.early;
            let received = match lane.share.received {
                _ if gained.is_empty() => return Ok(None),
                Some(received) if gained.is_subset(&received.slots) => received,
                _ => bail!(Gap(format!("group {group} was given the slots {gained} without their keys"))),
            };
            let has_let_go = |source: &Lane| {
                let is_sealed = source.share.sealed.is_some_and(|sealed| sealed.attempt == received.attempt);
                gained.is_subset(&source.held) && (is_sealed || gained.is_subset(&source.in_transit()))
            };
            return Ok((!self.lanes.get(&received.peer).is_some_and(has_let_go)).then_some(received.peer));
        }
        Ok(unit.notes.iter().find_map(|note| match note {
            Note::Decided(tx, voters) => voters.iter().copied().find(|&voter| {
                let has_voted = self.lanes.get(&voter).is_some_and(|voter| voter.votes.contains_key(tx));
                !has_voted && !self.spent.contains_key(&(*tx, voter))
            }),
            Note::Finished(tx) if !unit.effects.is_empty() => {
                matches!(lane.votes.get(tx), Some(Some(_))).then_some(tx.home)
            }
            _ => None,
        }))
    }

    fn take(&mut self, group: GroupId) -> Result<Option<Event>> {
        // Every group logs a change of the libraries, and one of them is heard.
        let speaks_for_all = self.needed().next() == Some(group);
        let lane = self.lanes.get_mut(&group).context("a lane is missing")?;
        let unit = lane.head.take().context("a lane is dry")?;
        lane.pass(&unit);
        let (time, slots, mut effects) = (lane.time, lane.held & lane.share.owned, unit.effects);
        let mut decided = Vec::new();
        for note in unit.notes {
            match note {
                Note::Voted(tx, vote) => drop(lane.votes.insert(tx, Some(vote.effects))),
                Note::Finished(tx) => {
                    effects.clear();
                    if lane.votes.remove(&tx).flatten().is_some_and(|effects| effects.is_empty()) {
                        self.spent.insert((tx, group), time);
                    }
                }
                Note::Decided(tx, voters) => decided.extend(voters.into_iter().map(|voter| (tx, voter))),
                Note::Forgotten(_) => {}
            }
        }
        match unit.mark {
            Some(Mark::Share(share)) => self.change_share(*share),
            Some(Mark::NoShare) => bail!(Gap(format!("the files of group {group} were used outside the cluster"))),
            Some(Mark::Time(_)) | None => {}
        }

        let mut writes = block::visible(effects, slots, speaks_for_all)?;
        if !decided.is_empty() {
            let votes = decided.into_iter().map(|(tx, voter)| self.take_vote(tx, voter));
            writes = block::join([Ok(writes)].into_iter().chain(votes).collect::<Result<_>>()?);
        }
        Ok((!writes.is_empty()).then_some(Event::Block(time, writes)))
    }

    fn take_vote(&mut self, tx: TxId, voter: GroupId) -> Result<Vec<Write>> {
        self.spent.remove(&(tx, voter));
        let Some(lane) = self.lanes.get_mut(&voter) else { return Ok(Vec::new()) };
        let effects = lane.votes.get_mut(&tx).and_then(Option::take).unwrap_or_default();
        let effects = effects.iter().map(|(db, frame)| Some((*db, parse_frame(frame)?))).collect::<Option<_>>();
        block::visible(effects.context("a vote is malformed")?, lane.held & lane.share.owned, false)
    }

    fn change_share(&mut self, share: Share) {
        let before = self.lanes.get(&share.group).map_or(SlotSet::EMPTY, |lane| lane.share.owned);
        let gained = share.owned - before;
        for (&group, lane) in &mut self.lanes {
            lane.held = lane.held - gained;
            if group == share.group {
                (lane.held, lane.early, lane.share) = (lane.held | gained, lane.early - gained, share.clone());
            }
        }
        self.review_targets();
    }

    fn review_targets(&mut self) {
        if self.lanes.values().all(|lane| lane.in_transit().is_empty()) {
            self.targets.clear();
        }
        self.targets.extend(self.lanes.values().filter_map(|lane| Some(lane.share.sealed?.peer)));
    }
}
