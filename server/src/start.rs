//! From the command line to a running loop.

use std::ffi::OsString;

use anyhow::Result;
use kiloslot_host::process::{Signal, SignalKind};
use kiloslot_host::task::Runtime;

use crate::admin::shutdown::Shutdown;
use crate::daemon::{self, SetLogLevel};
use crate::mailbox::Sender;
use crate::net::Listeners;
use crate::server::{Mail, Server};
use kiloslot_data::config::Config;

/// Runs a server on this thread until it is told to stop. `args` are redis-server's: a file, then directives.
///
/// # Safety
/// The process has no other thread, and `start_log` starts none: a server may fork.
pub unsafe fn run(args: Vec<OsString>, start_log: impl FnOnce() -> SetLogLevel) -> Result<()> {
    // SAFETY: passed on to the caller.
    let has_slabs = unsafe { kiloslot_data::allocator::tune() };
    let (config, not_applied) = Config::load(args)?;
    daemon::start_log(&config, start_log)?;
    if !has_slabs {
        tracing::warn!(
            "activedefrag does not apply: no addresses could be reserved; see `ulimit -v` and vm.overcommit_memory"
        );
    }
    not_applied.log();
    let listeners = Listeners::bind(&config)?;
    // SAFETY: nothing above starts a thread.
    unsafe { daemon::settle(&config) }?;
    serve(config, listeners)
}

/// Like [`run`], in a process that is not the server's own: the allocator, the log and the terminal stay as they are.
pub fn run_embedded(args: Vec<OsString>) -> Result<()> {
    let (config, not_applied) = Config::load(args)?;
    not_applied.log();
    let listeners = Listeners::bind(&config)?;
    serve(config, listeners)
}

fn serve(config: Config, listeners: Listeners) -> Result<()> {
    listeners.tls.iter().try_for_each(kiloslot_tls::Tls::keep_fresh)?;
    let runtime = Runtime::on_own_thread("side")?;
    // Neither is ever dropped: freeing every key one by one would only delay the exit.
    let runtime = Box::leak(Box::new(runtime));
    let (addresses, tls_addresses) = (listeners.addresses.clone(), listeners.tls_addresses.clone());
    let server = Box::leak(Box::new(Server::start(config, listeners, &runtime.handle())?));
    watch_signals(runtime, server.mail())?;
    addresses.iter().for_each(|address| tracing::info!("listening on {address}"));
    tls_addresses.iter().for_each(|address| tracing::info!("listening on {address} with TLS"));
    server.serve().inspect(|()| tracing::info!("stopped"))
}

/// SIGTERM lets a primary hand over first. SIGINT does not wait for that.
fn watch_signals(runtime: &Runtime, mail: Sender<Mail>) -> Result<()> {
    let runtime = runtime.handle();
    let _inside = runtime.enter();
    for (kind, name, now) in [(SignalKind::Terminate, "SIGTERM", false), (SignalKind::Interrupt, "SIGINT", true)] {
        let (mut signals, mail) = (Signal::new(kind)?, mail.clone());
        runtime.spawn(async move {
            while signals.recv().await.is_some() {
                mail.send(Mail::Signal(name, Shutdown { now, ..Shutdown::default() }));
            }
        });
    }
    Ok(())
}
