//! The metrics that every process has.

use crate::Metrics;

pub fn write_metrics(metrics: &mut Metrics) {
    metrics.gauge("build_info", "Kiloslot's version").with(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    let Ok(stat) = kiloslot_host::fs::read("/proc/self/stat") else { return };
    let stat = String::from_utf8_lossy(&stat);
    // proc(5) numbers the fields from 1. The second is the program's name, which may hold spaces.
    let after_name: Vec<&str> = stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
    let field = |number: usize| after_name.get(number - 3).and_then(|text| text.parse::<f64>().ok()).unwrap_or(0.0);
    // SAFETY: sysconf only reads constants of the system.
    let (ticks, page_bytes) = unsafe { (libc::sysconf(libc::_SC_CLK_TCK), libc::sysconf(libc::_SC_PAGESIZE)) };
    metrics.counter("process_cpu_seconds_total", "User and system time").is((field(14) + field(15)) / ticks as f64);
    metrics.gauge("process_resident_bytes", "Memory in RAM").is(field(24) * page_bytes as f64);
}
