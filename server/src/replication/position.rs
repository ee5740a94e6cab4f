//! Where the data stands in which log: changing that on a promotion, and carrying it through snapshots.

use kiloslot_proto::failover::Position;
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::topology::Incarnation;

use super::backlog::Backlog;
use super::history::{History, LogId};
use crate::engine::{Engine, Reader};
use crate::rdb::Aux;

/// A primary begins its epoch with `PING "epoch <number>"`. A copy belongs to the epoch from that byte on, and no
/// reply leaves the new primary before its in-sync replicas are there.
const EPOCH_NOTE: &str = "epoch ";

pub(super) fn epoch_in(note: &[u8]) -> Option<u64> {
    parse_integer(note.strip_prefix(EPOCH_NOTE.as_bytes())?)?.try_into().ok()
}

const INCARNATION_FIELD: &str = "kiloslot-incarnation";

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

impl Engine {
    /// Makes this server a primary, of `epoch` if it is in a group.
    ///
    /// The log always takes a new id here, also after a restart: the disk may have lost bytes that replicas hold, and
    /// other bytes must not take their offsets under the same id.
    pub fn lead(&mut self, epoch: u64) {
        self.stop_following();
        self.hand_out_log();
        // Replicas learn the new id by asking again.
        self.close_feeds("this server has become a primary", |_| true);
        match self.replication.backlog {
            Some(_) => self.replication.history.branch(LogId::random(), self.log.offset()),
            None => self.replication.history = History::new(LogId::random()),
        }
        (self.replication.epoch, self.replication.has_diverged) = (epoch, false);
        self.log.forget_selected();
        self.change_gates(|gates| (gates.replica, gates.primary_lost) = (false, false));
        self.refresh_listeners();
        self.note_position();
        if epoch > 0 {
            self.log.append_command(&[b"PING", format!("{EPOCH_NOTE}{epoch}").as_bytes()]);
        }
        self.review_write_quorum();
    }

    /// Starts to record writes for replicas, unless that is being done.
    pub(super) fn keep_backlog(&mut self) {
        self.hand_out_log();
        if self.replication.backlog.is_none() {
            self.begin_history(LogId::random());
            self.note_position();
        }
    }

    pub(super) fn drop_backlog(&mut self) {
        self.replication.backlog = None;
        self.replication.history = History::new(LogId::random());
        self.set_log_reader(Reader::Replicas, false);
        self.note_position();
    }

    /// Gives up the claim to hold any part of the group's log. The files keep the part that was applied in full.
    pub(super) fn diverge(&mut self) {
        self.hand_out_log();
        self.close_feeds("the data here no longer follows the log", |_| true);
        (self.replication.backlog, self.replication.history) = (None, History::new(LogId::random()));
        (self.replication.epoch, self.replication.has_diverged) = (0, true);
        self.set_log_reader(Reader::Replicas, false);
        crate::engine::hooks::disk_changed(self);
    }

    fn begin_history(&mut self, id: LogId) {
        self.replication.history = History::new(id);
        self.replication.backlog = Some(Backlog::new(self.log.offset()));
        self.set_log_reader(Reader::Replicas, true);
    }

    /// Adds the position to a snapshot of this moment, in Redis's fields where it has them.
    pub fn describe_position(&self, aux: &mut Aux) {
        let id = self.replication.backlog.as_ref().map_or("none".into(), |_| self.replication.history.id.to_string());
        aux.push("repl-stream-db", self.log.selected().unwrap_or(0).to_string());
        aux.push("repl-id", id);
        aux.push("repl-offset", self.log.offset().to_string());
        aux.push("kiloslot-epoch", self.replication.epoch.to_string());
        if let Some(incarnation) = self.cluster.as_ref().and_then(|cluster| cluster.folder.incarnation()) {
            aux.push(INCARNATION_FIELD, incarnation.to_hex());
        }
    }

    /// Takes up the position of a snapshot that replaces the data.
    pub fn adopt_position(&mut self, aux: &Aux) {
        let position = position_in(aux);
        self.hand_out_log();
        self.close_feeds("the data here was replaced", |_| true);
        self.log.restart_at(position.offset);
        let db = usize::try_from(number_in(aux, "repl-stream-db")).ok().filter(|&db| db < self.config().databases);
        self.log.append_raw(&[], db);
        self.replication.epoch = position.epoch;
        match aux.get("repl-id").and_then(LogId::parse).filter(|_| db.is_some()) {
            Some(id) => self.begin_history(id),
            None => {
                (self.replication.backlog, self.replication.history) = (None, History::new(LogId::random()));
                self.set_log_reader(Reader::Replicas, false);
            }
        }
    }
}
