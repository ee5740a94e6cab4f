//! Feeding the shard's log to the AOF, and holding replies until it has them.

use std::io;

use kiloslot_data::config::{AppendFsync, Config};
use kiloslot_data::error::Error;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::shard::{Event, Reader, Shard, Unread};
use kiloslot_host::fs::File;
use kiloslot_host::time::Instant;
use kiloslot_proto::resp::write_command;
use tokio::sync::oneshot;

use super::aof::Aof;
use super::files::FolderClaim;
use super::job::Wake;
use super::read::position_annotation;

pub struct Appender {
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
    /// Up to here it is to be synced whatever `appendfsync` says.
    sync_wanted: u64,
    /// Each is told once the AOF is synced up to its position.
    awaiting_sync: Vec<(u64, oneshot::Sender<()>)>,
    wake: Wake,
}

/// Its state.
impl Appender {
    pub fn new(policy: AppendFsync, wake: Wake) -> io::Result<Self> {
        let aof = Aof::new(policy, wake.clone())?;
        Ok(Self {
            aof,
            rewrite_wanted: false,
            position: 0,
            is_holding: false,
            safe_offset: 0,
            is_outdated: false,
            sync_wanted: 0,
            awaiting_sync: Vec::new(),
            wake,
        })
    }

    pub fn aof(&self) -> &Aof {
        &self.aof
    }

    /// What writes are told while the AOF fails.
    pub fn refusal(&self) -> Option<Error> {
        self.aof.failure().map(|failure| Error::with_code(format!("MISCONF Errors writing to the AOF file: {failure}")))
    }

    /// Whether replies wait for a disk that has failed.
    pub fn holds_in_vain(&self) -> bool {
        self.is_holding && self.aof.failure().is_some()
    }

    pub fn lacks_current_base(&self) -> bool {
        self.is_outdated && self.aof.lacks_base()
    }

    pub fn is_rewrite_scheduled(&self) -> bool {
        self.aof.rewriting_since().is_none() && (self.rewrite_wanted || self.aof.lacks_base())
    }

    /// Whether the AOF has all of the log, and would keep it through a loss of power.
    pub fn is_synced(&self) -> bool {
        self.aof.failure().is_none() && self.aof.synced_position().is_some_and(|synced| synced >= self.position)
    }

    /// With no AOF there is nothing to wait for.
    pub fn is_synced_to(&self, position: u64) -> bool {
        !self.aof.enabled || self.aof.synced_position() >= Some(position)
    }

    /// The offset up to which the log would survive a loss of power. `None` without an AOF that has all the data.
    pub fn synced_offset(&self, shard: &Shard) -> Option<u64> {
        let synced = self.aof.synced_position().filter(|_| self.aof.enabled && !self.is_outdated)?;
        shard.log().disk_offset().checked_sub(self.position - synced)
    }
}

/// Writing the log.
impl Appender {
    /// The files have been read. `log` is the last of them if it can go on, with the bytes of the base and of all.
    pub fn start(&mut self, shard: &mut Shard, log: Option<(File, u64, u64)>) -> io::Result<()> {
        self.read_log(shard);
        self.aof.enabled = shard.config().appendonly;
        log.map_or(Ok(()), |(file, base_bytes, total_bytes)| {
            self.aof.resume(file, base_bytes, total_bytes, self.position)
        })?;
        self.safe_offset = shard.log().offset();
        shard.log_mut().mark_position();
        Ok(())
    }

    /// Writes what is new in the log. It also runs inside a long script, so it must not look at keys.
    #[inline]
    pub fn read_log(&mut self, shard: &mut Shard) {
        let (before, began) = (self.position, shard.delays().is_sampling().then(Instant::now));
        while let Some(unread) = shard.log_mut().read_for_disk() {
            match unread {
                _ if !self.aof.is_listening() => {}
                Unread::Bytes(bytes) => self.append(bytes),
                Unread::Position(position) => self.append(&position_annotation(&position)),
            }
        }
        if self.position != before {
            began.inspect(|began| shard.delays_mut().note("aof-write", began.elapsed()));
            self.hold_replies(shard);
        }
    }

    fn append(&mut self, bytes: &[u8]) {
        self.position += bytes.len() as u64;
        self.aof.append(bytes, self.position);
    }

    /// Tells the log how far replies may go. It has been read to its end.
    pub fn hold_replies(&mut self, shard: &mut Shard) {
        if self.holds_in_vain() {
            // Writes wait until the next poll has decided about a hand-over, and what is held stays so until then: it
            // can be made into errors only between commands.
            if !shard.gates().writes_wait {
                shard.change_gates(|gates| gates.writes_wait = true);
                (self.wake)();
            }
            return;
        }
        let log = shard.log_mut();
        let safe = self.aof.safe_position().map(|safe| log.offset().saturating_sub(self.position - safe));
        let is_stalled = self.aof.failure().is_some() || self.lacks_current_base();
        (self.is_holding, self.is_outdated) = (safe.is_some(), self.lacks_current_base());
        // An AOF that has only just been turned on promises nothing yet.
        self.safe_offset = safe.unwrap_or(if is_stalled { self.safe_offset } else { log.offset() });
        log.hold(Reader::Disk, safe);
        log.stall(is_stalled.then_some(self.safe_offset));
    }

    /// Another server leads now, with all that this one's disk has refused.
    pub fn stop_holding_in_vain(&mut self, shard: &mut Shard) {
        if self.holds_in_vain() {
            self.is_holding = false;
            self.hold_replies(shard);
        }
    }

    /// Has the replies that wait for a failed disk turned into errors.
    pub fn fail_held_replies(&mut self, shard: &mut Shard) {
        if let Some(refusal) = self.refusal().filter(|_| self.is_holding) {
            shard.outbox_mut().push(Event::HeldRepliesFailed(format!("{refusal}; the command ran, but may be lost")));
            self.is_holding = false;
        }
    }

    /// Has all that the log holds now synced, whatever `appendfsync` says. Gives the position that this takes.
    pub fn request_sync(&mut self, shard: &mut Shard) -> u64 {
        self.read_log(shard);
        if std::mem::replace(&mut self.sync_wanted, self.position) != self.position {
            (self.wake)();
        }
        self.position
    }

    /// [`Appender::request_sync`], and tells when that is done.
    pub fn when_synced(&mut self, shard: &mut Shard) -> oneshot::Receiver<()> {
        let ((sender, receiver), position) = (oneshot::channel(), self.request_sync(shard));
        self.awaiting_sync.push((position, sender));
        self.review_syncs();
        receiver
    }

    /// Takes in what the AOF's threads have finished.
    pub fn poll(&mut self, shard: &mut Shard) {
        self.read_log(shard);
        self.aof.poll();
    }

    pub fn review_syncs(&mut self) {
        if !self.is_synced_to(self.sync_wanted) {
            self.aof.ask_for_sync();
        }
        let awaiting = std::mem::take(&mut self.awaiting_sync).into_iter();
        let (due, waiting): (Vec<_>, _) = awaiting.partition(|(position, _)| self.is_synced_to(*position));
        self.awaiting_sync = waiting;
        due.into_iter().for_each(|(_, sender)| _ = sender.send(()));
    }

    pub fn tick(&mut self) {
        self.aof.tick();
    }

    pub fn set_policy(&mut self, policy: AppendFsync) {
        self.aof.policy = policy;
    }
}

/// Writing it afresh.
impl Appender {
    pub fn schedule_rewrite(&mut self) {
        self.rewrite_wanted = true;
        (self.wake)();
    }

    pub fn has_outgrown(&self, config: &Config) -> bool {
        let aof = &self.aof;
        let growth_percent = (aof.bytes().saturating_mul(100) / aof.rewritten_bytes.max(1)).saturating_sub(100);
        let is_big =
            aof.bytes() > config.auto_aof_rewrite_min_size && growth_percent >= config.auto_aof_rewrite_percentage;
        aof.enabled && config.auto_aof_rewrite_percentage > 0 && is_big && aof.rewrites.may_try()
    }

    pub fn rewrite_if_due(&mut self, engine: &mut Engine, claim: &mut FolderClaim) {
        if self.aof.rewriting_since().is_none()
            && (self.rewrite_wanted || (self.aof.lacks_base() && self.aof.rewrites.may_try()))
        {
            self.start_rewrite(engine, claim);
        }
        engine.shard.log_mut().set_reader(Reader::Disk, self.aof.is_listening() || self.aof.enabled);
    }

    pub fn start_rewrite(&mut self, engine: &mut Engine, claim: &mut FolderClaim) {
        self.rewrite_wanted = false;
        if let Err(error) = claim.ensure(&engine.config().dir) {
            return self.aof.fail_rewrite(&error);
        }
        engine.shard.log_mut().set_reader(Reader::Disk, true);
        self.read_log(&mut engine.shard);
        let (config, log) = (engine.config(), engine.shard.log());
        // Each file is read from database 0, while the log may be in another and cannot always be made to say so.
        let mut preamble = Vec::new();
        if let Some(db) = log.selected().filter(|&db| db != 0) {
            write_command(&mut preamble, &[b"SELECT", db.to_string().as_bytes()]);
            preamble.extend(position_annotation(&log.describe()));
        }
        let folder = config.path(&config.appenddirname);
        self.aof.start_rewrite(engine.capture(), &folder, &config.appendfilename, &preamble, self.position);
    }

    pub fn wait_for_rewrite(&mut self) {
        self.aof.wait_for_rewrite();
    }

    /// Lets go of the files, so that a rewrite starts them afresh.
    pub fn restart(&mut self) {
        self.aof.abandon();
        (self.wake)();
    }

    /// Other data has replaced the server's, so nothing is safe until the new base is.
    pub fn outdate(&mut self) {
        (self.is_outdated, self.safe_offset) = (self.aof.enabled, 0);
        self.restart();
    }

    pub fn switch(&mut self, shard: &mut Shard, enabled: bool) {
        self.read_log(shard);
        if !enabled && let Err(error) = self.aof.sync_now() {
            tracing::warn!("the AOF is turned off without its last writes: {error}");
        }
        self.aof.enabled = enabled;
        self.restart();
    }

    /// Blocks until the AOF, if there is to be one, holds all the data and is synced.
    pub fn complete(&mut self, engine: &mut Engine, claim: &mut FolderClaim) -> io::Result<()> {
        self.read_log(&mut engine.shard);
        if self.aof.lacks_base() {
            // In the middle of a script there is no whole state to write.
            if self.aof.rewriting_since().is_none() && engine.shard.gates().busy.is_none() {
                self.start_rewrite(engine, claim);
            }
            self.aof.wait_for_rewrite();
        }
        self.aof.sync_now()?;
        if self.aof.lacks_base() { Err(io::Error::other("the AOF has no base yet")) } else { Ok(()) }
    }
}
