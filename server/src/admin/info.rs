//! INFO.

use std::fmt::{Display, Write};

use kiloslot_proto::client::REDIS_VERSION;
use kiloslot_proto::commands;
use kiloslot_proto::link::Topic;
use kiloslot_store::Database;

use crate::engine::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[("info", info)];

type Section = fn(&Engine, &mut Info);

/// In order. A title may stand several times in a row, when several parts of the server add to its section.
const SECTIONS: &[(&str, Section)] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", super::memory::section),
    ("Memory", crate::script::section),
    ("Persistence", crate::disk::info),
    ("Stats", stats),
    ("Stats", super::tracking::section),
    ("Stats", crate::replication::stats_section),
    ("Stats", crate::transactions::info),
    ("Replication", crate::replication::section),
    ("CPU", cpu),
    ("Modules", |_, _| {}),
    ("Commandstats", command_stats),
    ("Errorstats", error_stats),
    ("Latencystats", latency_stats),
    ("Cluster", |_, info| info.field("cluster_enabled", 0)),
    ("Keyspace", keyspace),
];

const ONLY_WHEN_ASKED: [&str; 2] = ["Commandstats", "Latencystats"];

/// INFO's text, as it is being written.
pub struct Info(String);

impl Info {
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }
}

fn info(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let asked = |name: &str| args.request().skip(1).args().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let (usual, all) = (args.is_empty() || asked("default"), asked("all") || asked("everything"));
    let (mut info, mut last_title) = (Info(String::new()), "");
    for &(title, write) in SECTIONS {
        if all || asked(title) || (usual && !ONLY_WHEN_ASKED.contains(&title)) {
            if std::mem::replace(&mut last_title, title) != title {
                info.0 += &format!("{}# {title}\r\n", if info.0.is_empty() { "" } else { "\r\n" });
            }
            write(engine, &mut info);
        }
    }
    out.verbatim(info.0);
    Ok(())
}

fn server(engine: &Engine, info: &mut Info) {
    let uptime = engine.stats.started.elapsed().as_secs();
    let shown = |path: Option<&std::path::Path>| path.map(|path| path.display().to_string()).unwrap_or_default();
    info.field("redis_version", REDIS_VERSION);
    info.field("kiloslot_version", env!("CARGO_PKG_VERSION"));
    info.field("redis_mode", "standalone");
    info.field("os", format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    info.field("arch_bits", usize::BITS);
    info.field("multiplexing_api", "epoll");
    info.field("process_id", kiloslot_host::process::id());
    info.field("run_id", format_args!("{:0>40}", engine.run.to_hex()));
    info.field("tcp_port", engine.port());
    info.field("server_time_usec", engine.clock.unix_nanos() / 1000);
    info.field("uptime_in_seconds", uptime);
    info.field("uptime_in_days", uptime / 86_400);
    info.field("hz", 10);
    info.field("executable", shown(std::env::current_exe().ok().as_deref()));
    info.field("config_file", shown(engine.config().file.as_deref()));
    if let Some(group) = engine.config().group {
        info.field("kiloslot_group", group);
        info.field(
            "kiloslot_topology_version",
            engine.topology.borrow().as_ref().map_or(0, |topology| topology.version),
        );
        info.field("kiloslot_slots", engine.ownership.owned());
    }
}

fn clients(engine: &Engine, info: &mut Info) {
    let largest = |size: fn(&crate::net::Connection) -> usize| engine.clients.iter().map(size).max().unwrap_or(0);
    let waiting =
        engine.clients.iter().filter(|connection| connection.session.parked).count() + engine.deferred_count();
    info.field("connected_clients", engine.clients.len());
    info.field("maxclients", engine.config().maxclients);
    info.field("client_recent_max_input_buffer", largest(|connection| connection.input.len()));
    info.field("client_recent_max_output_buffer", largest(|connection| connection.output.len()));
    info.field("blocked_clients", waiting);
    info.field("tracking_clients", engine.tracking.clients.counts()[0]);
    info.field("clients_in_timeout_table", engine.waiters.with_timeout());
}

fn stats(engine: &Engine, info: &mut Info) {
    let (stats, counters, [calls, input, output]) = (&engine.stats, &engine.db.counters, engine.stats.rates());
    info.field("total_connections_received", stats.connections);
    info.field("total_commands_processed", stats.calls);
    info.field("instantaneous_ops_per_sec", calls.round());
    info.field("total_net_input_bytes", stats.input_bytes);
    info.field("total_net_output_bytes", stats.output_bytes);
    info.field("instantaneous_input_kbps", format_args!("{:.2}", input / 1024.0));
    info.field("instantaneous_output_kbps", format_args!("{:.2}", output / 1024.0));
    info.field("rejected_connections", stats.rejected_connections);
    info.field("expired_keys", counters.expired);
    info.field("evicted_keys", counters.evicted);
    info.field("keyspace_hits", counters.hits.get());
    info.field("keyspace_misses", counters.misses.get());
    info.field("pubsub_channels", engine.subscriptions.names(Topic::Channel));
    info.field("pubsub_patterns", engine.subscriptions.names(Topic::Pattern));
    info.field("pubsubshard_channels", engine.subscriptions.names(Topic::Shard));
    info.field("total_error_replies", stats.error_replies);
}

fn cpu(_: &Engine, info: &mut Info) {
    for (who, suffix) in [(libc::RUSAGE_SELF, ""), (libc::RUSAGE_THREAD, "_main_thread")] {
        // SAFETY: zeros are a valid `rusage`, and the call gets a pointer to a live one.
        let usage = unsafe {
            let mut usage = std::mem::zeroed();
            libc::getrusage(who, &mut usage);
            usage
        };
        for (mode, time) in [("sys", usage.ru_stime), ("user", usage.ru_utime)] {
            info.field(format_args!("used_cpu_{mode}{suffix}"), format_args!("{}.{:06}", time.tv_sec, time.tv_usec));
        }
    }
}

fn command_stats(engine: &Engine, info: &mut Info) {
    for (command, stats) in commands::ALL.iter().zip(&engine.stats.commands) {
        let (calls, micros, rejected, failed) = (stats.calls, stats.nanos / 1000, stats.rejected, stats.failed);
        if calls + rejected + failed > 0 {
            let mean = micros as f64 / calls.max(1) as f64;
            let value = format!(
                "calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"
            );
            info.field(format_args!("cmdstat_{}", command.name), value);
        }
    }
}

fn error_stats(engine: &Engine, info: &mut Info) {
    for (code, count) in &engine.stats.errors {
        info.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

fn latency_stats(engine: &Engine, info: &mut Info) {
    for (command, stats) in commands::ALL.iter().zip(&engine.stats.commands).filter(|(_, stats)| stats.calls > 0) {
        let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|share| stats.latency.quantile(share).unwrap_or(0.0));
        let value = format!("p50={p50:.3},p99={p99:.3},p99.9={p999:.3}");
        info.field(format_args!("latency_percentiles_usec_{}", command.name), value);
    }
}

fn keyspace(engine: &Engine, info: &mut Info) {
    const SAMPLES: usize = 32;
    let mean_ttl = |database: &Database| {
        let ttls = (0..SAMPLES)
            .filter_map(|_| database.random_deadline())
            .map(|(_, deadline)| deadline.at() - engine.db.now());
        ttls.map(|ttl| ttl.max(0) / SAMPLES as i64).sum::<i64>()
    };
    let owned = engine.ownership.owned();
    for (index, database) in engine.db.keyspace.databases().iter().enumerate() {
        let slots = database.slots().filter(|&(number, _)| owned.contains(number));
        let (keys, expires) =
            slots.fold((0, 0), |sums, (_, slot)| (sums.0 + slot.len(), sums.1 + slot.deadlines().len()));
        if keys > 0 {
            info.field(
                format_args!("db{index}"),
                format_args!("keys={keys},expires={expires},avg_ttl={}", mean_ttl(database)),
            );
        }
    }
}
