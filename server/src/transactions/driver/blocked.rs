//! Commands that are blocked on keys of any groups. They hold no lock while they wait.
//!
//! Those that wait for the same thing at a key stand in one line, and the key's owner has one *hint* for the whole line.
//! It answers that when there is something to take, and as many as can be served then run again, on that key alone.
//!
//! A command whose lines all exist joins them without a message, since their hints would tell of anything to take. It
//! is run a moment later, with all that came meanwhile, to find its errors. Until then it cannot time out.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{AbortHandle, LocalBoxFuture, abortable};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use kiloslot_engine::codec::parse_frame;
use kiloslot_engine::ids::Ticket;
use kiloslot_engine::shard::Ending;
use kiloslot_host::process::reached;
use kiloslot_host::time::{Instant, sleep};
use kiloslot_proto::commands::{Across, Awaited, Command, Flags};
use kiloslot_proto::link::{Cancel, Refusal};
use kiloslot_proto::resp::{OwnedRequest, Request};
use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::{Level, Topology};

use super::home::Home;
use super::pending::head_of;
use super::plan::narrowed;
use super::work::{Body, Requester, Verdict, Work};
use crate::transactions::wire::{Ask, Waiting};

/// The rest before a hint is asked for again, after a group refused or its link broke.
const REST: Duration = Duration::from_millis(20);
/// How long after joining its lines a command is first run.
const CHECK_DELAY: Duration = Duration::from_millis(10);

/// A database, and a command that waits for one key.
type LineId = (usize, Bytes);
/// A waiter's place in its lines.
type Rank = (Instant, u64);

pub struct Blocked {
    home: Rc<Home>,
    waiters: BTreeMap<Rank, Sleeper>,
    ranks: HashMap<Ticket, Rank>,
    lines: BTreeMap<LineId, WaitingLine>,
    /// Lines whose hint may have to be asked for, or taken back.
    changed: BTreeSet<LineId>,
    hints: FuturesUnordered<LocalBoxFuture<'static, Option<Hinted>>>,
    deadlines: BTreeSet<(Instant, Rank)>,
    /// Those that have joined without running, in order.
    unchecked: Vec<Rank>,
    serial: u64,
}

struct Sleeper {
    requester: Rc<Requester>,
    command: &'static Command,
    request: OwnedRequest,
    /// One for each key that it waits for, with that key's slot.
    lines: Vec<(LineId, u16)>,
    deadline: Option<Instant>,
    is_checked: bool,
    /// While it runs: the line that woke it, if any.
    running: Option<Option<LineId>>,
}

struct WaitingLine {
    slot: u16,
    wakes: Wakes,
    waiters: BTreeSet<Rank>,
    /// The hint that stands at the owner, and the waiter whose place it has there.
    hint: Option<(AbortHandle, Rank)>,
    /// Of those that it last woke, how many still run and how many were served.
    running: usize,
    served: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wakes {
    /// One for each element.
    Poppers,
    /// The consumers of a group: twice as many as were last served.
    Consumers,
    Readers,
}

pub struct Hinted {
    line: LineId,
    /// `None` for a refusal. Else how many elements there are, and how long the next in the owner's line has waited.
    offer: Option<(usize, Duration)>,
}

/// For each key that the command waits for: its slot, and a command that waits for the same, whoever sends it.
fn lines_of(db: usize, command: &Command, request: Request) -> Vec<(LineId, u16)> {
    let keys = command.keys(&request).map(|key| request.arg(key.position));
    let count = if matches!(command.across, Across::MoveElement { .. }) { 1 } else { usize::MAX };
    let line = |(index, key)| {
        let wait = match command.wait.map(|(_, awaited)| awaited) {
            Some(Awaited::List) => OwnedRequest::from_args([&b"BLPOP"[..], key, b"0"]),
            Some(Awaited::SortedSet) => OwnedRequest::from_args([&b"BZPOPMIN"[..], key, b"0"]),
            _ => anybodys_read(command, narrowed(command, request, index).request()),
        };
        ((db, wait.frame().clone()), slot_of(key))
    };
    keys.take(count).enumerate().map(line).collect()
}

/// A read of one stream, without its timeout and its consumer's name.
fn anybodys_read(command: &Command, read: Request) -> OwnedRequest {
    let consumer =
        (1..read.len()).find(|&at| read.arg_is(at, "group")).filter(|_| command.is(Flags::WRITE)).map(|at| at + 2);
    let personal = [command.timeout_position(&read), consumer];
    OwnedRequest::from_args(
        read.args().enumerate().map(|(at, arg)| if personal.contains(&Some(at)) { b"0" } else { arg }),
    )
}

impl Sleeper {
    /// A server that has no part in it any more may be stopped, so the proxy is to take the call elsewhere.
    fn is_at_home(&self, home: &Home, topology: &Topology) -> bool {
        let mut keys = self.command.keys(&self.request.request()).map(|key| self.request.request().arg(key.position));
        home.cluster.epoch_led_in(topology).is_some()
            && keys.any(|key| topology.owner(slot_of(key)) == Some(home.cluster.group))
    }

    /// As in Redis, a command that a key has woken takes from that key alone.
    fn start(&mut self, woken_by: Option<&LineId>) -> Work {
        self.running = Some(woken_by.cloned());
        let index = self.lines.iter().position(|(line, _)| Some(line) == woken_by);
        let body = match index.filter(|_| self.is_checked && self.lines.len() > 1) {
            Some(index) => Body::one(self.command, narrowed(self.command, self.request.request(), index).request()),
            None => Body::one(self.command, self.request.request()),
        };
        Work { is_woken: self.is_checked, ..Work::new(self.requester.clone(), body) }
    }
}

/// Coming and going.
impl Blocked {
    pub fn new(home: Rc<Home>) -> Self {
        let (waiters, ranks, lines, changed, hints, deadlines, unchecked) = Default::default();
        Blocked { home, waiters, ranks, lines, changed, hints, deadlines, unchecked, serial: 0 }
    }

    /// Gives the request back unless it has joined lines that exist.
    pub fn try_join(&mut self, work: Work) -> Option<Work> {
        let Some((command, request)) = work.body.only_command().filter(|_| !self.lines.is_empty()) else {
            return Some(work);
        };
        if command.timeout_position(&request).is_none() {
            return Some(work);
        }
        let lines = lines_of(work.requester.setting.db, command, request);
        if lines.is_empty() || !lines.iter().all(|(line, _)| self.lines.contains_key(line)) {
            return Some(work);
        }
        let rank = self.add(work.requester.clone(), command, request.into(), lines);
        self.unchecked.push(rank);
        None
    }

    /// Takes what became of any request. Gives the verdict that its sender is to hear, unless it stays blocked.
    pub fn settle(&mut self, work: &Work, verdict: Verdict) -> Option<Verdict> {
        let known = if self.ranks.is_empty() { None } else { self.ranks.get(&work.requester.ticket).copied() };
        let rank = match (known, &verdict, work.body.only_command()) {
            (Some(rank), ..) => rank,
            (None, Verdict::Waits(wait), Some((command, request))) => {
                let request =
                    wait.retry.as_ref().and_then(|frame| parse_frame(frame)).unwrap_or_else(|| request.into());
                let lines = lines_of(work.requester.setting.db, command, request.request());
                self.add(work.requester.clone(), command, request, lines)
            }
            _ => return Some(verdict),
        };
        let waiter = self.waiters.get_mut(&rank)?;
        if let Some(line) = waiter.running.take().flatten().and_then(|line| self.lines.get_mut(&line)) {
            line.running -= 1;
            line.served += usize::from(matches!(verdict, Verdict::Reply(_)));
        }
        self.changed.extend(waiter.lines.iter().map(|(line, _)| line.clone()));
        let verdict = match (verdict, waiter.requester.ending()) {
            (verdict @ Verdict::Reply(_), _) => verdict,
            (_, Some(ending)) => Verdict::Cancelled(ending),
            _ if !waiter.is_at_home(&self.home, &self.home.topology()) => Verdict::Refused(Refusal::Locked),
            (Verdict::Waits(_) | Verdict::Refused(_), _) if waiter.is_checked => return None,
            (Verdict::Waits(Waiting { timeout_ms, .. }), _) => {
                waiter.is_checked = true;
                waiter.deadline = timeout_ms.and_then(|ms| rank.0.checked_add(Duration::from_millis(ms)));
                self.deadlines.extend(waiter.deadline.map(|deadline| (deadline, rank)));
                return None;
            }
            (verdict, _) => verdict,
        };
        self.remove(rank);
        Some(verdict)
    }

    /// Its sender has given up. Returns whether it was waiting here, and not running.
    pub fn cancel(&mut self, ticket: Ticket) -> bool {
        let rank = self.ranks.get(&ticket).copied().filter(|rank| self.waiters[rank].running.is_none());
        rank.map(|rank| self.remove(rank)).is_some()
    }

    /// After a change of the topology: gives those that this server can no longer serve.
    pub fn hand_back(&mut self) -> Vec<Rc<Requester>> {
        let topology = self.home.topology();
        let strangers =
            self.waiters.iter().filter(|(_, it)| it.running.is_none() && !it.is_at_home(&self.home, &topology));
        Vec::from_iter(strangers.map(|(&rank, _)| rank)).into_iter().filter_map(|rank| self.remove(rank)).collect()
    }

    fn add(
        &mut self,
        requester: Rc<Requester>,
        command: &'static Command,
        request: OwnedRequest,
        lines: Vec<(LineId, u16)>,
    ) -> Rank {
        self.serial += 1;
        let rank = (requester.arrived, self.serial);
        let wakes = match command.across {
            Across::ReadStreams if command.is(Flags::WRITE) => Wakes::Consumers,
            Across::ReadStreams => Wakes::Readers,
            _ => Wakes::Poppers,
        };
        for (id, slot) in &lines {
            let new =
                || WaitingLine { slot: *slot, wakes, waiters: BTreeSet::new(), hint: None, running: 0, served: 0 };
            self.lines.entry(id.clone()).or_insert_with(new).waiters.insert(rank);
            self.changed.insert(id.clone());
        }
        self.ranks.insert(requester.ticket, rank);
        self.waiters.insert(
            rank,
            Sleeper { requester, command, request, lines, deadline: None, is_checked: false, running: None },
        );
        rank
    }

    fn remove(&mut self, rank: Rank) -> Option<Rc<Requester>> {
        let waiter = self.waiters.remove(&rank)?;
        self.ranks.remove(&waiter.requester.ticket);
        waiter.deadline.inspect(|&deadline| _ = self.deadlines.remove(&(deadline, rank)));
        for (id, _) in waiter.lines {
            self.lines.get_mut(&id).map(|line| line.waiters.remove(&rank));
            self.changed.insert(id);
        }
        Some(waiter.requester)
    }
}

/// Time.
impl Blocked {
    pub fn due(&self) -> Option<Instant> {
        let check = self.unchecked.first().map(|&(arrived, _)| arrived + CHECK_DELAY);
        check.into_iter().chain(self.deadlines.first().map(|&(deadline, _)| deadline)).min()
    }

    /// Gives those that have joined without running, once the first has waited long enough.
    pub fn take_unchecked(&mut self, now: Instant) -> Vec<Work> {
        if self.unchecked.first().is_none_or(|&(arrived, _)| now < arrived + CHECK_DELAY) {
            return Vec::new();
        }
        let start =
            |rank| Some(self.waiters.get_mut(&rank).filter(|it| !it.is_checked && it.running.is_none())?.start(None));
        std::mem::take(&mut self.unchecked).into_iter().filter_map(start).collect()
    }

    /// The next whose time is over. One that is running is told so, and settles by itself.
    pub fn next_timeout(&mut self, now: Instant) -> Option<Rc<Requester>> {
        while let Some(&(_, rank)) = self.deadlines.first().filter(|&&(deadline, _)| deadline <= now) {
            self.deadlines.pop_first();
            let waiter = &self.waiters[&rank];
            waiter.requester.end(Ending::Cancelled(Cancel::Timeout));
            if waiter.running.is_none() {
                return self.remove(rank);
            }
        }
        None
    }
}

/// Hints.
impl Blocked {
    /// Never ends while no hint stands.
    pub async fn next_hint(&mut self) -> Hinted {
        while let Some(hinted) = self.hints.next().await {
            if let Some(hinted) = hinted {
                return hinted;
            }
        }
        std::future::pending().await
    }

    /// Gives those that are to run.
    pub fn wake(&mut self, Hinted { line: id, offer }: Hinted, now: Instant) -> Vec<Work> {
        self.changed.insert(id.clone());
        let Some(line) = self.lines.get_mut(&id) else { return Vec::new() };
        line.hint = None;
        let Some((elements, next_has_waited)) = offer else { return Vec::new() };
        let (count, is_first_come) = match line.wakes {
            Wakes::Poppers => (elements, true),
            Wakes::Consumers => (2 * std::mem::take(&mut line.served), false),
            Wakes::Readers => (usize::MAX, false),
        };
        let mut woken = Vec::new();
        for rank in &line.waiters {
            if !woken.is_empty() && (woken.len() >= count || (is_first_come && now - rank.0 < next_has_waited)) {
                break;
            }
            woken.extend(self.waiters.get_mut(rank).filter(|it| it.running.is_none()).map(|it| it.start(Some(&id))));
        }
        line.running += woken.len();
        if woken.len() > 1 {
            reached("one hint wakes several");
        }
        woken
    }

    /// Sees to it that each line with somebody to wake has a hint in that waiter's place.
    ///
    /// The owner holds its own line until the woken have popped, so a hint for the next popper keeps its place if it is
    /// asked for now. Nothing is held for a stream, whose hint would be answered again at once.
    pub fn renew_hints(&mut self, now: Instant) {
        for id in std::mem::take(&mut self.changed) {
            let Some(line) = self.lines.get_mut(&id) else { continue };
            let first = line.waiters.iter().copied().find(|rank| self.waiters[rank].running.is_none());
            let first = first.filter(|_| line.wakes == Wakes::Poppers || line.running == 0);
            line.hint.take_if(|(_, rank)| first.is_none_or(|first| first < *rank)).inspect(|(hint, _)| hint.abort());
            if line.waiters.is_empty() {
                self.lines.remove(&id);
            } else if let (Some(first), None) = (first, &line.hint) {
                let (hint, handle) = abortable(ask_hint(&self.home, id, line, now - first.0));
                self.hints.push(hint.map(Result::ok).boxed_local());
                line.hint = Some((handle, first));
            }
        }
    }
}

fn ask_hint(home: &Home, id: LineId, line: &WaitingLine, waited: Duration) -> impl Future<Output = Hinted> + use<> {
    let (topology, db, frame) = (home.topology(), id.0, id.1.to_vec().into());
    let ask = match topology.level() {
        Level::FIRST => Ask::Hint { db, frame },
        _ => Ask::HintForLine { db, frame, waited },
    };
    let reply = home.links.call(topology.owner(line.slot).unwrap_or(home.cluster.group), &ask);
    async move {
        let Ok(reply) = reply.await else {
            sleep(REST).await;
            return Hinted { line: id, offer: None };
        };
        let read = || {
            let (elements, rest) = head_of(head_of(&reply)?.1)?;
            Some((elements as usize, Duration::from_micros(head_of(rest)?.0 as u64)))
        };
        Hinted { line: id, offer: read().or(Some((1, Duration::ZERO))) }
    }
}
