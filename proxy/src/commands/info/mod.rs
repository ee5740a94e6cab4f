//! INFO. The proxy speaks for itself about the process, adds up what all proxies say of clients and their traffic, and
//! what the primaries say of data.

mod calls;
mod replication;

use std::fmt::Write;

use bytes::Bytes;
use kiloslot_host::time::unix_time;
use kiloslot_proto::across::info::{Fields, SECTIONS, about_process, fields_of, merged};
use kiloslot_proto::resp::OwnedRequest;

use crate::failure::Result;
use crate::figures::Figures;
use crate::peers;
use crate::process::Process;
use crate::stats::{Counter, RATES, TOTALS};
use crate::tasks::Task;
use crate::value;

macro_rules! fields {
    ($($name:expr => $value:expr),* $(,)?) => { vec![$(($name.to_string(), $value.to_string())),*] };
}
use fields;

/// The sections to which all proxies add.
const COUNTED: [&str; 4] = ["Clients", "Stats", "Commandstats", "Errorstats"];
const CLIENT_COUNTS: [&str; 10] = [
    "connected_clients",
    "client_recent_max_input_buffer",
    "client_recent_max_output_buffer",
    "blocked_clients",
    "tracking_clients",
    "pubsub_clients",
    "watching_clients",
    "clients_in_timeout_table",
    "proxies",
    "proxies_unreachable",
];

pub async fn info(task: Task) -> Result<Bytes> {
    let args = task.args();
    let is_named = |name: &str| (1..args.len()).any(|at| args.arg_is(at, name));
    let (all, usual) = (is_named("all") || is_named("everything"), args.len() == 1 || is_named("default"));
    let wanted = Vec::from_iter(SECTIONS.iter().filter(|it| all || (usual && it.is_default) || is_named(it.name)));

    // Clients ask before their first command, so a group or a proxy that is down must not make INFO fail.
    let theirs = wanted.iter().filter(|it| it.is_merged || it.name == "Replication").map(|section| section.name);
    let request = OwnedRequest::from_args(Vec::from_iter(["INFO"].into_iter().chain(theirs)));
    let (replies, figures) = tokio::join!(
        async { if request.request().len() > 1 { task.try_primaries(&request).await } else { Vec::new() } },
        async {
            if wanted.iter().any(|it| COUNTED.contains(&it.name)) {
                peers::count(task.process()).await.ok()
            } else {
                None
            }
        },
    );
    let texts = Vec::from_iter(replies.iter().map(|reply| String::from_utf8_lossy(value::text(reply)).into_owned()));
    let (figures, mut text) = (figures.unwrap_or_default(), String::new());

    for name in wanted.iter().map(|section| section.name) {
        let primaries = || merged(texts.iter().flat_map(|text| fields_of(text, name)));
        let fields = match name {
            "Server" => server(task.process()),
            "Clients" => clients(task.process(), &figures),
            "Persistence" if texts.is_empty() => fields! { "loading" => 0 },
            "Stats" => stats(primaries(), &figures),
            "Replication" => replication::section(&task.process().view().topology, &texts),
            "Commandstats" => calls::commands(primaries(), &figures),
            "Errorstats" => calls::errors(primaries(), &figures),
            "Latencystats" => calls::latencies(primaries()),
            "Cluster" => fields! { "cluster_enabled" => u8::from(task.process().config.cluster_mode) },
            "Proxy" => proxy(task.process()).await,
            _ => primaries(),
        };
        let _ = write!(text, "{}# {name}\r\n", if text.is_empty() { "" } else { "\r\n" });
        fields.iter().for_each(|(name, value)| text.extend([name, ":", value, "\r\n"]));
    }
    task.reply(|out| out.verbatim(text))
}

fn server(process: &Process) -> Fields {
    let own = fields! {
        "kiloslot_role" => "proxy",
        "redis_mode" => process.config.redis_mode(),
        "process_id" => kiloslot_host::process::id(),
        "run_id" => format!("{:0>40}", process.run),
        "tcp_port" => process.bound.port(),
        "config_file" => process.config.file().map(|path| path.display().to_string()).unwrap_or_default(),
    };
    [about_process(process.started.elapsed(), unix_time()), own].concat()
}

fn clients(process: &Process, figures: &Figures) -> Fields {
    let counts = CLIENT_COUNTS.iter().flat_map(|name| fields! { name => figures.get(name) });
    counts.chain(fields! { "maxclients" => process.view().limits.maxclients, "cluster_connections" => 0 }).collect()
}

/// The proxies' traffic takes the place of the servers', which is that of links.
fn stats(primaries: Fields, figures: &Figures) -> Fields {
    let names =
        TOTALS.iter().map(|it| it.1).chain(["tracking_total_keys", "tracking_total_items", "tracking_total_prefixes"]);
    let mut fields = Vec::from_iter(names.flat_map(|name| fields! { name => figures.get(name) }));
    let [requests, input, output] = RATES.map(|(_, name)| figures.get(name));
    let servers_errors =
        primaries.iter().find(|(name, _)| name == "total_error_replies").and_then(|it| it.1.parse().ok());
    fields.extend(fields! {
            "instantaneous_ops_per_sec" => requests,
            "instantaneous_input_kbps" => format!("{:.2}", input as f64 / 1024.0),
            "instantaneous_output_kbps" => format!("{:.2}", output as f64 / 1024.0),
            "total_error_replies" => figures.get("total_error_replies") + servers_errors.unwrap_or(0),
    });
    let others = Vec::from_iter(primaries.into_iter().filter(|(name, _)| fields.iter().all(|own| own.0 != *name)));
    [fields, others].concat()
}

async fn proxy(process: &Process) -> Fields {
    let (stats, view) = (process.workers.stats().await, process.view());
    fields! {
        "proxy_threads" => process.workers.count(),
        "proxy_clients" => process.client_count(),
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
