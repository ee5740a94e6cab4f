//! Keeping the data on disk: snapshots and the append-only file, in Redis's formats and under its names.
//!
//! [`aof`], [`job`] and [`read`] know files and threads, and nothing of the engine. The other modules tie them to it.

pub mod aof;
mod capture;
#[expect(clippy::disallowed_methods, reason = "it is a tool for operators, and no part of a server")]
mod check;
pub mod commands;
mod files;
mod info;
mod job;
mod load;
mod logging;
mod read;
mod record;
mod saving;
mod set_aside;

use std::sync::Arc;

use anyhow::Context;
pub use capture::Capture;
pub use check::check;
pub use files::Draft;
pub use info::info;
use kiloslot_proto::failover::ReplicaFault;
pub use set_aside::set_aside;

use self::aof::Aof;
use self::files::FolderLock;
use self::job::Wake;
use crate::config::{Config, set_error};
use crate::engine::{Engine, Handle, Job, Obstacle, hooks};
use crate::error::{Error, Result};

const SAVES_FAIL: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. Commands that \
     may modify the data set are disabled, because this instance is configured to report errors during writes if RDB \
     snapshotting fails (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB error.",
);

pub struct Disk {
    aof: Aof,
    rewrite_wanted: bool,
    /// How many bytes the AOF has been given: its positions, which unlike the log's offsets never go back.
    position: u64,
    /// Whether replies wait for the AOF.
    is_holding: bool,
    /// The offset up to which the log was last known to be safe.
    safe_offset: u64,
    /// The data was replaced, and the files hold the old until the AOF has its new base.
    is_outdated: bool,
    /// The failure that is being held back from clients while a replica may yet take over.
    pub is_handing_over: bool,
    /// What the other parts were last told.
    announced: (Option<String>, bool),
    /// Each runs once the AOF is synced up to its position.
    awaiting_sync: Vec<(u64, Job)>,
    saver: saving::Saver,
    loader: load::Loader,
    lock: Option<FolderLock>,
    wake: Wake,
}

impl Disk {
    pub fn new(config: &Config, handle: &Handle) -> std::io::Result<Disk> {
        let handle = handle.clone();
        let wake: Wake = Arc::new(move || handle.run(poll));
        Ok(Disk {
            aof: Aof::new(config.appendfsync, wake.clone())?,
            rewrite_wanted: false,
            position: 0,
            is_holding: false,
            safe_offset: 0,
            is_outdated: false,
            is_handing_over: false,
            announced: (None, false),
            awaiting_sync: Vec::new(),
            saver: saving::Saver::new(),
            loader: load::Loader::default(),
            lock: None,
            wake,
        })
    }

    /// Whether there is a sound AOF, for which nobody waits to be synced yet.
    pub fn may_await_sync(&self) -> bool {
        self.aof.safe_position().is_some() && self.awaiting_sync.is_empty()
    }

    /// Whether the AOF has all of the log, and would keep it through a loss of power.
    pub fn is_synced(&self) -> bool {
        self.aof.failure().is_none() && self.aof.synced_position().is_some_and(|synced| synced >= self.position)
    }

    /// What keeps this server from being a full member of its group.
    pub fn fault(&self, config: &Config) -> Option<ReplicaFault> {
        match () {
            () if self.aof.failure().is_some() => Some(ReplicaFault::LogFails),
            () if self.lacks_current_base() => Some(ReplicaFault::LacksBase),
            () => self.saves_fail(config).then_some(ReplicaFault::SavesFail),
        }
    }

    /// Whether replies wait for a disk that has failed.
    pub fn holds_in_vain(&self) -> bool {
        self.is_holding && self.aof.failure().is_some()
    }

    /// Has the disk looked at again, between commands.
    pub fn wake(&self) {
        (self.wake)();
    }

    fn lacks_current_base(&self) -> bool {
        self.is_outdated && self.aof.lacks_base()
    }

    fn saves_fail(&self, config: &Config) -> bool {
        config.stop_writes_on_bgsave_error && !config.save.is_empty() && self.saver.record.is_failing()
    }

    /// Memory held for a disk that is full.
    pub fn buffer_bytes(&self) -> usize {
        self.aof.refused_bytes()
    }
}

/// Comes first of all, so that a second server on the folder does not take the place of the first in its group.
pub fn claim_folder(engine: &mut Engine) -> anyhow::Result<()> {
    // SAFETY: ignoring a signal involves no handler. A file past its size limit is then an error like a full disk.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    let config = engine.config().clone();
    // Servers that keep nothing and were given no folder may all run in the one that they were started from.
    if config.is_dir_given || engine.is_grouped() || config.appendonly || !config.save.is_empty() {
        engine.disk.lock = Some(FolderLock::wait_for(&config.dir).context("each server needs a --dir of its own")?);
        files::remove_drafts(&config.dir);
    }
    Ok(())
}

/// Starts to load the folder. The hash key must be set by now.
pub fn start(engine: &mut Engine) -> anyhow::Result<()> {
    engine.start_loading()
}

pub fn tick(engine: &mut Engine) {
    if engine.disk.loader.is_reading() {
        return;
    }
    engine.disk.aof.tick();
    // One snapshot at a time, since each costs the memory of what changes meanwhile.
    if !engine.disk.saver.is_running() && engine.disk.aof.rewriting_since().is_none() {
        engine.disk.rewrite_wanted |= engine.has_aof_outgrown();
        engine.disk.saver.is_wanted |= !engine.disk.rewrite_wanted && engine.is_save_due();
    }
    poll(engine);
}

/// Takes in what the disk's threads have finished, and starts what is wanted. It runs only between commands.
fn poll(engine: &mut Engine) {
    if !engine.disk.loader.is_reading() {
        engine.poll_saver();
        engine.poll_aof();
        engine.finish_loading_if_safe();
    }
}

pub fn config_changed(engine: &mut Engine, old: &Config) -> Result<(), String> {
    let config = engine.config().clone();
    if config.dir != old.dir && engine.disk.lock.as_ref().is_none_or(|lock| lock.path != config.dir) {
        if engine.disk.aof.enabled || engine.disk.loader.is_reading() {
            return Err(set_error("dir", "the AOF, or the data being loaded, is in the present folder"));
        }
        engine.disk.lock = Some(FolderLock::take(&config.dir).map_err(|error| set_error("dir", &error.to_string()))?);
    }
    engine.disk.aof.policy = config.appendfsync;
    if config.appendonly != old.appendonly && engine.disk.loader.is_reading() {
        return Err(set_error("appendonly", "the data is still being loaded"));
    } else if config.appendonly != engine.disk.aof.enabled && !engine.disk.loader.is_reading() {
        engine.switch_aof(config.appendonly).map_err(|error| set_error("appendonly", &error.to_string()))?;
    }
    engine.refresh_disk_gates();
    Ok(())
}

/// Makes the files complete. `save` is SHUTDOWN's SAVE or NOSAVE; with `force`, failures are only logged.
pub fn shutdown(engine: &mut Engine, save: Option<bool>, force: bool) -> Result<()> {
    // Part of the data must not take the place of all of it.
    if engine.disk.loader.is_reading() {
        return Ok(());
    }
    let mut outcome = engine.complete_aof();
    if save.unwrap_or(!engine.config().save.is_empty()) && (outcome.is_ok() || force) {
        outcome = outcome.and(engine.save_now());
    }
    engine.refresh_disk_gates();
    match outcome {
        Err(error) if !force && save != Some(false) => {
            tracing::error!("not shutting down, since data would be lost ({error}); SHUTDOWN FORCE does so anyway");
            return Err(Error::fixed("ERR Errors trying to SHUTDOWN. Check logs."));
        }
        Err(error) => tracing::error!("shutting down, although the files lack data: {error}"),
        Ok(()) => {}
    }
    engine.abort_save();
    Ok(())
}

impl Engine {
    fn lock_folder(&mut self) -> std::io::Result<()> {
        if self.disk.lock.is_none() {
            self.disk.lock = Some(FolderLock::take(&self.config().dir)?);
        }
        Ok(())
    }

    /// Tells the engine whether writes may run, and how far replies may go.
    fn refresh_disk_gates(&mut self) {
        self.set_disk_gates();
        self.hand_out_log();
        self.hold_replies();
    }

    fn set_disk_gates(&mut self) {
        let disk = &self.disk;
        let log_fails = disk.aof.failure().map(|failure| Error::with_code(logging::refusal(failure)));
        let awaits_base = self.is_grouped() && disk.lacks_current_base() && log_fails.is_none();
        let writes_wait = awaits_base || disk.is_handing_over;
        self.set_obstacle(Obstacle::Disk, log_fails.or(disk.saves_fail(self.config()).then_some(SAVES_FAIL)));
        if self.gates.writes_wait != writes_wait {
            self.change_gates(|gates| gates.writes_wait = writes_wait);
        }
    }

    /// Why the server can take no writes, for operators.
    pub fn disk_fault(&self) -> Option<String> {
        let (disk, dir) = (&self.disk, self.config().dir.display());
        let log_fails = disk.aof.failure().map(|failure| format!("the AOF in {dir} cannot be written: {failure}"));
        let failure = disk.saver.failure.as_ref().filter(|_| disk.saves_fail(self.config()));
        log_fails.or_else(|| Some(format!("no snapshot can be saved in {dir}: {}", failure?)))
    }

    fn announce_disk(&mut self) {
        let state = (self.disk_fault(), self.disk.lacks_current_base());
        if self.disk.announced != state {
            self.disk.announced = state;
            hooks::disk_changed(self);
        }
    }
}
