//! INFO. The proxy speaks for itself about the process and its clients, and adds up what the primaries say of data.

use std::fmt::Write;

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_proto::across::info::{Fields, SECTIONS, fields_of, merged};
use kiloslot_proto::client::REDIS_VERSION;
use kiloslot_proto::resp::OwnedRequest;

use crate::errand::{Errand, Target, value};
use crate::failure::Result;
use crate::worker::Worker;

macro_rules! fields {
    ($($name:literal => $value:expr),* $(,)?) => { vec![$(($name.to_string(), $value.to_string())),*] };
}

pub async fn info(errand: Errand) -> Result<Bytes> {
    let args = errand.args();
    let is_named = |name: &str| (1..args.len()).any(|at| args.arg_is(at, name));
    let (all, usual) = (is_named("all") || is_named("everything"), args.len() == 1 || is_named("default"));
    let wanted = Vec::from_iter(SECTIONS.iter().filter(|it| all || (usual && it.is_default) || is_named(it.name)));
    // Clients ask before their first command, so a group that is down must not make INFO fail.
    let theirs = wanted.iter().filter(|section| section.is_merged).map(|section| section.name);
    let request = OwnedRequest::from_args(Vec::from_iter(["INFO"].into_iter().chain(theirs)));
    let groups = if request.request().len() > 1 { errand.groups() } else { Vec::new() };
    let replies = join_all(groups.iter().map(|&group| errand.try_briefly(Target::Group(group), &request))).await;
    let texts: Vec<_> = replies.iter().flatten().map(|reply| String::from_utf8_lossy(value::text(reply))).collect();

    let mut text = String::new();
    for name in wanted.iter().map(|section| section.name) {
        let mut fields = merged(texts.iter().flat_map(|text| fields_of(text, name)));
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
                "evicted_clients" => stats.evicted_clients,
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
                "proxy_renamed_commands" => view.renames.iter().count(),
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
