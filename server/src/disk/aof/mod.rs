//! The append-only file: a folder with a base, a log of what happened since, and a manifest that names them.
//!
//! The keyspace thread writes each pass's batch before the pass's replies leave, so a crash of the process loses
//! nothing under any `appendfsync`. Syncs run on another thread, and under `always` replies wait for them.
//!
//! ```text
//!              snapshot taken           base written             manifest replaced
//! old log  ════════╪═══════════════════════╪═══════════════════════════╡
//! new log          ╞═══════════════════════╪═══════════════════════════╪═══════▶
//!                    `Stage::Writing`         `Stage::Committing`
//! ```
//!
//! During a rewrite each batch goes to both logs, and both are synced while it commits. So the one rename of the
//! manifest moves from one complete set of files to another, and a failed rewrite leaves nothing behind.

mod file;
mod manifest;
mod rewrite;
mod scan;
mod syncer;
mod tail;

use std::io;
use std::time::Duration;

use kiloslot_host::fs::File;
use kiloslot_host::process::reached;
use kiloslot_host::time::Instant;

pub use file::{DataFile, keep_copy, truncate};
pub use manifest::Manifest;
pub use scan::{Block, Flaw, Scanner};

use self::rewrite::{Rewrite, Stage};
use self::syncer::{Outcome, Syncer, Task};
use self::tail::Tail;
use super::job::{Wake, thread_lost};
use super::record::Record;
use kiloslot_data::config::AppendFsync;

const SYNC_PERIOD: Duration = Duration::from_secs(1);
/// With more than this waiting for a full disk, the log is given up, and a rewrite starts it afresh.
const MAX_REFUSED_BYTES: usize = 64 << 20;

/// A position is a count of the bytes appended, to whichever files.
pub struct Aof {
    pub enabled: bool,
    pub policy: AppendFsync,
    pub rewrites: Record,
    /// The length of the files before the open log, and of all files just after the last rewrite.
    closed_bytes: u64,
    pub rewritten_bytes: u64,
    /// How many syncs fell due while the one before was still running.
    pub delayed_syncs: u64,
    /// While there is none, the files lack something that memory has, and only a rewrite mends that.
    log: Option<Tail>,
    rewrite: Option<Rewrite>,
    failure: Option<String>,
    appended: u64,
    written: u64,
    sync_asked: u64,
    synced: u64,
    last_sync: Instant,
    syncer: Syncer,
    /// Raised when the files are given up, so that the outcomes of earlier tasks are passed over.
    generation: u64,
    wake: Wake,
}

impl Aof {
    pub fn new(policy: AppendFsync, wake: Wake) -> io::Result<Aof> {
        Ok(Aof {
            enabled: false,
            policy,
            rewrites: Record::default(),
            closed_bytes: 0,
            rewritten_bytes: 0,
            delayed_syncs: 0,
            log: None,
            rewrite: None,
            failure: None,
            appended: 0,
            written: 0,
            sync_asked: 0,
            synced: 0,
            last_sync: Instant::now(),
            syncer: Syncer::start(wake.clone())?,
            generation: 0,
            wake,
        })
    }

    /// Goes on with the last of the files that were loaded, which hold `total_bytes` and end at `position`.
    pub fn resume(&mut self, file: File, base_bytes: u64, total_bytes: u64, position: u64) -> io::Result<()> {
        let log = self.log.insert(Tail::new(file)?);
        (self.closed_bytes, self.rewritten_bytes) = (total_bytes.saturating_sub(log.len), base_bytes);
        (self.appended, self.written, self.sync_asked, self.synced) = (position, position, position, position);
        Ok(())
    }

    /// Lets go of the files, which stay as they are. If the AOF is still enabled, it now needs a rewrite.
    pub fn abandon(&mut self) {
        self.cancel_rewrite();
        self.log.take().into_iter().for_each(Tail::close);
        self.generation += 1;
        self.failure = None;
    }

    /// Whether batches must be passed to [`Aof::append`].
    #[inline]
    pub fn is_listening(&self) -> bool {
        self.log.is_some() || self.rewrite.is_some()
    }

    pub fn lacks_base(&self) -> bool {
        self.enabled && self.log.is_none()
    }

    /// Why writes cannot be kept at present.
    #[inline]
    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref().filter(|_| self.enabled)
    }

    /// How far the log is as safe as `appendfsync` asks. `None` while there is no log to wait for.
    #[inline]
    pub fn safe_position(&self) -> Option<u64> {
        let position = if self.policy == AppendFsync::Always { self.synced } else { self.written };
        (self.log.is_some() && self.failure.is_none()).then_some(position)
    }

    /// How far the log would survive a loss of power.
    pub fn synced_position(&self) -> Option<u64> {
        self.log.as_ref().map(|_| self.synced)
    }

    pub fn bytes(&self) -> u64 {
        self.closed_bytes + self.log.as_ref().map_or(0, |log| log.len)
    }

    pub fn refused_bytes(&self) -> usize {
        self.tails().map(|tail| tail.refused.len()).max().unwrap_or(0)
    }

    pub fn is_syncing(&self) -> bool {
        self.log.is_some() && self.synced < self.sync_asked
    }

    /// Writes bytes that bring the log to `position`.
    pub fn append(&mut self, bytes: &[u8], position: u64) {
        self.appended = position;
        if let Some(Rewrite { log, stage: Stage::Writing { .. }, .. }) = &mut self.rewrite
            && let Err(error) = log.append(bytes)
        {
            self.fail_rewrite(&error);
        }
        self.write_with(|tail| tail.append(bytes));
    }

    /// Takes in what the other threads have finished.
    #[inline]
    pub fn poll(&mut self) {
        self.poll_base();
        while let Ok(outcome) = self.syncer.outcomes.try_recv() {
            self.take_outcome(outcome);
        }
    }

    pub fn tick(&mut self) {
        if self.refused_bytes() > MAX_REFUSED_BYTES {
            self.give_up(&self.failure.clone().unwrap_or_default());
        } else if self.refused_bytes() > 0 {
            self.write_with(Tail::retry);
        }
        if self.policy == AppendFsync::Always {
            self.ask_for_sync();
        } else if self.policy == AppendFsync::EverySecond && self.last_sync.elapsed() >= SYNC_PERIOD {
            self.delayed_syncs += u64::from(self.is_syncing());
            self.ask_for_sync();
        }
    }

    /// Blocks until all that was appended is on the disk.
    pub fn sync_now(&mut self) -> io::Result<()> {
        self.write_with(Tail::retry);
        self.ask_for_sync();
        while self.is_syncing() {
            let outcome = self.syncer.outcomes.recv().map_err(|_| thread_lost())?;
            self.take_outcome(outcome);
        }
        self.failure.clone().map_or(Ok(()), |failure| Err(io::Error::other(failure)))
    }

    /// The logs that a restart may load.
    fn tails(&self) -> impl Iterator<Item = &Tail> {
        let committing = self.rewrite.iter().filter(|rewrite| matches!(rewrite.stage, Stage::Committing { .. }));
        self.log.iter().chain(committing.map(|rewrite| &rewrite.log))
    }

    fn write_with(&mut self, write: impl Fn(&mut Tail) -> io::Result<()>) {
        let committing = self.rewrite.iter_mut().filter(|rewrite| matches!(rewrite.stage, Stage::Committing { .. }));
        for error in self.log.iter_mut().chain(committing.map(|it| &mut it.log)).filter_map(|tail| write(tail).err()) {
            if self.failure.replace(error.to_string()).is_none() {
                reached("AOF write failed");
                tracing::error!("cannot write to the AOF: {error}; writes are refused until the disk takes them");
            }
        }
        if self.log.is_some() && self.refused_bytes() == 0 {
            self.written = self.appended;
            if self.failure.take().is_some() {
                tracing::info!("the AOF can be written again");
            }
            if self.policy == AppendFsync::Always {
                self.ask_for_sync();
            }
        }
    }

    pub fn ask_for_sync(&mut self) {
        if self.log.is_some() && self.sync_asked < self.written {
            (self.sync_asked, self.last_sync) = (self.written, Instant::now());
            let files = self.tails().map(|tail| tail.file.clone()).collect();
            self.send(Task::Sync { files, position: self.written });
        }
    }

    fn send(&mut self, task: Task) {
        if self.syncer.tasks.send((self.generation, task)).is_err() {
            self.give_up(&thread_lost().to_string());
        }
    }

    fn take_outcome(&mut self, (generation, outcome): (u64, Outcome)) {
        match outcome {
            _ if generation != self.generation => {}
            Outcome::Synced(Ok(position)) => self.synced = position,
            // After a failed sync the kernel may drop the pages and call the next sync a success.
            Outcome::Synced(Err(error)) => self.give_up(&error.to_string()),
            Outcome::Committed => self.adopt_rewrite(),
            Outcome::NotCommitted(error) => self.fail_rewrite(&error),
            Outcome::PerhapsCommitted(error) => {
                self.fail_rewrite(&error);
                self.give_up(&error.to_string());
            }
        }
    }

    fn give_up(&mut self, reason: &str) {
        self.abandon();
        if self.enabled {
            reached("AOF given up");
            tracing::error!("the AOF can no longer be trusted ({reason}); writes are refused until it is rewritten");
            self.failure = Some(reason.into());
        }
    }
}
