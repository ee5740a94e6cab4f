//! WATCH: sets of keys that a change to any of them voids.

use std::collections::{BTreeSet, HashMap};

use kiloslot_data::error::{Error, Result};
use kiloslot_proto::link::number;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{GroupId, RunId};
use kiloslot_store::{Database, Key, UnixMs};

use crate::ids::ConnectionId;
/// About what a watched key costs beside its name.
const KEY_OVERHEAD_BYTES: usize = 200;

pub struct Watches {
    group: GroupId,
    /// What this run's tokens start with.
    token_prefix: String,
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
    pub(super) fn new(group: GroupId, run: RunId) -> Self {
        let (all, by_key, by_owner) = Default::default();
        Self { group, token_prefix: format!("{group}:{}:", run.to_hex()), all, by_key, by_owner, made: 0 }
    }

    #[inline]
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

    pub(crate) fn open(&mut self, owner: ConnectionId) -> u64 {
        self.made += 1;
        self.all.insert(self.made, Watch { owner, keys: Vec::new(), is_void: false, bytes: 0 });
        self.by_owner.insert((owner, self.made));
        self.made
    }
    /// Adds a key, with its deadline if it exists. The keys of one watch may take `limit_bytes`.
    pub(super) fn add(
        &mut self,
        number: u64,
        db: usize,
        key: Key,
        lasts_until: Option<UnixMs>,
        limit_bytes: usize,
    ) -> Result<()> {
        let Some(watch) = self.all.get_mut(&number).filter(|watch| !watch.is_void) else { return Ok(()) };
        if watch.bytes + key.name.len() > limit_bytes {
            // EXEC must not go ahead as if the key were watched.
            self.void(number);
            return Err(Error::fixed("ERR the watched keys take more than client-query-buffer-limit"));
        } else if self.by_key.entry((db, key.hash)).or_default().insert(number) {
            watch.bytes += KEY_OVERHEAD_BYTES + key.name.len();
            watch.keys.push(Watched { db, name: key.name.to_vec(), lasts_until });
        }
        Ok(())
    }

    pub(crate) fn token_of(&self, watch: u64) -> String {
        format!("{}{watch}", self.token_prefix)
    }

    /// The watch behind a token of this group. One from another run gets a number that never holds.
    pub fn watch_of(&self, token: &[u8]) -> Option<u64> {
        let own = token.strip_prefix(self.token_prefix.as_bytes()).and_then(number);
        own.or((token_group(token).unwrap_or(0) == self.group).then_some(0))
    }

    pub fn close_token(&mut self, token: &[u8]) {
        self.watch_of(token).inspect(|&watch| self.close(watch));
    }

    pub(crate) fn close(&mut self, number: u64) {
        self.void(number);
        if let Some(watch) = self.all.remove(&number) {
            self.by_owner.remove(&(watch.owner, number));
        }
    }

    pub(crate) fn close_all_of(&mut self, owner: ConnectionId) {
        while let Some(&(_, number)) = self.by_owner.range((owner, 0)..=(owner, u64::MAX)).next() {
            self.close(number);
        }
    }
}
