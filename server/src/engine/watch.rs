//! WATCH: sets of keys that a change to any of them voids.

use std::collections::{BTreeSet, HashMap};

use kiloslot_proto::link::{Refusal, number};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::GroupId;
use kiloslot_store::{Database, Key, UnixMs};

use super::prelude::*;
use crate::net::ConnectionId;

pub(super) const HANDLERS: &[(&str, Handler)] = &[("watch", watch), ("unwatch", unwatch), ("ks.watch", watch_for_link)];

/// About what a watched key costs beside its name.
const KEY_OVERHEAD_BYTES: usize = 200;

#[derive(Default)]
pub struct Watches {
    all: HashMap<u64, Watch>,
    /// By database and hash. Only watches that still hold are here.
    by_key: HashMap<(usize, u64), BTreeSet<u64>>,
    by_owner: BTreeSet<(ConnectionId, u64)>,
    made: u64,
}

struct Watch {
    owner: ConnectionId,
    keys: Vec<Watched>,
    is_void: bool,
    /// The memory that the keys take.
    bytes: usize,
}

struct Watched {
    db: usize,
    name: Vec<u8>,
    /// If the key was there: when it expires, which is a change even before the key is deleted.
    lasts_until: Option<UnixMs>,
}

/// The group that gave out a token, which has the form `group:run:number`.
pub fn token_group(token: &[u8]) -> Option<GroupId> {
    number(token.split(|&byte| byte == b':').next()?)
}

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    /// The names that a watch covers, if it has not been voided.
    pub fn names(&self, watch: u64) -> Option<impl Iterator<Item = &[u8]>> {
        Some(self.all.get(&watch).filter(|watch| !watch.is_void)?.keys.iter().map(|key| key.name.as_slice()))
    }

    /// Whether nothing has happened to its keys.
    pub fn holds(&self, watch: u64, now: UnixMs) -> bool {
        let has_expired = |key: &Watched| key.lasts_until.is_some_and(|deadline| deadline < now);
        self.all.get(&watch).is_some_and(|watch| !watch.is_void && !watch.keys.iter().any(has_expired))
    }

    #[inline]
    pub(super) fn void_key(&mut self, db: usize, key: Key) {
        if !self.is_empty() {
            self.by_key.remove(&(db, key.hash)).into_iter().flatten().for_each(|watch| self.void(watch));
        }
    }

    /// A key that was absent and still is has not changed.
    pub(super) fn void_replaced(&mut self, db: usize, slots: &SlotSet, database: &Database) {
        self.void_where(|watched, key| {
            watched.db == db
                && slots.contains(key.slot)
                && (watched.lasts_until.is_some() || database.get(key).is_some())
        });
    }

    pub(super) fn void_slots(&mut self, slots: &SlotSet) {
        self.void_where(|_, key| slots.contains(key.slot));
    }

    fn void_where(&mut self, has_changed: impl Fn(&Watched, Key) -> bool) {
        let changed =
            self.all.iter().filter(|(_, watch)| watch.keys.iter().any(|key| has_changed(key, Key::new(&key.name))));
        Vec::from_iter(changed.map(|(&number, _)| number)).into_iter().for_each(|watch| self.void(watch));
    }

    fn void(&mut self, number: u64) {
        let Some(watch) = self.all.get_mut(&number) else { return };
        watch.is_void = true;
        for key in watch.keys.drain(..) {
            let place = (key.db, Key::new(&key.name).hash);
            if self.by_key.get_mut(&place).is_some_and(|watches| watches.remove(&number) && watches.is_empty()) {
                self.by_key.remove(&place);
            }
        }
    }

    fn open(&mut self, owner: ConnectionId) -> u64 {
        self.made += 1;
        self.all.insert(self.made, Watch { owner, keys: Vec::new(), is_void: false, bytes: 0 });
        self.by_owner.insert((owner, self.made));
        self.made
    }
}

fn watch(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if session.multi.is_some() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    let watch = *session.watch.get_or_insert_with(|| engine.watches.open(session.connection));
    engine.watch_keys(watch, args)?;
    out.ok();
    Ok(())
}

fn watch_for_link(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let watch = engine.watches.open(session.connection);
    engine.watch_keys(watch, args)?;
    out.bulk(format!("{}{watch}", engine.token_prefix()));
    Ok(())
}

fn unwatch(engine: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    // Inside a block the watch has done its work, and EXEC drops it.
    if !session.nested {
        engine.discard(session);
    }
    out.ok();
    Ok(())
}

impl Engine {
    fn watch_keys(&mut self, number: u64, args: &mut Args) -> Result<()> {
        let keys = args.keys(args.len())?;
        // A key that has expired already goes now, so that its deletion voids nothing later.
        let lasts_until = |key| self.db.peek(key).map(|entry| entry.deadline().unwrap_or(UnixMs::MAX));
        let deadlines = Vec::from_iter(keys.iter().copied().map(lasts_until));
        self.db.finish_command(args.request());
        self.commit_journal();
        let Some(watch) = self.watches.all.get_mut(&number).filter(|watch| !watch.is_void) else { return Ok(()) };
        for (key, lasts_until) in keys.into_iter().zip(deadlines) {
            if watch.bytes + key.name.len() > self.db.config.client_query_buffer_limit {
                // EXEC must not go ahead as if the key were watched.
                self.watches.void(number);
                return Err(Error::fixed("ERR the watched keys take more than client-query-buffer-limit"));
            } else if self.watches.by_key.entry((self.db.index(), key.hash)).or_default().insert(number) {
                watch.bytes += KEY_OVERHEAD_BYTES + key.name.len();
                watch.keys.push(Watched { db: self.db.index(), name: key.name.to_vec(), lasts_until });
            }
        }
        self.refresh_listeners();
        Ok(())
    }

    /// Whether EXEC may go ahead. The watched keys must be served and unlocked for that to be known.
    pub(super) fn watch_holds(&self, watch: u64) -> Result<bool, Refusal> {
        for key in self.watches.names(watch).into_iter().flatten().map(Key::new) {
            let locked = self.db.locks.holder(key.hash).map(|_| Refusal::Locked);
            self.ownership.refusal(key.slot, false).or(locked).map_or(Ok(()), Err)?;
        }
        Ok(self.watches.holds(watch, self.db.now()))
    }

    fn token_prefix(&self) -> String {
        format!("{}:{}:", self.db.config.group.unwrap_or(0), self.run.to_hex())
    }

    /// The watch behind a token of this group. One from another run gets a number that never holds.
    pub(crate) fn watch_of(&self, token: &[u8]) -> Option<u64> {
        let own = token.strip_prefix(self.token_prefix().as_bytes()).and_then(number);
        own.or((token_group(token).unwrap_or(0) == self.db.config.group.unwrap_or(0)).then_some(0))
    }

    pub(crate) fn drop_token(&mut self, token: &[u8]) {
        self.watch_of(token).inspect(|&watch| self.drop_watch(watch));
    }

    pub(super) fn drop_watch(&mut self, number: u64) {
        self.watches.void(number);
        if let Some(watch) = self.watches.all.remove(&number) {
            self.watches.by_owner.remove(&(watch.owner, number));
            self.refresh_listeners();
        }
    }

    pub(super) fn drop_watches_of(&mut self, owner: ConnectionId) {
        while let Some(&(_, number)) = self.watches.by_owner.range((owner, 0)..=(owner, u64::MAX)).next() {
            self.drop_watch(number);
        }
    }
}
