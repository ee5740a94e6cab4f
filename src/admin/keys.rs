//! `key`, `hot-keys`, `big-keys`, `prefixes` and `slow-log`. Users' bytes come from the API in a form that is safe to
//! print.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::Result;
use hyper::Method;
use kiloslot_dashboard::api::keys::{BiggestKeys, HottestKeys, Key, Which};
use kiloslot_dashboard::api::prefixes::Prefixes;
use kiloslot_dashboard::api::slow_log::{SlowEntry, SlowLog};
use kiloslot_dashboard::prefixes::{Estimate, Prefix};
use kiloslot_proto::printable;

use super::Admin;
use super::client::encoded;
use super::output::{ago, bytes, count, percent, rate, silence, table};

/// A longer name is posted. A shorter one is not, since a dashboard of the first level takes only a URL.
const LONGEST_NAME_IN_URL: usize = 2000;

pub async fn look_up(admin: &Admin, name: Option<&OsStr>, id: Option<String>, db: usize) -> Result<()> {
    let name = name.map(|name| name.to_str().map_or_else(|| printable::escape(name.as_bytes()), String::from));
    let key: Key = match name {
        Some(name) if name.len() <= LONGEST_NAME_IN_URL => {
            admin.dashboard.get(&format!("/key?db={db}&name={}", encoded(&name))).await?
        }
        name => admin.dashboard.send(Method::POST, "/key", &Which { name, id, db }).await?,
    };
    admin.output.show(&key, |key| table_of(std::slice::from_ref(key)))
}

pub async fn hottest(admin: &Admin, limit: usize) -> Result<()> {
    let answer: HottestKeys = admin.dashboard.get(&format!("/keys/hottest?limit={limit}")).await?;
    admin.output.show(&answer, |answer| table_of(&answer.keys) + &silence(&answer.silent_groups))
}

/// Each request takes the search further, so this asks until it has covered every key or a walk starts over.
pub async fn biggest(admin: &Admin, limit: usize) -> Result<()> {
    let mut examined = 0;
    loop {
        let answer: BiggestKeys = admin.dashboard.get(&format!("/keys/biggest?limit={limit}")).await?;
        if answer.examined == answer.total || answer.examined <= examined {
            return admin.output.show(&answer, |answer| table_of(&answer.keys) + &silence(&answer.silent_groups));
        }
        examined = answer.examined;
    }
}

fn table_of(keys: &[Key]) -> String {
    let row = |Key { group, facts }: &Key| {
        let [kind, length, memory, ttl] = facts.value.as_ref().map_or(["none", "", "", ""].map(String::from), |it| {
            let ttl = it.ttl_ms.map_or("none".into(), |ms| format!("{}s", ms.div_ceil(1000)));
            [it.type_name.clone(), it.length.to_string(), bytes(it.memory), ttl]
        });
        let [db, slot, group] = [facts.db, facts.slot.into(), *group as usize].map(|number| number.to_string());
        let name = facts.id.as_ref().map_or(facts.name.clone(), |id| format!("{} (--id {id})", facts.name));
        [db, slot, group, kind, length, memory, ttl, format!("{:.1}", facts.requests_per_second), name]
    };
    table(["db", "slot", "group", "type", "length", "memory", "ttl", "requests/s", "key"], keys.iter().map(row))
}

pub async fn prefixes(admin: &Admin, depth: usize) -> Result<()> {
    admin.output.show(&admin.dashboard.get("/prefixes").await?, |answer: &Prefixes| {
        let estimate = |it: Estimate, print: fn(f64) -> String| match it.error / it.value {
            share if share >= 0.005 => format!("{} ±{}", print(it.value), percent(share)),
            _ => print(it.value),
        };
        let row = |it: &Prefix| {
            [
                format!("{}{}{}", "  ".repeat(it.depth), it.pattern, if it.is_rest { " (others)" } else { "" }),
                estimate(it.keys, |keys| format!("{keys:.0}")),
                estimate(it.memory, |memory| bytes(memory as u64)),
                estimate(it.requests_per_second, rate),
                it.share_without_deadline.map_or("-".into(), percent),
            ]
        };
        let rows = answer.prefixes.iter().filter(|it| it.depth <= depth).map(row);
        let (keys, requests) = (count(answer.sampled_keys, "key"), count(answer.sampled_requests, "request"));
        table(["prefix", "keys", "memory", "requests/s", "no deadline"], rows)
            + &format!("From a sample of {keys} and {requests}, {}. Errors hold 19 times in 20.\n", ago(answer.unix_ms))
            + &silence(&answer.silent_groups)
    })
}

pub async fn slow_log(admin: &Admin, limit: usize) -> Result<()> {
    admin.output.show(&admin.dashboard.get(&format!("/slow-log?limit={limit}")).await?, |log: &SlowLog| {
        let row = |SlowEntry { group, command }: &SlowEntry| {
            let took = format!("{:.1?}", Duration::from_micros(command.micros));
            [ago(command.unix_ms), took, group.to_string(), command.client.clone(), command.arguments.join(" ")]
        };
        table(["when", "took", "group", "client", "command"], log.entries.iter().map(row))
            + &silence(&log.silent_groups)
    })
}
