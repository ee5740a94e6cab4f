//! Blocked commands. Each waits in a line for each of its keys, and is run again when that key may satisfy it.
//!
//! A command that is blocked on keys of several groups stands in the same lines as a *hint*: it is run on trial, taken
//! back, and its sender is told to come and try in earnest. An element is kept for it for a moment.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::link::{Cancel, Refusal};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_store::stream::Stream;
use kiloslot_store::{Collection, Held, Key, List, SortedSet};

use super::prelude::*;
use super::{Ending, Stop, Ticket, TimerId};
use crate::db::{Copies, Reach, Wait, type_name};

/// How long an element is kept for a hinted sender that does not come.
const HINT_PATIENCE: Duration = Duration::from_millis(50);

/// A database and a key's hash.
type Place = (usize, u64);

#[derive(Default)]
pub struct Waiters {
    /// By a number that rises, so that each line is in order of arrival.
    all: HashMap<u64, Waiter>,
    lines: HashMap<Place, Line>,
    /// Lines whose key has changed.
    ready: VecDeque<Place>,
    /// Lines that met a lock or a held-off slot.
    stalled: BTreeSet<Place>,
    made: u64,
}

struct Line {
    name: Vec<u8>,
    waiters: BTreeSet<u64>,
    is_ready: bool,
    /// Elements that are kept for hinted senders.
    promised: usize,
    /// Some waiter that has stood here must hear of it when the key goes.
    has_watchers: bool,
}

struct Waiter {
    ticket: Ticket,
    session: Session,
    command: &'static Command,
    request: OwnedRequest,
    hashes: Vec<u64>,
    type_name: Option<&'static str>,
    timer: Option<TimerId>,
    recheck: Option<TimerId>,
    is_hint: bool,
}

impl Waiters {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn with_timeout(&self) -> usize {
        self.all.values().filter(|waiter| waiter.timer.is_some()).count()
    }

    #[inline]
    pub(super) fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    #[inline]
    pub(super) fn signal(&mut self, db: usize, key: Key) {
        if !self.lines.is_empty() {
            self.signal_place((db, key.hash));
        }
    }

    pub(super) fn signal_all(&mut self, db: usize) {
        let places = Vec::from_iter(self.lines.keys().copied().filter(|place| place.0 == db));
        places.into_iter().for_each(|place| self.signal_place(place));
    }

    fn signal_place(&mut self, place: Place) {
        if self.lines.get_mut(&place).is_some_and(|line| !std::mem::replace(&mut line.is_ready, true)) {
            self.ready.push_back(place);
        }
    }

    /// A hinted sender has had its turn at this key.
    pub fn hint_used(&mut self, db: usize, hash: u64) {
        if let Some(line) = self.lines.get_mut(&(db, hash)) {
            line.promised = line.promised.saturating_sub(1);
            self.signal_place((db, hash));
        }
    }
}

/// The reply to a blocked command that is ended from outside.
pub fn write_unblocked(how: Cancel, out: &mut Reply) {
    match how {
        Cancel::Timeout => out.null_array(),
        Cancel::Error => out.error(Error::UNBLOCKED.text()),
    }
}

impl Engine {
    pub(super) fn block(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        request: Request,
        wait: Wait,
        is_hint: bool,
    ) {
        self.waiters.made += 1;
        let number = self.waiters.made;
        let ticket = self.defer(session, move |engine, ticket, ending| {
            engine.remove_waiter(number);
            if let Ending::Cancelled(how) = ending {
                if how == Cancel::Error {
                    engine.stats.count_error(Error::UNBLOCKED.text());
                    engine.stats.commands[command.id].failed += 1;
                }
                engine.answer(ticket, |out| write_unblocked(how, out));
            }
        });
        let time_out = move |engine: &mut Engine| _ = engine.end_deferred(ticket, Ending::Cancelled(Cancel::Timeout));
        let timer = wait.timeout.filter(|_| !is_hint).map(|timeout| self.after(timeout, time_out));
        let mut hashes = Vec::new();
        for name in wait.keys {
            let hash = Key::new(&name).hash;
            let new_line =
                || Line { name, waiters: BTreeSet::new(), is_ready: false, promised: 0, has_watchers: false };
            let line = self.waiters.lines.entry((session.db, hash)).or_insert_with(new_line);
            line.waiters.insert(number);
            line.has_watchers |= wait.type_name.is_none();
            hashes.push(hash);
        }
        let (session, request) = (session.fork(session.kind), wait.retry.unwrap_or_else(|| request.into()));
        let type_name = wait.type_name;
        let mut waiter = Waiter { ticket, session, command, request, hashes, type_name, timer, recheck: None, is_hint };
        self.recheck_after(&mut waiter, wait.recheck);
        self.waiters.all.insert(number, waiter);
        self.refresh_listeners();
    }

    /// Has the waiter's lines tried again after a time, in place of any earlier such wish of its.
    fn recheck_after(&mut self, waiter: &mut Waiter, delay: Option<Duration>) {
        let Some(delay) = delay else { return };
        let (db, hashes) = (waiter.session.db, waiter.hashes.clone());
        let timer = self.after(delay, move |engine| {
            hashes.into_iter().for_each(|hash| engine.waiters.signal_place((db, hash)));
            engine.commit();
        });
        waiter.recheck.replace(timer).inspect(|&earlier| self.cancel_timer(earlier));
    }

    fn remove_waiter(&mut self, number: u64) {
        if let Some(waiter) = self.waiters.all.remove(&number) {
            self.leave_lines(number, &waiter);
        }
    }

    fn leave_lines(&mut self, number: u64, waiter: &Waiter) {
        for place in waiter.hashes.iter().map(|&hash| (waiter.session.db, hash)) {
            if self
                .waiters
                .lines
                .get_mut(&place)
                .is_some_and(|line| line.waiters.remove(&number) && line.waiters.is_empty())
            {
                self.waiters.lines.remove(&place);
            }
        }
        [waiter.timer, waiter.recheck].into_iter().flatten().for_each(|timer| self.cancel_timer(timer));
        self.refresh_listeners();
    }

    pub(super) fn serve_waiters(&mut self) {
        while self.gates.busy.is_none()
            && let Some(place) = self.waiters.ready.pop_front()
        {
            let Some(line) = self.waiters.lines.get_mut(&place) else { continue };
            line.is_ready = false;
            let name = line.name.clone();
            self.serve_line(place, Key::new(&name), 0);
        }
    }

    /// Tries the waiters from number `from` on.
    fn serve_line(&mut self, place: Place, key: Key, mut from: u64) {
        if self.db.locks.holder(key.hash).is_some() {
            self.waiters.stalled.insert(place);
            return;
        }
        while let Some(number) = self.next_in_line(place, key, from) {
            self.try_waiter(number, place);
            from = number + 1;
        }
    }

    /// The first waiter from number `from` on that the key might satisfy.
    fn next_in_line(&mut self, place: Place, key: Key, from: u64) -> Option<u64> {
        let line = self.waiters.lines.get(&place)?;
        let entry = self.db.keyspace[place.0].get(key);
        let is_spare = |held| matches!(held, Held::Collection(value) if value.len() > line.promised);
        let on_offer = entry.filter(|entry| is_spare(entry.held())).map(type_name);
        let mut waiters = line.waiters.range(from..).copied();
        let wants = |number: &u64| self.waiters.all.get(number).and_then(|waiter| waiter.type_name);
        match on_offer {
            Some(offered) => waiters.find(|number| wants(number).is_none_or(|wanted| wanted == offered)),
            None if line.has_watchers => waiters.find(|number| wants(number).is_none()),
            None => None,
        }
    }

    fn try_waiter(&mut self, number: u64, place: Place) {
        let Some(mut waiter) = self.waiters.all.remove(&number) else { return };
        let mut reply = Vec::new();
        match self.run_waiter(&mut waiter, place, &mut reply) {
            Ok(true) => {
                if !waiter.is_hint {
                    crate::receipts::issue(self, &waiter.session, waiter.command, &reply);
                }
                self.commit_journal();
                if waiter.is_hint && waiter.type_name.is_some_and(|name| name != Stream::TYPE_NAME) {
                    self.promise(place);
                }
                self.leave_lines(number, &waiter);
                return self.answer_as(waiter.ticket, !waiter.is_hint, |out| out.shared_raw(reply.into()));
            }
            Ok(false) => self.commit_journal(),
            Err(_) => drop(self.waiters.stalled.insert(place)),
        }
        self.waiters.all.insert(number, waiter);
        self.refresh_listeners();
    }

    /// Returns whether it has its reply.
    fn run_waiter(&mut self, waiter: &mut Waiter, place: Place, reply: &mut Vec<u8>) -> Result<bool, Stop> {
        let (command, request, session) = (waiter.command, waiter.request.request(), &mut waiter.session);
        if command.is(Flags::WRITE) && (self.gates.pause.is_some() || self.gates.writes_wait || self.log.is_stalled()) {
            return Err(Refusal::Sealed.into());
        }
        self.admit_keys(session, command, request, &mut true)?;
        // Others may still wait for the keys that it changes, though it has left `all` for the moment.
        self.db.listeners.keys = true;
        self.db.woken_by = Some(place.1);
        let out = &mut Reply::new(reply, session.protocol);
        let wait = match waiter.is_hint {
            true => {
                out.ok();
                self.rehearse(session, command, request)
            }
            false => self.run_again(session, command, request, None, out),
        };
        self.db.woken_by = None;
        self.recheck_after(waiter, wait.as_ref().and_then(|wait| wait.recheck));
        Ok(wait.is_none())
    }

    /// Runs a command and takes it back. Gives what it would wait for.
    fn rehearse(&mut self, session: &mut Session, command: &'static Command, request: Request) -> Option<Box<Wait>> {
        self.db.begin_trial(Reach::Unlocked { slots: self.ownership.owned(), whole: false }, Copies::default());
        let wait = self.run_again(session, command, request, None, &mut Reply::new(&mut Vec::new(), session.protocol));
        self.db.end_trial().0.swap(&mut self.db.keyspace);
        self.db.journal.clear();
        wait
    }

    fn promise(&mut self, place: Place) {
        let Some(line) = self.waiters.lines.get_mut(&place) else { return };
        line.promised += 1;
        self.after(HINT_PATIENCE, move |engine| {
            engine.waiters.hint_used(place.0, place.1);
            engine.commit();
        });
    }

    /// Looks again at the lines that met a lock, a pause or a held-off slot.
    pub fn retry_stalled_waiters(&mut self) {
        if !self.waiters.stalled.is_empty() {
            self.signal_stalled_waiters();
            self.after(Duration::ZERO, Engine::commit);
        }
    }

    /// Like [`Engine::retry_stalled_waiters`], for a caller that commits next.
    pub(crate) fn signal_stalled_waiters(&mut self) {
        std::mem::take(&mut self.waiters.stalled).into_iter().for_each(|place| self.waiters.signal_place(place));
    }

    /// Puts a hint in line for the one key of a blocking command.
    pub(crate) fn take_hint(&mut self, session: &mut Session, db: usize, frame: &[u8]) -> Result<(), Stop> {
        let request = super::parse_frame(frame).ok_or(Error::SYNTAX)?;
        let request = request.request();
        let command = kiloslot_proto::commands::resolve_public(&request).map_err(Error::with_code)?;
        let key = Key::new(request.arg(command.keys(&request).next().ok_or(Error::SYNTAX)?.position));
        self.ownership.refusal(key.slot, false).map_or(Ok(()), Err)?;
        session.db = self.db.database_number(db as i64)?;
        let type_name = match command.name {
            "xreadgroup" => None,
            "xread" => Some(Stream::TYPE_NAME),
            name if name.starts_with("bz") => Some(SortedSet::TYPE_NAME),
            _ => Some(List::TYPE_NAME),
        };
        self.block(
            session,
            command,
            request,
            Wait { keys: vec![key.name.to_vec()], type_name, timeout: None, retry: None, recheck: None },
            true,
        );
        self.serve_line((db, key.hash), key, self.waiters.made);
        self.commit();
        Ok(())
    }

    /// Ends the waits that this server can no longer see through. A proxy sends its own again, to the right place.
    pub(super) fn hand_back_waiters(&mut self) {
        let mut numbers = Vec::from_iter(self.waiters.all.keys().copied());
        numbers.sort_unstable();
        for number in numbers {
            let Waiter { ticket, ref session, command, ref request, .. } = self.waiters.all[&number];
            let mut slots =
                command.keys(&request.request()).map(|key| Key::new(request.request().arg(key.position)).slot);
            let refusal = match self.gates.replica || (self.gates.suspended && session.is_link()) {
                true => Some(Refusal::NotPrimary),
                false => slots.find_map(|slot| self.ownership.refusal(slot, false)),
            };
            let error = match refusal {
                Some(refusal) if session.is_link() => {
                    self.remove_waiter(number);
                    self.refuse(ticket, refusal);
                    continue;
                }
                Some(Refusal::NotPrimary) if command.is(Flags::WRITE) => Error::DEMOTED,
                Some(Refusal::Moved) => {
                    Error::fixed("UNBLOCKED the slot of a key has moved to another group: connect to a proxy")
                }
                _ => continue,
            };
            self.remove_waiter(number);
            self.answer_as(ticket, false, |out| out.error(error.text()));
        }
    }
}
