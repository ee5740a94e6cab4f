//! A group's part of a transaction: its locks, its private copies, and what it would make known.

use kiloslot_proto::commands::{self, Command, Flags};
use kiloslot_proto::link::Refusal;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_store::{Held, Key, UnixMs};

use super::ledger::{Note, Vote};
use super::locking::{Parked, Setback};
use super::wire::{Answer, Blob, Dumped, Outcome, Part, Run, Setting, Step, TxId};
use crate::db::{Copies, Db, Events, Holder, Journal, Reach};
use crate::engine::prelude::*;
use crate::engine::{Stop, parse_frame, write_scoped};
use crate::net::ConnectionId;
use crate::rdb;

pub(super) struct Branch {
    pub tx: TxId,
    pub age: u64,
    /// The driver's link. `None` for a vote that an earlier primary gave: its effects are in the ledger alone.
    pub link: Option<ConnectionId>,
    /// Since it began, or its home was last asked about it.
    pub quiet_ticks: u32,
    /// Time stands still for it, so that none of its keys expires half-way.
    now: UnixMs,
    pub names: Vec<Blob>,
    pub databases: Vec<usize>,
    pub copies: Copies,
    pub journal: Journal,
}

type Parsed = Option<(&'static Command, OwnedRequest)>;

fn parse(step: &Step) -> Result<Parsed> {
    let Step::Command { frame, .. } = step else { return Ok(None) };
    let request = parse_frame(frame).ok_or(Error::SYNTAX)?;
    Ok(Some((commands::resolve_public(&request.request()).map_err(Error::with_code)?, request)))
}

fn failed(error: Error) -> Setback {
    Setback::Answer(Answer::Failed(error.text().to_vec().into()))
}

impl Engine {
    pub(super) fn open_branch(&mut self, tx: TxId, age: u64, link: Option<ConnectionId>) -> Holder {
        let transactions = &mut self.transactions;
        transactions.last_holder += 1;
        let (names, databases, copies, journal) = Default::default();
        let branch = Branch { tx, age, link, quiet_ticks: 0, now: 0, names, databases, copies, journal };
        transactions.holders.insert(tx, transactions.last_holder);
        transactions.branches.insert(transactions.last_holder, branch);
        transactions.last_holder
    }

    /// Gives no answer if the run waits for a lock.
    pub(super) fn take_run(&mut self, session: &mut Session, run: Run) -> Result<Option<Answer>, Stop> {
        if run.opens {
            self.open_branch(run.tx, run.age, Some(session.connection));
        }
        run.client.lend_to(session);
        match self.try_run(session, &run) {
            Ok(answer) | Err(Setback::Answer(answer)) => Ok(Some(answer)),
            Err(Setback::Refused(refusal)) => Err(refusal.into()),
            Err(Setback::WaitsFor(holder)) => {
                let ticket = self.defer(session, |engine, ticket, _| {
                    engine.transactions.parked.values_mut().for_each(|runs| runs.retain(|run| run.ticket != ticket));
                    engine.refuse(ticket, Refusal::Locked);
                });
                let parked = Parked { ticket, session: session.fork(session.kind), run };
                self.transactions.parked.entry(holder).or_default().push(parked);
                Ok(None)
            }
        }
    }

    pub(super) fn try_run(&mut self, session: &mut Session, run: &Run) -> Result<Answer, Setback> {
        let &holder = self.transactions.holders.get(&run.tx).ok_or(Setback::Answer(Answer::Lost))?;
        let parsed = run.steps.iter().map(parse).collect::<Result<Vec<_>>>().map_err(failed)?;
        self.check_writes(session, run, &parsed)?;
        for (step, parsed) in run.steps.iter().zip(&parsed) {
            self.lock_for(holder, run, step, parsed)?;
        }
        let Some(mut branch) = self.transactions.branches.remove(&holder) else { return Ok(Answer::Lost) };
        let outcomes = self.in_private(holder, &mut branch, |engine, databases| {
            let mut total = 0;
            let outcomes = run.steps.iter().zip(parsed).map(|(step, parsed)| {
                let mut outcome = engine.run_step(session, step, parsed, databases)?;
                if let Some(error) = engine.db.stand_in_for_reply(outcome.reply.len(), total + outcome.reply.len()) {
                    outcome.reply = Blob::new();
                    Reply::new(&mut outcome.reply, session.protocol).error(error.text());
                }
                total += outcome.reply.len();
                Ok(outcome)
            });
            outcomes.collect::<Result<Vec<_>>>()
        });
        let vote = run.votes.then(|| self.vote_of(holder, &branch));
        self.transactions.branches.insert(holder, branch);
        // What has run cannot be taken back by itself, so the attempt must end.
        let outcomes = outcomes.map_err(|error| {
            tracing::warn!("a step of a transaction failed: {error}");
            Setback::Answer(Answer::Lost)
        })?;
        if let Some(vote) = vote {
            self.note(Note::Voted(run.tx, vote));
            self.commit();
        }
        Ok(Answer::Ran(outcomes))
    }

    fn check_writes(&mut self, session: &Session, run: &Run, parsed: &[Parsed]) -> Result<(), Setback> {
        let flags_of = |(step, parsed): (&Step, &Parsed)| match (step, parsed) {
            (Step::Command { part: Part::Whole | Part::Piece, .. }, Some((command, _))) => command.flags,
            (Step::Put { value: Some(_), .. }, _) => Flags::WRITE | Flags::DENY_OOM,
            (Step::Put { .. }, _) => Flags::WRITE,
            _ => Flags::empty(),
        };
        let heeded = if run.heeds_memory { Flags::WRITE | Flags::DENY_OOM } else { Flags::WRITE };
        let mut flags = run.steps.iter().zip(parsed).map(flags_of).collect::<Flags>() & heeded;
        // A vote is a write, and the gates may have closed since the steps before it.
        if run.votes && (self.has_changes(run.tx) || self.log.is_stalled()) {
            flags |= Flags::WRITE;
        }
        self.check_gates(session, flags | Flags::READONLY).map_err(|stop| match stop {
            Stop::Error(error) => failed(error),
            Stop::Refused(refusal) => Setback::Refused(refusal),
            Stop::Beyond => Setback::Refused(Refusal::Moved),
        })
    }

    fn lock_for(&mut self, holder: Holder, run: &Run, step: &Step, parsed: &Parsed) -> Result<(), Setback> {
        match (step, parsed) {
            (Step::Lock(name) | Step::Fetch { name, .. } | Step::Put { name, .. }, _) => {
                self.lock_keys(holder, run, [name.as_slice()].into_iter())
            }
            (Step::LockAll(slots), _) => self.lock_all(holder, run, slots),
            (Step::Check(token), _) => {
                let watch = self.watch_of(token).unwrap_or(0);
                let names = Vec::from_iter(self.watches.names(watch).into_iter().flatten().map(<[u8]>::to_vec));
                self.lock_keys(holder, run, names.iter().map(Vec::as_slice))?;
                self.watches.holds(watch, self.clock.unix_ms()).then_some(()).ok_or(Setback::Answer(Answer::Voided))
            }
            (Step::Command { part: Part::Whole | Part::Piece, .. }, Some((command, request))) => {
                let request = request.request();
                self.lock_keys(holder, run, command.keys(&request).map(|key| request.arg(key.position)))
            }
            (Step::Command { .. }, _) => Ok(()),
        }
    }

    /// Runs `work` with the branch's copies in the keyspace, and its journal in place of the engine's.
    fn in_private<T>(
        &mut self,
        holder: Holder,
        branch: &mut Branch,
        work: impl FnOnce(&mut Engine, &mut Vec<usize>) -> T,
    ) -> T {
        if branch.now == 0 {
            branch.now = self.clock.unix_ms();
        }
        self.db.set_now(branch.now);
        branch.copies.swap(&mut self.db.keyspace);
        self.db.begin_trial(Reach::HeldBy(holder), std::mem::take(&mut branch.copies));
        std::mem::swap(&mut self.db.journal, &mut branch.journal);
        let result = work(self, &mut branch.databases);
        std::mem::swap(&mut self.db.journal, &mut branch.journal);
        branch.copies = self.db.end_trial().0;
        branch.copies.swap(&mut self.db.keyspace);
        self.db.set_now(self.clock.unix_ms());
        self.refresh_listeners();
        result
    }

    fn run_step(
        &mut self,
        session: &mut Session,
        step: &Step,
        parsed: Parsed,
        databases: &mut Vec<usize>,
    ) -> Result<Outcome> {
        let (Step::Command { setting: Setting { db, .. }, .. } | Step::Fetch { db, .. } | Step::Put { db, .. }) = *step
        else {
            return Ok(Outcome::default());
        };
        self.db.select(self.db.database_number(db as i64)?);
        if !databases.contains(&db) {
            databases.push(db);
        }
        // Somebody may begin to listen before the commit.
        (self.db.listeners.keys, self.db.listeners.effects) = (true, true);
        let mut outcome = Outcome::default();
        match (step, parsed) {
            (&Step::Command { setting, part, .. }, Some((command, request))) => {
                (session.db, session.in_script, session.nested) = (db, setting.in_script, true);
                session.protocol = setting.protocol();
                let (request, out) = (request.request(), &mut Reply::new(&mut outcome.reply, session.protocol));
                let started = self.clock.read();
                self.db.caller.is_script = setting.in_script;
                if part != Part::Shown {
                    outcome.wait = self.run_again(session, command, request, None, out).map(Into::into);
                }
                match part {
                    Part::Piece => {}
                    // A script was counted when it first ran, and was dropped.
                    Part::Shown if command.is(Flags::SKIP_MONITOR) => self.show_monitors(session, request),
                    Part::Whole | Part::Shown => self.account(session, command, request, started),
                }
                (self.db.caller.is_script, session.nested) = (false, false);
            }
            (Step::Fetch { name, with_value, .. }, _) => {
                outcome.value = fetch(&mut self.db, Key::new(name), *with_value)
            }
            (Step::Put { name, value, events, .. }, _) => put(&mut self.db, Key::new(name), value.as_ref(), events)?,
            _ => {}
        }
        if self.db.trial_has_missed() {
            Err(Error::fixed("ERR it used a key that it had not locked"))
        } else {
            Ok(outcome)
        }
    }

    fn vote_of(&self, holder: Holder, branch: &Branch) -> Vote {
        let effects = branch.journal.scoped_effects().map(|(db, frame, scope)| {
            let mut effect = Vec::new();
            match scope {
                Some(scope) => write_scoped(&mut effect, scope, frame),
                None => effect.extend_from_slice(frame),
            }
            (db, effect.into())
        });
        let locks_all = self.db.locks.whole_holder() == Some(holder);
        Vote { age: branch.age, names: branch.names.clone(), locks_all, effects: effects.collect() }
    }
}

/// Without its value, a key that exists is given as the empty string.
fn fetch(db: &mut Db, key: Key, with_value: bool) -> Option<Dumped> {
    db.expire_due_fields(key, usize::MAX);
    let dumped = match with_value {
        true => db.get(key).map(|entry| Dumped::of(entry.held(), entry.deadline())),
        false => db.peek(key).map(|entry| Dumped::of(Held::String(b""), entry.deadline())),
    };
    db.finish_step();
    dumped
}

fn put(db: &mut Db, key: Key, value: Option<&Dumped>, events: &[(u32, String)]) -> Result<()> {
    if let Some(value) = value {
        db.insert(key, value.restore(key.name, &db.config)?);
        let deadline = value.deadline.unwrap_or(0).to_string();
        db.emit(&[b"RESTORE", key.name, deadline.as_bytes(), &value.payload, b"REPLACE", b"ABSTTL"]);
    } else {
        db.remove(key);
        db.emit(&[b"DEL", key.name]);
    }
    db.changed(key, Events::empty(), "");
    events.iter().for_each(|(class, event)| db.notify(key, Events::from_bits_truncate(*class), event));
    db.finish_step();
    Ok(())
}

impl Dumped {
    pub fn of(held: Held, deadline: Option<UnixMs>) -> Self {
        Dumped { payload: rdb::dump(held, false).into(), deadline }
    }

    pub fn restore(&self, name: &[u8], config: &crate::config::Config) -> Result<kiloslot_store::Entry> {
        rdb::restore(&self.payload, name, self.deadline, rdb::ReadOptions::new(config.packing())).map_err(Error::new)
    }
}
