//! A snapshot and a log after it, as the keys that they come to.
//!
//! Only the keys that the log names are held in memory. So the log is read twice: once for its [`Reach`], and once by a
//! [`Replay`] that was given the items within that. All other items of the snapshot are as they were, or flushed.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result, anyhow, ensure};
use kiloslot_data::config::Config;
use kiloslot_data::rdb::{Item, Snapshot};
use kiloslot_engine::engine::{Applier, Engine};
use kiloslot_engine::shard::Source;
use kiloslot_proto::commands::{Command, Control, Effect, Flags, Touches, identify};
use kiloslot_proto::link::PART;
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::Request;
use kiloslot_proto::slot::{SlotSet, slot_of};
use kiloslot_proto::topology::RunId;
use kiloslot_store::{Key, Keyspace, hash_of};

const MOST_DATABASES: usize = 1 << 16;

/// The command inside `KS.PART`, or the request itself, and the slots that it is limited to.
pub fn unwrap_part(request: Request<'_>) -> (Request<'_>, SlotSet) {
    let is_part = request.len() > 2 && request.arg(0).eq_ignore_ascii_case(PART);
    let slots = is_part.then(|| SlotSet::from_bytes(request.arg(1))).flatten();
    slots.map_or((request, SlotSet::ALL), |slots| (request.skip(2), slots))
}

fn known(request: &Request) -> Option<&'static Command> {
    identify(request).filter(|command| command.accepts(request.len()))
}

fn database(request: &Request, at: usize) -> Option<usize> {
    parse_integer(request.get(at)?)?.try_into().ok()
}

/// What a log may change.
#[derive(Default)]
pub struct Reach {
    /// The hashes of the keys that it names, in whichever database.
    names: HashSet<u64>,
    /// It has a command that may touch keys which it does not name.
    has_everything: bool,
    has_functions: bool,
    flushed: SlotSet,
    flushed_by_db: BTreeMap<usize, SlotSet>,
    db: usize,
    last_db: usize,
}

impl Reach {
    pub fn note(&mut self, request: Request) {
        let (request, slots) = unwrap_part(request);
        let Some(command) = known(&request) else { return self.names.extend(request.get(1).map(hash_of)) };
        self.names.extend(command.keys(&request).map(|key| hash_of(request.arg(key.position))));
        if command.control == Control::Select {
            self.db = database(&request, 1).unwrap_or(0);
        }
        let named = command.database_positions(&request).filter_map(|at| database(&request, at));
        self.last_db = named.fold(self.last_db.max(self.db), usize::max);
        self.has_functions |= command.is(Flags::CHANGES_FUNCTIONS) || command.is_script();
        match command.effect {
            Effect::FlushAll => self.flushed |= slots,
            Effect::FlushDatabase => *self.flushed_by_db.entry(self.db).or_default() |= slots,
            _ => self.has_everything |= command.touches != Touches::NamedKeys && !is_plain_sort(command, &request),
        }
    }

    /// Whether the replay must be given this item of the snapshot.
    #[inline]
    pub fn covers(&self, item: &Item) -> bool {
        let has = |key| self.has_everything || (!self.names.is_empty() && self.names.contains(&hash_of(key)));
        match item {
            Item::Key { entry, .. } => has(entry.key()),
            Item::Unknown { key, .. } => key.as_deref().is_some_and(has),
            Item::Function(_) => self.has_functions,
            Item::Aux { name, .. } => self.has_everything && name == b"lua",
        }
    }

    /// Whether an item that is not covered outlives the log's flushes.
    #[inline]
    pub fn spares(&self, item: &Item) -> bool {
        let (db, slot) = match item {
            _ if self.flushed.is_empty() && self.flushed_by_db.is_empty() => return true,
            Item::Key { db, entry, .. } => (db, slot_of(entry.key())),
            Item::Unknown { db, key: Some(key), .. } => (db, slot_of(key)),
            _ => return true,
        };
        !self.flushed.contains(slot) && self.flushed_by_db.get(db).is_none_or(|slots| !slots.contains(slot))
    }
}

/// SORT reads other keys only through patterns.
fn is_plain_sort(command: &Command, request: &Request) -> bool {
    command.touches == Touches::AnyKey && !command.is_script() && !request.args().any(|arg| arg.contains(&b'*'))
}

/// An engine that holds the items within a log's reach.
pub struct Replay {
    engine: Engine,
    applier: Applier,
    /// The keys that we cannot hold, or that got their values from such, each with the reason.
    unknown: BTreeMap<(usize, Vec<u8>), String>,
}

impl Replay {
    pub fn new(reach: &Reach, items: Vec<Item>) -> Result<Self> {
        let databases = items.iter().filter_map(|item| if let Item::Key { db, .. } = item { Some(*db) } else { None });
        let last_db = databases.fold(reach.last_db, usize::max);
        ensure!(last_db < MOST_DATABASES, "it names database {last_db}, and a server has at most {MOST_DATABASES}");
        let mut snapshot = Snapshot { keyspace: Keyspace::new(last_db + 1), ..Snapshot::default() };
        let mut unknown = BTreeMap::new();
        for item in items {
            match item {
                Item::Key { db, entry, .. } => {
                    let name = entry.key().to_vec();
                    snapshot.keyspace[db].insert(Key::new(&name), entry);
                }
                Item::Unknown { db, key, what } => unknown.extend(key.map(|key| ((db, key), what))),
                // Each group's snapshot has the same libraries.
                Item::Function(source) if snapshot.functions.contains(&source) => {}
                Item::Function(source) => snapshot.functions.push(source),
                Item::Aux { name, value } => snapshot.aux.push(name, value),
            }
        }
        let mut config = Config::default();
        config.databases = last_db + 1;
        let mut engine = Engine::new(config, RunId::default())?;
        engine.install(snapshot)?;
        Ok(Replay { engine, applier: Applier::new(Source::File, SlotSet::ALL, 0), unknown })
    }

    /// A command that we lack makes its first argument an [`Item::Unknown`].
    pub fn apply(&mut self, request: Request) -> Result<()> {
        let (db, inner) = (self.applier.db(), unwrap_part(request).0);
        let name = || inner.arg(0).escape_ascii().to_string().to_uppercase();
        let Some(command) = known(&inner) else {
            let key = inner.get(1).with_context(|| format!("it has the command {}, which Kiloslot lacks", name()))?;
            self.unknown.entry((db, key.into())).or_insert_with(|| format!("a value that {} has written", name()));
            return Ok(());
        };
        if matches!(command.control, Control::Multi | Control::Exec | Control::Ping) || self.spreads(command, inner)? {
            return Ok(());
        }
        let outcome = self.applier.apply(&mut self.engine, request);
        while self.engine.shard.outbox_mut().pop().is_some() {}
        match outcome {
            // Groups take a library one after the other, so a snapshot may have it before the log does.
            Err(error) if command.is(Flags::CHANGES_FUNCTIONS) && is_repeat(error.text()) => Ok(()),
            outcome => outcome.map_err(|error| anyhow!("{} fails: {}", name(), error.text().escape_ascii())),
        }
    }

    /// Follows what a command does to unknown keys. Returns true if it needs one, so that its result is unknown too.
    fn spreads(&mut self, command: &'static Command, request: Request) -> Result<bool> {
        if self.unknown.is_empty() {
            return Ok(false);
        }
        let db = self.applier.db();
        let keys =
            Vec::from_iter(command.keys(&request).map(|key| ((db, request.arg(key.position).to_vec()), key.written)));
        match command.effect {
            Effect::Delete => keys.iter().for_each(|(key, _)| drop(self.unknown.remove(key))),
            Effect::FlushAll => self.unknown.clear(),
            Effect::FlushDatabase => self.unknown.retain(|key, _| key.0 != db),
            Effect::SwapDatabases => anyhow::bail!("it swaps databases that have keys of unknown types"),
            _ => {}
        }
        let Some(what) = keys.iter().find_map(|(key, _)| self.unknown.get(key)).cloned() else { return Ok(false) };
        self.unknown.extend(keys.into_iter().filter(|(_, is_written)| *is_written).map(|(key, _)| (key, what.clone())));
        Ok(true)
    }

    pub fn finish(self) -> Vec<Item> {
        let Snapshot { keyspace, functions, .. } = self.engine.capture().snapshot;
        let mut items = Vec::from_iter(functions.into_iter().map(Item::Function));
        for (db, database) in keyspace.databases().iter().enumerate() {
            let entries = database.slots().flat_map(|(_, slot)| slot.entries().iter());
            let known =
                entries.filter(|it| self.unknown.is_empty() || !self.unknown.contains_key(&(db, it.key().into())));
            items.extend(known.map(|entry| Item::Key { db, entry: entry.clone(), hint: None }));
        }
        items.extend(self.unknown.into_iter().map(|((db, key), what)| Item::Unknown { db, key: Some(key), what }));
        items
    }
}

/// Whether an error of FUNCTION says that what it was to do has been done.
pub fn is_repeat(error: &[u8]) -> bool {
    error.starts_with(b"ERR Library") && (error.ends_with(b"already exists") || error.ends_with(b"not found"))
}
