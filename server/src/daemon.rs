//! The settings about the process itself: `daemonize`, `pidfile`, `logfile` and `loglevel`.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::OnceLock;

use anyhow::{Context, Result};
use tracing::level_filters::LevelFilter;

use kiloslot_data::config::{Config, LogLevel};

/// Changes which events reach the log.
pub type SetLogLevel = Box<dyn Fn(LevelFilter) + Send + Sync>;

static SET_LOG_LEVEL: OnceLock<SetLogLevel> = OnceLock::new();

/// Sends standard error where `logfile` says, and only then starts the log, which looks at what it writes to.
pub fn start_log(config: &Config, start: impl FnOnce() -> SetLogLevel) -> Result<()> {
    reopen_log(config)?;
    SET_LOG_LEVEL.get_or_init(start);
    adopt_log_level(config);
    Ok(())
}

/// Opens `logfile` again, so that the log follows a rotation.
pub fn reopen_log(config: &Config) -> Result<()> {
    let Some(path) = config.logfile.as_ref().map(|name| config.path(name)) else { return Ok(()) };
    let file = File::options().create(true).append(true).open(&path);
    file.and_then(|file| redirect(libc::STDERR_FILENO, &file))
        .with_context(|| format!("cannot open logfile {}", path.display()))
}

pub fn adopt_log_level(config: &Config) {
    let level = match config.loglevel {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    };
    SET_LOG_LEVEL.get().inspect(|set| set(level));
}

/// Leaves the terminal if `daemonize` says so, and writes `pidfile`.
///
/// # Safety
/// The process has no other thread.
pub unsafe fn settle(config: &Config) -> Result<()> {
    if config.daemonize {
        // SAFETY: the process has one thread, so the child finds no lock held.
        if unsafe { libc::daemon(1, 1) } != 0 {
            return Err(io::Error::last_os_error()).context("cannot daemonize");
        }
        let nothing = File::options().read(true).write(true).open("/dev/null")?;
        let last = if config.logfile.is_some() { libc::STDOUT_FILENO } else { libc::STDERR_FILENO };
        (0..=last).try_for_each(|descriptor| redirect(descriptor, &nothing))?;
    }
    if let Some(path) = config.pidfile.as_ref().map(|name| config.path(name))
        && let Err(error) = std::fs::write(&path, format!("{}\n", std::process::id()))
    {
        tracing::warn!("cannot write pidfile {}: {error}", path.display());
    }
    Ok(())
}

pub fn remove_pid_file(config: &Config) {
    config.pidfile.as_ref().inspect(|name| drop(std::fs::remove_file(config.path(name))));
}

fn redirect(descriptor: RawFd, to: &File) -> io::Result<()> {
    // SAFETY: `to` is open, and the standard descriptors have no owner that the change could confuse.
    if unsafe { libc::dup2(to.as_raw_fd(), descriptor) } < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
