//! Commands that must see values of several groups at once, such as SINTERSTORE, RENAME and SORT with GET.
//!
//! The keys are locked and fetched, the command's ordinary handler runs on a scratch keyspace that holds only them, and
//! the keys that it changed are put back.

use std::collections::BTreeMap;
use std::sync::Arc;

use kiloslot_data::args::Args;
use kiloslot_data::commands::handler_of;
use kiloslot_data::config::Config;
use kiloslot_data::db::{Caller, Copies, Data, Events, Expiry, Holder, Listeners, Reach, Record, View};
use kiloslot_data::error::{Error, Result};
use kiloslot_host::task;
use kiloslot_proto::commands::{Access, Command, Effect, Touches};
use kiloslot_proto::link::number;
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use kiloslot_store::{Held, Key};

use crate::transactions::driver::attempt::{Abort, Attempt};
use crate::transactions::driver::pending::Pending;
use crate::transactions::wire::{Dumped, Outcome, Setting, Step};

/// More than this is worked on by another thread, so that small transactions do not wait for it.
const SMALL_BYTES: usize = 16 * 1024;
const HOLDER: Holder = 1;

/// A database and a name.
type Place = (usize, Vec<u8>);

struct Scratch {
    config: Arc<Config>,
    setting: Setting,
    command: &'static Command,
    request: OwnedRequest,
    has_key_limits: bool,
    fetched: BTreeMap<Place, Option<Dumped>>,
}

enum Progress {
    Done(Outcome, Vec<Step>),
    Needs(Vec<Place>, Outcome),
}

/// What the command gives when none of its keys exists. That includes the errors in its arguments.
pub fn on_no_keys(
    attempt: &Attempt,
    setting: Setting,
    command: &'static Command,
    request: Request,
) -> Result<Outcome, Abort> {
    let (Progress::Done(outcome, _) | Progress::Needs(_, outcome)) =
        Scratch::new(attempt, setting, command, request).run().map_err(Abort::Failed)?;
    Ok(outcome)
}

pub async fn on_fetched_keys(
    attempt: &mut Attempt<'_>,
    setting: Setting,
    command: &'static Command,
    request: Request<'_>,
) -> Result<Pending, Abort> {
    let (mut task, mut wanted) = (Scratch::new(attempt, setting, command, request), BTreeMap::<Place, bool>::new());
    // Of a key that is only overwritten, it is enough to know whether it exists.
    for key in command.keys(&request) {
        let needs_value = command.access(&request, key).intersects(Access::ACCESS | Access::RO);
        *wanted.entry((setting.db, request.arg(key.position).to_vec())).or_default() |= needs_value;
    }
    if command.touches == Touches::AnyKey {
        let (client, request) = (attempt.requester.client.clone(), task.request.clone());
        task.has_key_limits = attempt
            .home
            .consult(move |engine| engine.access().has_key_limits(&client.session(), command, request.request()))
            .await;
    } else {
        let databases = command.database_positions(&request).filter_map(|at| number(request.arg(at)));
        for db in databases.filter(|&db| db < task.config.databases) {
            wanted.entry((db, request.arg(2).to_vec())).or_default();
        }
    }
    loop {
        let first = attempt.next_step();
        for ((db, name), &with_value) in &wanted {
            attempt.queue(attempt.owner(name), Step::Fetch { db: *db, name: name.clone().into(), with_value });
        }
        attempt.flush().await?;
        task.fetched
            .extend(wanted.into_keys().zip(attempt.outcomes[first..].iter_mut().map(|outcome| outcome.value.take())));
        let progress;
        (progress, task) = match task.fetched.values().flatten().map(|value| value.payload.len()).sum() {
            ..SMALL_BYTES => (task.run(), task),
            _ => task::spawn_blocking(move || (task.run(), task))
                .await
                .map_err(|_| Abort::Unavailable(attempt.own_group()))?,
        };
        match progress.map_err(Abort::Failed)? {
            Progress::Needs(places, _) => wanted = places.into_iter().map(|place| (place, true)).collect(),
            Progress::Done(outcome, puts) => {
                for put in puts {
                    let Step::Put { name, .. } = &put else { continue };
                    attempt.queue(attempt.owner(name), put);
                }
                return Ok(Pending::Ready(outcome));
            }
        }
    }
}

impl Scratch {
    fn new(attempt: &Attempt, setting: Setting, command: &'static Command, request: Request) -> Self {
        let config = attempt.requester.config.clone();
        Scratch { config, setting, command, request: request.into(), has_key_limits: false, fetched: BTreeMap::new() }
    }

    /// Whether the command only gives its first key's value to another key. That value is then passed on unread.
    fn is_transfer(&self) -> bool {
        self.command.effect == Effect::Transfer
    }

    fn run(&mut self) -> Result<Progress> {
        let data = &mut Data::scratch(self.config.clone());
        for ((index, name), value) in &self.fetched {
            data.locks.lock(Key::new(name), HOLDER);
            if let Some(value) = value {
                let stand_in = self.is_transfer().then(|| Dumped::of(Held::String(b""), value.deadline));
                data.keyspace[*index]
                    .insert(Key::new(name), stand_in.as_ref().unwrap_or(value).restore(name, &self.config)?);
            }
        }
        let (request, mut outcome) = (self.request.request(), Outcome::default());
        let protocol = self.setting.protocol();
        let handler = handler_of(self.command)
            .ok_or_else(|| Error::new(format_args!("'{}' needs its keys in one group", self.command.name)))?;
        let caller =
            Caller { is_script: self.setting.in_script, has_key_limits: self.has_key_limits, ..Caller::default() };
        // The owner of a key knows best whether it is new or has been overwritten.
        let listeners =
            Listeners { keys: true, effects: false, events: Events::FIRST_LEVEL - Events::NEW - Events::KEY_MISS };
        data.begin_trial(Reach::HeldBy(HOLDER), Copies::default());
        let mut db = data.open(View { expiry: Expiry::Ignore, listeners, caller, ..View::new(self.setting.db, 0) });
        let result = handler(
            &mut db,
            &mut Args::new(self.command, request, None),
            &mut Reply::new(&mut outcome.reply, protocol),
        );
        outcome.wait = db.finish_command(request).map(Into::into);
        if let Err(error) = result {
            outcome = Outcome::default();
            Reply::new(&mut outcome.reply, protocol).error(error.text());
        }
        let missing = data.end_trial().1.keys;
        if !missing.is_empty() {
            return Ok(Progress::Needs(missing, outcome));
        }
        let source = (self.setting.db, request.get(1).unwrap_or_default().to_vec());
        let transferred = if self.is_transfer() { self.fetched.remove(&source).flatten() } else { None };
        Ok(Progress::Done(outcome, puts(data, transferred)))
    }
}

/// A step for each key that has changed, with its events.
fn puts(data: &Data, mut transferred: Option<Dumped>) -> Vec<Step> {
    let mut changes = Vec::<(usize, Key, Vec<(u32, String)>)>::new();
    for record in data.journal.records() {
        let Record::Key { db, key, class, event, .. } = record else { continue };
        match changes.iter_mut().find(|(known_db, known, _)| *known_db == db && known.name == key.name) {
            Some((_, _, events)) => events.push((class.bits(), event.into())),
            None => changes.push((db, key, vec![(class.bits(), event.into())])),
        }
    }
    let put = |(index, key, events): (usize, Key, _)| {
        let value = data.keyspace[index]
            .get(key)
            .map(|entry| transferred.take().unwrap_or_else(|| Dumped::of(entry.held(), entry.deadline())));
        Step::Put { db: index, name: key.name.to_vec().into(), value, events }
    };
    changes.into_iter().map(put).collect()
}
