//! The stages of a rewrite.

use std::io;
use std::path::{Path, PathBuf};

use kiloslot_host::fs;
use kiloslot_host::process::reached;
use kiloslot_host::time::Instant;

use super::syncer::{Commit, Task};
use super::tail::Tail;
use super::{Aof, Manifest};
use crate::disk::files::{Draft, at, folder_of, sync_folder};
use crate::disk::job::{Job, drop_elsewhere, thread_lost};
use kiloslot_engine::engine::Capture;

pub(super) struct Rewrite {
    pub started: Instant,
    pub log: Tail,
    pub stage: Stage,
}

pub(super) enum Stage {
    Writing {
        base: Job<Draft>,
        log: Draft,
        manifest: PathBuf,
        stem: String,
    },
    /// The syncer has the drafts. If it succeeds, they are safe up to `position`.
    Committing {
        base_bytes: u64,
        position: u64,
    },
}

impl Aof {
    /// `capture` is the data at `position`, and `preamble` is what the new log starts with.
    pub fn start_rewrite(&mut self, capture: Capture, folder: &Path, stem: &str, preamble: &[u8], position: u64) {
        let open = || {
            at(folder, fs::create_dir_all(folder))?;
            let draft = Draft::create(folder)?;
            let mut log = Tail::new(draft.file().try_clone()?)?;
            log.append(preamble).map(|()| (draft, log))
        };
        match open() {
            Ok((draft, log)) => {
                let parent = folder_of(folder).to_owned();
                let base = Job::start(capture, folder, &self.wake, move |base| sync_folder(&parent).and(Ok(base)));
                let stage =
                    Stage::Writing { base, log: draft, manifest: Manifest::path(folder, stem), stem: stem.into() };
                (self.rewrite, self.appended) = (Some(Rewrite { started: Instant::now(), log, stage }), position);
                self.rewrites.started += 1;
            }
            Err(error) => self.fail_rewrite(&error),
        }
    }

    /// When the rewrite under way began.
    pub fn rewriting_since(&self) -> Option<Instant> {
        self.rewrite.as_ref().map(|rewrite| rewrite.started)
    }

    pub fn base_job(&self) -> Option<&Job<Draft>> {
        match &self.rewrite.as_ref()?.stage {
            Stage::Writing { base, .. } => Some(base),
            Stage::Committing { .. } => None,
        }
    }

    /// Blocks until the rewrite under way has ended, well or badly.
    pub fn wait_for_rewrite(&mut self) {
        if let Some(outcome) = self.base_job().map(Job::wait) {
            self.commit(outcome);
        }
        while self.rewrite.is_some() {
            match self.syncer.outcomes.recv() {
                Ok(outcome) => self.take_outcome(outcome),
                Err(_) => self.fail_rewrite(&thread_lost()),
            }
        }
    }

    #[inline]
    pub(super) fn poll_base(&mut self) {
        if let Some(outcome) = self.base_job().and_then(Job::poll) {
            self.commit(outcome);
        }
    }

    fn commit(&mut self, base: io::Result<Draft>) {
        let (base_bytes, base) = match base.and_then(|base| Ok((base.file().metadata()?.len, base))) {
            Ok(written) => written,
            Err(error) => return self.fail_rewrite(&error),
        };
        let Some(rewrite) = &mut self.rewrite else { return };
        let next = Stage::Committing { base_bytes, position: self.appended };
        if let Stage::Writing { log, manifest, stem, .. } = std::mem::replace(&mut rewrite.stage, next) {
            reached("AOF rewrite commits");
            self.send(Task::Commit(Commit { manifest, stem, base, log }));
        }
    }

    pub(super) fn adopt_rewrite(&mut self) {
        let Some(Rewrite { started, log, stage: Stage::Committing { base_bytes, position } }) = self.rewrite.take()
        else {
            return;
        };
        tracing::info!("rewrote the AOF in {:.3} s", started.elapsed().as_secs_f64());
        self.rewrites.end(started, true);
        (self.closed_bytes, self.rewritten_bytes) = (base_bytes, base_bytes + log.len);
        if !self.enabled {
            return self.abandon();
        }
        match self.log.replace(log) {
            Some(old) => old.close(),
            None => (self.written, self.sync_asked, self.synced) = (position, position, position),
        }
        self.write_with(Tail::retry);
    }

    pub fn fail_rewrite(&mut self, error: &io::Error) {
        tracing::error!("cannot rewrite the AOF: {error}");
        self.rewrites.end(self.rewriting_since().unwrap_or_else(Instant::now), false);
        self.cancel_rewrite();
        if self.lacks_base() {
            self.failure = Some(error.to_string());
        }
        self.write_with(Tail::retry);
    }

    pub(super) fn cancel_rewrite(&mut self) {
        self.rewrite.take().into_iter().for_each(drop_elsewhere);
    }
}
