//! Logs go to standard error, filtered by `KILOSLOT_LOG` (for instance `debug`, or `info,kiloslot_proxy=trace`).

use std::io::IsTerminal;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

pub fn start() {
    let filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .with_env_var("KILOSLOT_LOG")
        .from_env_lossy();
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .with_target(false)
        // Reporting a failed write to standard error would panic: a closed pipe must not end a server.
        .log_internal_errors(false)
        .init();
}
