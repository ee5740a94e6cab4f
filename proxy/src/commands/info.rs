//! INFO. The proxy speaks for itself about the process and its clients, and adds up what the primaries say of data.

use std::fmt::Write;

use bytes::Bytes;

use kiloslot_proto::across::info::{Fields, SECTIONS, fields_of, merged};
use kiloslot_proto::client::REDIS_VERSION;
use kiloslot_proto::resp::OwnedRequest;

use crate::failure::Result;
use crate::peers;
use crate::stats::Counter;
use crate::tasks::Task;
use crate::value;

macro_rules! fields {
    ($($name:literal => $value:expr),* $(,)?) => { vec![$(($name.to_string(), $value.to_string())),*] };
}

pub async fn info(task: Task) -> Result<Bytes> {
    let args = task.args();
    let is_named = |name: &str| (1..args.len()).any(|at| args.arg_is(at, name));
    let (all, usual) = (is_named("all") || is_named("everything"), args.len() == 1 || is_named("default"));
    let wanted = Vec::from_iter(SECTIONS.iter().filter(|it| all || (usual && it.is_default) || is_named(it.name)));
    // Clients ask before their first command, so a group that is down must not make INFO fail.
    let theirs = wanted.iter().filter(|section| section.is_merged).map(|section| section.name);
    let request = OwnedRequest::from_args(Vec::from_iter(["INFO"].into_iter().chain(theirs)));
    let replies = if request.request().len() > 1 { task.try_primaries(&request).await } else { Vec::new() };
    let texts: Vec<_> = replies.iter().map(|reply| String::from_utf8_lossy(value::text(reply))).collect();

    let mut text = String::new();
    for name in wanted.iter().map(|section| section.name) {
        let mut fields = merged(texts.iter().flat_map(|text| fields_of(text, name)));
        for (field, own) in own_fields(&task, name, fields.is_empty()).await {
            match fields.iter_mut().find(|(name, _)| *name == field) {
                Some((_, value)) => *value = own,
                None => fields.push((field, own)),
            }
        }
        let _ = write!(text, "{}# {name}\r\n", if text.is_empty() { "" } else { "\r\n" });
        fields.iter().for_each(|(name, value)| text.extend([name, ":", value, "\r\n"]));
    }
    task.reply(|out| out.verbatim(text))
}

async fn own_fields(task: &Task, section: &str, is_empty: bool) -> Fields {
    let (process, view) = (task.process(), task.process().view());
    let uptime = process.started.elapsed().as_secs();
    match section {
        "Server" => fields! {
            "redis_version" => REDIS_VERSION,
            "kiloslot_version" => env!("CARGO_PKG_VERSION"),
            "kiloslot_role" => "proxy",
            "redis_git_sha1" => "00000000",
            "redis_git_dirty" => 0,
            "redis_mode" => process.config.redis_mode(),
            "os" => format!("{} {}", std::env::consts::OS, std::env::consts::ARCH),
            "arch_bits" => usize::BITS,
            "multiplexing_api" => "epoll",
            "process_id" => kiloslot_host::process::id(),
            "run_id" => format!("{:0>40}", process.run),
            "tcp_port" => process.bound.port(),
            "server_time_usec" => kiloslot_host::time::unix_time().as_micros(),
            "uptime_in_seconds" => uptime,
            "uptime_in_days" => uptime / 86_400,
            "hz" => 10,
        },
        "Clients" => {
            let all = peers::count(process).await.unwrap_or_default();
            fields! {
                "connected_clients" => all.get("connected_clients"),
                "maxclients" => view.limits.maxclients,
                "blocked_clients" => all.get("blocked_clients"),
                "pubsub_clients" => all.get("pubsub_clients"),
                "proxies" => all.get("proxies"),
                "proxies_unreachable" => all.get("proxies_unreachable"),
            }
        }
        "Persistence" if is_empty => fields! { "loading" => 0 },
        "Stats" => {
            let stats = process.workers.stats().await;
            fields! {
                "total_connections_received" => stats.get(Counter::Connections),
                "rejected_connections" => stats.get(Counter::RejectedConnections),
                "evicted_clients" => stats.get(Counter::EvictedClients),
            }
        }
        "Replication" => fields! {
            "role" => "master",
            "connected_slaves" => 0,
            "master_failover_state" => "no-failover",
            "master_replid" => format!("{:0>40}", view.topology.id),
            "master_repl_offset" => 0,
        },
        "Cluster" => fields! { "cluster_enabled" => u8::from(process.config.cluster_mode) },
        "Proxy" => {
            let stats = process.workers.stats().await;
            fields! {
                "proxy_threads" => process.workers.count(),
                "proxy_topology_version" => view.topology.version,
                "proxy_renamed_commands" => view.renames.iter().count(),
                "proxy_groups" => view.topology.groups.len(),
                "proxy_commands" => stats.commands().map(|(_, command)| command.calls).sum::<u64>(),
                "proxy_input_bytes" => stats.get(Counter::InputBytes),
                "proxy_output_bytes" => stats.get(Counter::OutputBytes),
                "proxy_refusals" => stats.get(Counter::Refusals),
                "proxy_timeouts" => stats.get(Counter::Timeouts),
                "proxy_links_lost" => stats.get(Counter::LinksLost),
            }
        }
        _ => Vec::new(),
    }
}
