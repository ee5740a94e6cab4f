//! What a group's servers tell each other and the dashboard about their copies of the data.
//!
//! A primary keeps a peer connection with the purpose `lease` to each of its replicas. On it, it sends a
//! [`LeaseRequest`] as a line of JSON several times a second, and each is answered with a line that says
//! `"granted"`, `"leaving"` or `"refused"`. To a primary of level 2 or higher it may also be `{"faulty": ...}`.

use serde::{Deserialize, Serialize};

pub use crate::topology::Position;
use crate::topology::{Level, RunId};

/// A server's account of its place in its group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CopyReport {
    /// The group's epoch, as far as this server knows.
    pub epoch: u64,
    pub position: Position,
    /// The primary that it follows.
    pub follows: Option<RunId>,
    /// How long it has not heard from that primary.
    pub silence_ms: u64,
}

/// Asks a replica to promise that, should it be promoted, it will serve nothing for the next `duration_ms`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LeaseRequest {
    pub epoch: u64,
    pub from: RunId,
    pub to: RunId,
    pub duration_ms: u32,
    /// The highest that the primary speaks.
    #[serde(default)]
    pub level: Level,
}

/// What keeps a replica from being a full member of its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaFault {
    /// It holds the log, but would refuse writes as a primary.
    SavesFail,
    LogFails,
    /// After a full sync, its files hold the old data for now.
    LacksBase,
    Diverged,
}

impl ReplicaFault {
    /// Why it cannot be in sync, unless it can.
    pub fn bars_from_sync(self) -> Option<&'static str> {
        match self {
            Self::SavesFail => None,
            Self::LogFails => Some("it cannot write its AOF"),
            Self::LacksBase => Some("it is writing its AOF afresh"),
            Self::Diverged => Some("it could not apply the log"),
        }
    }
}
