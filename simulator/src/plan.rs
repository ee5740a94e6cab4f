//! What a seed draws before anything runs: the machines, the cluster's shape and settings, and how rough it gets.

use std::time::Duration;

use crate::draw::{self, one_of, percent};
use crate::world::Physics;

/// What is done to the cluster, and so what it must achieve besides keeping data safe.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// Any faults, several at once. It must heal afterwards.
    Storm,
    /// One server fails at a time. Its group must serve again while the fault lasts.
    Drill,
    /// Moves, planned switches and the like. No client may get an error.
    Maintenance,
    /// Only the coordinator and the dashboards fail. No client may get an error.
    Headless,
    /// Maintenance of a cluster that evicts.
    Cache,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Persistence {
    /// With this `appendfsync`.
    Aof(&'static str),
    Snapshots,
    Nothing,
}

#[derive(Debug)]
pub struct Plan {
    pub mode: Mode,
    /// How long faults go on.
    pub length: Duration,
    pub groups: u32,
    /// Groups that begin with no slots.
    pub spare_groups: u32,
    pub replicas: usize,
    pub proxies: usize,
    pub dashboards: usize,
    pub starts_at_first_level: bool,
    pub persistence: Persistence,
    pub is_async: bool,
    pub is_strict: bool,
    /// Faults may destroy a group's last copy, after which only healing is checked.
    pub is_reckless: bool,
    pub min_in_sync: usize,
    pub in_sync_timeout_ms: u64,
    pub down_after_ms: u64,
    pub request_timeout_ms: u64,
    pub physics: Physics,
}

/// All that any workload uses.
pub const DATABASES: [u32; 4] = [0, 1, 2, 9];
pub const MAXMEMORY_BYTES: usize = 256 << 20;

impl Plan {
    pub fn draw() -> Self {
        let mode = match fastrand::u32(..100) {
            ..82 => Mode::Storm,
            82..89 => Mode::Drill,
            89..96 => Mode::Maintenance,
            96..97 => Mode::Headless,
            _ => Mode::Cache,
        };
        let is_storm = mode == Mode::Storm;
        let replicas = if mode == Mode::Drill { one_of(&[1, 2]) } else { one_of(&[0, 1, 1, 1, 2]) };
        let down_after_ms = one_of(&[500, 1000]);
        let aof = Persistence::Aof;
        Self {
            mode,
            length: Duration::from_secs(one_of(&[3, 6, 6, 10, 16])),
            groups: if mode == Mode::Cache { 2 } else { one_of(&[1, 2, 2, 2, 2, 3]) },
            spare_groups: percent(20).into(),
            replicas,
            proxies: one_of(&[1, 2, 2, 3]),
            dashboards: one_of(&[1, 1, 2]),
            starts_at_first_level: percent(12),
            persistence: match fastrand::u32(..100) {
                ..45 => aof("always"),
                45..85 => aof("everysec"),
                85..90 => aof("no"),
                90..95 => Persistence::Snapshots,
                _ => Persistence::Nothing,
            },
            is_async: is_storm && percent(2),
            is_strict: percent(12),
            is_reckless: is_storm && percent(2),
            min_in_sync: if is_storm && replicas > 0 && percent(20) { 2 } else { 1 },
            in_sync_timeout_ms: down_after_ms + one_of(&[300, 500, 500, 1500, 3500]),
            down_after_ms,
            request_timeout_ms: if is_storm { one_of(&[700, 2000, 5000, 15_000]) } else { 15_000 },
            physics: Physics {
                latency: draw::micros(100, if is_storm { 16_000 } else { 4000 }),
                window_bytes: one_of(&[2 << 10, 64 << 10, 1 << 20]).max(if is_storm { 0 } else { 64 << 10 }),
                sync_time: draw::micros(200, 16_000),
                delays_per_thousand: one_of(&[0, 10, 100]),
                clocks_drift: percent(50),
            },
        }
    }

    pub fn has_aof(&self) -> bool {
        matches!(self.persistence, Persistence::Aof(_))
    }

    pub fn allows_errors(&self) -> bool {
        matches!(self.mode, Mode::Storm | Mode::Drill)
    }

    /// Those that need not agree between servers are drawn for each.
    pub fn server_settings(&self) -> Vec<(&'static str, String)> {
        let (appendonly, appendfsync, save) = match self.persistence {
            Persistence::Aof(policy) => ("yes", policy, ""),
            Persistence::Snapshots => ("no", "everysec", "2 1"),
            Persistence::Nothing => ("no", "everysec", ""),
        };
        let is_cache = self.mode == Mode::Cache;
        vec![
            ("appendonly", appendonly.into()),
            ("appendfsync", appendfsync.into()),
            ("save", save.into()),
            ("durability", if self.is_async { "async" } else { "replicated" }.into()),
            ("min-in-sync", self.min_in_sync.to_string()),
            ("in-sync-timeout", self.in_sync_timeout_ms.to_string()),
            ("maxmemory", MAXMEMORY_BYTES.to_string()),
            ("maxmemory-policy", if is_cache { "allkeys-lru" } else { "noeviction" }.into()),
            ("auto-aof-rewrite-min-size", one_of(&["2kb", "16kb", "64mb", "64mb"]).into()),
            ("repl-backlog-size", one_of(&["1kb", "16kb", if is_cache { "16kb" } else { "1mb" }]).into()),
            ("repl-timeout", one_of(&["15", "20"]).into()),
        ]
    }

    pub fn proxy_settings(&self) -> Vec<(&'static str, String)> {
        vec![
            ("threads", one_of(&["1", "1", "1", "2"]).into()),
            ("ordering", if self.is_strict { "strict" } else { "per-key" }.into()),
            ("request-timeout-ms", self.request_timeout_ms.to_string()),
            ("max-in-flight", one_of(&["3", "128", "128"]).into()),
            ("drain-timeout-ms", "2000".into()),
        ]
    }

    pub fn dashboard_settings(&self) -> Vec<(&'static str, String)> {
        vec![
            ("down-after-ms", self.down_after_ms.to_string()),
            ("move-batch-bytes", one_of(&["8000", "100000", "64000000", "64000000"]).into()),
        ]
    }
}
