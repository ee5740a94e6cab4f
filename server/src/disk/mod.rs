//! Keeping the data on disk: snapshots and the append-only file, in Redis's formats and under its names.
//!
//! [`Disk`] has three parts that know nothing of each other: the loader, the saver of snapshots, and the appender of the
//! log. Below them, [`aof`], [`job`] and [`read`] know only files and threads.

pub mod aof;
mod appender;
#[expect(clippy::disallowed_methods, reason = "it is a tool for operators, and no part of a server")]
mod check;
mod commands;
mod files;
mod group;
mod job;
mod loader;
mod read;
mod record;
mod saver;
mod set_aside;

use std::sync::Arc;

use anyhow::Context;
use kiloslot_data::config::{Config, set_error};
use kiloslot_data::error::{Error, Result};
use kiloslot_data::rdb::Aux;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::ids::Ticket;
use kiloslot_engine::shard::{Ending, Obstacle, Shard};
use kiloslot_proto::failover::{Position, ReplicaFault};
use tokio::sync::oneshot;

use self::aof::Manifest;
use self::appender::Appender;
pub use self::check::check;
pub use self::files::Draft;
use self::files::{FolderClaim, FolderLock};
use self::group::GroupFiles;
use self::job::Wake;
use self::loader::Loader;
pub(crate) use self::loader::Loading;
pub(crate) use self::read::End;
use self::saver::Saver;
use crate::cluster::Membership;
use crate::mailbox::Sender;

const SAVES_FAIL: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. Commands that \
     may modify the data set are disabled, because this instance is configured to report errors during writes if RDB \
     snapshotting fails (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB error.",
);

pub(crate) struct Disk {
    loader: Loader,
    saver: Saver,
    appender: Appender,
    claim: FolderClaim,
    group: Option<GroupFiles>,
    /// The files have been read, and the server starts once the AOF has its first base.
    awaits_base: bool,
    /// A failure is being held back from clients while a replica may yet take over.
    is_handing_over: bool,
    /// The count of changes at a FLUSHALL that the snapshot must not outlive.
    flushed_at: Option<u64>,
    /// What [`Disk::collect`] last found.
    health: (Option<String>, bool),
    wake: Wake,
}

/// Comes first of all, so that a second server on the folder does not take the place of the first in its group.
pub(crate) fn claim_folder(config: &Config) -> anyhow::Result<FolderClaim> {
    // SAFETY: ignoring a signal involves no handler. A file past its size limit is then an error like a full disk.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    // Servers that keep nothing and were given no folder may all run in the one that they were started from.
    if !config.is_dir_given && config.coordinator.is_none() && config.keeps_no_files() {
        return Ok(FolderClaim::default());
    }
    let lock = FolderLock::wait_for(&config.dir).context("each server needs a --dir of its own")?;
    files::remove_drafts(&config.dir);
    Ok(FolderClaim::of(lock))
}

/// Starting and ending.
impl Disk {
    /// `polls` is told when the disk's threads have finished something.
    pub fn new(
        config: &Config,
        claim: FolderClaim,
        cluster: Option<Arc<Membership>>,
        polls: Sender<()>,
    ) -> std::io::Result<Disk> {
        let wake: Wake = Arc::new(move || polls.send(()));
        Ok(Disk {
            loader: Loader::default(),
            saver: Saver::new(cluster.as_ref().map(|cluster| cluster.folder.clone()), wake.clone()),
            appender: Appender::new(config.appendfsync, wake.clone())?,
            claim,
            group: cluster.map(GroupFiles::new),
            awaits_base: false,
            is_handing_over: false,
            flushed_at: None,
            health: (None, false),
            wake,
        })
    }

    /// Starts to load the folder, for which the hash key must be set. Returns false if there is no file to read.
    pub fn start_loading(&mut self, shard: &Shard, sender: Sender<Loading>) -> anyhow::Result<bool> {
        self.appender.set_policy(shard.config().appendfsync);
        self.loader.start(shard, sender)
    }

    /// Gives where the files ended, once they have.
    pub fn load(&mut self, engine: &mut Engine, loading: Loading) -> Option<anyhow::Result<End>> {
        match loading {
            Loading::Piece(piece, reply_to) => reply_to.send(self.loader.take_piece(engine, piece)).ok().and(None),
            Loading::End(end) => Some(end),
        }
    }

    /// The files have been read. Leaves in `end` only what may go on: nothing, if they are not from this group's log.
    pub fn vet(&mut self, shard: &mut Shard, end: &mut End) -> anyhow::Result<()> {
        self.loader.finish(shard, end);
        self.saver.start_counting(shard);
        if !self.group.as_ref().map_or(Ok(true), |group| group.vet(shard, &end.position))? {
            (end.position, end.log) = (Aux::default(), None);
        }
        Ok(())
    }

    /// The log has taken up the files' position, so the AOF can go on from there.
    pub fn resume(&mut self, shard: &mut Shard, End { log, base_bytes, total_bytes, .. }: End) -> anyhow::Result<()> {
        if log.is_some() {
            let folder = shard.config().path(&shard.config().appenddirname);
            let manifest = Manifest::path(&folder, &shard.config().appendfilename);
            Manifest::read(&manifest)?.sweep(&manifest);
            files::remove_drafts(&folder);
        }
        self.awaits_base = true;
        Ok(self.appender.start(shard, log.map(|file| (file, base_bytes, total_bytes)))?)
    }

    pub fn wait_for_rewrite(&mut self) {
        self.appender.wait_for_rewrite();
    }

    /// Makes the files complete. `save` is SHUTDOWN's SAVE or NOSAVE; with `force`, failures are only logged.
    pub fn shut_down(&mut self, engine: &mut Engine, save: Option<bool>, force: bool) -> Result<()> {
        let save = save.or(self.group.iter().any(|group| !group.is_worth_saving(&engine.shard)).then_some(false));
        // Part of the data must not take the place of all of it.
        if !self.loader.is_reading() {
            let mut outcome = self.appender.complete(engine, &mut self.claim);
            if save.unwrap_or(!engine.config().save.is_empty()) && (outcome.is_ok() || force) {
                outcome = outcome.and(self.saver.save_now(engine, &mut self.claim));
            }
            self.refresh_gates(&mut engine.shard);
            match outcome {
                Err(error) if !force && save != Some(false) => {
                    tracing::error!(
                        "not shutting down, since data would be lost ({error}); SHUTDOWN FORCE does so anyway"
                    );
                    return Err(Error::fixed("ERR Errors trying to SHUTDOWN. Check logs."));
                }
                Err(error) => tracing::error!("shutting down, although the files lack data: {error}"),
                Ok(()) => {}
            }
            self.saver.abort();
        }
        self.group.iter().for_each(|group| group.close(&engine.shard, &self.appender));
        Ok(())
    }
}

/// Its steps. All but [`Disk::read_log`] come only between commands.
impl Disk {
    #[inline]
    pub fn read_log(&mut self, shard: &mut Shard) {
        self.appender.read_log(shard);
    }

    pub fn tick(&mut self, shard: &mut Shard) {
        if self.loader.is_reading() {
            return;
        }
        self.appender.tick();
        // One snapshot at a time, since each costs the memory of what changes meanwhile.
        if !self.saver.is_running() && self.appender.aof().rewriting_since().is_none() {
            match self.appender.has_outgrown(shard.config()) {
                true => self.appender.schedule_rewrite(),
                false => self.saver.schedule_if_due(shard),
            }
        }
    }

    /// Takes in what the disk's threads have finished. Returns whether it has failed or recovered, or the AOF has lost or
    /// got its base. [`Disk::advance`] must follow.
    pub fn collect(&mut self, engine: &mut Engine) -> bool {
        if self.loader.is_reading() {
            return false;
        }
        self.saver.poll(engine, &mut self.claim);
        self.appender.poll(&mut engine.shard);
        let health = (self.failure(engine.config()), self.appender.lacks_current_base());
        std::mem::replace(&mut self.health, health) != self.health
    }

    /// Acts on what was collected, and starts what is wanted. Returns true once, when loading is over.
    pub fn advance(&mut self, engine: &mut Engine) -> bool {
        if self.loader.is_reading() {
            return false;
        } else if !self.is_handing_over {
            self.appender.fail_held_replies(&mut engine.shard);
        }
        self.appender.rewrite_if_due(engine, &mut self.claim);
        let shard = &mut engine.shard;
        self.refresh_gates(shard);
        self.group.iter_mut().for_each(|group| group.review_floor(shard, &mut self.appender));
        self.appender.review_syncs();
        // The first write is as safe as any once there is a base. If that fails, reads at least can run.
        let aof = self.appender.aof();
        let is_loaded = self.awaits_base && (!aof.lacks_base() || aof.failure().is_some());
        if is_loaded {
            self.awaits_base = false;
            shard.change_gates(|gates| gates.loading = false);
        }
        is_loaded
    }

    pub fn config_changed(&mut self, shard: &mut Shard, old: &Config) -> Result<(), String> {
        let (config, is_reading, is_enabled) =
            (shard.config().clone(), self.loader.is_reading(), self.appender.aof().enabled);
        if config.dir != old.dir && !self.claim.is_on(&config.dir) {
            if is_enabled || is_reading {
                return Err(set_error("dir", "the AOF, or the data being loaded, is in the present folder"));
            }
            self.claim = FolderLock::take(&config.dir)
                .map(FolderClaim::of)
                .map_err(|error| set_error("dir", &error.to_string()))?;
        }
        self.appender.set_policy(config.appendfsync);
        if config.appendonly != old.appendonly && is_reading {
            return Err(set_error("appendonly", "the data is still being loaded"));
        } else if config.appendonly != is_enabled && !is_reading {
            if config.appendonly {
                self.claim.ensure(&config.dir).map_err(|error| set_error("appendonly", &error.to_string()))?;
            }
            self.appender.switch(shard, config.appendonly);
        }
        self.refresh_gates(shard);
        self.group.iter().for_each(|group| group.config_changed(old, &config));
        Ok(())
    }

    /// FLUSHALL has emptied the server, and a crash must not bring the keys back.
    pub fn note_flush(&mut self, shard: &Shard) {
        if !shard.config().save.is_empty() && !shard.gates().loading {
            self.flushed_at = Some(shard.changes());
        }
    }

    /// As in Redis, FLUSHALL's reply waits for the new snapshot, unless there is an AOF, which a restart would load in its
    /// place. It comes later in the pass, since on a replica the log does not have the command at once.
    #[inline]
    pub fn save_if_flushed(&mut self, engine: &mut Engine) {
        match self.flushed_at.take().filter(|&changes| !self.saver.has_saved(changes)) {
            None => {}
            Some(_) if self.appender.aof().safe_position().is_some() => self.saver.schedule(),
            Some(_) => {
                let outcome = self.saver.save_now(engine, &mut self.claim);
                outcome.unwrap_or_else(|error| tracing::error!("the snapshot still has the flushed keys: {error}"));
            }
        }
    }

    /// A snapshot that ends at `incoming` is about to replace the data.
    pub fn before_full_sync(&mut self, shard: &mut Shard, incoming: Position) -> anyhow::Result<()> {
        self.read_log(shard);
        self.group.iter().try_for_each(|group| group.before_full_sync(shard, incoming))
    }

    /// The AOF starts afresh; until then its files hold the old data.
    pub fn after_full_sync(&mut self, shard: &mut Shard) {
        shard.count_changes(1 + shard.keyspace().len() as u64);
        self.appender.outdate();
        self.refresh_gates(shard);
    }

    pub fn end_wait(&self, shard: &mut Shard, ticket: Ticket, ending: Ending) {
        self.saver.end_wait(shard.outbox_mut(), ticket, ending);
    }

    /// Tells the shard whether writes may run, and how far replies may go.
    fn refresh_gates(&mut self, shard: &mut Shard) {
        let log_fails = self.appender.refusal();
        let awaits_base = shard.is_grouped() && self.appender.lacks_current_base() && log_fails.is_none();
        shard.set_obstacle(Obstacle::Disk, log_fails.or(self.saver.failure(shard.config()).and(Some(SAVES_FAIL))));
        if shard.gates().writes_wait != (awaits_base || self.is_handing_over) {
            shard.change_gates(|gates| gates.writes_wait = awaits_base || self.is_handing_over);
        }
        self.appender.read_log(shard);
        self.appender.hold_replies(shard);
    }
}

/// What the protocols ask of it.
impl Disk {
    /// What keeps this server from being a full member of its group.
    pub fn fault(&self, config: &Config) -> Option<ReplicaFault> {
        match () {
            () if self.appender.aof().failure().is_some() => Some(ReplicaFault::LogFails),
            () if self.appender.lacks_current_base() => Some(ReplicaFault::LacksBase),
            () => self.saver.failure(config).and(Some(ReplicaFault::SavesFail)),
        }
    }

    /// Why the server can take no writes, for operators.
    pub fn failure(&self, config: &Config) -> Option<String> {
        let dir = config.dir.display();
        let log_fails =
            self.appender.aof().failure().map(|failure| format!("the AOF in {dir} cannot be written: {failure}"));
        log_fails.or_else(|| Some(format!("no snapshot can be saved in {dir}: {}", self.saver.failure(config)?)))
    }

    /// Whether replies wait for a disk that has failed.
    pub fn holds_in_vain(&self) -> bool {
        self.appender.holds_in_vain()
    }

    pub fn stop_holding_in_vain(&mut self, shard: &mut Shard) {
        self.appender.stop_holding_in_vain(shard);
    }

    pub fn is_handing_over(&self) -> bool {
        self.is_handing_over
    }

    pub fn set_handing_over(&mut self, is_handing_over: bool) {
        self.is_handing_over = is_handing_over;
        (self.wake)();
    }

    /// Memory held for a disk that is full.
    #[inline]
    pub fn buffer_bytes(&self) -> usize {
        self.appender.aof().refused_bytes()
    }

    pub fn synced_offset(&self, shard: &Shard) -> Option<u64> {
        self.appender.synced_offset(shard)
    }

    pub fn request_sync(&mut self, shard: &mut Shard) {
        self.appender.request_sync(shard);
    }

    /// Tells when all that the log holds now is synced, whatever `appendfsync` says. With no AOF, that is at once.
    pub fn when_synced(&mut self, shard: &mut Shard) -> oneshot::Receiver<()> {
        self.appender.when_synced(shard)
    }

    /// Whether the RDB file is as of this count of changes or later. If not, a save is begun.
    pub fn save_up_to(&mut self, changes: u64) -> bool {
        if !self.saver.has_saved(changes) {
            self.saver.schedule_unless_failing();
        }
        self.saver.has_saved(changes)
    }
}
