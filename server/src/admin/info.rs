//! INFO's sections that no one part writes.

use std::time::Duration;

use kiloslot_engine::clock::cpu_time;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::info::Info;
use kiloslot_engine::shard::Shard;
use kiloslot_proto::across::info::about_process;
use kiloslot_proto::commands::id;
use kiloslot_proto::link::Topic;
use kiloslot_proto::topology::RunId;
use kiloslot_store::{Database, Slot};

use super::rates::Rates;
use crate::cluster::Membership;
use crate::net::Clients;
use crate::transactions::TransactionCounts;
/// Of the deadlines in a database.
const SAMPLES: usize = 32;

pub fn server(
    engine: &Engine,
    clients: &Clients,
    rates: &Rates,
    run: RunId,
    cluster: Option<&Membership>,
    info: &mut Info,
) {
    let file = engine.config().file.as_ref().map(|path| path.display().to_string());
    let now = Duration::from_nanos(engine.shard.clock().unix_nanos());
    about_process(rates.uptime(), now).iter().for_each(|(name, value)| info.field(name, value));
    info.field("redis_mode", "standalone");
    info.field("process_id", kiloslot_host::process::id());
    info.field("run_id", format_args!("{:0>40}", run.to_hex()));
    info.field("tcp_port", clients.listeners().port());
    info.field("config_file", file.unwrap_or_default());
    if let Some(cluster) = cluster {
        info.field("kiloslot_group", cluster.group);
        info.field("kiloslot_topology_version", cluster.adopted.borrow().version);
        info.field("kiloslot_slots", engine.shard.ownership().owned());
    }
}

pub fn clients(engine: &Engine, clients: &Clients, info: &mut Info) {
    let largest = |size: fn(&crate::net::Connection) -> usize| clients.iter().map(size).max().unwrap_or(0);
    let waiting =
        clients.iter().filter(|connection| connection.session.parked).count() + engine.shard.outbox().deferred_count();
    info.field("connected_clients", clients.count());
    info.field("cluster_connections", 0);
    info.field("maxclients", engine.config().maxclients);
    info.field("client_recent_max_input_buffer", largest(|connection| connection.input.len()));
    info.field("client_recent_max_output_buffer", largest(|connection| connection.output.len()));
    info.field("blocked_clients", waiting);
    engine.tracking_counts()[..1].iter().for_each(|(name, count)| info.field(name, count));
    info.field("pubsub_clients", clients.iter().filter(|it| it.session.subscriptions.is_subscriber()).count());
    info.field("clients_in_timeout_table", engine.shard.waiters().with_timeout());
}

pub fn stats(engine: &Engine, clients: &Clients, rates: &Rates, info: &mut Info) {
    let (counts, traffic, counters) = (&engine.stats().counts, clients.traffic(), engine.shard.data().counters());
    let [calls, bytes @ ..] = rates.per_second();
    info.field("total_connections_received", traffic.connections);
    info.field("total_commands_processed", counts.calls());
    info.field("instantaneous_ops_per_sec", calls.round());
    info.field("total_net_input_bytes", traffic.input_bytes);
    info.field("total_net_output_bytes", traffic.output_bytes);
    for (name, bytes) in ["input", "output", "input_repl", "output_repl"].into_iter().zip(bytes) {
        info.field(format_args!("instantaneous_{name}_kbps"), format_args!("{:.2}", bytes / 1024.0));
    }
    info.field("total_reads_processed", traffic.reads);
    info.field("total_writes_processed", traffic.writes);
    info.field("rejected_connections", traffic.rejected_connections);
    info.field("expired_keys", counters.expired);
    info.field("expired_subkeys", counters.expired_fields);
    info.field("expired_stale_perc", format_args!("{:.2}", stale_percent(&engine.shard)));
    info.field("evicted_keys", counters.evicted);
    info.field("evicted_clients", traffic.evicted_clients);
    info.field("keyspace_hits", counters.hits.get());
    info.field("keyspace_misses", counters.misses.get());
    info.field("pubsub_channels", engine.subscriptions().names(Topic::Channel));
    info.field("pubsub_patterns", engine.subscriptions().names(Topic::Pattern));
    info.field("pubsubshard_channels", engine.subscriptions().names(Topic::Shard));
    info.field("total_error_replies", counts.error_replies());
    engine.tracking_counts()[1..].iter().for_each(|(name, count)| info.field(name, count));
    // Every payload is checked in depth.
    let restores = counts
        .by_command()
        .filter(|(it, _)| [const { id("restore") }, const { id("restore-asking") }].contains(&it.id));
    info.field("dump_payload_sanitizations", restores.map(|(_, counts)| counts.calls).sum::<u64>());
}

/// The share of the keys with deadlines that are past them, from a sample.
fn stale_percent(shard: &Shard) -> f64 {
    let (mut stale, mut all) = (0, 0);
    for database in shard.keyspace().databases() {
        let sample = (0..SAMPLES).filter_map(|_| database.random_with_deadline());
        stale +=
            sample.filter(|(_, entry)| entry.is_expired(shard.clock().unix_ms())).count() * database.deadline_count();
        all += SAMPLES * database.deadline_count();
    }
    100.0 * stale as f64 / all.max(1) as f64
}

pub fn cpu(info: &mut Info) {
    for (who, suffix) in
        [(libc::RUSAGE_SELF, ""), (libc::RUSAGE_CHILDREN, "_children"), (libc::RUSAGE_THREAD, "_main_thread")]
    {
        let [user, system] = cpu_time(who);
        for (mode, time) in [("sys", system), ("user", user)] {
            info.field(format_args!("used_cpu_{mode}{suffix}"), format_args!("{:.6}", time.as_secs_f64()));
        }
    }
}

pub fn transactions(shard: &Shard, counts: TransactionCounts, info: &mut Info) {
    info.field("cross_group_transactions", counts.started);
    info.field("cross_group_conflicts", counts.conflicts);
    info.field("cross_group_open_branches", counts.open_branches);
    info.field("cross_group_kept_decisions", shard.ledger().decisions().len());
    info.field("kept_pop_receipts", shard.receipts().count());
}
pub fn keyspace(engine: &Engine, info: &mut Info) {
    let mean_ttl = |database: &Database| {
        let ttls = (0..SAMPLES)
            .filter_map(|_| database.random_with_deadline()?.1.deadline())
            .map(|deadline| deadline.saturating_sub(engine.shard.clock().unix_ms()));
        ttls.map(|ttl| ttl.max(0) / SAMPLES as i64).sum::<i64>()
    };
    let owned = engine.shard.ownership().owned();
    for (index, database) in engine.shard.keyspace().databases().iter().enumerate() {
        let sum = |count: fn(&Slot) -> usize| -> usize {
            database.slots().filter(|&(number, _)| owned.contains(number)).map(|(_, slot)| count(slot)).sum()
        };
        let (keys, expires, hashes) = (sum(Slot::len), sum(Slot::deadline_count), sum(Slot::expiring_hash_count));
        if keys > 0 {
            info.field(
                format_args!("db{index}"),
                format_args!("keys={keys},expires={expires},avg_ttl={},subexpiry={hashes}", mean_ttl(database)),
            );
        }
    }
}
