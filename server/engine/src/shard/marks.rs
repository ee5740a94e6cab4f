//! What a group's log says beside its effects, so that the logs of all groups can be cut at one moment: the time, and
//! which slots are the group's.
//!
//! From level 2, each [`Mark`] is logged as `PING KSMK<mark>`, in the form of [`codec`]. A snapshot has the [`Share`] in
//! an aux field.

use anyhow::Context;
use kiloslot_data::error::{Error, Result};
use kiloslot_data::rdb::Aux;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{AttemptId, GroupId, slots_as_text};
use kiloslot_store::UnixMs;
use serde::{Deserialize, Serialize};

use super::Shard;
use crate::codec;

/// The first write in each such period of the clock is preceded by the time. The periods are the same on every server.
pub const MARK_PERIOD_MS: UnixMs = 10;
const MAGIC: &[u8] = b"KSMK";
const AUX_FIELD: &str = "kiloslot-share";

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Mark {
    /// What follows happened then, or later in the same period.
    Time(UnixMs),
    Share(Box<Share>),
    /// The files have passed to a server outside any cluster, which has all slots.
    NoShare,
}

/// A group's slots, as its primary saw them at a place in the log. Keys of other slots are *staged*: no client sees them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Share {
    pub group: GroupId,
    #[serde(with = "slots_as_text")]
    pub owned: SlotSet,
    /// Owned slots that take no more writes here, unless the attempt aborts.
    pub sealed: Option<HandOver>,
    /// Staged slots that are whole.
    pub received: Option<HandOver>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct HandOver {
    pub attempt: AttemptId,
    #[serde(with = "slots_as_text")]
    pub slots: SlotSet,
    /// The group at the other end.
    pub peer: GroupId,
}

#[derive(Default)]
pub(super) struct Marks {
    pub are_on: bool,
    /// That of the last time that was logged.
    period: UnixMs,
    pub share: Option<Share>,
}

impl Marks {
    pub fn are_staged(&self, slots: &SlotSet) -> bool {
        self.share.as_ref().is_some_and(|share| self.are_on && !slots.intersects(&share.owned))
    }
}

impl Mark {
    pub fn encode(&self) -> Vec<u8> {
        [MAGIC, &codec::encode(self)].concat()
    }

    /// Takes the argument of a PING in a log. Gives `None` if it is no mark.
    pub fn decode(note: &[u8]) -> Result<Option<Mark>> {
        const UNKNOWN: Error = Error::fixed("ERR a mark is in a format that this version does not know");
        note.strip_prefix(MAGIC).map(|mark| codec::decode(mark).ok_or(UNKNOWN)).transpose()
    }

    pub fn apply_to(self, share: &mut Option<Share>) {
        match self {
            Mark::Time(_) => {}
            Mark::Share(new) => *share = Some(*new),
            Mark::NoShare => *share = None,
        }
    }
}

impl Share {
    pub(super) fn save(&self, aux: &mut Aux) {
        aux.push(AUX_FIELD, codec::encode(self));
    }

    pub fn load(aux: &Aux) -> anyhow::Result<Option<Share>> {
        let decode =
            |bytes| codec::decode(bytes).context("it names its slots in a format that this version does not know");
        aux.get(AUX_FIELD).map(decode).transpose()
    }
}

impl Shard {
    pub fn share(&self) -> Option<&Share> {
        self.marks.share.as_ref()
    }

    /// A primary calls this before it acts on a change of its slots. A replica learns of that from the log.
    pub fn set_share(&mut self, share: Share) {
        if self.marks.are_on && self.share() != Some(&share) {
            self.change_share(Mark::Share(share.into()));
        }
    }

    /// Outside a cluster, takes back what a group's files have said.
    pub(super) fn drop_foreign_share(&mut self) {
        if self.marks.share.is_some() && !self.is_grouped() {
            self.change_share(Mark::NoShare);
        }
    }

    fn change_share(&mut self, mark: Mark) {
        if self.gates.replica || self.gates.loading {
            return;
        } else if self.log.is_read() {
            self.clock.read();
            self.mark_time(false);
            self.log.append_command(&[b"PING", &mark.encode()]);
        }
        mark.apply_to(&mut self.marks.share);
    }

    /// Logs the time if its period has none yet, or with `is_exact` in any case. The log has a reader.
    #[inline]
    pub fn mark_time(&mut self, is_exact: bool) {
        let now = self.clock.unix_ms();
        if self.marks.are_on && (is_exact || now / MARK_PERIOD_MS != self.marks.period) {
            self.marks.period = now / MARK_PERIOD_MS;
            self.log.append_command(&[b"PING", &Mark::Time(now).encode()]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_of_level_2_keep_their_form() {
        let sealed = Some(HandOver { attempt: 7, slots: "3".parse().unwrap(), peer: 2 });
        let share = Share { group: 1, owned: "0-9".parse().unwrap(), sealed, received: None };
        let samples: [(Mark, &[u8]); 3] = [
            (Mark::Time(300), b"KSMK\x01\x00\xd8\x04"),
            (Mark::Share(share.into()), b"KSMK\x01\x01\x01\x030-9\x01\x07\x013\x02\x00"),
            (Mark::NoShare, b"KSMK\x01\x02"),
        ];
        for (mark, bytes) in samples {
            assert_eq!(mark.encode(), bytes);
            assert_eq!(Mark::decode(bytes).unwrap(), Some(mark));
        }
        assert!(Mark::decode(b"KSMK\x02\x00\x00").is_err() && Mark::decode(b"epoch 3").unwrap().is_none());
    }
}
