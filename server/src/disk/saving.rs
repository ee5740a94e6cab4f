//! Snapshots in the RDB file: when they start, and who hears of their end.

use std::io;
use std::time::Duration;

use kiloslot_host::time::{Instant, unix_time};
use kiloslot_proto::failover::Position;

use super::job::Job;
use super::record::Record;
use crate::engine::{Engine, Ticket};

pub struct Saver {
    pub running: Option<Running>,
    /// One is to start as soon as it can; these clients have sent SAVE and wait for it.
    pub is_wanted: bool,
    pub queued: Vec<Ticket>,
    pub record: Record,
    /// Why the last one failed.
    pub failure: Option<String>,
    /// The engine's count of changes as of the file.
    pub saved_changes: u64,
    /// For LASTSAVE; the rules go by the other clock, which nobody sets.
    pub saved_at: (Duration, Instant),
}

pub struct Running {
    pub job: Job<()>,
    changes: u64,
    position: Position,
    /// With none, it is a background save.
    pub waiting: Vec<Ticket>,
}

impl Saver {
    pub fn new() -> Self {
        let (record, saved_at) = (Record::default(), (unix_time(), Instant::now()));
        Saver { running: None, is_wanted: false, queued: Vec::new(), record, failure: None, saved_changes: 0, saved_at }
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub fn is_running_in_background(&self) -> bool {
        self.running.as_ref().is_some_and(|running| running.waiting.is_empty())
    }

    pub fn last_save(&self) -> u64 {
        self.saved_at.0.as_secs()
    }
}

impl Engine {
    pub(super) fn unsaved_changes(&self) -> u64 {
        self.stats.changes.saturating_sub(self.disk.saver.saved_changes)
    }

    /// Whether the RDB file is as of this count of changes or later. If not, a save is begun.
    pub fn save_up_to(&mut self, changes: u64) -> bool {
        let saver = &mut self.disk.saver;
        if saver.saved_changes < changes && !saver.is_running() && saver.record.may_try() {
            saver.is_wanted = true;
            (self.disk.wake)();
        }
        saver.saved_changes >= changes
    }

    /// FLUSHALL has emptied the server, and a crash must not bring the keys back. As in Redis the reply waits for the
    /// new snapshot, unless there is an AOF, which a restart would load in its place.
    #[cold]
    pub fn save_after_flush(&mut self) {
        if self.config().save.is_empty() || self.gates.loading {
            return;
        }
        // Later in this pass: on a replica, the log does not have the command yet.
        let changes = self.stats.changes;
        self.after(Duration::ZERO, move |engine| {
            if engine.disk.aof.safe_position().is_some() {
                engine.disk.saver.is_wanted |= engine.disk.saver.saved_changes < changes;
            } else if engine.disk.saver.saved_changes < changes {
                engine
                    .save_now()
                    .unwrap_or_else(|error| tracing::error!("the snapshot still has the flushed keys: {error}"));
            }
        });
    }

    pub(super) fn is_save_due(&self) -> bool {
        let (saver, rules) = (&self.disk.saver, &self.config().save);
        let (changes, seconds) = (self.unsaved_changes(), saver.saved_at.1.elapsed().as_secs());
        // While saves fail no write may run, so no further change would ever make one due.
        let is_due =
            rules.iter().any(|rule| saver.record.is_failing() || (changes >= rule.changes && seconds >= rule.seconds));
        is_due && saver.record.may_try()
    }

    pub(super) fn poll_saver(&mut self) {
        if let Some(outcome) = self.disk.saver.running.as_ref().and_then(|running| running.job.poll()) {
            self.end_save(&outcome);
        }
        if self.disk.saver.is_wanted
            && !self.disk.saver.is_running()
            && let Err(error) = self.start_save()
        {
            tracing::error!("cannot save: {error}");
            self.disk.saver.record.end(Instant::now(), false);
            self.disk.saver.failure = Some(error.to_string());
            let queued = std::mem::take(&mut self.disk.saver.queued);
            self.answer_saves(queued, &Err(error));
        }
    }

    /// None may be running.
    pub(super) fn start_save(&mut self) -> io::Result<()> {
        self.disk.saver.is_wanted = false;
        self.lock_folder()?;
        if self.is_grouped() && self.gates.leads() && !self.log.is_read() {
            // Writes leave no trace in a log that nobody reads, and a later snapshot must have a higher position.
            self.log.append_command(&[b"PING"]);
        }
        let (capture, config) = (self.capture(), self.config().clone());
        let path = config.path(&config.dbfilename);
        let job = Job::start(capture, &config.dir, &self.disk.wake, move |draft| draft.replace(&path));
        let (position, saver) = (self.position(), &mut self.disk.saver);
        saver.running =
            Some(Running { job, changes: self.stats.changes, position, waiting: std::mem::take(&mut saver.queued) });
        saver.record.started += 1;
        Ok(())
    }

    /// Saves with every client waiting, in place of a save that is under way.
    pub(super) fn save_now(&mut self) -> io::Result<()> {
        self.abort_save();
        self.start_save()?;
        let outcome = self.disk.saver.running.as_ref().map_or(Ok(()), |running| running.job.wait());
        self.end_save(&outcome);
        outcome
    }

    /// Those who wait for it get the next one.
    pub(super) fn abort_save(&mut self) {
        if let Some(Running { job, waiting, .. }) = self.disk.saver.running.take() {
            job.abort();
            self.disk.saver.queued.extend(waiting);
        }
    }

    fn end_save(&mut self, outcome: &io::Result<()>) {
        let saver = &mut self.disk.saver;
        let Some(Running { job, changes, position, waiting }) = saver.running.take() else { return };
        saver.record.end(job.started, outcome.is_ok());
        saver.failure = outcome.as_ref().err().map(ToString::to_string);
        match outcome {
            Ok(()) => {
                (saver.saved_changes, saver.saved_at) = (changes, (unix_time(), Instant::now()));
                tracing::info!("saved {} keys in {:.3} s", job.keys, job.started.elapsed().as_secs_f64());
                crate::cluster::files::saved(self, position);
            }
            Err(error) => tracing::error!("cannot save {}: {error}", self.db.config.dbfilename),
        }
        self.answer_saves(waiting, outcome);
    }

    fn answer_saves(&mut self, tickets: Vec<Ticket>, outcome: &io::Result<()>) {
        for ticket in tickets {
            self.answer_as(ticket, false, |out| match outcome {
                Ok(()) => out.ok(),
                Err(error) => out.error(super::commands::cannot_save(error).text()),
            });
        }
    }
}
