//! Blocked commands, and the line in which they stand for each of their keys.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use kiloslot_data::commands::Handler;
use kiloslot_data::db::type_name;
use kiloslot_proto::commands::Command;
use kiloslot_proto::resp::{OwnedRequest, Protocol};
use kiloslot_store::{Entry, Held, Key};

use super::receipts::PopId;
use crate::ids::Ticket;
use crate::timers::TimerId;

/// A database and a key's hash.
pub(super) type Place = (usize, u64);

#[derive(Default)]
pub struct Waiters {
    /// By when they began to wait, in nanoseconds, so that each line is in order of arrival.
    all: BTreeMap<u64, Box<Waiter>>,
    numbers: HashMap<Ticket, u64>,
    lines: HashMap<Place, Line>,
    /// Lines whose key has changed.
    ready: VecDeque<Place>,
    /// Lines that met a lock or a held-off slot.
    stalled: BTreeSet<Place>,
    made: u64,
}

#[derive(Default)]
struct Line {
    name: Vec<u8>,
    waiters: BTreeSet<u64>,
    is_ready: bool,
    /// Elements that are kept for hinted senders.
    promised: usize,
    /// All of them are, until the hinted sender has come.
    is_held: bool,
    /// Some waiter that has stood here must hear of it when the key goes.
    has_watchers: bool,
}

pub(super) struct Waiter {
    pub ticket: Ticket,
    pub db: usize,
    pub protocol: Protocol,
    pub is_link: bool,
    pub no_touch: bool,
    pub pop_id: Option<PopId>,
    pub command: &'static Command,
    pub handler: Handler,
    pub request: OwnedRequest,
    pub hashes: Vec<u64>,
    pub type_name: Option<&'static str>,
    pub timeout: Option<TimerId>,
    pub recheck: Option<TimerId>,
    pub hint: Option<Hint>,
}

/// A waiter that only stands in for commands that are blocked at another server.
#[derive(Clone, Copy)]
pub(crate) enum Hint {
    /// As a server of level 1 asks for it.
    ForOne,
    /// The first of them has waited so long.
    ForLine(Duration),
}

impl Waiters {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn with_timeout(&self) -> usize {
        self.all.values().filter(|waiter| waiter.timeout.is_some()).count()
    }

    /// Puts it in the lines for these keys, and gives its number.
    pub(super) fn add(&mut self, mut waiter: Box<Waiter>, names: Vec<Vec<u8>>, now_nanos: u64) -> u64 {
        self.made = now_nanos.max(self.made + 1);
        let mut number = self.made;
        if let Some(Hint::ForLine(waited)) = waiter.hint {
            let since = number.saturating_sub(waited.as_nanos() as u64);
            number = (since..number).find(|number| !self.all.contains_key(number)).unwrap_or(number);
        }
        for name in names {
            let hash = Key::new(&name).hash;
            let line = self.lines.entry((waiter.db, hash)).or_insert_with(|| Line { name, ..Line::default() });
            line.waiters.insert(number);
            line.has_watchers |= waiter.type_name.is_none();
            waiter.hashes.push(hash);
        }
        self.numbers.insert(waiter.ticket, number);
        self.all.insert(number, waiter);
        number
    }

    /// How long the one behind this waiter has waited.
    pub(super) fn wait_behind(&self, place: Place, number: u64, now_nanos: u64) -> Duration {
        let next = self.lines.get(&place).and_then(|line| line.waiters.range(number + 1..).next());
        Duration::from_nanos(next.map_or(0, |next| now_nanos.max(self.made) - next))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (u64, &Waiter)> {
        self.all.iter().map(|(&number, waiter)| (number, &**waiter))
    }

    pub(super) fn number_of(&self, ticket: Ticket) -> Option<u64> {
        self.numbers.get(&ticket).copied()
    }

    /// It keeps its places, until it is put back or leaves.
    pub(super) fn take(&mut self, number: u64) -> Option<Box<Waiter>> {
        self.all.remove(&number)
    }

    pub(super) fn put_back(&mut self, number: u64, waiter: Box<Waiter>) {
        self.all.insert(number, waiter);
    }

    pub(super) fn leave(&mut self, number: u64, waiter: &Waiter) {
        self.numbers.remove(&waiter.ticket);
        for place in waiter.hashes.iter().map(|&hash| (waiter.db, hash)) {
            let is_over = |line: &mut Line| line.waiters.remove(&number) && line.waiters.is_empty() && !line.is_held;
            if self.lines.get_mut(&place).is_some_and(is_over) {
                self.lines.remove(&place);
            }
        }
    }

    #[inline]
    pub(super) fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// The next line whose key has changed, with the key's name.
    pub(super) fn next_ready(&mut self) -> Option<(Place, Vec<u8>)> {
        std::iter::from_fn(|| self.ready.pop_front()).find_map(|place| {
            let line = self.lines.get_mut(&place)?;
            line.is_ready = false;
            Some((place, line.name.clone()))
        })
    }

    /// The first waiter from number `from` on that the key's entry might satisfy.
    pub(super) fn next_in_line(&self, place: Place, entry: Option<&Entry>, from: u64) -> Option<u64> {
        let line = self.lines.get(&place)?;
        let is_spare = |held| matches!(held, Held::Collection(value) if !line.is_held && value.len() > line.promised);
        let on_offer = entry.filter(|entry| is_spare(entry.held())).map(type_name);
        let mut waiters = line.waiters.range(from..).copied();
        let wants = |number: &u64| self.all.get(number).and_then(|waiter| waiter.type_name);
        match on_offer {
            Some(offered) => waiters.find(|number| wants(number).is_none_or(|wanted| wanted == offered)),
            None if line.has_watchers => waiters.find(|number| wants(number).is_none()),
            None => None,
        }
    }

    #[inline]
    pub(super) fn signal(&mut self, place: Place) {
        if !self.is_empty()
            && self.lines.get_mut(&place).is_some_and(|line| !std::mem::replace(&mut line.is_ready, true))
        {
            self.ready.push_back(place);
        }
    }

    pub(super) fn signal_all(&mut self, db: usize) {
        let places = BTreeSet::from_iter(self.lines.keys().copied().filter(|place| place.0 == db));
        places.into_iter().for_each(|place| self.signal(place));
    }

    pub(super) fn stall(&mut self, place: Place) {
        self.stalled.insert(place);
    }

    /// Looks again at the lines that met a lock, a pause or a held-off slot.
    pub(super) fn signal_stalled(&mut self) {
        std::mem::take(&mut self.stalled).into_iter().for_each(|place| self.signal(place));
    }

    /// Keeps an element for a hinted sender, or all of them for a line of senders.
    pub(super) fn promise(&mut self, place: Place, hint: Hint) {
        match (self.lines.get_mut(&place), hint) {
            (Some(line), Hint::ForOne) => line.promised += 1,
            (Some(line), Hint::ForLine(_)) => line.is_held = true,
            (None, _) => {}
        }
    }

    /// A hinted sender has had its turn at this key.
    pub(super) fn end_promise(&mut self, place: Place) {
        let Some(line) = self.lines.get_mut(&place) else { return };
        (line.promised, line.is_held) = (line.promised.saturating_sub(1), false);
        match line.waiters.is_empty() {
            true => drop(self.lines.remove(&place)),
            false => self.signal(place),
        }
    }
}
