//! The requests that are to commit as one transaction, and what becomes of them when an attempt aborts.
//!
//! Requests share a transaction only while that holds none of them up. Those that meet a lock, a slow group or a gate
//! are split off, down to one if need be, and so each fares as it would have alone.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use kiloslot_data::error::Error;
use kiloslot_engine::shard::Receipt;
use kiloslot_host::process::reached;
use kiloslot_host::time::{sleep, unix_time};
use kiloslot_proto::commands::{Flags, Touches};
use kiloslot_proto::link::Refusal;
use kiloslot_proto::session::exec_aborted;
use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::{GroupId, Topology};
use tokio::sync::Notify;

use super::attempt::{Abort, Attempt, Decided, Terms};
use super::home::Home;
use super::prepare::prepare;
use super::script::{Interpreters, ScriptPlanner};
use super::work::{Form, Manner, Verdict, Work};
use crate::transactions::wire::Sharing;

/// How long a round may take. After each timeout it is doubled, since the group may only have had much to do.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
const LAST_PATIENCE: Duration = Duration::from_secs(64);
/// The same while the requests may yet be better off apart.
const SHARED_PATIENCE: Duration = Duration::from_millis(100);
/// A batch gives way to locks this often. Then it waits by the usual rules, under which none can starve.
const MOST_YIELDS: u32 = 3;
/// A request that meets a move or a failover is tried this often, over a quarter of a second, and then refused. Its
/// proxy holds it from there.
const TRIES_IN_A_FAULT: u32 = 8;
/// So many of these tries are made together, which sees a batch through the pause of a move.
const SHARED_TRIES_IN_A_FAULT: u32 = 4;

const NOT_RUN: Verdict = Verdict::Refused(Refusal::Locked);

pub struct Batch {
    works: Vec<Work>,
    terms: Terms,
    /// How often it may still give way to a lock or a slow group.
    yields_left: u32,
    faults: u32,
    /// Before the next attempt.
    rest: Duration,
    needs_room: bool,
}

/// What an attempt has led to.
#[derive(Default)]
pub struct Progress {
    pub settled: Vec<(Work, Verdict)>,
    /// Those that go on. The first is the likeliest to commit at once.
    pub next: Vec<Batch>,
    pub slow_groups: Vec<GroupId>,
}

/// Whether the request names a key of one of these groups.
pub fn touches(work: &Work, groups: &[GroupId], topology: &Topology) -> bool {
    work.body.keys().any(|key| topology.owner(slot_of(key)).is_some_and(|owner| groups.contains(&owner)))
}

impl Batch {
    /// Unless it `yields`, it waits for locks and slow groups from the start.
    pub fn new(works: Vec<Work>, yields: bool) -> Self {
        let mut commands = works.iter().flat_map(|work| work.body.commands.iter());
        let needs_all = commands.any(|(command, _)| command.touches == Touches::WholeKeyspace);
        drop(commands);
        let age = unix_time().as_nanos() as u64;
        let terms = Terms { age, contested: None, needs_all, patience: FIRST_PATIENCE, sharing: None };
        let yields_left = if yields { MOST_YIELDS } else { 0 };
        Batch { works, terms, yields_left, faults: 0, rest: Duration::ZERO, needs_room: false }
    }

    /// Makes one attempt. A sender that gives up ends it, up to the decision.
    pub async fn attempt(mut self, home: &Home, interpreters: &Interpreters) -> Progress {
        let rest = std::mem::take(&mut self.rest);
        match self.try_commit(rest, home, interpreters).await {
            Ok(verdicts) => Progress { settled: self.works.into_iter().zip(verdicts).collect(), ..Progress::default() },
            Err(abort) => self.after(abort, home, interpreters),
        }
    }

    async fn try_commit(
        &self,
        rest: Duration,
        home: &Home,
        interpreters: &Interpreters,
    ) -> Result<Vec<Verdict>, Abort> {
        let interrupt = Arc::new(Notify::new());
        self.works.iter().for_each(|work| work.requester.on_ending(&interrupt));
        if self.works.iter().any(|work| work.requester.ending().is_some()) {
            return Err(Abort::Interrupted);
        }
        let prepared = async {
            if !rest.is_zero() {
                sleep(rest).await;
            }
            let room = if self.needs_room { interpreters.take_whole_memory().await } else { None };
            let Some(mut attempt) = Attempt::begin(home, &self.works[0].requester, self.terms_now()) else {
                return Ok(None);
            };
            let mut planner =
                ScriptPlanner::new(interpreters, self.works.len() > 1 || self.works[0].body.is_run(), room.is_some());
            match prepare(&mut attempt, &mut planner, &self.works).await {
                Err(Abort::Failed(_)) if planner.has_guessed() && self.works.len() == 1 => {
                    Err(Abort::Apart(0, Manner::Remote))
                }
                prepared => prepared.map(|verdicts| Some((attempt, verdicts))),
            }
        };
        let prepared = tokio::select! {
            biased;
            () = interrupt.notified() => Err(Abort::Interrupted),
            prepared = prepared => prepared,
        };
        let Some((attempt, verdicts)) = prepared? else {
            return Ok(self.works.iter().map(|_| Verdict::Refused(Refusal::NotPrimary)).collect());
        };
        Ok(match attempt.commit(receipts(&self.works, &verdicts)).await? {
            Decided::Committed => verdicts,
            Decided::InDoubt(cause) => {
                self.works.iter().zip(verdicts).map(|(work, verdict)| in_doubt(work, verdict, &cause)).collect()
            }
        })
    }

    fn yields(&self) -> bool {
        self.works.len() > 1 && self.yields_left > 0
    }

    fn terms_now(&self) -> Terms {
        match &self.works[..] {
            _ if self.yields() => {
                Terms { sharing: Some(Sharing::Yields), patience: SHARED_PATIENCE, ..self.terms.clone() }
            }
            [work] if !work.body.is_run() => self.terms.clone(),
            _ => Terms { sharing: Some(Sharing::Waits), ..self.terms.clone() },
        }
    }

    fn after(mut self, abort: Abort, home: &Home, interpreters: &Interpreters) -> Progress {
        let (is_alone, mut progress) = (self.works.len() == 1, Progress::default());
        match abort {
            Abort::Conflict(group, name) => self.terms.contested = Some((group, name)),
            Abort::Busy(names) => {
                reached("a batch gives way to a lock");
                let names = HashSet::<&[u8]>::from_iter(names.iter().map(|name| name.as_slice()));
                progress.next.push(self.split_off(|work| work.body.keys().any(|key| names.contains(key))));
            }
            Abort::NeedsAll => (self.terms.needs_all, self.terms.contested) = (true, None),
            Abort::NeedsRoom => self.needs_room = true,
            Abort::Apart(place, manner) => {
                reached("a request leaves its batch");
                let work = &mut self.works[place];
                (work.is_apart, work.manner) = (true, work.manner.max(manner));
                for work in &mut self.works {
                    work.manner = work.manner.max(interpreters.manner_of(work.body.script_runs()));
                }
                progress.settled = self.settle(|work| work.is_slow_run().then_some(NOT_RUN));
                progress.next.extend(self.split_up(|work| !work.is_shareable()));
            }
            Abort::TimedOut(groups) if self.yields() => {
                reached("a batch gives way to a slow group");
                let topology = home.topology();
                progress.next.push(self.split_off(|work| touches(work, &groups, &topology)));
                progress.slow_groups = groups;
            }
            Abort::TimedOut(groups) => {
                self.terms.patience *= 2;
                let is_over = self.terms.patience > LAST_PATIENCE;
                progress.settled = self.settle(|work| (is_over || work.requester.has_left.get()).then_some(NOT_RUN));
                progress.slow_groups = groups;
            }
            Abort::Unavailable(group) => {
                (self.rest, self.terms.contested) = (Duration::from_millis(1 << self.faults), None);
                self.faults += 1;
                if self.faults > SHARED_TRIES_IN_A_FAULT {
                    let is_over = self.faults > TRIES_IN_A_FAULT;
                    progress.settled = self.settle(|work| (is_over || work.body.is_run()).then_some(NOT_RUN));
                    progress.next.extend(self.split_up(|_| true));
                    progress.slow_groups.push(group);
                }
            }
            Abort::Interrupted => {
                progress.settled = self.settle(|work| work.requester.ending().map(Verdict::Cancelled))
            }
            Abort::Voided => progress.settled = self.settle(|work| Some(work.requester.reply(|out| out.null_array()))),
            Abort::Failed(_) if !is_alone => progress.next.extend(self.split_up(|_| true)),
            Abort::Failed(error) | Abort::Killed(error) => {
                progress.settled = self.settle(|work| Some(failed(work, &error)))
            }
        }
        progress.next.insert(0, self);
        progress.next.retain(|batch| !batch.works.is_empty());
        progress
    }

    fn with(&self, works: Vec<Work>) -> Batch {
        Batch { works, terms: self.terms.clone(), yields_left: 0, ..*self }
    }

    /// Gives those that must wait. If none is known to be the cause, all must.
    fn split_off(&mut self, must_wait: impl Fn(&Work) -> bool) -> Batch {
        let waiting = Vec::from_iter(self.works.extract_if(.., |work| must_wait(work)));
        self.yields_left = if waiting.is_empty() { 0 } else { self.yields_left - 1 };
        self.with(waiting)
    }

    /// Gives a batch of its own to each of those.
    fn split_up(&mut self, is_apart: impl Fn(&Work) -> bool) -> Vec<Batch> {
        let apart = Vec::from_iter(self.works.extract_if(.., |work| is_apart(work)));
        apart.into_iter().map(|work| self.with(vec![work])).collect()
    }

    fn settle(&mut self, verdict: impl Fn(&Work) -> Option<Verdict>) -> Vec<(Work, Verdict)> {
        let mut settled = Vec::new();
        for work in std::mem::take(&mut self.works) {
            match verdict(&work) {
                Some(verdict) => settled.push((work, verdict)),
                None => self.works.push(work),
            }
        }
        settled
    }
}

fn receipts(works: &[Work], verdicts: &[Verdict]) -> Vec<Receipt> {
    let receipt = |(work, verdict): (&Work, &Verdict)| match (work.requester.receipt, verdict) {
        (Some(call), Verdict::Reply(reply)) => Some(Receipt::new(call, reply)),
        _ => None,
    };
    works.iter().zip(verdicts).filter_map(receipt).collect()
}

/// Each request of a run is owed its own answer, so its proxy is to send them one at a time.
fn failed(work: &Work, error: &Error) -> Verdict {
    match work.body.form {
        Form::One => work.requester.reply(|out| out.error(error.text())),
        Form::Block(_) => work.requester.reply(|out| out.error(exec_aborted(error.text()))),
        Form::Run(_) => NOT_RUN,
    }
}

/// A request that changes nothing can be sent again, and one that found nothing has taken nothing.
fn in_doubt(work: &Work, verdict: Verdict, cause: &str) -> Verdict {
    match verdict {
        Verdict::Reply(_) if work.body.commands.flags().intersects(Flags::MAY_WRITE) => work
            .requester
            .reply(|out| out.error(format!("ERR outcome unknown: the commit was not confirmed ({cause})"))),
        Verdict::Reply(_) => NOT_RUN,
        verdict => verdict,
    }
}
