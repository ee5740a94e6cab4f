//! `admin backup --follow`: keeps a span growing, begins new ones, and deletes old ones.
//!
//! A span goes on until its successor's snapshot is on disk, so the two overlap and no moment is missing.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use kiloslot_backup::link::Gap;
use kiloslot_store::UnixMs;

use super::record::{Recorder, UNFINISHED};
use super::span::{self, Span};
use crate::admin::output::time;
use crate::admin::primaries::Primaries;
use crate::admin::transfer::now;

/// A restore holds the keys that a span's log names in memory, and takes the longer the longer that is. So a new span begins
/// when the log is as big as the snapshot, and at least this big.
const LEAST_LOG_BYTES: u64 = 256 << 20;
/// They are all in the manifest, which is written several times a second.
const MOST_FLUSHES: usize = 1000;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const REPORT_PERIOD: Duration = Duration::from_millis(500);
const ROTATION_RETRY_PAUSE: Duration = Duration::from_secs(30);
const LAST_PATIENCE: Duration = Duration::from_secs(5);

pub struct Keeper {
    pub dir: PathBuf,
    pub primaries: Primaries,
    pub keep: Duration,
    pub span_time: Duration,
    pub progress: Arc<Progress>,
}

/// Shared with the thread that takes signals, and with the one that reports.
#[derive(Default)]
pub struct Progress {
    pub is_ending: AtomicBool,
    /// The latest moment that can be restored; 0 if there is none.
    pub until_ms: AtomicI64,
}

impl Progress {
    /// Servers keep the figure for the dashboards, since those keep nothing. Two are told, so that it outlives one.
    pub fn report_to(&self, primaries: &Primaries) -> ! {
        loop {
            let (seats, until_ms) = (primaries.seats().unwrap_or_default(), self.until_ms.load(Relaxed));
            for primary in seats.values().filter_map(|seat| seat.primary.as_ref()).filter(|_| until_ms > 0).take(2) {
                // The figure then grows old, which is the alarm.
                let _ = primaries.connect(primary).and_then(|mut link| link.report_archived(until_ms));
            }
            std::thread::sleep(REPORT_PERIOD);
        }
    }
}

impl Keeper {
    pub fn run(self) -> Result<()> {
        let (lock, shown) = (File::open(&self.dir)?, self.dir.display());
        lock.try_lock().map_err(|error| anyhow!("cannot lock {shown}; does another backup write there? {error}"))?;
        // What is wrong from the start, such as a password, is for the operator to see at once.
        self.progress.until_ms.store(self.latest()?.map_or(0, |span| span.until_ms), Relaxed);
        let mut recorder = self.resume_or_begin(true)?;
        let mut has_worked = false;
        loop {
            let before = recorder.committed_until();
            let Err(error) = self.record(&mut recorder) else { return Ok(()) };
            has_worked |= recorder.committed_until() > before;
            let (mut error, mut is_gap) = (error, false);
            drop(recorder);
            recorder = loop {
                is_gap |= error.is::<Gap>();
                if self.progress.is_ending.load(Relaxed) || (!has_worked && !error.is::<Gap>()) {
                    return Err(error);
                } else if error.is::<Gap>() {
                    let last = time(self.progress.until_ms.load(Relaxed));
                    eprintln!("The archive has a gap after {last}, until a new snapshot: {error:#}");
                } else {
                    eprintln!("The archive stands still: {error:#}");
                    std::thread::sleep(RETRY_PAUSE);
                }
                match self.resume_or_begin(!is_gap) {
                    Ok(next) => break next,
                    Err(next) => error = next,
                }
            };
        }
    }

    fn latest(&self) -> Result<Option<Span>> {
        span::folders_in(&self.dir)?.last().map(|dir| Span::load(dir)).transpose()
    }

    fn resume_or_begin(&self, may_resume: bool) -> Result<Recorder> {
        self.prune();
        let latest = self.latest()?;
        let cluster = latest.as_ref().map(|span| span.cluster);
        match latest.filter(|_| may_resume).map(|span| Recorder::resume(span, &self.primaries)) {
            Some(Err(error)) if error.is::<Gap>() => eprintln!("Taking a new snapshot, since {error}."),
            Some(outcome) => return outcome,
            None => {}
        }
        Recorder::begin(&self.dir, &self.primaries, cluster)
    }

    /// Returns when the operator has ended it.
    fn record(&self, recorder: &mut Recorder) -> Result<()> {
        let mut successor = None;
        let outcome = self.record_and_rotate(recorder, &mut successor);
        // Two snapshots must not be written at once.
        successor.filter(|_| outcome.is_err()).map(JoinHandle::join);
        outcome
    }

    fn record_and_rotate(
        &self,
        recorder: &mut Recorder,
        successor: &mut Option<JoinHandle<Result<Recorder>>>,
    ) -> Result<()> {
        let (mut may_rotate_at, mut shown_until) = (Instant::now(), recorder.committed_until());
        let mut is_announced = false;
        while !self.progress.is_ending.load(Relaxed) {
            recorder.step()?;
            if std::mem::replace(&mut shown_until, recorder.committed_until()) >= recorder.committed_until() {
                continue;
            }
            self.progress.until_ms.fetch_max(shown_until, Relaxed);
            let span = recorder.span();
            if !std::mem::replace(&mut is_announced, true) {
                eprintln!("Archiving to {}.", span.dir.display());
            }
            if successor.is_none() && self.is_full(span) && Instant::now() >= may_rotate_at {
                let (dir, primaries, cluster) = (self.dir.clone(), self.primaries.clone(), span.cluster);
                *successor = Some(std::thread::spawn(move || Recorder::begin(&dir, &primaries, Some(cluster))));
            }
            match successor
                .take_if(|it| it.is_finished())
                .map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            {
                None => {}
                Some(Ok(next)) => {
                    while recorder.committed_until() < next.span().from_ms && !self.progress.is_ending.load(Relaxed) {
                        recorder.step()?;
                    }
                    (*recorder, is_announced) = (next, false);
                    self.prune();
                }
                Some(Err(error)) => {
                    eprintln!("The span goes on, since a new one cannot begin: {error:#}");
                    may_rotate_at = Instant::now() + ROTATION_RETRY_PAUSE;
                    self.prune();
                }
            }
        }
        self.finish(recorder)
    }

    fn is_full(&self, span: &Span) -> bool {
        span.until_ms - span.from_ms >= self.span_time.as_millis() as UnixMs
            || span.log_bytes >= span.snapshot_bytes.max(LEAST_LOG_BYTES)
            || span.flushes.len() >= MOST_FLUSHES
    }

    fn finish(&self, recorder: &mut Recorder) -> Result<()> {
        let (end, mut advanced) = (recorder.end_of_writes().unwrap_or_else(|_| now()), (0, Instant::now()));
        while recorder.committed_until() < end {
            recorder.step()?;
            if recorder.committed_until() > advanced.0 {
                advanced = (recorder.committed_until(), Instant::now());
            } else if advanced.1.elapsed() > LAST_PATIENCE {
                bail!("a group gives no more of its log, so the archive ends at {}", time(advanced.0));
            }
        }
        self.progress.until_ms.fetch_max(recorder.committed_until(), Relaxed);
        Ok(())
    }

    /// Deletes the spans that ended longer ago than `--keep`, but never the last.
    fn prune(&self) {
        let (draft, oldest_ms) =
            (self.dir.join(UNFINISHED), now().saturating_sub_unsigned(self.keep.as_millis() as u64));
        let _ = std::fs::remove_dir_all(&draft);
        let mut folders = span::folders_in(&self.dir).unwrap_or_default();
        folders.pop();
        for dir in folders.into_iter().filter(|dir| Span::load(dir).is_ok_and(|span| span.until_ms < oldest_ms)) {
            // Renamed first, so that a crash leaves no half of a span.
            let deleted = std::fs::rename(&dir, &draft).and_then(|()| std::fs::remove_dir_all(&draft));
            match deleted.with_context(|| format!("Cannot delete {}", dir.display())) {
                Ok(()) => eprintln!("Deleted {}, which is older than --keep.", dir.display()),
                Err(error) => eprintln!("{error:#}"),
            }
        }
    }
}
