//! INFO. The proxy speaks for itself about the process and its clients, and adds up what the primaries say of data.

use std::fmt::Write;

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_proto::client::REDIS_VERSION;
use kiloslot_proto::resp::OwnedRequest;

use crate::errand::{Errand, Target, value};
use crate::failure::Result;
use crate::worker::Worker;

/// In Redis's order, each with whether it is shown when none is named.
const SECTIONS: [(&str, bool); 14] = [
    ("Server", true),
    ("Clients", true),
    ("Memory", true),
    ("Persistence", true),
    ("Stats", true),
    ("Replication", true),
    ("CPU", true),
    ("Modules", true),
    ("Commandstats", false),
    ("Errorstats", true),
    ("Latencystats", false),
    ("Cluster", true),
    ("Proxy", true),
    ("Keyspace", true),
];
const OWN_SECTIONS: [&str; 6] = ["Server", "Clients", "Replication", "Modules", "Cluster", "Proxy"];

type Fields = Vec<(String, String)>;

macro_rules! fields {
    ($($name:literal => $value:expr),* $(,)?) => { vec![$(($name.to_string(), $value.to_string())),*] };
}

pub async fn info(errand: Errand) -> Result<Bytes> {
    let args = errand.args();
    let is_named = |name: &str| (1..args.len()).any(|at| args.arg_is(at, name));
    let (all, usual) = (is_named("all") || is_named("everything"), args.len() == 1 || is_named("default"));
    let wanted = SECTIONS.iter().filter(|(name, is_usual)| all || (usual && *is_usual) || is_named(name));
    let wanted: Vec<_> = wanted.map(|(name, _)| *name).collect();

    // Clients ask before their first command, so a group that is down must not make INFO fail.
    let theirs = wanted.iter().copied().filter(|name| !OWN_SECTIONS.contains(name));
    let request = OwnedRequest::from_args(Vec::from_iter(["INFO"].into_iter().chain(theirs)));
    let groups = if request.request().len() > 1 { errand.groups() } else { Vec::new() };
    let replies = join_all(groups.iter().map(|&group| errand.try_briefly(Target::Group(group), &request))).await;
    let texts: Vec<_> = replies.iter().flatten().map(|reply| String::from_utf8_lossy(value::text(reply))).collect();

    let mut text = String::new();
    for name in wanted {
        let mut fields = merged(texts.iter().flat_map(|text| section(text, name)));
        for (field, own) in own_fields(&errand, name, fields.is_empty()).await {
            match fields.iter_mut().find(|(name, _)| *name == field) {
                Some((_, value)) => *value = own,
                None => fields.push((field, own)),
            }
        }
        let _ = write!(text, "{}# {name}\r\n", if text.is_empty() { "" } else { "\r\n" });
        fields.iter().for_each(|(name, value)| text.extend([name, ":", value, "\r\n"]));
    }
    errand.reply(|out| out.verbatim(text))
}

async fn own_fields(errand: &Errand, section: &str, is_empty: bool) -> Fields {
    let (shared, view) = (errand.shared(), errand.worker().view.clone());
    let uptime = shared.started.elapsed().as_secs();
    match section {
        "Server" => fields! {
            "redis_version" => REDIS_VERSION,
            "kiloslot_version" => env!("CARGO_PKG_VERSION"),
            "kiloslot_role" => "proxy",
            "redis_git_sha1" => "00000000",
            "redis_git_dirty" => 0,
            "redis_mode" => shared.config.redis_mode(),
            "os" => format!("{} {}", std::env::consts::OS, std::env::consts::ARCH),
            "arch_bits" => usize::BITS,
            "multiplexing_api" => "epoll",
            "process_id" => kiloslot_host::process::id(),
            "run_id" => format!("{:0>40}", shared.run),
            "tcp_port" => shared.bound.port(),
            "server_time_usec" => kiloslot_host::time::unix_time().as_micros(),
            "uptime_in_seconds" => uptime,
            "uptime_in_days" => uptime / 86_400,
            "hz" => 10,
        },
        "Clients" => {
            let counts = shared.ask_all(count_clients).await;
            let total = |index: usize| counts.iter().map(|counts| counts[index]).sum::<usize>();
            fields! {
                "connected_clients" => total(0),
                "maxclients" => view.limits.maxclients,
                "blocked_clients" => total(1),
                "pubsub_clients" => total(2),
            }
        }
        "Persistence" if is_empty => fields! { "loading" => 0 },
        "Stats" => {
            let stats = shared.stats().await;
            fields! {
                "total_connections_received" => stats.connections,
                "rejected_connections" => stats.rejected_connections,
            }
        }
        "Replication" => fields! {
            "role" => "master",
            "connected_slaves" => 0,
            "master_failover_state" => "no-failover",
            "master_replid" => format!("{:0>40}", view.topology.id),
            "master_repl_offset" => 0,
        },
        "Cluster" => fields! { "cluster_enabled" => u8::from(shared.config.cluster_mode) },
        "Proxy" => {
            let stats = shared.stats().await;
            fields! {
                "proxy_threads" => shared.workers.len(),
                "proxy_topology_version" => view.topology.version,
                "proxy_groups" => view.topology.groups.len(),
                "proxy_commands" => stats.commands().map(|(_, command)| command.calls).sum::<u64>(),
                "proxy_input_bytes" => stats.input_bytes,
                "proxy_output_bytes" => stats.output_bytes,
                "proxy_refusals" => stats.refusals,
                "proxy_timeouts" => stats.timeouts,
                "proxy_links_lost" => stats.links_lost,
            }
        }
        _ => Vec::new(),
    }
}

/// All, the blocked and the subscribed.
fn count_clients(worker: &mut Worker) -> [usize; 3] {
    let open = || worker.clients.iter().map(|(_, client)| client).filter(|client| client.socket.is_some());
    let blocked = open().filter(|client| client.is_blocked()).count();
    [open().count(), blocked, open().filter(|client| client.session.is_subscribed()).count()]
}

fn section<'a>(text: &'a str, name: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
    let from_header = text.lines().skip_while(move |line| line.strip_prefix("# ") != Some(name));
    from_header.skip(1).map_while(|line| line.split_once(':'))
}

/// One value for each name, in the order in which the names first come.
fn merged<'a>(all: impl Iterator<Item = (&'a str, &'a str)>) -> Fields {
    let mut fields = Fields::new();
    for (name, value) in all {
        match fields.iter_mut().find(|(known, _)| known == name) {
            Some((_, so_far)) => *so_far = combine(name, so_far, value),
            None => fields.push((name.into(), value.into())),
        }
    }
    let number = |name: &str| fields.iter().find(|(known, _)| known == name)?.1.parse::<f64>().ok();
    let derived = |name: &str| match name {
        "usec_per_call" => Some(format!("{:.2}", number("usec")? / number("calls")?.max(1.0))),
        _ => Some(human_size(number(name.strip_suffix("_human")?)?)),
    };
    fields.iter().map(|(name, value)| (name.clone(), derived(name).unwrap_or_else(|| value.clone()))).collect()
}

fn combine(name: &str, a: &str, b: &str) -> String {
    if a.contains('=') {
        let parts = Vec::from_iter(a.split(',').chain(b.split(',')).filter_map(|part| part.split_once('=')));
        return Vec::from_iter(merged(parts.into_iter()).iter().map(|(name, value)| format!("{name}={value}")))
            .join(",");
    }
    let (Ok(x), Ok(y)) = (a.parse::<f64>(), b.parse::<f64>()) else { return if a == "ok" { b } else { a }.into() };
    let is_no_total =
        ["ratio", "perc", "_time", "avg_", "progress", "scheduled", "enabled", "loading", "total_system", "number_of_"];
    if name == "rdb_last_save_time" {
        if x <= y { a } else { b }.into()
    } else if is_no_total.iter().any(|part| name.contains(part)) || matches!(name, "p50" | "p99" | "p99.9") {
        if x >= y { a } else { b }.into()
    } else {
        format!("{:.*}", a.split_once('.').map_or(0, |(_, decimals)| decimals.len()), x + y)
    }
}

fn human_size(bytes: f64) -> String {
    match (bytes.max(1.0).log2() / 10.0) as usize {
        0 => format!("{bytes}B"),
        power => {
            format!("{:.2}{}", bytes / 1024f64.powi(power as i32), ["K", "M", "G", "T", "P", "E"][(power - 1).min(5)])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn totals_are_added_and_states_are_not() {
        let one = "# A\nused:1024\nused_human:1.00K\nloading:0\nstatus:ok\ncpu:0.25\ndb0:keys=1,avg_ttl=5\n\n# B\nx:1";
        let other = "# A\nused:512\nused_human:512B\nloading:1\nstatus:err\ncpu:1.50\ndb0:keys=2,avg_ttl=3\ndb1:keys=7";
        let expected = fields! {
            "used" => 1536, "used_human" => "1.50K", "loading" => 1, "status" => "err", "cpu" => 1.75,
            "db0" => "keys=3,avg_ttl=5", "db1" => "keys=7",
        };
        assert_eq!(merged(section(one, "A").chain(section(other, "A"))), expected);
    }
}
