//! A server's part in moves, as rules with no I/O: which slots it serves, which it keeps, and when it may say what.
//!
//! ```text
//! source:  Copying ─▶ Closing ─▶ Sealed ─▶ Ended ─▶ (the topology drops the attempt)
//!             ▲──────────┘          │
//!             └─────▶ Failed ◀──────┘
//! target:  expected ─▶ Partly ─▶ Whole or Refused ─▶ (the topology drops the attempt)
//! ```

use kiloslot_engine::shard::{HandOver, Share};
use kiloslot_proto::control::{Received, Receiving};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::{Attempt, AttemptId, GroupId, Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Copying,
    /// No transaction may take a new lock in the slots.
    Closing,
    /// The slots are not served, and the last of their log is being sent.
    Sealed,
    /// The target may know that it has everything. From here only the topology can tell who serves the slots.
    Ended,
    /// The target will never be told that it has everything, so the slots are served again without more ado.
    Failed,
}

#[derive(Clone, Debug, Default)]
pub struct MoveState {
    owned: SlotSet,
    outgoing: Option<(Attempt, Stage)>,
    expected: Option<Attempt>,
    /// What has become of `expected`, once its source has called.
    received: Option<Received>,
    /// All of `expected` has arrived, though it may not be safe yet.
    has_ended: bool,
    group: GroupId,
    /// The groups at the other ends of `outgoing` and `expected`.
    to: GroupId,
    from: GroupId,
}

impl MoveState {
    /// Takes in a newer topology. Only the run that serves `group` takes part in attempts. Returns one that this
    /// server must now begin to send.
    pub fn follow(&mut self, topology: &Topology, group: GroupId, is_primary: bool) -> Option<Attempt> {
        self.owned = topology.slots_of(group);
        let attempts = || topology.attempts().filter(|_| is_primary);
        let incoming = attempts().find(|(m, _)| m.to == group);
        (self.group, self.from) = (group, incoming.map_or(0, |(m, _)| m.from));
        let incoming = incoming.map(|(_, &attempt)| attempt);
        if std::mem::replace(&mut self.expected, incoming) != incoming {
            (self.received, self.has_ended) = (None, false);
        }
        if self.outgoing.is_some_and(|(ours, _)| attempts().any(|(_, &attempt)| attempt == ours)) {
            return None;
        }
        let outgoing = attempts().find(|(m, _)| m.from == group);
        self.to = outgoing.map_or(0, |(m, _)| m.to);
        let outgoing = outgoing.map(|(_, &attempt)| attempt);
        self.outgoing = outgoing.map(|attempt| (attempt, Stage::Copying));
        outgoing
    }

    pub fn owned(&self) -> SlotSet {
        self.owned
    }

    /// Those of the owned slots for which every request is refused.
    pub fn sealed(&self) -> SlotSet {
        self.outgoing_in(&[Stage::Sealed, Stage::Ended])
    }

    pub fn closing(&self) -> SlotSet {
        self.outgoing_in(&[Stage::Closing])
    }

    fn outgoing_in(&self, stages: &[Stage]) -> SlotSet {
        self.outgoing.filter(|(_, stage)| stages.contains(stage)).map_or(SlotSet::EMPTY, |(attempt, _)| attempt.slots)
    }

    /// A primary drops the keys of all other slots.
    pub fn kept(&self) -> SlotSet {
        match (&self.expected, &self.received) {
            (Some(attempt), Some(Received::Partly | Received::Whole { .. })) => self.owned | attempt.slots,
            _ => self.owned,
        }
    }

    pub fn outgoing(&self) -> Option<(Attempt, Stage)> {
        self.outgoing
    }

    /// Moves the source on. If this says no, the step must not be taken.
    #[must_use]
    pub fn advance(&mut self, id: AttemptId, next: Stage) -> bool {
        use Stage::*;
        let Some((_, stage)) = self.outgoing.as_mut().filter(|(attempt, _)| attempt.id == id) else { return false };
        let is_allowed = matches!(
            (*stage, next),
            (Copying, Closing) | (Closing, Copying | Sealed) | (Sealed, Ended) | (Copying | Closing | Sealed, Failed)
        );
        if is_allowed {
            *stage = next;
        }
        is_allowed
    }

    /// Whether to take in a source's stream. There is only one for each attempt.
    #[must_use]
    pub fn accept(&mut self, attempt: &Attempt) -> bool {
        let is_welcome = self.expected.as_ref() == Some(attempt) && self.received.is_none();
        if is_welcome {
            self.received = Some(Received::Partly);
        }
        is_welcome
    }

    pub fn is_receiving(&self, id: AttemptId) -> bool {
        self.expected.is_some_and(|attempt| attempt.id == id) && self.received == Some(Received::Partly)
    }

    /// The source has sent its last write.
    pub fn note_end(&mut self, id: AttemptId) {
        self.has_ended |= self.is_receiving(id);
    }

    /// What the group's log is to say of its slots.
    pub fn share(&self) -> Share {
        let hand_over = |attempt: Attempt, peer| HandOver { attempt: attempt.id, slots: attempt.slots, peer };
        Share {
            group: self.group,
            owned: self.owned,
            sealed: self.outgoing.filter(|_| !self.sealed().is_empty()).map(|(it, _)| hand_over(it, self.to)),
            received: self
                .expected
                .filter(|it| self.has_ended && it.slots.is_subset(&self.kept()))
                .map(|it| hand_over(it, self.from)),
        }
    }

    /// Gives the target's last word, which cannot be taken back: a dashboard may act on it at any later time.
    pub fn conclude(&mut self, id: AttemptId, outcome: Received) {
        if self.is_receiving(id) {
            self.received = Some(outcome);
        }
    }

    pub fn receiving(&self) -> Option<Receiving> {
        Some(Receiving { attempt: self.expected?, state: self.received.clone()? })
    }
}
