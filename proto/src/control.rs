//! Peers' connections to a server, and what a dashboard asks on one.
//!
//! A dashboard or another server sends `KS.PEER 2 <secret> <purpose> [<run>]` to a server's ordinary port. After `+OK`
//! the connection leaves the keyspace thread, so a long command does not silence it. With the purpose `control`, each
//! line from then on is a JSON [`Request`], answered by a line with `{"Ok": ...}` or `{"Err": "reason"}`. Unknown fields
//! are ignored, except within the topology's own types, such as an [`Attempt`].

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::failover::CopyReport;
use crate::insight::{BusyScript, KeyId};
use crate::slot::SlotSet;
use crate::topology::{Attempt, AttemptId, GroupId, GroupVersion, Level, RunId, ServerId, slots_as_text};

pub const PEER_COMMAND: &str = "KS.PEER";

/// What a peer's connection is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Control,
    /// The source of a move sends one attempt.
    Move,
    /// A primary renews its lease with a replica.
    Lease,
}

impl Purpose {
    pub fn name(self) -> &'static str {
        match self {
            Self::Control => "control",
            Self::Move => "move",
            Self::Lease => "lease",
        }
    }

    pub fn from_name(name: &[u8]) -> Option<Self> {
        [Self::Control, Self::Move, Self::Lease].into_iter().find(|purpose| purpose.name().as_bytes() == name)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "ask", rename_all = "snake_case")]
pub enum Request {
    /// Answered with a [`Report`] as soon as there is news to act on, and after `wait_ms` otherwise.
    Report { wait_ms: u64 },
    /// The same from the controller. A source seals slots only while the controller is there to commit them.
    Steer { wait_ms: u64 },
    /// Answered with a [`SlotUsage`] for each slot owned. Memory is judged from up to `sample` keys of each, and from all
    /// keys of the slots in `exact`, which a server of the first level passes over.
    Slots {
        sample: usize,
        #[serde(default, with = "slots_as_text")]
        exact: SlotSet,
    },
    /// Answered with [`crate::stats::Totals`].
    Totals,
    /// Answered with [`crate::insight::KeyFacts`].
    Key { db: usize, name: Vec<u8> },
    /// Answered with a list of up to `count` [`crate::insight::KeyFacts`].
    HottestKeys { count: usize },
    /// Answered with [`crate::insight::Biggest`].
    BiggestKeys { count: usize },
    /// Answered with the last `count` [`crate::insight::SlowCommand`]s, newest first.
    SlowLog { count: usize },
    /// Asks a primary to make way for this replica, or for the best one. Answered with the successor's id.
    HandOver { to: Option<ServerId> },
    /// Answered with the newest [`Topology`](crate::topology::Topology) that the server follows, as an export.
    Topology,
    /// Like `Key`. The answer is `null` if there is no such key.
    KeyById { db: usize, id: KeyId },
    /// Answered with a [`crate::insight::Sample`] of about `count` keys and as many requests.
    Sample { count: usize },
    /// Answered with a list of [`crate::insight::ServerSetting`]: `all`, or else those that are not at their default.
    Settings { all: bool },
}

/// A server's account of itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub run: RunId,
    pub pid: u32,
    /// The newest topology that the keyspace thread has acted on.
    pub topology_version: u64,
    /// It has loaded its data and taken up its role.
    pub ready: bool,
    pub keys: u64,
    pub used_memory: u64,
    /// What the system has in memory for the process, as of the last few seconds.
    pub resident_memory: Option<u64>,
    /// 0 for no limit.
    pub max_memory: u64,
    /// It saves all of its keys for each batch of slots that it receives.
    pub keeps_only_snapshots: bool,
    /// Commits that other groups may still ask about. A group with any must not be removed.
    pub kept_decisions: usize,
    /// The latest moment that an archive has told it of.
    pub archived_until_ms: Option<u64>,
    pub copy: CopyReport,
    pub sending: Option<Sending>,
    pub receiving: Option<Receiving>,
    /// The highest level that it speaks. One of the first level reports nothing of what follows.
    pub level: Level,
    pub group_version: Option<GroupVersion>,
    /// The last run that signed its folder.
    pub folder_run: Option<RunId>,
    pub keeps_no_files: bool,
    pub databases: usize,
    /// Why it could take no writes as a primary.
    pub disk_fault: Option<String>,
    /// Why its copy may lack writes that its place in the topology vouches for.
    pub doubt: Option<String>,
    /// The homes of the transactions for which it has voted, and whose outcome it does not know yet.
    pub awaited_homes: Vec<GroupId>,
    /// It does not follow the coordinator, whose topology is older than its own, or another cluster's.
    pub ignores_coordinator: bool,
    /// Whether it has keys that it would evict at `maxmemory`.
    pub evicts: Option<bool>,
    pub busy_script: Option<BusyScript>,
    /// For how long the keyspace thread has been at one command. It rests for up to half a second too.
    pub stalled_ms: u64,
    /// The run before it ended in good order.
    pub had_clean_stop: bool,
}

/// The source's side of an attempt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sending {
    pub attempt: AttemptId,
    pub bytes_sent: u64,
    /// How much of the slots' memory, as [`SlotUsage`] counts it, those bytes stand for.
    pub memory_sent: u64,
    pub sealed: bool,
}

/// The target's side of an attempt.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Receiving {
    pub attempt: Attempt,
    pub state: Received,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Received {
    Partly,
    /// The source is sealed, and all that it had is as safe here as an acknowledged write. The attempt may commit.
    Whole {
        bytes: u64,
    },
    /// Trying again would end the same way.
    Refused {
        reason: String,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SlotUsage {
    pub slot: u16,
    pub keys: u64,
    pub memory: u64,
    /// A mean over the last ten seconds or so.
    pub requests_per_second: f64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_of_version_1_keep_their_form() {
        let samples = [
            (Request::Steer { wait_ms: 100 }, r#"{"ask":"steer","wait_ms":100}"#),
            (Request::Key { db: 1, name: b"a".into() }, r#"{"ask":"key","db":1,"name":[97]}"#),
            (Request::HandOver { to: None }, r#"{"ask":"hand_over","to":null}"#),
        ];
        for (request, line) in samples {
            assert_eq!(serde_json::to_string(&request).unwrap(), line);
            assert_eq!(serde_json::from_str::<Request>(&line.replace('{', r#"{"newer":1,"#)).unwrap(), request);
        }
    }
}
