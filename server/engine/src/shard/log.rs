//! The log: committed effects in the format of Redis's replication stream, and how far its readers have got.

use std::collections::VecDeque;

use kiloslot_data::rdb::Aux;
use kiloslot_proto::failover::Position;
use kiloslot_proto::resp::write_command;
use kiloslot_proto::topology::Incarnation;
use tokio::sync::oneshot;

use super::history::{History, LogId};

const INCARNATION_FIELD: &str = "kiloslot-incarnation";
const KEPT_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reader {
    Disk,
    Replicas,
    Move,
}

/// The next thing that the disk has not read.
pub enum Unread<'a> {
    Bytes(&'a [u8]),
    /// What [`Log::describe`] said at this place.
    Position(Aux),
}

pub struct Log {
    /// What not all readers have read.
    batch: Vec<u8>,
    /// How much of that the disk has read, and the replicas.
    read_by_disk: usize,
    read_by_replicas: usize,
    /// Places in `batch` at which the position changed other than by the log growing.
    marks: VecDeque<(usize, Aux)>,
    offset: u64,
    history: History,
    /// The epoch in which the log's end was written; 0 outside a group.
    epoch: u64,
    incarnation: Option<Incarnation>,
    /// The database that the stream has selected.
    selected: Option<usize>,
    reading: [bool; 3],
    /// For each reader that replies wait for, the offset up to which it has made the log safe.
    safe: [Option<u64>; 3],
    /// The disk has the log only up to here and takes no more for now, so replies do not wait for it.
    stalled_at: Option<u64>,
    waiting: VecDeque<(u64, oneshot::Sender<()>)>,
}

pub fn position_in(aux: &Aux) -> Position {
    Position { epoch: number_in(aux, "kiloslot-epoch"), offset: number_in(aux, "repl-offset") }
}

/// Of the group from whose log a snapshot is. Those of level 1 name none.
pub fn incarnation_in(aux: &Aux) -> Option<Incarnation> {
    kiloslot_proto::link::number(aux.get(INCARNATION_FIELD)?)
}

fn number_in(aux: &Aux, name: &str) -> u64 {
    aux.integer(name).and_then(|number| u64::try_from(number).ok()).unwrap_or(0)
}

/// Where it stands.
impl Log {
    pub(super) fn new() -> Self {
        Log {
            batch: Vec::new(),
            read_by_disk: 0,
            read_by_replicas: 0,
            marks: VecDeque::new(),
            offset: 0,
            history: History::new(LogId::random()),
            epoch: 0,
            incarnation: None,
            selected: None,
            reading: [false; 3],
            safe: [None; 3],
            stalled_at: None,
            waiting: VecDeque::new(),
        }
    }

    /// The position of the end. It stands still while nobody reads.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.offset
    }

    #[inline]
    pub fn position(&self) -> Position {
        Position { epoch: self.epoch, offset: self.offset }
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn history_mut(&mut self) -> &mut History {
        &mut self.history
    }

    pub fn set_epoch(&mut self, epoch: u64) {
        self.epoch = epoch;
    }

    pub fn set_incarnation(&mut self, incarnation: Option<Incarnation>) {
        self.incarnation = incarnation;
    }

    /// The aux fields that say where in which replication stream the log ends, Redis's where it has them: short words,
    /// with no space in them.
    pub fn describe(&self) -> Aux {
        let id = if self.is_read_by(Reader::Replicas) { self.history.id.to_string() } else { "none".into() };
        let mut aux = Aux::default();
        aux.push("repl-stream-db", self.selected.unwrap_or(0).to_string());
        aux.push("repl-id", id);
        aux.push("repl-offset", self.offset.to_string());
        aux.push("kiloslot-epoch", self.epoch.to_string());
        self.incarnation.inspect(|incarnation| aux.push(INCARNATION_FIELD, incarnation.to_hex()));
        aux
    }

    /// Has the AOF record the position. For when that changes other than by the log growing.
    pub fn mark_position(&mut self) {
        self.marks.push_back((self.batch.len(), self.describe()));
    }

    /// Goes on from the position of a snapshot that replaces the data. The readers must have read all. Returns whether
    /// the snapshot names its history, so that replication can go on from there.
    pub fn restart_at(&mut self, aux: &Aux, databases: usize) -> bool {
        let Position { epoch, offset } = position_in(aux);
        self.safe.iter_mut().flatten().for_each(|safe| *safe = offset);
        self.waiting.clear();
        let selected = usize::try_from(number_in(aux, "repl-stream-db")).ok().filter(|&db| db < databases);
        let id = aux.get("repl-id").and_then(LogId::parse).filter(|_| selected.is_some());
        (self.epoch, self.offset, self.selected) = (epoch, offset, selected);
        self.history = History::new(id.unwrap_or_else(LogId::random));
        id.is_some()
    }
}

/// How far it is safe.
impl Log {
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
    #[inline]
    pub fn hold(&mut self, reader: Reader, safe_up_to: Option<u64>) {
        self.safe[reader as usize] = safe_up_to;
        if !self.waiting.is_empty() {
            self.tell_waiting();
        }
    }

    /// Tells when all that the log holds now is released. The sender is dropped if the log restarts first.
    pub fn when_released(&mut self) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        self.waiting.push_back((self.offset, sender));
        self.tell_waiting();
        receiver
    }

    /// For a primary that was replaced: what is waited for may be lost.
    pub fn abandon_waiting(&mut self) {
        self.waiting.clear();
    }

    fn tell_waiting(&mut self) {
        let released = self.released();
        while let Some((_, sender)) = self.waiting.pop_front_if(|(offset, _)| *offset <= released) {
            let _ = sender.send(());
        }
    }
}

/// Writing and reading it.
impl Log {
    /// Effects are recorded only while somebody reads them.
    pub fn set_reader(&mut self, reader: Reader, is_reading: bool) {
        self.reading[reader as usize] = is_reading;
    }

    pub fn is_read_by(&self, reader: Reader) -> bool {
        self.reading[reader as usize]
    }

    #[inline]
    pub fn is_read(&self) -> bool {
        self.reading[0] | self.reading[1] | self.reading[2]
    }
    /// The database in which the next bytes would be understood, if they select none.
    pub fn selected(&self) -> Option<usize> {
        self.selected
    }

    /// Makes the next effect start with SELECT, for a reader that joins here.
    pub fn forget_selected(&mut self) {
        self.selected = None;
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

    /// What the replicas have not been given yet.
    #[inline]
    pub fn read_for_replicas(&mut self) -> &[u8] {
        &self.batch[std::mem::replace(&mut self.read_by_replicas, self.batch.len())..]
    }

    #[inline]
    pub fn read_for_disk(&mut self) -> Option<Unread<'_>> {
        let end = self.marks.front().map_or(self.batch.len(), |(place, _)| *place);
        match std::mem::replace(&mut self.read_by_disk, end) {
            start if start < end => Some(Unread::Bytes(&self.batch[start..end])),
            _ => self.marks.pop_front().map(|(_, position)| Unread::Position(position)),
        }
    }

    /// The offset up to which the disk has read.
    pub fn disk_offset(&self) -> u64 {
        self.offset.saturating_sub((self.batch.len() - self.read_by_disk) as u64)
    }

    /// Whether it holds anything that has not been read and let go.
    #[inline]
    pub fn has_unread(&self) -> bool {
        !self.batch.is_empty() || !self.marks.is_empty()
    }

    /// Frees the batch if both readers have had all of it.
    #[inline]
    pub fn trim(&mut self) {
        if self.read_by_disk.min(self.read_by_replicas) == self.batch.len() && self.marks.is_empty() {
            (self.read_by_disk, self.read_by_replicas) = (0, 0);
            self.batch.clear();
            self.batch.shrink_to(KEPT_BYTES);
        }
    }

    pub(super) fn buffer_bytes(&self) -> usize {
        self.batch.capacity()
    }
}
