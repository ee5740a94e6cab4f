//! Logs go to standard error, filtered by `KILOSLOT_LOG` (for instance `debug`, or `info,kiloslot_proxy=trace`).

use std::io::IsTerminal;

use kiloslot_server::SetLogLevel;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

/// Gives the means to change the level, which holds where `KILOSLOT_LOG` is not set.
pub fn start() -> SetLogLevel {
    let filter = |level: LevelFilter| {
        EnvFilter::builder().with_default_directive(level.into()).with_env_var("KILOSLOT_LOG").from_env_lossy()
    };
    let log = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .with_target(false)
        // Reporting a failed write to standard error would panic: a closed pipe must not end a server.
        .log_internal_errors(false)
        .with_env_filter(filter(LevelFilter::INFO))
        .with_filter_reloading();
    let handle = log.reload_handle();
    log.init();
    Box::new(move |level| drop(handle.reload(filter(level))))
}
