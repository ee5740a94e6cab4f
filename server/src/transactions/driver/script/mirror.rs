//! Copies of the small keys that an attempt holds, against which a script runs without waiting for their groups.
//!
//! A reply from the mirror is a guess. The command is still sent to its group, with the next round, and the attempt
//! commits only if the group's reply is the same.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use kiloslot_data::args::Args;
use kiloslot_data::commands::handler_of;
use kiloslot_data::config::Config;
use kiloslot_data::db::{Caller, Copies, Data, Reach, View};
use kiloslot_proto::commands::{Categories, Command, NamedDatabase, Touches};
use kiloslot_proto::link::number;
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::GroupId;
use kiloslot_store::{Key, UnixMs, hash_of};

use crate::transactions::driver::attempt::{Abort, Attempt};
use crate::transactions::wire::Step;

/// A bigger value costs more to copy than a few commands cost to send.
const MOST_VALUE_BYTES: usize = 4096;

pub struct Mirror {
    data: Data,
    /// By database and hash: the time at the key's group, or `None` if its value is too big.
    keys: HashMap<(usize, u64), Option<UnixMs>>,
    /// Time stands still for a branch.
    times: BTreeMap<GroupId, UnixMs>,
}

/// Why the mirror has no reply.
pub enum Miss {
    /// It has not seen these keys of this database.
    Keys(usize, Vec<Vec<u8>>),
    Beyond,
}

impl Mirror {
    pub fn new(config: Arc<Config>) -> Self {
        Mirror { data: Data::scratch(config), keys: HashMap::new(), times: BTreeMap::new() }
    }

    /// Locks and copies those of the keys that it has not seen, in one round.
    pub async fn copy<'k>(
        &mut self,
        attempt: &mut Attempt<'_>,
        keys: impl Iterator<Item = (usize, &'k [u8])>,
    ) -> Result<(), Abort> {
        let (mut peeks, mut clocks) = (Vec::new(), BTreeMap::new());
        for (db, key) in keys.map(|(db, name)| (db, Key::new(name))) {
            let std::collections::hash_map::Entry::Vacant(entry) = self.keys.entry((db, key.hash)) else { continue };
            entry.insert(None);
            let group = attempt.owner(key.name);
            if !self.times.contains_key(&group) {
                clocks.entry(group).or_insert_with(|| attempt.queue(group, Step::Time));
            }
            let peek = Step::Peek { db, name: key.name.to_vec().into(), most_bytes: MOST_VALUE_BYTES };
            peeks.push((db, key, group, attempt.queue(group, peek)));
        }
        if peeks.is_empty() {
            return Ok(());
        }
        attempt.flush().await?;
        let time = |(group, place): (GroupId, usize)| Some((group, number(&attempt.outcomes[place].reply)?));
        self.times.extend(clocks.into_iter().filter_map(time));
        for (db, key, group, place) in peeks {
            let outcome = attempt.take_outcome(place);
            let Ok(entry) = outcome.value.as_ref().map(|it| it.restore(key.name, self.data.config())).transpose()
            else {
                continue;
            };
            match entry {
                Some(entry) => self.data.keyspace[db].insert(key, entry),
                None => self.data.keyspace[db].remove(key),
            };
            self.keys.insert((db, key.hash), self.times.get(&group).copied().filter(|_| !outcome.is_too_big()));
        }
        Ok(())
    }

    /// A command is about to change its keys at their groups alone.
    pub fn forget(&mut self, db: usize, command: &Command, request: Request) {
        if !stays_with_its_keys(command) {
            return self.keys.clear();
        }
        command.keys(&request).for_each(|key| _ = self.keys.remove(&(db, hash_of(request.arg(key.position)))));
    }

    pub fn run(&mut self, db: usize, command: &'static Command, request: Request, out: &mut Reply) -> Result<(), Miss> {
        // MIGRATE must not run twice.
        let is_harmless = stays_with_its_keys(command) && !command.categories.contains(Categories::DANGEROUS);
        let handler = handler_of(command).filter(|_| is_harmless).ok_or(Miss::Beyond)?;
        let (mut now, mut unseen) = (None, Vec::new());
        for name in command.keys(&request).map(|key| request.arg(key.position)) {
            match self.keys.get(&(db, hash_of(name))) {
                Some(time) => now = now.or(Some(time.ok_or(Miss::Beyond)?)),
                None => unseen.push(name.to_vec()),
            }
        }
        if !unseen.is_empty() {
            return Err(Miss::Keys(db, unseen));
        }
        let (caller, mark) = (Caller { is_script: true, ..Caller::default() }, out.mark());
        let mut view = self.data.open(View { caller, ..View::new(db, now.ok_or(Miss::Beyond)?) });
        if let Err(error) = handler(&mut view, &mut Args::new(command, request, None), out) {
            out.truncate(mark);
            out.error(error.text());
        }
        view.finish_command(request);
        Ok(())
    }

    /// What runs from now on can be taken back.
    pub fn begin_trial(&mut self) {
        self.data.begin_trial(Reach::Unlocked { slots: SlotSet::ALL, whole: false }, Copies::default());
    }

    pub fn end_trial(&mut self, keeps: bool) {
        let (mut before, _) = self.data.end_trial();
        if !keeps {
            before.swap(&mut self.data.keyspace);
        }
    }
}

fn stays_with_its_keys(command: &Command) -> bool {
    command.touches == Touches::NamedKeys && command.named_database == NamedDatabase::None
}
