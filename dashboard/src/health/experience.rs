//! What clients meet although every process is up: a script that holds a group, errors, and full memory.

use kiloslot_proto::errors::KINDS;
use kiloslot_proto::insight::BusyScript;

use super::{Found, Level, NAMED_FAULTS, subject};
use crate::api::status::{ServerStatus, Status};
use crate::traffic::{ErrorCount, RecentRequests};

const HIGH_ERROR_SHARE: f64 = 0.05;
/// A typing mistake or two on a quiet cluster is nobody's concern.
const LEAST_MISTAKES: u64 = 3;
const FULL_MEMORY_SHARE: f64 = 0.9;
/// A cache that evicts and still misses more than this is too small for what it is asked.
const LOW_HIT_RATE: f64 = 0.5;

impl Found {
    pub(super) fn in_commands(&mut self, status: &Status) {
        let primaries = status.groups.iter().filter_map(|group| Some((group.id, group.primary()?)));
        let held = primaries.filter(|(_, primary)| primary.busy_script.is_some() || primary.stalled_ms.is_some());
        for (id, ServerStatus { addr, busy_script, stalled_ms, .. }) in held.take(NAMED_FAULTS) {
            let Some(BusyScript { name, is_function, first_key, user, client, has_written }) = busy_script else {
                let seconds = stalled_ms.unwrap_or(0) / 1000;
                let what = format!("Group {id} answers nobody: its primary has been at one command for {seconds} s.");
                self.add(
                    Level::Critical,
                    "long_command",
                    what,
                    "Its requests wait. The slow log names the command once it ends.",
                );
                continue;
            };
            let (noun, kill) = if *is_function { ("function", "FUNCTION KILL") } else { ("script", "SCRIPT KILL") };
            let key = first_key.as_ref().map(|key| format!(" for the key {key}")).unwrap_or_default();
            let what = format!("Group {id} is held up by the {noun} {name}, which user {user} at {client} runs{key}.");
            let advice = match has_written {
                false => format!("Its requests get BUSY until that ends. Send {kill} through any proxy."),
                true => format!(
                    "Its requests get BUSY. The {noun} has written, so it cannot be killed: wait, or send SHUTDOWN NOSAVE \
                     to {addr}, which drops its writes. A replica then takes over."
                ),
            };
            self.add(Level::Critical, "script_busy", what, &advice);
        }
    }

    pub(super) fn in_errors(&mut self, RecentRequests { requests, errors, kinds, .. }: &RecentRequests) {
        let known = |it: &ErrorCount| Some((KINDS.iter().find(|kind| kind.name == it.kind)?, it.count));
        let faults = Vec::from_iter(kinds.iter().filter_map(known).filter(|(kind, _)| kind.is_fault));
        let share = |count: u64| (count as f64 / (*requests).max(1) as f64).min(1.0);
        let failed = share(faults.iter().map(|(_, count)| count).sum());
        if let Some((kind, _)) = faults.first().filter(|_| failed > HIGH_ERROR_SHARE) {
            let what = format!("{:.0}% of requests fail, mostly with {}.", 100.0 * failed, kind.name);
            self.add(Level::Critical, "requests_failing", what, kind.advice);
        } else if *errors >= LEAST_MISTAKES && share(*errors) > HIGH_ERROR_SHARE {
            let kind = kinds.first().and_then(known).map(|(kind, _)| kind);
            let mostly =
                kind.filter(|it| !it.name.is_empty()).map(|it| format!(", mostly {}", it.name)).unwrap_or_default();
            let what = format!("{:.0}% of requests get an error{mostly}.", 100.0 * share(*errors));
            let advice = kind.map_or("INFO errorstats tells which errors they are.", |kind| kind.advice);
            self.add(Level::Warning, "many_errors", what, advice);
        }
    }

    /// A cache is meant to be full, so it is judged by what that costs its clients.
    pub(super) fn in_memory(&mut self, status: &Status) {
        let primaries =
            || status.groups.iter().filter_map(|group| Some((group.id, group.primary().filter(|it| it.up)?)));
        let full = |evicts: Option<bool>| {
            let is_full = |it: &ServerStatus| {
                it.max_memory > 0 && it.used_memory as f64 > it.max_memory as f64 * FULL_MEMORY_SHARE
            };
            let found = primaries().filter(|(_, primary)| is_full(primary) && primary.evicts == evicts);
            subject(["Server", "Servers"], found.map(|(group, primary)| format!("{} (group {group})", primary.addr)))
        };
        let predicate = ["is over 90% of maxmemory", "are over 90% of maxmemory"];
        let advice = "With no key to evict, writes are refused at the limit. Move slots away, or raise maxmemory.";
        self.say(Level::Warning, "memory_full", full(Some(false)), predicate, advice);
        let advice =
            "For a cache that is as it should be. A server of an earlier release does not say whether it evicts.";
        self.say(Level::Notice, "memory_full", full(None), predicate, advice);

        let misses = |it: &ServerStatus| {
            it.evictions_per_second > Some(0.0) && it.hit_rate.is_some_and(|rate| rate < LOW_HIT_RATE)
        };
        let small =
            subject(["Group", "Groups"], primaries().filter(|(_, primary)| misses(primary)).map(|(group, _)| group));
        let predicate = ["evicts keys, and most of its reads miss", "evict keys, and most of their reads miss"];
        let advice = "The cache may be too small. See which prefixes fill it, add a group, or raise maxmemory.";
        self.say(Level::Notice, "cache_misses", small, predicate, advice);
    }
}
