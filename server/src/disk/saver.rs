//! Snapshots in the RDB file: when they start, and who hears of their end.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use kiloslot_data::config::Config;
use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::{Call, Engine};
use kiloslot_engine::ids::Ticket;
use kiloslot_engine::info::Info;
use kiloslot_engine::shard::{Ending, Outbox, Shard};
use kiloslot_host::time::{Instant, unix_time};
use kiloslot_proto::failover::Position;

use super::files::FolderClaim;
use super::job::{Job, Wake};
use super::record::{Record, seconds, status};
use crate::cluster::Folder;

const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

pub struct Saver {
    running: Option<Save>,
    /// One is to start as soon as it can; these clients have sent SAVE and wait for it.
    is_wanted: bool,
    queued: Vec<Ticket>,
    record: Record,
    /// Why the last one failed.
    failure: Option<String>,
    /// The shard's count of changes as of the file.
    saved_changes: u64,
    /// For LASTSAVE; the rules go by the other clock, which nobody sets.
    saved_at: (Duration, Instant),
    /// That of a server in a group.
    folder: Option<Arc<Folder>>,
    wake: Wake,
}

struct Save {
    job: Job<()>,
    changes: u64,
    position: Position,
    /// With none, it is a background save.
    waiting: Vec<Ticket>,
}

pub fn cannot_save(error: &io::Error) -> Error {
    Error::new(format_args!("cannot save: {error}"))
}

impl Saver {
    pub fn new(folder: Option<Arc<Folder>>, wake: Wake) -> Self {
        let (record, saved_at) = (Record::default(), (unix_time(), Instant::now()));
        Saver {
            running: None,
            is_wanted: false,
            queued: Vec::new(),
            record,
            failure: None,
            saved_changes: 0,
            saved_at,
            folder,
            wake,
        }
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    fn is_running_in_background(&self) -> bool {
        self.running.as_ref().is_some_and(|running| running.waiting.is_empty())
    }

    /// Why saves fail, if that is to stop writes.
    pub fn failure(&self, config: &Config) -> Option<&str> {
        self.failure.as_deref().filter(|_| config.stop_writes_on_bgsave_error && !config.save.is_empty())
    }

    pub fn last_save(&self) -> u64 {
        self.saved_at.0.as_secs()
    }

    /// The files have been loaded.
    pub fn start_counting(&mut self, shard: &Shard) {
        self.saved_changes = shard.changes();
    }

    pub fn has_saved(&self, changes: u64) -> bool {
        self.saved_changes >= changes
    }

    pub fn schedule(&mut self) {
        self.is_wanted = true;
        (self.wake)();
    }

    pub fn schedule_unless_failing(&mut self) {
        if !self.is_running() && self.record.may_try() {
            self.schedule();
        }
    }

    pub fn schedule_if_due(&mut self, shard: &Shard) {
        let (changes, seconds) =
            (shard.changes().saturating_sub(self.saved_changes), self.saved_at.1.elapsed().as_secs());
        // While saves fail no write may run, so no further change would ever make one due.
        let mut rules = shard.config().save.iter();
        let is_due = rules.any(|rule| self.record.is_failing() || (changes >= rule.changes && seconds >= rule.seconds));
        self.is_wanted |= is_due && self.record.may_try();
    }

    pub fn poll(&mut self, engine: &mut Engine, claim: &mut FolderClaim) {
        if let Some(outcome) = self.running.as_ref().and_then(|running| running.job.poll()) {
            self.end(&mut engine.shard, &outcome);
        }
        if self.is_wanted
            && !self.is_running()
            && let Err(error) = self.start(engine, claim)
        {
            tracing::error!("cannot save: {error}");
            self.record.end(Instant::now(), false);
            self.failure = Some(error.to_string());
            answer(engine.shard.outbox_mut(), std::mem::take(&mut self.queued), &Err(error));
        }
    }

    /// None may be running.
    fn start(&mut self, engine: &mut Engine, claim: &mut FolderClaim) -> io::Result<()> {
        self.is_wanted = false;
        claim.ensure(&engine.config().dir)?;
        if engine.shard.is_grouped() && engine.shard.gates().leads() && !engine.shard.log().is_read() {
            // Writes leave no trace in a log that nobody reads, and a later snapshot must have a higher position.
            engine.shard.log_mut().append_command(&[b"PING"]);
        }
        let (shard, config) = (&engine.shard, engine.config());
        let path = config.path(&config.dbfilename);
        let job = Job::start(engine.capture(), &config.dir, &self.wake, move |draft| draft.replace(&path));
        let waiting = std::mem::take(&mut self.queued);
        self.running = Some(Save { job, changes: shard.changes(), position: shard.log().position(), waiting });
        self.record.started += 1;
        Ok(())
    }

    /// Saves with every client waiting, in place of a save that is under way.
    pub fn save_now(&mut self, engine: &mut Engine, claim: &mut FolderClaim) -> io::Result<()> {
        self.abort();
        self.start(engine, claim)?;
        let outcome = self.running.as_ref().map_or(Ok(()), |running| running.job.wait());
        self.end(&mut engine.shard, &outcome);
        outcome
    }

    /// Those who wait for it get the next one.
    pub fn abort(&mut self) {
        if let Some(Save { job, waiting, .. }) = self.running.take() {
            job.abort();
            self.queued.extend(waiting);
        }
    }

    fn end(&mut self, shard: &mut Shard, outcome: &io::Result<()>) {
        let (Some(Save { job, changes, position, waiting }), config) = (self.running.take(), shard.config()) else {
            return;
        };
        self.record.end(job.started, outcome.is_ok());
        self.failure = outcome.as_ref().err().map(ToString::to_string);
        match outcome {
            Ok(()) => {
                (self.saved_changes, self.saved_at) = (changes, (unix_time(), Instant::now()));
                tracing::info!("saved {} keys in {:.3} s", job.keys, job.started.elapsed().as_secs_f64());
                let is_loaded_at_start = !config.appendonly && !config.save.is_empty();
                self.folder.iter().filter(|_| is_loaded_at_start).for_each(|folder| folder.raise_floor(position));
            }
            Err(error) => tracing::error!("cannot save {}: {error}", config.dbfilename),
        }
        answer(shard.outbox_mut(), waiting, outcome);
    }
}

/// Its commands.
impl Saver {
    /// SAVE. Unlike Redis's, it keeps only its sender waiting.
    pub fn save(&mut self, engine: &mut Engine, claim: &mut FolderClaim, call: Call) -> Result<()> {
        if self.is_running_in_background() {
            return Err(ALREADY_SAVING);
        } else if !call.may_wait() {
            return self.save_now(engine, claim).map(|()| call.out.ok()).map_err(|error| cannot_save(&error));
        }
        self.queued.push(engine.shard.outbox_mut().defer(call.session));
        self.schedule();
        Ok(())
    }

    /// The sender of a request has given up. If that was a SAVE, it goes on.
    pub fn end_wait(&self, outbox: &mut Outbox, ticket: Ticket, ending: Ending) {
        let mut waiting = self.running.iter().flat_map(|running| &running.waiting).chain(&self.queued);
        if ending != Ending::Disconnected && waiting.any(|&waiting| waiting == ticket) {
            outbox.answer(ticket, |out| out.error("UNBLOCKED the save goes on in the background"));
        }
    }

    /// BGSAVE.
    pub fn save_in_background(
        &mut self,
        engine: &mut Engine,
        claim: &mut FolderClaim,
        Call { origin, args, out, .. }: Call,
    ) -> Result<()> {
        if args.len() == 1 && args.flag("cancel") {
            return self.cancel().map(|outcome| out.simple(outcome));
        }
        args.flag("schedule");
        args.finish()?;
        if self.is_running_in_background() {
            return Err(ALREADY_SAVING);
        } else if origin.is_nested() || self.is_running() || self.is_wanted {
            self.schedule();
            out.simple("Background saving scheduled");
        } else {
            self.start(engine, claim).map_err(|error| cannot_save(&error))?;
            out.simple("Background saving started");
        }
        Ok(())
    }

    /// A save that a client waits for goes on.
    fn cancel(&mut self) -> Result<&'static str> {
        if self.is_running_in_background() {
            self.abort();
            Ok("Background saving cancelled")
        } else if self.queued.is_empty() && std::mem::take(&mut self.is_wanted) {
            Ok("Scheduled background saving cancelled")
        } else {
            Err(Error::fixed("ERR Background saving is currently not in progress or scheduled"))
        }
    }

    /// How many keys the running save has written, and how many it has.
    pub fn progress(&self) -> Option<(usize, usize)> {
        self.running.as_ref().map(|Save { job, .. }| (job.keys_written(), job.keys))
    }

    pub fn write_info(&self, shard: &Shard, info: &mut Info) {
        let save = self.running.as_ref().map(|running| &running.job);
        info.field("rdb_changes_since_last_save", shard.changes().saturating_sub(self.saved_changes));
        info.field("rdb_bgsave_in_progress", u8::from(save.is_some() || self.is_wanted));
        info.field("rdb_last_save_time", self.last_save());
        info.field("rdb_last_bgsave_status", status(self.record.is_failing()));
        info.field("rdb_last_bgsave_time_sec", seconds(self.record.last_duration));
        info.field("rdb_current_bgsave_time_sec", seconds(save.map(|job| job.started.elapsed())));
        info.field("rdb_saves", self.record.started);
    }
}

fn answer(outbox: &mut Outbox, tickets: Vec<Ticket>, outcome: &io::Result<()>) {
    for ticket in tickets {
        outbox.answer(ticket, |out| match outcome {
            Ok(()) => out.ok(),
            Err(error) => out.error(cannot_save(error).text()),
        });
    }
}
