//! Blocked commands. Each waits in a line for each of its keys, and is run again when that key may satisfy it.
//!
//! A command that is blocked on keys of several groups stands in the same lines as a *hint*: it is run on trial, taken
//! back, and its sender is told to come and try in earnest. What it may pop is kept for it for a moment.

use std::time::Duration;

use kiloslot_data::args::Args;
use kiloslot_data::commands::handler_of;
use kiloslot_data::db::{Caller, Copies, Reach, Wait};
use kiloslot_data::error::Error;
use kiloslot_proto::commands::{self, Awaited, Command, Flags};
use kiloslot_proto::link::{Cancel, Refusal};
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::slot::slot_of;
use kiloslot_store::stream::Stream;
use kiloslot_store::{Collection, Held, Key, List, SortedSet};

use super::receipts::pop_id;
use super::waiters::{Hint, Place, Waiter};
use super::{Alarm, Ending, Event, News, Shard, Stop};
use crate::codec::parse_frame;
use crate::ids::Ticket;
use crate::session::Session;

/// How long an element is kept for a hinted sender that does not come.
const HINT_PATIENCE: Duration = Duration::from_millis(50);

/// The reply to a blocked command that is ended from outside.
pub fn write_unblocked(how: Cancel, out: &mut Reply) {
    match how {
        Cancel::Timeout => out.null_array(),
        Cancel::Error => out.error(Error::UNBLOCKED.text()),
    }
}

impl Shard {
    /// Has a data command wait for what it asked for. Gives its number in the lines.
    pub(crate) fn block(
        &mut self,
        session: &mut Session,
        command: &'static Command,
        request: Request,
        wait: Wait,
        hint: Option<Hint>,
    ) -> Option<u64> {
        let (handler, ticket) = (handler_of(command)?, self.outbox.defer(session));
        let timeout = wait.timeout.map(|timeout| self.timers.set(timeout, Alarm::Timeout(ticket)));
        let waiter = Waiter {
            ticket,
            db: session.db,
            protocol: session.protocol,
            is_link: session.is_link(),
            no_touch: session.no_touch,
            pop_id: pop_id(session, command),
            command,
            handler,
            request: wait.retry.unwrap_or_else(|| request.into()),
            hashes: Vec::new(),
            type_name: wait.type_name,
            timeout,
            recheck: wait.recheck.map(|delay| self.timers.set(delay, Alarm::Recheck(ticket))),
            hint,
        };
        Some(self.waiters.add(Box::new(waiter), wait.keys, self.clock.unix_nanos()))
    }

    /// Ends a blocked command whose sender has given up, or whose time is over. Any other ticket is passed over.
    pub fn end_wait(&mut self, ticket: Ticket, ending: Ending) {
        let waiter = self.waiters.number_of(ticket).and_then(|number| self.remove_waiter(number));
        let (Some(waiter), Ending::Cancelled(how)) = (waiter, ending) else { return };
        if how == Cancel::Error {
            self.outbox.push(Event::Told(News::Failed(waiter.command, Error::UNBLOCKED)));
        }
        self.outbox.answer(ticket, |out| write_unblocked(how, out));
    }

    /// Has a waiter's lines tried again, though no key has changed.
    pub(super) fn recheck(&mut self, ticket: Ticket) {
        let Some((number, waiter)) = self.waiters.number_of(ticket).and_then(|it| Some((it, self.waiters.take(it)?)))
        else {
            return;
        };
        waiter.hashes.iter().for_each(|&hash| self.waiters.signal((waiter.db, hash)));
        self.waiters.put_back(number, waiter);
    }

    fn remove_waiter(&mut self, number: u64) -> Option<Box<Waiter>> {
        self.waiters.take(number).inspect(|waiter| self.leave_lines(number, waiter))
    }

    fn leave_lines(&mut self, number: u64, waiter: &Waiter) {
        self.waiters.leave(number, waiter);
        [waiter.timeout, waiter.recheck].into_iter().flatten().for_each(|timer| self.timers.cancel(timer));
    }

    pub(super) fn serve_waiters(&mut self) {
        while self.gates.busy.is_none()
            && let Some((place, name)) = self.waiters.next_ready()
        {
            self.serve_line(place, Key::new(&name), 0);
        }
    }

    /// Tries the waiters from number `from` on.
    fn serve_line(&mut self, place: Place, key: Key, mut from: u64) {
        if self.data.locks.holder(key.hash).is_some() {
            return self.waiters.stall(place);
        }
        while let Some(number) = self.waiters.next_in_line(place, self.data.keyspace[place.0].get(key), from) {
            self.try_waiter(number, place, key);
            from = number + 1;
        }
    }

    fn try_waiter(&mut self, number: u64, place: Place, key: Key) {
        let Some(mut waiter) = self.waiters.take(number) else { return };
        let reply = self.run_waiter(&mut waiter, place).unwrap_or_else(|_| {
            self.waiters.stall(place);
            None
        });
        if let Some((id, reply)) = waiter.pop_id.zip(reply.as_ref()).filter(|_| waiter.hint.is_none()) {
            self.keep_receipt(id, reply);
        }
        self.commit_journal(self.origin().source, 0);
        let Some(mut reply) = reply else { return self.waiters.put_back(number, waiter) };
        if let Some(hint) = waiter.hint.filter(|_| waiter.type_name.is_some_and(|name| name != Stream::TYPE_NAME)) {
            self.waiters.promise(place, hint);
            self.timers.set(HINT_PATIENCE, Alarm::PromiseLapsed(place));
        }
        if let Some(Hint::ForLine(_)) = waiter.hint {
            reply = self.offer(place, key, number);
        }
        self.leave_lines(number, &waiter);
        self.outbox.answer_raw(waiter.ticket, reply, waiter.hint.is_none());
    }

    /// How many elements there are, and for how many microseconds the one behind this waiter has waited.
    fn offer(&self, place: Place, key: Key, number: u64) -> Vec<u8> {
        let elements = match self.data.keyspace[place.0].get(key).map(|entry| entry.held()) {
            Some(Held::Collection(value)) => value.len(),
            _ => 0,
        };
        let waited = self.waiters.wait_behind(place, number, self.clock.unix_nanos());
        format!("*2\r\n:{elements}\r\n:{}\r\n", waited.as_micros()).into_bytes()
    }

    /// Gives its reply, if it has one now. A hint is run on trial, and taken back.
    fn run_waiter(&mut self, waiter: &mut Waiter, place: Place) -> Result<Option<Vec<u8>>, Stop> {
        let (command, request) = (waiter.command, waiter.request.request());
        if command.is(Flags::WRITE) && (self.gates.pause.is_some() || self.gates.writes_wait || self.log.is_stalled()) {
            return Err(Refusal::Sealed.into());
        }
        self.admit_keys(None, command, request, &mut true)?;
        if waiter.hint.is_some() {
            self.data.begin_trial(Reach::Unlocked { slots: self.ownership.owned(), whole: false }, Copies::default());
        }
        let caller = Caller { no_touch: waiter.no_touch, woken_by: Some(place.1), ..Caller::default() };
        let (mut db, mut reply) = (self.open(self.origin(), waiter.db, caller), Vec::new());
        let outcome = (waiter.handler)(
            &mut db,
            &mut Args::new(command, request, None),
            &mut Reply::new(&mut reply, waiter.protocol),
        );
        let wait = db.finish_command(request).filter(|_| outcome.is_ok());
        if waiter.hint.is_some() {
            self.data.end_trial().0.swap(&mut self.data.keyspace);
            self.data.journal.clear();
            reply = b"+OK\r\n".to_vec();
        } else if let Err(error) = outcome {
            reply.clear();
            Reply::new(&mut reply, waiter.protocol).error(error.text());
            self.outbox.push(Event::Told(News::Failed(command, error)));
        }
        if let Some(delay) = wait.as_ref().and_then(|wait| wait.recheck) {
            let timer = self.timers.set(delay, Alarm::Recheck(waiter.ticket));
            waiter.recheck.replace(timer).inspect(|&earlier| self.timers.cancel(earlier));
        }
        Ok(wait.is_none().then_some(reply))
    }

    /// Puts a hint in line for the one key of a blocking command. With `waited`, it stands for a whole line of them.
    pub fn take_hint(
        &mut self,
        session: &mut Session,
        db: usize,
        frame: &[u8],
        waited: Option<Duration>,
    ) -> Result<(), Stop> {
        let request = parse_frame(frame).ok_or(Error::SYNTAX)?;
        let request = request.request();
        let command = commands::resolve_public(&request).map_err(Error::with_code)?;
        let key = Key::new(request.arg(command.keys(&request).next().ok_or(Error::SYNTAX)?.position));
        self.ownership.refusal(key.slot, false).map_or(Ok(()), Err)?;
        session.db = self.data.database_number(db as i64)?;
        let type_name = match command.wait.ok_or(Error::SYNTAX)?.1 {
            Awaited::AnyChange => None,
            Awaited::Stream => Some(Stream::TYPE_NAME),
            Awaited::SortedSet => Some(SortedSet::TYPE_NAME),
            Awaited::List => Some(List::TYPE_NAME),
        };
        let wait = Wait { keys: vec![key.name.to_vec()], type_name, timeout: None, retry: None, recheck: None };
        let number = self
            .block(session, command, request, wait, Some(waited.map_or(Hint::ForOne, Hint::ForLine)))
            .ok_or(Error::SYNTAX)?;
        self.serve_line((db, key.hash), key, number);
        self.commit();
        Ok(())
    }

    /// Ends the waits that this server can no longer serve. A proxy sends its own again, to the right place.
    pub(super) fn hand_back_waiters(&mut self) {
        let refusal_of = |waiter: &Waiter| {
            let request = waiter.request.request();
            let mut slots = waiter.command.keys(&request).map(|key| slot_of(request.arg(key.position)));
            match self.gates.replica || (self.gates.suspended && waiter.is_link) {
                true => Some(Refusal::NotPrimary),
                false => slots.find_map(|slot| self.ownership.refusal(slot, false)),
            }
        };
        let refused = self
            .waiters
            .iter()
            .filter_map(|(number, it)| Some((number, it.ticket, it.is_link, it.command, refusal_of(it)?)));
        for (number, ticket, is_link, command, refusal) in Vec::from_iter(refused) {
            const MOVED: Error =
                Error::fixed("UNBLOCKED the slot of a key has moved to another group: connect to a proxy");
            match refusal {
                _ if is_link => self.outbox.refuse(ticket, refusal),
                Refusal::NotPrimary if command.is(Flags::WRITE) => {
                    self.outbox.answer(ticket, |out| out.error(Error::DEMOTED.text()))
                }
                Refusal::Moved => self.outbox.answer(ticket, |out| out.error(MOVED.text())),
                _ => continue,
            }
            self.remove_waiter(number);
        }
    }
}
