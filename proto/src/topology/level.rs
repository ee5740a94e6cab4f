//! What the processes of a cluster may write and say, so that two releases can run side by side.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Incarnation, Refusal, RunId, Topology};

/// A cluster keeps to its level until `admin upgrade finish` raises it. It is also the format of the topology.
///
/// | level | what it adds |
/// |---|---|
/// | 2 | Groups' incarnations and histories, folders' runs, `databases`, receipts of blocking pops |
/// | 2 | The commands, data types, settings and ACL rules that are newer than Redis 7.0; servers' protections |
/// | 2 | Users' rate limits, moves that evict, the weight before a drain, unsetting a setting |
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(rename = "ClusterLevel")]
pub struct Level(pub u32);

impl Level {
    /// That of a process which announces none.
    pub const FIRST: Self = Self(1);
    pub const SECOND: Self = Self(2);
    /// The highest that this release speaks. It speaks all lower ones too.
    pub const TOP: Self = Self::SECOND;

    /// The error reply for something that needs a higher level than this.
    pub fn refusal(self, what: impl std::fmt::Display) -> String {
        format!(
            "ERR {what} needs a higher level than this cluster's, which is {self}: run `kiloslot admin upgrade finish`"
        )
    }
}

impl Default for Level {
    fn default() -> Self {
        Self::FIRST
    }
}

impl std::fmt::Display for Level {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// A server's word that it speaks the top level, with what the topology records of it from then on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Confirmation {
    pub run: RunId,
    pub folder_run: Option<RunId>,
    pub keeps_no_files: bool,
    pub databases: usize,
}

impl Topology {
    pub fn level(&self) -> Level {
        self.level
    }

    pub fn require_second_level(&self, what: &'static str) -> Result<(), Refusal> {
        if self.level < Level::SECOND { Err(Refusal::AboveLevel(what)) } else { Ok(()) }
    }

    /// Raises the level to the top, if the present run of every server has confirmed it.
    pub fn raise_level(&mut self, confirmations: &[Confirmation]) -> Result<(), Refusal> {
        if self.level == Level::TOP {
            return Ok(());
        }
        let mut next = self.clone();
        for server in next.groups.values_mut().flat_map(|group| &mut group.servers) {
            let confirmed = confirmations.iter().find(|confirmation| confirmation.run == server.run);
            let confirmed = confirmed.ok_or_else(|| Refusal::NotConfirmed(server.addr.clone()))?;
            (server.folder_run, server.keeps_no_files) = (confirmed.folder_run, confirmed.keeps_no_files);
            let others = *next.databases.get_or_insert(confirmed.databases);
            if others != confirmed.databases {
                return Err(Refusal::OtherDatabases { addr: server.addr.clone(), own: confirmed.databases, others });
            }
        }
        next.enter_top_level();
        *self = next;
        Ok(())
    }

    /// Gives back a level that a restore has lost, because it was made by a dashboard that had never seen it.
    pub fn regain_level(&mut self, seen: Level) {
        if self.level < seen {
            self.enter_top_level();
        }
    }

    pub(super) fn enter_top_level(&mut self) {
        self.level = Level::TOP;
        for (&id, group) in self.groups.iter_mut().filter(|(_, group)| group.epoch > 0) {
            // As random as the cluster's id, and the same again if an export of level 1 is ever restored.
            let first = u64::from_be_bytes(self.id.0) ^ u64::from(id);
            group.incarnation = Some(Incarnation(first.to_be_bytes()));
            group.history.begin(group.epoch, group.primary().map(|primary| primary.run).unwrap_or_default(), None);
        }
    }

    /// Whether the document holds something that its level does not allow.
    pub(super) fn exceeds_level(&self) -> bool {
        let is_new = |group: &super::Group| {
            let has_new_server =
                group.servers.iter().any(|server| server.folder_run.is_some() || server.keeps_no_files);
            has_new_server || group.incarnation.is_some() || !group.history.is_empty() || group.drain.is_some()
        };
        let has_new_orders = !self.rate_limits.is_empty() || self.moves.iter().any(|m| m.evicts);
        self.level == Level::FIRST
            && (has_new_orders
                || self.databases.is_some()
                || self.retired_epoch > 0
                || self.groups.values().any(is_new))
    }
}
