//! MEMORY, and INFO's section on it.

use std::sync::atomic::Ordering;

use kiloslot_data::allocator::{occupancy, purge, resident_bytes, system_bytes, used_bytes};
use kiloslot_data::config::Named;
use kiloslot_data::error::Result;
use kiloslot_engine::engine::Call;
use kiloslot_engine::info::Info;
use kiloslot_engine::shard::Shard;
use kiloslot_proto::across::info::with_unit;

use super::rates::Rates;
use crate::net::{Clients, Connection};
/// Where the memory is, in bytes.
pub struct Account {
    startup: usize,
    used: usize,
    peak: usize,
    resident: usize,
    clients: usize,
    log: usize,
    /// All that is not keys and values.
    overhead: usize,
}

impl Account {
    pub fn of(shard: &Shard, clients: &Clients, rates: &Rates) -> Self {
        let held =
            |connection: &Connection| size_of::<Connection>() + connection.input.capacity() + connection.output.len();
        let (used, clients, log) = (used_bytes(), clients.iter().map(held).sum::<usize>(), shard.exempt_memory());
        let (startup, peak) = (rates.startup_memory(), rates.peak_memory().max(used));
        Account {
            startup,
            used,
            peak,
            resident: resident_bytes(),
            clients,
            log,
            overhead: (startup + clients + log).min(used),
        }
    }
    fn dataset(&self) -> usize {
        self.used - self.overhead
    }
}

fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

pub fn section(shard: &Shard, account: Account, info: &mut Info) {
    let (config, backlog) = (shard.config(), shard.data().freer().backlog());
    let sizes = [
        ("used_memory", account.used),
        ("used_memory_rss", account.resident),
        ("used_memory_peak", account.peak),
        ("total_system_memory", system_bytes()),
        ("maxmemory", config.maxmemory as usize),
    ];
    sizes.into_iter().for_each(|(name, bytes)| info.size(name, bytes));
    info.field("maxmemory_policy", config.maxmemory_policy.name());
    info.field("used_memory_peak_perc", format_args!("{:.2}%", 100.0 * ratio(account.used, account.peak)));
    info.field("used_memory_overhead", account.overhead);
    info.field("used_memory_startup", account.startup);
    info.field("used_memory_dataset", account.dataset());
    info.field("used_memory_dataset_perc", format_args!("{:.2}%", 100.0 * ratio(account.dataset(), account.used)));
    // The allocator's resident pages are not told apart from the rest of the process.
    let (active, resident) = (account.used + occupancy().spare, account.resident);
    info.field("allocator_allocated", account.used);
    info.field("allocator_active", active);
    info.field("allocator_resident", resident);
    for (name, above, below) in [
        ("allocator_frag", active, account.used),
        ("allocator_rss", resident, active),
        ("rss_overhead", resident, resident),
    ] {
        info.field(format_args!("{name}_ratio"), format_args!("{:.2}", ratio(above, below)));
        info.field(format_args!("{name}_bytes"), above as i64 - below as i64);
    }
    info.field("mem_fragmentation_ratio", format_args!("{:.2}", ratio(account.resident, account.used)));
    info.field("mem_fragmentation_bytes", account.resident as i64 - account.used as i64);
    info.field("mem_not_counted_for_evict", used_bytes().saturating_sub(shard.counted_memory()));
    info.field("mem_clients_normal", account.clients);
    info.field("mem_allocator", "slabs+mimalloc");
    info.field("active_defrag_running", u8::from(shard.defragmenter().is_running()));
    info.field("lazyfree_pending_objects", backlog.objects.load(Ordering::Relaxed));
    info.field("lazyfreed_objects", backlog.freed_objects.load(Ordering::Relaxed));
}

/// Replicas are fed from the backlog, and have no buffers of their own. The AOF is written in every pass.
pub fn buffers(backlog_bytes: usize, refused_by_disk: usize, info: &mut Info) {
    info.field("mem_replication_backlog", backlog_bytes);
    info.field("mem_total_replication_buffers", backlog_bytes);
    info.field("mem_aof_buffer", refused_by_disk);
    info.zeros(&["mem_clients_slaves", "mem_cluster_links"]);
}

pub fn stats(shard: &Shard, account: Account, Call { out, .. }: Call) -> Result<()> {
    let keys = shard.keyspace().len();
    let grown = account.used.saturating_sub(account.startup);
    let counts = [
        ("peak.allocated", account.peak),
        ("total.allocated", account.used),
        ("startup.allocated", account.startup),
        ("replication.backlog", account.log),
        ("clients.normal", account.clients),
        ("overhead.total", account.overhead),
        ("keys.count", keys),
        ("keys.bytes-per-key", grown.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", account.dataset()),
        ("allocator.resident", account.resident),
    ];
    let ratios = [
        ("dataset.percentage", 100.0 * ratio(account.dataset(), grown)),
        ("peak.percentage", 100.0 * ratio(account.used, account.peak)),
        ("fragmentation", ratio(account.resident, account.used)),
    ];
    out.map(counts.len() + ratios.len());
    for (name, count) in counts {
        out.bulk(name);
        out.count(count);
    }
    for (name, ratio) in ratios {
        out.bulk(name);
        out.double(ratio);
    }
    Ok(())
}

pub fn doctor(account: Account, Call { out, .. }: Call) -> Result<()> {
    const NOTABLE_BYTES: usize = 64 << 20;
    let mut findings = String::new();
    if account.resident > NOTABLE_BYTES + account.used * 3 / 2 {
        let (resident, used) = (with_unit(account.resident), with_unit(account.used));
        findings += &format!(
            "The process holds {resident} for {used} in use. Free pages go back by themselves while activedefrag is on.\n"
        );
    }
    if account.clients > NOTABLE_BYTES {
        findings += &format!("Connections hold {} in buffers. CLIENT LIST shows which.\n", with_unit(account.clients));
    }
    out.verbatim(if findings.is_empty() { "No memory problem was found.\n" } else { &findings });
    Ok(())
}

pub fn purge_now(Call { out, .. }: Call) -> Result<()> {
    purge();
    out.ok();
    Ok(())
}

pub fn malloc_stats(Call { out, .. }: Call) -> Result<()> {
    let (used, resident, slabs) = (used_bytes(), resident_bytes(), occupancy());
    out.verbatim(format!(
        "{used} bytes allocated, {resident} bytes resident\nslabs: {} bytes, of which {} spare\n",
        slabs.held, slabs.spare
    ));
    Ok(())
}
