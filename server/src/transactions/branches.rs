//! This group's parts of transactions: their locks, their private copies, and the rounds that wait for a lock.
//!
//! A transaction waits only for a younger one, so no cycle can form, and the oldest never gives way. Two cases differ.
//! One that holds nothing may wait for anybody. One that locks all waits for every holder of a key, and in turn no
//! holder of a key waits for it: the driver sees to it that such a transaction holds no single keys.

use std::collections::{BTreeMap, HashMap, VecDeque};

use kiloslot_data::db::Holder;
use kiloslot_data::error::{Error, Result};
use kiloslot_engine::codec::parse_frame;
use kiloslot_engine::engine::{Applier, Engine};
use kiloslot_engine::ids::{ConnectionId, Ticket};
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::{Note, Receipt, Shard, Source, Stop, Vote};
use kiloslot_proto::commands::Flags;
use kiloslot_proto::link::Refusal;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::SlotSet;
use kiloslot_store::{Key, hash_of};

use super::big_values::{self, BigValues, Decoded};
use super::driver::Event;
use super::turn::{Parsed, Turn, Workspace, names_of, parse};
use super::wire::{Answer, Blob, Part, Round, Sharing, Step, TxId};
use crate::mailbox::Sender;

/// A branch that has heard nothing for half a second asks its home.
const PATIENCE_TICKS: u32 = 5;

#[derive(Default)]
pub struct Branches {
    all: BTreeMap<Holder, Branch>,
    holders: HashMap<TxId, Holder>,
    last_holder: Holder,
    /// The rounds that are to be tried, and those that wait for each holder to let go.
    ready: VecDeque<Queued>,
    waiting: HashMap<Holder, Vec<Queued>>,
    /// How many rounds gave way to an older transaction.
    conflicts: u64,
    /// The rounds whose big values are being decoded.
    decoding: BTreeMap<Ticket, (Session, Option<Sharing>)>,
}

struct Branch {
    tx: TxId,
    age: u64,
    /// The driver's link. `None` for a vote that an earlier primary gave: its effects are in the ledger alone.
    link: Option<ConnectionId>,
    /// Since it began, or its home was last asked about it.
    quiet_ticks: u32,
    names: Vec<Blob>,
    workspace: Workspace,
}

struct Queued {
    ticket: Ticket,
    session: Session,
    round: Round,
    sharing: Option<Sharing>,
    values: BigValues,
}

/// Why a round does not run now.
enum Held {
    By(Holder),
    Answer(Answer),
    Refused(Refusal),
}

fn failed(error: Error) -> Held {
    Held::Answer(Answer::Failed(error.text().to_vec().into()))
}

fn answer(shard: &mut Shard, ticket: Ticket, round: &Round, answer: &Answer) {
    // Until a group votes, nothing that it has said is relied on.
    shard.outbox_mut().answer_raw(ticket, answer.to_reply(), round.votes);
}

/// Rounds.
impl Branches {
    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn conflicts(&self) -> u64 {
        self.conflicts
    }

    fn open(&mut self, tx: TxId, age: u64, link: Option<ConnectionId>, names: Vec<Blob>) -> Holder {
        self.last_holder += 1;
        self.holders.insert(tx, self.last_holder);
        self.all
            .insert(self.last_holder, Branch { tx, age, link, quiet_ticks: 0, names, workspace: Workspace::default() });
        self.last_holder
    }

    /// Queues a round for [`Branches::next_turn`].
    pub fn take_round(
        &mut self,
        shard: &mut Shard,
        session: &mut Session,
        round: Round,
        sharing: Option<Sharing>,
        events: &Sender<Event>,
    ) -> Result<(), Stop> {
        if round.opens {
            self.open(round.tx, round.age, Some(session.connection), Vec::new());
        }
        round.client.lend_to(session);
        let ticket = shard.outbox_mut().defer(session);
        let session = session.fork(session.kind);
        if round.steps.iter().any(|step| step.big_value().is_some()) {
            self.decoding.insert(ticket, (session, sharing));
            big_values::decode(ticket, round, shard.config().clone(), events);
        } else {
            self.ready.push_back(Queued { ticket, session, round, sharing, values: BigValues::new() });
        }
        Ok(())
    }

    pub fn take_decoded(&mut self, Decoded { ticket, round, values }: Decoded) {
        if let Some((session, sharing)) = self.decoding.remove(&ticket) {
            self.ready.push_back(Queued { ticket, session, round, sharing, values });
        }
    }

    /// The sender of a request has given up. Any ticket that is no waiting round's is passed over.
    pub fn cancel(&mut self, shard: &mut Shard, ticket: Ticket) {
        if self.waiting.values_mut().any(|rounds| rounds.extract_if(.., |it| it.ticket == ticket).count() > 0) {
            shard.outbox_mut().refuse(ticket, Refusal::Locked);
        }
    }

    /// The next round that has got its locks. The caller runs it, and then calls [`Branches::end_turn`].
    #[inline]
    pub fn next_turn(&mut self, shard: &mut Shard) -> Option<Turn> {
        while let Some(queued) = self.ready.pop_front() {
            match self.admit(shard, &queued) {
                Ok((holder, parsed)) => {
                    let (Queued { ticket, session, round, sharing, values }, branch) =
                        (queued, self.all.get_mut(&holder)?);
                    let mut workspace = std::mem::take(&mut branch.workspace);
                    workspace.big_values = values;
                    return Some(Turn::new(ticket, session, round, sharing.is_some(), parsed, holder, workspace));
                }
                Err(Held::By(other)) => self.waiting.entry(other).or_default().push(queued),
                Err(Held::Answer(it)) => answer(shard, queued.ticket, &queued.round, &it),
                Err(Held::Refused(refusal)) => shard.outbox_mut().refuse(queued.ticket, refusal),
            }
        }
        None
    }

    /// Votes if the round asks for that, and answers it.
    pub fn end_turn(
        &mut self,
        shard: &mut Shard,
        Turn { ticket, round, holder, workspace, outcomes, .. }: Turn,
        events: &Sender<Event>,
    ) {
        let Some(branch) = self.all.get_mut(&holder) else { return };
        branch.workspace = workspace;
        if round.votes && outcomes.is_some() {
            let (locks_all, effects) =
                (shard.locks().whole_holder() == Some(holder), branch.workspace.private.effects());
            shard
                .note(Note::Voted(round.tx, Vote { age: branch.age, names: branch.names.clone(), locks_all, effects }));
            shard.commit();
        }
        match (outcomes, std::mem::take(&mut branch.workspace.big_values)) {
            (Some(outcomes), fetched) if !fetched.is_empty() => big_values::encode(ticket, outcomes, fetched, events),
            (outcomes, _) => answer(shard, ticket, &round, &outcomes.map_or(Answer::Lost, Answer::Ran)),
        }
    }

    fn admit(
        &mut self,
        shard: &mut Shard,
        Queued { session, round, sharing, .. }: &Queued,
    ) -> Result<(Holder, Vec<Parsed>), Held> {
        let &holder = self.holders.get(&round.tx).ok_or(Held::Answer(Answer::Lost))?;
        let parsed = round.steps.iter().map(parse).collect::<Result<Vec<_>>>().map_err(failed)?;
        self.check_gates(shard, session, round, &parsed)?;
        if *sharing == Some(Sharing::Yields) && shard.locks().is_held_by_others(holder, self.all[&holder].names.len()) {
            let names = round.steps.iter().zip(&parsed).flat_map(|(step, parsed)| names_of(step, parsed));
            let busy = names.filter(|name| shard.locks().holder(hash_of(name)).is_some_and(|other| other != holder));
            let busy = Vec::from_iter(busy.map(|name| Blob::from(name.to_vec())));
            if !busy.is_empty() {
                self.conflicts += 1;
                return Err(Held::Answer(Answer::Busy(busy)));
            }
        }
        round
            .steps
            .iter()
            .zip(&parsed)
            .try_for_each(|(step, parsed)| self.lock_for(shard, holder, round, step, parsed))?;
        Ok((holder, parsed))
    }

    fn check_gates(&self, shard: &mut Shard, session: &Session, round: &Round, parsed: &[Parsed]) -> Result<(), Held> {
        let flags_of = |(step, parsed): (&Step, &Parsed)| match (step, parsed) {
            (Step::Command { part: Part::Whole | Part::Piece, .. }, Some((command, _))) => command.flags,
            (Step::Put { value: Some(_), .. }, _) => Flags::WRITE | Flags::DENY_OOM,
            (Step::Put { .. }, _) => Flags::WRITE,
            _ => Flags::empty(),
        };
        let heeded = if round.heeds_memory { Flags::WRITE | Flags::DENY_OOM } else { Flags::WRITE };
        let mut flags = round.steps.iter().zip(parsed).map(flags_of).collect::<Flags>() & heeded;
        // A vote is a write, and the gates may have closed since the steps before it.
        if round.votes && (self.has_changes(round.tx) || shard.log().is_stalled()) {
            flags |= Flags::WRITE;
        }
        shard.check_gates(session, flags | Flags::READONLY).map(drop).map_err(|stop| match stop {
            Stop::Error(error) => failed(error),
            Stop::Refused(refusal) => Held::Refused(refusal),
            Stop::Beyond => Held::Refused(Refusal::Moved),
        })
    }

    fn lock_for(
        &mut self,
        shard: &mut Shard,
        holder: Holder,
        round: &Round,
        step: &Step,
        parsed: &Parsed,
    ) -> Result<(), Held> {
        match step {
            Step::LockAll(slots) => self.lock_all(shard, holder, round, slots),
            Step::Check(token) => {
                let watch = shard.watches().watch_of(token).unwrap_or(0);
                let names = Vec::from_iter(shard.watches().names(watch).into_iter().flatten().map(<[u8]>::to_vec));
                self.lock_keys(shard, holder, round, names.iter().map(Vec::as_slice))?;
                shard.watches().holds(watch, shard.clock().unix_ms()).then_some(()).ok_or(Held::Answer(Answer::Voided))
            }
            _ => self.lock_keys(shard, holder, round, names_of(step, parsed)),
        }
    }

    fn is_older(&self, round: &Round, other: Holder) -> bool {
        self.all.get(&other).is_some_and(|other| (round.age, round.tx) < (other.age, other.tx))
    }

    fn give_way(&mut self, name: Option<&[u8]>) -> Held {
        self.conflicts += 1;
        Held::Answer(Answer::Conflict(name.map(|name| name.to_vec().into())))
    }

    /// Keeps the locks that it gets, so that a steady stream of others cannot starve it.
    fn lock_keys<'a>(
        &mut self,
        shard: &mut Shard,
        holder: Holder,
        round: &Round,
        names: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), Held> {
        let mut awaited = None;
        for key in names.map(Key::new) {
            match shard.locks().holder(key.hash) {
                Some(other) if other == holder => {
                    if !shard.ownership().owned().contains(key.slot) {
                        return Err(Held::Refused(Refusal::Moved));
                    }
                }
                Some(other) if round.is_empty_handed => awaited = Some(other),
                Some(other) if self.is_older(round, other) && shard.locks().whole_holder() != Some(other) => {
                    awaited = Some(other)
                }
                Some(_) => return Err(self.give_way(Some(key.name))),
                None => {
                    check_lockable(shard, key.slot)?;
                    shard.lock(key, holder);
                    if let Some(branch) = self.all.get_mut(&holder) {
                        branch.names.push(key.name.to_vec().into());
                    }
                }
            }
        }
        awaited.map_or(Ok(()), |other| Err(Held::By(other)))
    }

    /// Shuts new lockers out at once, and then waits for those that are in.
    fn lock_all(&mut self, shard: &mut Shard, holder: Holder, round: &Round, slots: &[u8]) -> Result<(), Held> {
        match shard.locks().whole_holder() {
            Some(other) if other == holder => {}
            Some(other) if round.is_empty_handed || self.is_older(round, other) => return Err(Held::By(other)),
            Some(_) => return Err(self.give_way(None)),
            None if SlotSet::from_bytes(slots) != Some(shard.ownership().owned()) => {
                return Err(Held::Refused(Refusal::Moved));
            }
            None => {
                shard.ownership().owned().iter().try_for_each(|slot| check_lockable(shard, slot))?;
                shard.lock_all(holder);
            }
        }
        shard.locks().holders().find(|&other| other != holder).map_or(Ok(()), |other| Err(Held::By(other)))
    }
}

fn check_lockable(shard: &Shard, slot: u16) -> Result<(), Held> {
    shard.ownership().lock_refusal(slot).map_or(Ok(()), |refusal| Err(Held::Refused(refusal)))
}

/// How branches end.
impl Branches {
    fn get(&self, tx: TxId) -> Option<&Branch> {
        self.all.get(self.holders.get(&tx)?)
    }

    pub fn contains(&self, tx: TxId) -> bool {
        self.holders.contains_key(&tx)
    }

    pub fn has_changes(&self, tx: TxId) -> bool {
        self.get(tx).is_some_and(|branch| branch.workspace.private.has_changes())
    }

    /// Commits or aborts a branch as its home says. Returns whether it was there.
    pub fn finish(&mut self, engine: &mut Engine, tx: TxId, commits: bool) -> bool {
        let has_voted = engine.shard.ledger().votes().contains_key(&tx);
        self.end(engine, tx, commits, has_voted.then_some(Note::Finished(tx)), Vec::new())
    }

    /// Logs the branch's effects, the note and the receipts as one block. Returns whether the branch was there.
    pub fn end(
        &mut self,
        engine: &mut Engine,
        tx: TxId,
        commits: bool,
        note: Option<Note>,
        receipts: Vec<Receipt>,
    ) -> bool {
        let Some((holder, branch)) = self.holders.remove(&tx).and_then(|holder| self.all.remove_entry(&holder)) else {
            return false;
        };
        let (shard, Workspace { mut private, databases, .. }) = (&mut engine.shard, branch.workspace);
        let restored = shard
            .ledger()
            .votes()
            .get(&tx)
            .filter(|_| commits && branch.link.is_none())
            .map(|vote| vote.effects.clone());
        if commits {
            if private.has_changes() || private.has_effects() || restored.is_some() {
                shard.stamp(holder, &branch.names);
            }
            shard.make_real(&mut private);
        }
        note.into_iter().for_each(|note| shard.note(note));
        receipts.into_iter().for_each(|receipt| shard.issue(receipt));
        shard.unlock(holder, &branch.names, &databases);
        match restored {
            Some(effects) => apply_restored(engine, effects),
            None => shard.commit(),
        }
        engine.shard.discard(private);
        self.resume_waiting(holder);
        true
    }

    /// Gives those that waited for a holder their turn, the oldest first.
    fn resume_waiting(&mut self, holder: Holder) {
        let mut waiting = self.waiting.remove(&holder).unwrap_or_default();
        waiting.sort_unstable_by_key(|queued| (queued.round.age, queued.round.tx));
        self.ready.extend(waiting);
    }

    /// After a change of role or of all the data: drops every branch, and on a primary restores those that voted. Gives
    /// these.
    pub fn reset(&mut self, shard: &mut Shard) -> Vec<TxId> {
        self.holders.clear();
        for (holder, branch) in std::mem::take(&mut self.all) {
            shard.unlock(holder, &branch.names, &[]);
            shard.data().freer().other(branch.workspace.private);
            self.resume_waiting(holder);
        }
        let votes = shard.ledger().votes().iter().filter(|_| shard.gates().leads());
        let votes = Vec::from_iter(votes.map(|(&tx, vote)| (tx, vote.age, vote.names.clone(), vote.locks_all)));
        let restore = |(tx, age, names, locks_all): (TxId, u64, Vec<Blob>, bool)| {
            let holder = self.open(tx, age, None, names.clone());
            names.iter().for_each(|name| shard.lock(Key::new(name), holder));
            if locks_all {
                shard.lock_all(holder);
            }
            tx
        };
        votes.into_iter().map(restore).collect()
    }

    /// Those whose driver is on this link.
    pub fn of_link(&self, link: ConnectionId) -> Vec<TxId> {
        self.all.values().filter(|branch| branch.link == Some(link)).map(|branch| branch.tx).collect()
    }

    /// Gives those that have heard nothing for a while.
    pub fn tick(&mut self) -> Vec<TxId> {
        self.all.values_mut().for_each(|branch| branch.quiet_ticks = (branch.quiet_ticks + 1) % PATIENCE_TICKS);
        self.all.values().filter(|branch| branch.quiet_ticks == 0).map(|branch| branch.tx).collect()
    }
}

fn apply_restored(engine: &mut Engine, effects: Vec<(usize, Blob)>) {
    let select = |db: usize| Some(OwnedRequest::from_args(["SELECT", &db.to_string()]));
    let effects = effects.iter().flat_map(|(db, frame)| [select(*db), parse_frame(frame)]).flatten();
    let mut applier = Applier::new(Source::Vote, SlotSet::ALL, 0);
    for request in
        [OwnedRequest::from_args(["MULTI"])].into_iter().chain(effects).chain([OwnedRequest::from_args(["EXEC"])])
    {
        if let Err(error) = applier.apply(engine, request.request()) {
            // The log has not been handed out yet, so the vote stands for a server that can apply it.
            panic!("an effect of a transaction that has committed fails here, so the server stops: {error}");
        }
    }
}
