//! INFO's fields, and how those of several primaries become one.

use std::time::Duration;

use crate::client::REDIS_VERSION;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Section {
    pub name: &'static str,
    /// It is shown when none is named.
    pub is_default: bool,
    /// The primaries are asked for it. Of any other, the proxy speaks for itself.
    pub is_merged: bool,
}

const fn section(name: &'static str, is_default: bool, is_merged: bool) -> Section {
    Section { name, is_default, is_merged }
}

/// In Redis's order.
pub const SECTIONS: [Section; 14] = [
    section("Server", true, false),
    section("Clients", true, false),
    section("Memory", true, true),
    section("Persistence", true, true),
    section("Stats", true, true),
    section("Replication", true, false),
    section("CPU", true, true),
    section("Modules", true, false),
    section("Commandstats", false, true),
    section("Errorstats", true, true),
    section("Latencystats", false, true),
    section("Cluster", true, false),
    section("Proxy", true, false),
    section("Keyspace", true, true),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    Sum,
    Greatest,
    Least,
    First,
    /// The first that is not `ok`.
    Worst,
    /// This other field's bytes, with a unit.
    WithUnit(&'static str),
    /// One field over another.
    Quotient(&'static str, &'static str),
    /// The same, in percent.
    Percent(&'static str, &'static str),
}

/// Fields that count what Redis does and Kiloslot never does: forks, modules, I/O threads, resizing of
/// reply buffers, keeping MIGRATE's sockets, and expiry on a writable replica. Of defragmentation only
/// the moves are counted.
#[rustfmt::skip]
pub const ZERO_IN_PERSISTENCE: &[&str] = &[
    "aof_last_cow_size", "current_cow_peak", "current_cow_size", "current_cow_size_age", "module_fork_in_progress",
    "module_fork_last_cow_size", "rdb_last_cow_size",
];
#[rustfmt::skip]
pub const ZERO_IN_STATS: &[&str] = &[
    "active_defrag_key_hits", "active_defrag_key_misses", "active_defrag_misses",
    "current_active_defrag_time", "io_threaded_reads_processed", "io_threaded_writes_processed", "latest_fork_usec",
    "migrate_cached_sockets", "reply_buffer_expands", "reply_buffer_shrinks", "slave_expires_tracked_keys",
    "total_active_defrag_time", "total_forks",
];

/// The fields of the section `Server` that proxies and servers fill alike.
pub fn about_process(uptime: Duration, unix_time: Duration) -> Fields {
    const LRU_CLOCK_BITS: u32 = 24;
    let executable = std::env::current_exe().map(|path| path.display().to_string()).unwrap_or_default();
    let fields: [(&str, &dyn ToString); _] = [
        ("redis_version", &REDIS_VERSION),
        ("kiloslot_version", &env!("CARGO_PKG_VERSION")),
        ("redis_git_sha1", &"00000000"),
        ("redis_git_dirty", &0),
        ("redis_build_id", &concat!("kiloslot-", env!("CARGO_PKG_VERSION"))),
        ("os", &format!("{} {}", std::env::consts::OS, std::env::consts::ARCH)),
        ("arch_bits", &usize::BITS),
        ("monotonic_clock", &"POSIX clock_gettime"),
        ("multiplexing_api", &"epoll"),
        ("atomicvar_api", &"rust-core"),
        ("gcc_version", &"0.0.0"),
        ("process_supervised", &"no"),
        ("server_time_usec", &unix_time.as_micros()),
        ("uptime_in_seconds", &uptime.as_secs()),
        ("uptime_in_days", &(uptime.as_secs() / 86_400)),
        ("hz", &10),
        ("configured_hz", &10),
        ("lru_clock", &(unix_time.as_secs() % (1 << LRU_CLOCK_BITS))),
        ("executable", &executable),
        ("io_threads_active", &0),
    ];
    fields.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

/// The fields of the merged sections, and the parts of values such as `keys=1,expires=0`.
#[rustfmt::skip]
const FIELDS: &[(Merge, &[&str])] = &[
    (Merge::Sum, &[
        "active_defrag_hits",
        "lazyfree_pending_objects", "lazyfreed_objects", "maxmemory", "mem_clients_normal", "mem_fragmentation_bytes",
        "mem_not_counted_for_evict", "used_memory", "used_memory_dataset", "used_memory_functions", "used_memory_lua",
        "used_memory_overhead", "used_memory_peak", "used_memory_rss", "used_memory_scripts",
        "used_memory_scripts_eval", "used_memory_startup", "used_memory_vm_total",

        "aof_base_size", "aof_buffer_length", "aof_current_size", "aof_delayed_fsync", "aof_pending_bio_fsync",
        "aof_pending_rewrite", "aof_rewrites", "aof_rewrites_consecutive_failures", "current_save_keys_processed",
        "current_save_keys_total", "rdb_changes_since_last_save", "rdb_last_load_keys_expired",
        "rdb_last_load_keys_loaded", "rdb_saves",

        "cross_group_conflicts", "cross_group_kept_decisions", "cross_group_open_branches", "cross_group_transactions",
        "evicted_clients", "evicted_keys", "expired_keys", "expired_subkeys", "instantaneous_input_kbps",
        "instantaneous_ops_per_sec", "instantaneous_output_kbps", "kept_pop_receipts", "keyspace_hits",
        "keyspace_misses", "rejected_connections",
        "sync_full", "sync_partial_err", "sync_partial_ok", "total_commands_processed", "total_connections_received",
        "total_error_replies", "total_net_input_bytes", "total_net_output_bytes", "total_net_repl_input_bytes",
        "total_net_repl_output_bytes", "tracking_total_keys", "tracking_total_prefixes", "unexpected_error_replies",

        "used_cpu_sys", "used_cpu_sys_main_thread", "used_cpu_user", "used_cpu_user_main_thread",

        "allocator_active", "allocator_allocated", "allocator_frag_bytes", "allocator_resident", "allocator_rss_bytes",
        "mem_aof_buffer", "mem_clients_slaves", "mem_cluster_links", "mem_replication_backlog",
        "mem_total_replication_buffers", "rss_overhead_bytes", "used_memory_vm_eval", "used_memory_vm_functions",
        "dump_payload_sanitizations", "expire_cycle_cpu_milliseconds", "expired_time_cap_reached_count",
        "instantaneous_input_repl_kbps", "instantaneous_output_repl_kbps", "total_reads_processed",
        "total_writes_processed", "tracking_total_items", "used_cpu_sys_children", "used_cpu_user_children",

        "calls", "count", "expires", "failed_calls", "keys", "rejected_calls", "subexpiry", "usec",
    ]),
    (Merge::Greatest, &[
        "number_of_cached_scripts", "number_of_functions", "number_of_libraries",
        "active_defrag_running", "total_system_memory",

        "aof_current_rewrite_time_sec", "aof_enabled", "aof_last_rewrite_time_sec", "aof_rewrite_in_progress",
        "aof_rewrite_scheduled", "async_loading", "current_fork_perc", "loading", "loading_eta_seconds",
        "loading_loaded_bytes", "loading_loaded_perc", "loading_start_time", "loading_total_bytes",
        "rdb_bgsave_in_progress", "rdb_current_bgsave_time_sec", "rdb_last_bgsave_time_sec",

        // A proxy subscribes at every server.
        "pubsub_channels", "pubsub_patterns", "pubsubshard_channels",
        "current_eviction_exceeded_time", "expired_stale_perc", "total_eviction_exceeded_time",

        "avg_ttl", "p50", "p99", "p99.9",
    ]),
    (Merge::Least, &["rdb_last_save_time"]),
    (Merge::First, &["maxmemory_policy", "mem_allocator"]),
    (Merge::First, ZERO_IN_PERSISTENCE),
    (Merge::First, ZERO_IN_STATS),
    (Merge::Worst, &["aof_last_bgrewrite_status", "aof_last_write_status", "rdb_last_bgsave_status"]),
    (Merge::WithUnit("maxmemory"), &["maxmemory_human"]),
    (Merge::WithUnit("total_system_memory"), &["total_system_memory_human"]),
    (Merge::WithUnit("used_memory"), &["used_memory_human"]),
    (Merge::WithUnit("used_memory_peak"), &["used_memory_peak_human"]),
    (Merge::WithUnit("used_memory_rss"), &["used_memory_rss_human"]),
    (Merge::WithUnit("used_memory_lua"), &["used_memory_lua_human"]),
    (Merge::WithUnit("used_memory_scripts"), &["used_memory_scripts_human"]),
    (Merge::WithUnit("used_memory_vm_total"), &["used_memory_vm_total_human"]),
    (Merge::Percent("used_memory", "used_memory_peak"), &["used_memory_peak_perc"]),
    (Merge::Percent("used_memory_dataset", "used_memory"), &["used_memory_dataset_perc"]),
    (Merge::Quotient("used_memory_rss", "used_memory"), &["mem_fragmentation_ratio"]),
    (Merge::Quotient("allocator_active", "allocator_allocated"), &["allocator_frag_ratio"]),
    (Merge::Quotient("allocator_resident", "allocator_active"), &["allocator_rss_ratio"]),
    (Merge::Quotient("used_memory_rss", "allocator_resident"), &["rss_overhead_ratio"]),
    (Merge::Quotient("usec", "calls"), &["usec_per_call"]),
];

/// `None` for a field of a newer release. It is merged as [`Merge::Greatest`], which at least is one server's truth.
pub fn merge_of(field: &str) -> Option<Merge> {
    FIELDS.iter().find(|(_, names)| names.contains(&field)).map(|(merge, _)| *merge)
}

pub type Fields = Vec<(String, String)>;

/// The fields of one section of an INFO text.
pub fn fields_of<'a>(text: &'a str, section: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
    let from_header = text.lines().skip_while(move |line| line.strip_prefix("# ") != Some(section));
    from_header.skip(1).map_while(|line| line.split_once(':'))
}

/// The parts of a value such as `keys=1,expires=0`. Any other value has none.
pub fn parts_of(value: &str) -> impl Iterator<Item = (&str, &str)> {
    value.split(',').filter_map(|part| part.split_once('='))
}

/// One value for each name, in the order in which the names first come.
pub fn merged<'a>(all: impl Iterator<Item = (&'a str, &'a str)>) -> Fields {
    let mut fields = Fields::new();
    for (name, value) in all {
        match fields.iter_mut().find(|(known, _)| known == name) {
            Some((_, so_far)) => *so_far = combine(name, so_far, value),
            None => fields.push((name.into(), value.into())),
        }
    }
    let number = |name: &str| fields.iter().find(|(known, _)| known == name)?.1.parse::<f64>().ok();
    let derived = |name: &str| match merge_of(name)? {
        Merge::Quotient(above, below) => Some(format!("{:.2}", number(above)? / number(below)?.max(1.0))),
        Merge::Percent(above, below) => Some(format!("{:.2}%", 100.0 * number(above)? / number(below)?.max(1.0))),
        Merge::WithUnit(bytes) => number(bytes).map(|bytes| with_unit(bytes as usize)),
        _ => None,
    };
    fields.iter().map(|(name, value)| (name.clone(), derived(name).unwrap_or_else(|| value.clone()))).collect()
}

fn combine(name: &str, a: &str, b: &str) -> String {
    if a.contains('=') {
        let parts = merged(Vec::from_iter(parts_of(a).chain(parts_of(b))).into_iter());
        return Vec::from_iter(parts.iter().map(|(name, value)| format!("{name}={value}"))).join(",");
    }
    match (merge_of(name).unwrap_or(Merge::Greatest), a.parse::<f64>(), b.parse::<f64>()) {
        (Merge::Sum, Ok(x), Ok(y)) => {
            format!("{:.*}", a.split_once('.').map_or(0, |(_, decimals)| decimals.len()), x + y)
        }
        (Merge::Greatest, Ok(x), Ok(y)) if y > x => b.into(),
        (Merge::Least, Ok(x), Ok(y)) if y < x => b.into(),
        (Merge::Worst, ..) if a == "ok" => b.into(),
        _ => a.into(),
    }
}

/// As Redis prints sizes: `512B`, `1.50K`.
pub fn with_unit(bytes: usize) -> String {
    match bytes.checked_ilog2().unwrap_or(0) / 10 {
        0 => format!("{bytes}B"),
        power => {
            format!("{:.2}{}", bytes as f64 / 1024f64.powi(power as i32), char::from(b"KMGTPE"[power as usize - 1]))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn totals_are_added_and_states_are_not() {
        let one = "# A\nused_memory:1024\nused_memory_human:1.00K\nloading:0\naof_last_write_status:ok\n\
            used_cpu_sys:0.25\nrdb_last_save_time:9\ndb0:keys=1,avg_ttl=5\n\n# B\nx:1";
        let other = "# A\nused_memory:512\nused_memory_human:512B\nloading:1\naof_last_write_status:err\n\
            used_cpu_sys:1.50\nrdb_last_save_time:7\ndb0:keys=2,avg_ttl=3\ndb1:keys=7";
        let fields = merged(fields_of(one, "A").chain(fields_of(other, "A")));
        let values = Vec::from_iter(fields.iter().map(|(_, value)| value.as_str()));
        assert_eq!(values, ["1536", "1.50K", "1", "err", "1.75", "7", "keys=3,avg_ttl=5", "keys=7"]);
    }
}
