//! Feeding the engine's log to the AOF, and holding replies until it has them.

use std::io;

use kiloslot_proto::resp::write_command;

use super::read::position_annotation;
use crate::engine::{Engine, Reader, hooks};
use crate::rdb::Aux;

pub(super) fn refusal(failure: &str) -> String {
    format!("MISCONF Errors writing to the AOF file: {failure}")
}

impl Engine {
    /// Takes a batch of the log, which ends at the log's offset.
    pub fn log_to_disk(&mut self, bytes: &[u8]) {
        if self.disk.aof.is_listening() {
            self.disk.position += bytes.len() as u64;
            self.disk.aof.append(bytes, self.disk.position);
            self.hold_replies();
        }
    }

    /// Records in the AOF what [`hooks::position`] says now. For when that changes other than by the log growing.
    pub fn note_position(&mut self) {
        self.hand_out_log();
        let annotation = self.position_annotation();
        self.log_to_disk(&annotation);
    }

    /// Runs `job` once all that the log holds now is synced, whatever `appendfsync` says. With no AOF, that is soon.
    pub fn when_synced(&mut self, job: impl FnOnce(&mut Engine) + Send + 'static) {
        self.hand_out_log();
        self.disk.awaiting_sync.push((self.disk.position, Box::new(job)));
        (self.disk.wake)();
    }

    /// The offset up to which the log would survive a loss of power. `None` without an AOF that has all the data.
    pub fn synced_offset(&self) -> Option<u64> {
        let synced = self.disk.aof.synced_position().filter(|_| self.disk.aof.enabled && !self.disk.is_outdated)?;
        let handed_out = self.log.offset() - self.log.waiting_bytes() as u64;
        handed_out.checked_sub(self.disk.position - synced)
    }

    fn position_annotation(&self) -> Vec<u8> {
        let mut aux = Aux::default();
        hooks::position(self, &mut aux);
        position_annotation(&aux)
    }

    /// The log has been handed out.
    pub(super) fn hold_replies(&mut self) {
        if self.disk.holds_in_vain() {
            // Writes wait until the next poll has decided about a hand-over, and what is held stays so until then: it
            // can be made into errors only between commands.
            if !self.gates.writes_wait {
                self.change_gates(|gates| gates.writes_wait = true);
                (self.disk.wake)();
            }
            return;
        }
        let disk = &mut self.disk;
        let safe = disk.aof.safe_position().map(|safe| self.log.offset().saturating_sub(disk.position - safe));
        let is_stalled = disk.aof.failure().is_some() || disk.lacks_current_base();
        (disk.is_holding, disk.is_outdated) = (safe.is_some(), disk.lacks_current_base());
        // An AOF that has only just been turned on promises nothing yet.
        disk.safe_offset = safe.unwrap_or(if is_stalled { disk.safe_offset } else { self.log.offset() });
        self.log.hold(Reader::Disk, safe);
        self.log.stall(is_stalled.then_some(disk.safe_offset));
    }

    /// Another server leads now, with all that this one's disk has refused.
    pub fn stop_waiting_for_disk(&mut self) {
        if self.disk.holds_in_vain() {
            self.disk.is_holding = false;
            self.hold_replies();
        }
    }

    pub(super) fn poll_aof(&mut self) {
        self.hand_out_log();
        self.disk.aof.poll();
        self.announce_disk();
        let aof = &self.disk.aof;
        if let Some(failure) = aof.failure().filter(|_| self.disk.is_holding && !self.disk.is_handing_over) {
            self.clients.fail_held_replies(&format!("{}; the command ran, but may be lost", refusal(failure)));
            self.disk.is_holding = false;
        }
        if aof.rewriting_since().is_none() && (self.disk.rewrite_wanted || (aof.lacks_base() && aof.rewrites.may_try()))
        {
            self.start_rewrite();
        }
        let is_listening = self.disk.aof.is_listening() || self.disk.aof.enabled;
        if self.log.is_read_by(Reader::Disk) != is_listening {
            self.set_log_reader(Reader::Disk, is_listening);
        }
        self.refresh_disk_gates();
        if !self.disk.awaiting_sync.is_empty() {
            self.disk.aof.ask_for_sync();
            let synced = if self.disk.aof.enabled { self.disk.aof.synced_position() } else { Some(u64::MAX) };
            let due = Vec::from_iter(self.disk.awaiting_sync.extract_if(.., |(position, _)| Some(*position) <= synced));
            due.into_iter().for_each(|(_, job)| job(self));
        }
    }

    pub(super) fn has_aof_outgrown(&self) -> bool {
        let (aof, config) = (&self.disk.aof, self.config());
        let growth_percent = (aof.bytes().saturating_mul(100) / aof.rewritten_bytes.max(1)).saturating_sub(100);
        let is_big =
            aof.bytes() > config.auto_aof_rewrite_min_size && growth_percent >= config.auto_aof_rewrite_percentage;
        aof.enabled && config.auto_aof_rewrite_percentage > 0 && is_big && aof.rewrites.may_try()
    }

    pub(super) fn start_rewrite(&mut self) {
        self.disk.rewrite_wanted = false;
        if let Err(error) = self.lock_folder() {
            return self.disk.aof.fail_rewrite(&error);
        }
        self.set_log_reader(Reader::Disk, true);
        let (capture, config) = (self.capture(), self.config().clone());
        // Each file is read from database 0, while the log may be in another and cannot always be made to say so.
        let mut preamble = Vec::new();
        if let Some(db) = self.log.selected().filter(|&db| db != 0) {
            write_command(&mut preamble, &[b"SELECT", db.to_string().as_bytes()]);
            preamble.extend(self.position_annotation());
        }
        let folder = config.path(&config.appenddirname);
        self.disk.aof.start_rewrite(capture, &folder, &config.appendfilename, &preamble, self.disk.position);
    }

    pub(super) fn switch_aof(&mut self, enabled: bool) -> io::Result<()> {
        self.hand_out_log();
        if enabled {
            self.lock_folder()?;
        } else if let Err(error) = self.disk.aof.sync_now() {
            tracing::warn!("the AOF is turned off without its last writes: {error}");
        }
        self.disk.aof.enabled = enabled;
        self.restart_aof();
        Ok(())
    }

    /// Blocks until the AOF, if there is to be one, holds all the data and is synced.
    pub(super) fn complete_aof(&mut self) -> io::Result<()> {
        self.hand_out_log();
        if self.disk.aof.lacks_base() {
            // In the middle of a script there is no whole state to write.
            if self.disk.aof.rewriting_since().is_none() && self.gates.busy.is_none() {
                self.start_rewrite();
            }
            self.disk.aof.wait_for_rewrite();
        }
        self.disk.aof.sync_now()?;
        if self.disk.aof.lacks_base() { Err(io::Error::other("the AOF has no base yet")) } else { Ok(()) }
    }
}
