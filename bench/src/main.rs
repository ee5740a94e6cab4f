//! Benchmarks. Each runs Kiloslot beside its peers, in interleaved rounds, and prints the medians as Markdown tables.

mod control;
mod disk;
mod failover;
mod frame;
mod migration;
mod moves;
mod proxy;
mod server;
mod shapes;
mod soak;
mod transactions;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use crate::frame::Settings;

/// Measures Kiloslot beside Redis, Valkey, twemproxy and Predixy. Use a quiet machine with at least two cores.
#[derive(Parser)]
struct Cli {
    #[arg(default_value = "proxy")]
    benchmarks: Vec<Benchmark>,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// The proxy's CPU time per request, and throughput
    Proxy,
    /// The same with a connection for each request, and with big values
    ProxyExtremes,
    /// The CPU time of a proxy and two servers together, beside one Redis
    Cluster,
    /// The latency that a proxy adds at a fixed rate
    Latency,
    /// How the proxy's cost grows with threads, clients, keys and groups
    Scale,
    /// A server's CPU time per request, beside Redis and Valkey
    Server,
    /// The same for commands of every family
    Families,
    /// A server's resident memory for each key, field or member, beside Redis and Valkey
    Memory,
    /// Resident memory after mass deletion, and in a cache whose values drift in size, beside Redis and Valkey
    Churn,
    /// The longest wait while a server grows to ten million keys, beside Redis and Valkey
    Stalls,
    /// How soon a million keys that expire together are freed, beside Redis and Valkey
    Expiry,
    /// Hit rates under LRU and LFU eviction, beside Redis and Valkey
    Eviction,
    /// Saving, loading and a full sync of a million keys
    Files,
    /// Stalls and extra memory while 2 GB are saved under writes
    Snapshot,
    /// Throughput with the append-only file
    Aof,
    /// How long writes stop when a primary is killed or frozen
    Failover,
    /// The rate of writes with replies held for a replica, and without
    Durability,
    /// Whether ten minutes of full load cause a failover
    FalseAlarms,
    /// How long slots take to move, and the longest that a client waits meanwhile
    Moves,
    /// Import, export, backup and restore of a million keys, beside Redis's full sync
    Migration,
    /// MULTI, MSET, scripts and LMOVE over two groups, beside the same in one
    Transactions,
    /// Scripts, blocks and commands on many keys, pipelined on one connection, beside Redis 8.8 and Valkey 9.1
    Pipelines,
    /// The same from many clients with no pipeline, and on hot keys
    Crowds,
    /// What the dashboard, etcd and following the topology cost with 2, 20 and 200 groups
    ControlPlane,
    /// What the cluster of `kiloslot up` costs while it has nothing to do
    Idle,
    /// Memory over half an hour of mixed traffic, moves and failovers
    Soak,
}

fn main() -> Result<()> {
    let Cli { benchmarks, settings } = Cli::parse();
    println!("{}; medians of {} rounds.", frame::machine(), settings.rounds);
    benchmarks.into_iter().try_for_each(|benchmark| match benchmark {
        Benchmark::Proxy => proxy::cost::usual(&settings),
        Benchmark::ProxyExtremes => proxy::cost::extremes(&settings),
        Benchmark::Cluster => proxy::cost::whole_cluster(&settings),
        Benchmark::Latency => proxy::latency::run(&settings),
        Benchmark::Files => disk::files(&settings),
        Benchmark::Snapshot => disk::snapshot_under_writes(&settings),
        Benchmark::Failover => failover::recovery(&settings),
        Benchmark::Durability => failover::durability(&settings),
        Benchmark::FalseAlarms => failover::false_alarms(&settings),
        Benchmark::Aof => disk::log(&settings),
        Benchmark::Scale => proxy::scale::run(&settings),
        Benchmark::ControlPlane => control::run(&settings),
        Benchmark::Idle => control::idle(&settings),
        Benchmark::Soak => soak::run(&settings),
        Benchmark::Transactions => transactions::run(&settings),
        Benchmark::Pipelines => shapes::pipelined(&settings),
        Benchmark::Crowds => shapes::crowds(&settings),
        Benchmark::Moves => moves::run(&settings),
        Benchmark::Migration => migration::run(&settings),
        Benchmark::Server => server::cost::run(&settings),
        Benchmark::Families => server::families::run(&settings),
        Benchmark::Memory => server::memory::run(&settings),
        Benchmark::Churn => server::churn::run(&settings),
        Benchmark::Stalls => server::stalls::run(&settings),
        Benchmark::Expiry => server::expiry::run(&settings),
        Benchmark::Eviction => server::eviction::run(&settings),
    })
}
