//! Keeping the folder's identity up to date while the server runs, without anybody waiting for the disk.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use kiloslot_coordinator::identity::{self, Identity};
use kiloslot_host::time::Instant;
use kiloslot_host::{task, time};
use kiloslot_proto::failover::Position;
use kiloslot_proto::topology::{Incarnation, RunId, Topology};
use tokio::sync::Notify;
use tracing::warn;

use super::claim::{self, Claim, Finding, Loaded};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct Folder {
    dir: PathBuf,
    /// What was found at the start.
    claim: Claim,
    /// The last run whose signature the folder is known to bear.
    pub signed_by: Option<RunId>,
    state: Mutex<State>,
    /// What the file holds. Whoever writes it has this lock.
    written: Mutex<Identity>,
    changed: Notify,
}

struct State {
    identity: Identity,
    doubt: Option<String>,
    floor_raised_at: Instant,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Folder {
    /// Signs the folder for this run, before the topology hears of it. `listed` is the run that the topology names.
    pub fn sign(dir: PathBuf, claim: Claim, run: RunId, listed: Option<RunId>, version: u64) -> io::Result<Self> {
        let mut identity = claim.identity.clone();
        (identity.runs, identity.joined_at) = (listed.into_iter().chain([run]).collect(), version);
        (identity.is_closed, identity.is_copy) = (false, false);
        let (written, signed_by) = match identity.write(&dir) {
            Ok(()) => (identity.clone(), Some(run)),
            // A server whose disk is full still serves reads, under the signature that the folder has.
            Err(error) if claim.is_known && claim.doubt.is_none() => {
                warn!("cannot write {}: {error}", identity::FILE_NAME);
                (claim.identity.clone(), listed.filter(|run| claim.identity.runs.contains(run)))
            }
            Err(error) => return Err(error),
        };
        let state = Mutex::new(State { identity, doubt: claim.doubt.clone(), floor_raised_at: Instant::now() });
        Ok(Self { dir, claim, signed_by, state, written: Mutex::new(written), changed: Notify::new() })
    }

    pub fn identity(&self) -> Identity {
        lock(&self.state).identity.clone()
    }

    /// Whether the run before this one ended in good order.
    pub fn had_clean_stop(&self) -> bool {
        self.claim.identity.is_closed
    }

    pub fn incarnation(&self) -> Option<Incarnation> {
        lock(&self.state).identity.incarnation
    }

    pub fn doubt(&self) -> Option<String> {
        lock(&self.state).doubt.clone()
    }

    /// With how long ago it was raised.
    pub fn floor(&self) -> (Position, Duration) {
        let state = lock(&self.state);
        (state.identity.floor, state.floor_raised_at.elapsed())
    }

    /// Whether the topology had this server in its in-sync set for longer than the server itself saw.
    pub fn has_seen_more_drops(&self, topology: &Topology) -> bool {
        let history = topology.groups.get(&self.claim.identity.group).map(|group| &group.history);
        let seen = history.zip(self.claim.identity.group_version);
        seen.is_some_and(|(history, seen)| history.ancestry_of(seen) == kiloslot_proto::topology::Ancestry::LacksDrops)
    }

    /// Takes in a topology that lists this run. Being in sync ends any doubt.
    pub fn see(&self, topology: &Topology, is_in_sync: bool) {
        self.change(|state| {
            state.identity.see(topology);
            if is_in_sync && state.doubt.take().is_some() {
                state.identity.floor = Position::default();
            }
        });
    }

    pub fn judge_files(&self, loaded: &Loaded, epoch: u64) -> Finding {
        let finding = claim::judge_files(&self.claim, loaded, self.incarnation(), epoch);
        self.change(|state| {
            state.doubt = state.doubt.take().or(finding.doubt.clone());
            if finding.doubt.is_some() {
                // A folder of the first level has no floor, and the next start would find nothing wrong with it.
                state.identity.floor = state.identity.floor.max(Position { epoch: 1, offset: 0 });
            }
        });
        finding
    }

    /// The files that a restart would load are safely this far.
    pub fn raise_floor(&self, position: Position) {
        self.change(|state| {
            (state.identity.floor, state.floor_raised_at) = (state.identity.floor.max(position), Instant::now());
        });
    }

    /// A restart would load other files than so far, or none.
    pub fn forget_floor(&self) {
        self.change(|state| state.identity.floor = Position::default());
    }

    /// The files are complete, and the process is about to end.
    pub fn close(&self) {
        self.change(|state| state.identity.is_closed = true);
        if let Err(error) = self.write() {
            warn!("cannot write {}: {error}", identity::FILE_NAME);
        }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        let before = state.identity.clone();
        change(&mut state);
        if state.identity != before {
            self.changed.notify_one();
        }
    }

    fn write(&self) -> io::Result<()> {
        let mut written = kiloslot_host::thread::lock(&self.written);
        let identity = self.identity();
        if identity != *written {
            if Identity::read(&self.dir).ok().flatten().is_some_and(|found| found.server != identity.server) {
                return Err(io::Error::other("another server's folder has been put in the place of this one's"));
            }
            identity.write(&self.dir)?;
            *written = identity;
        }
        Ok(())
    }

    /// Writes each change, and tries again for as long as the disk refuses.
    pub async fn keep_written(self: Arc<Self>) {
        let mut is_failing = false;
        loop {
            let folder = self.clone();
            match task::spawn_blocking(move || folder.write()).await.flatten() {
                Ok(()) => {
                    is_failing = false;
                    self.changed.notified().await;
                }
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        warn!("cannot write {}: {error}", identity::FILE_NAME);
                    }
                    time::sleep(RETRY_PAUSE).await;
                }
            }
        }
    }
}
