//! A group's last few epochs, by which anybody who saw the group earlier can tell whether a topology follows from that.
//!
//! The topology's version cannot tell: a coordinator that was restored from an old copy counts up to any number again.
//! But an epoch bears the random run of its primary, and within an epoch only that run brings changes about.

use serde::{Deserialize, Serialize};

use super::RunId;
use super::position::Position;

const TERMS_KEPT: usize = 8;

/// One state of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupVersion {
    pub epoch: u64,
    /// The start of the id of the run that leads the epoch.
    leader: u32,
    /// How often, within the epoch, slots have come or gone.
    moves: u64,
    /// How often, within the epoch, a replica has left the in-sync set.
    drops: u64,
}

impl std::fmt::Display for GroupVersion {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "epoch {} under run {:08x}, after {} changes of slots", self.epoch, self.leader, self.moves)
    }
}

/// How an earlier sight of a group stands to its history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ancestry {
    Contained,
    /// It is from before the epochs that are kept.
    Forgotten,
    /// The history lacks a replica's leaving the in-sync set, so that replica may lack acknowledged writes.
    LacksDrops,
    /// The history lacks a promotion or a change of slots.
    Lost,
}

/// An epoch, as it stands or as it ended. Written as a list, since there may be 8,000 of them.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "Listed", into = "Listed")]
struct Term {
    version: GroupVersion,
    /// Where its primary's copy ended, if that was not in sync. What other copies hold beyond it is not in the epoch.
    began_at: Option<Position>,
}

type Listed = (u64, u32, u64, u64, Option<(u64, u64)>);

impl From<Listed> for Term {
    fn from((epoch, leader, moves, drops, began_at): Listed) -> Self {
        let began_at = began_at.map(|(epoch, offset)| Position { epoch, offset });
        Self { version: GroupVersion { epoch, leader, moves, drops }, began_at }
    }
}

impl From<Term> for Listed {
    fn from(Term { version, began_at }: Term) -> Self {
        (version.epoch, version.leader, version.moves, version.drops, began_at.map(|at| (at.epoch, at.offset)))
    }
}

/// The oldest first. It is empty at level 1.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct History(Vec<Term>);

impl History {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn newest(&self) -> Option<GroupVersion> {
        self.0.last().map(|term| term.version)
    }

    pub fn ancestry_of(&self, seen: GroupVersion) -> Ancestry {
        match self.0.iter().map(|term| term.version).find(|ours| ours.epoch == seen.epoch) {
            Some(ours) if ours.leader != seen.leader || ours.moves < seen.moves => Ancestry::Lost,
            Some(ours) if ours.drops < seen.drops => Ancestry::LacksDrops,
            Some(_) => Ancestry::Contained,
            None if self.0.first().is_some_and(|oldest| seen.epoch < oldest.version.epoch) => Ancestry::Forgotten,
            None => Ancestry::Lost,
        }
    }

    /// Whether every acknowledged write of a copy that ends at `position` was handed down to the present epoch.
    pub fn has_kept(&self, position: Position) -> bool {
        let reaches_back = self.0.first().is_some_and(|oldest| oldest.version.epoch <= position.epoch);
        let later = self.0.iter().filter(|term| term.version.epoch > position.epoch);
        reaches_back && later.filter_map(|term| term.began_at).all(|began_at| position <= began_at)
    }

    pub(super) fn begin(&mut self, epoch: u64, leader: RunId, began_at: Option<Position>) {
        let leader = (u64::from_be_bytes(leader.0) >> 32) as u32;
        self.0.push(Term { version: GroupVersion { epoch, leader, moves: 0, drops: 0 }, began_at });
        self.0.drain(..self.0.len().saturating_sub(TERMS_KEPT));
    }

    pub(super) fn count_move(&mut self) {
        self.0.last_mut().into_iter().for_each(|term| term.version.moves = term.version.moves.saturating_add(1));
    }

    pub(super) fn count_drop(&mut self) {
        self.0.last_mut().into_iter().for_each(|term| term.version.drops = term.version.drops.saturating_add(1));
    }

    /// Takes in the drops that a server has seen and the history lacks. Says whether they are of the present epoch.
    pub(super) fn catch_up(&mut self, seen: GroupVersion) -> bool {
        let lacks_drops = self.ancestry_of(seen) == Ancestry::LacksDrops;
        let term = self.0.last_mut().filter(|term| lacks_drops && term.version.epoch == seen.epoch);
        term.map(|term| term.version.drops = seen.drops).is_some()
    }
}
