//! The log: committed effects in the format of Redis's replication stream, and how far its readers have got.

use std::collections::VecDeque;

use kiloslot_proto::resp::write_command;

use super::{Engine, Job, hooks};

const KEPT_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reader {
    Disk,
    Replicas,
    Move,
}

#[derive(Default)]
pub struct Log {
    /// What has not been handed to the readers yet.
    batch: Vec<u8>,
    offset: u64,
    /// The database that the stream has selected.
    selected: Option<usize>,
    reading: [bool; 3],
    /// For each reader that replies wait for, the offset up to which it has made the log safe.
    safe: [Option<u64>; 3],
    /// The disk has the log only up to here and takes no more for now, so replies do not wait for it.
    stalled_at: Option<u64>,
    waiting: VecDeque<(u64, Job)>,
}

impl Log {
    /// The position of the end. It stands still while nobody reads.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Replies that reflect no more than this may leave.
    #[inline]
    pub fn released(&self) -> u64 {
        self.safe.iter().flatten().copied().min().unwrap_or(u64::MAX)
    }

    /// How far the log may be vouched for to another server. A stalled disk lets reads out, but makes nothing safe.
    #[inline]
    pub fn safe(&self) -> u64 {
        self.released().min(self.stalled_at.unwrap_or(u64::MAX))
    }

    pub fn is_stalled(&self) -> bool {
        self.stalled_at.is_some()
    }

    pub fn stall(&mut self, at: Option<u64>) {
        self.stalled_at = at;
    }

    /// With `Some`, replies wait for this reader, which has made the log safe up to that offset.
    pub fn hold(&mut self, reader: Reader, safe_up_to: Option<u64>) {
        self.safe[reader as usize] = safe_up_to;
    }

    pub fn is_read_by(&self, reader: Reader) -> bool {
        self.reading[reader as usize]
    }

    #[inline]
    pub fn is_read(&self) -> bool {
        self.reading.contains(&true)
    }

    /// The database in which the next bytes would be understood, if they select none.
    pub fn selected(&self) -> Option<usize> {
        self.selected
    }

    /// Makes the next effect start with SELECT, for a reader that joins here.
    pub fn forget_selected(&mut self) {
        self.selected = None;
    }

    /// Goes on from another offset, as after a full sync. Hand out what is waiting first.
    pub fn restart_at(&mut self, offset: u64) {
        self.safe.iter_mut().flatten().for_each(|safe| *safe = offset);
        self.waiting.clear();
        (self.offset, self.selected) = (offset, None);
    }

    /// Adds whole commands as they are, such as a primary's stream, after which `selected` is the stream's database.
    pub fn append_raw(&mut self, bytes: &[u8], selected: Option<usize>) {
        self.append(|batch| batch.extend_from_slice(bytes));
        self.selected = selected;
    }

    /// Adds a command that belongs to no database, such as PING.
    pub fn append_command(&mut self, args: &[&[u8]]) {
        self.append(|batch| write_command(batch, args));
    }

    #[inline]
    pub(super) fn select(&mut self, db: usize) {
        if self.selected.replace(db) != Some(db) {
            self.append_command(&[b"SELECT", itoa::Buffer::new().format(db).as_bytes()]);
        }
    }

    #[inline]
    pub(super) fn append(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let before = self.batch.len();
        write(&mut self.batch);
        self.offset += (self.batch.len() - before) as u64;
    }

    /// Runs `job` once all that the log holds now is released. It is dropped if the log restarts first.
    pub fn when_released(&mut self, job: impl FnOnce(&mut Engine) + Send + 'static) {
        self.waiting.push_back((self.offset, Box::new(job)));
    }

    /// Drops those jobs, for a primary that was replaced: what they wait for may be lost.
    pub fn abandon_waiting(&mut self) {
        self.waiting.clear();
    }

    pub(super) fn next_released(&mut self) -> Option<Job> {
        let released = self.released();
        self.waiting.pop_front_if(|(offset, _)| *offset <= released).map(|(_, job)| job)
    }

    pub(super) fn has_work(&self) -> bool {
        !self.batch.is_empty() || self.waiting.front().is_some_and(|(offset, _)| *offset <= self.released())
    }

    pub(super) fn buffer_bytes(&self) -> usize {
        self.batch.capacity()
    }
}

impl Engine {
    /// Effects are recorded only while somebody reads them.
    pub fn set_log_reader(&mut self, reader: Reader, is_reading: bool) {
        self.log.reading[reader as usize] = is_reading;
        self.refresh_listeners();
    }

    /// Gives the readers what is new. The loop does this in each pass; call it before pairing a snapshot with the log.
    pub fn hand_out_log(&mut self) {
        if self.log.batch.is_empty() {
            return;
        }
        let mut batch = std::mem::take(&mut self.log.batch);
        hooks::logged(self, &batch);
        batch.clear();
        batch.shrink_to(KEPT_BYTES);
        batch.append(&mut self.log.batch);
        self.log.batch = batch;
    }
}
