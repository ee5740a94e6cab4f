//! `key`, `hot-keys`, `big-keys` and `slow-log`. Users' bytes come from the API in a form that is safe to print.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::Result;
use kiloslot_dashboard::api::keys::{BiggestKeys, HottestKeys, Key};
use kiloslot_dashboard::api::slow_log::{SlowEntry, SlowLog};
use kiloslot_proto::printable;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::Admin;
use super::output::{ago, bytes, silence, table};

pub async fn look_up(admin: &Admin, name: &OsStr, db: usize) -> Result<()> {
    let name = name.to_str().map_or_else(|| printable::escape(name.as_bytes()), String::from);
    let encoded = utf8_percent_encode(&name, NON_ALPHANUMERIC);
    let key: Key = admin.dashboard.get(&format!("/key?db={db}&name={encoded}")).await?;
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
        [db, slot, group, kind, length, memory, ttl, format!("{:.1}", facts.requests_per_second), facts.name.clone()]
    };
    table(["db", "slot", "group", "type", "length", "memory", "ttl", "requests/s", "key"], keys.iter().map(row))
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
