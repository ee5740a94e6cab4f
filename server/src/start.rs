//! From the command line to a running loop.

use std::ffi::OsString;

use anyhow::Result;
use kiloslot_host::process::{Signal, SignalKind};
use kiloslot_host::task::Runtime;

use crate::admin::Shutdown;
use crate::config::Config;
use crate::daemon::{self, SetLogLevel};
use crate::engine::{Engine, hooks};
use crate::net::Listeners;

/// Runs a server on this thread until it is told to stop. `args` are redis-server's: a file, then directives.
///
/// # Safety
/// The process has no other thread, and `start_log` starts none: a server may fork.
pub unsafe fn run(args: Vec<OsString>, start_log: impl FnOnce() -> SetLogLevel) -> Result<()> {
    // SAFETY: passed on to the caller.
    unsafe { crate::allocator::tune() };
    let (config, not_applied) = Config::load(args)?;
    daemon::start_log(&config, start_log)?;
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
    let engine = Box::leak(Box::new(Engine::new(config, listeners, runtime.handle())?));
    crate::insight::monitor::start(engine)?;
    hooks::start(engine)?;
    watch_signals(engine)?;
    engine.stats.startup_memory = crate::allocator::used_bytes();
    engine.clients.listeners.addresses.iter().for_each(|address| tracing::info!("listening on {address}"));
    engine.clients.listeners.tls_addresses.iter().for_each(|address| tracing::info!("listening on {address} with TLS"));
    let outcome = engine.serve_forever();
    engine.clients.listeners.close();
    daemon::remove_pid_file(engine.config());
    outcome.inspect(|()| tracing::info!("stopped"))
}

/// SIGTERM lets a primary hand over first. SIGINT does not wait for that.
fn watch_signals(engine: &Engine) -> Result<()> {
    let _inside = engine.runtime.enter();
    for (kind, name, now) in [(SignalKind::Terminate, "SIGTERM", false), (SignalKind::Interrupt, "SIGINT", true)] {
        let (mut signals, handle, cluster) = (Signal::new(kind)?, engine.handle.clone(), engine.cluster.clone());
        engine.runtime.spawn(async move {
            while signals.recv().await.is_some() {
                tracing::info!("stopping on {name}");
                let options = Shutdown { now, ..Shutdown::default() };
                let outcome = match cluster.as_ref().and_then(|cluster| cluster.agent.get()).filter(|_| !now) {
                    Some(agent) => agent.retire(options).await,
                    None => handle.ask(move |engine| hooks::shutdown(engine, options)).await,
                };
                if let Err(error) = outcome {
                    tracing::error!("going on in spite of {name}: {error}");
                }
            }
        });
    }
    Ok(())
}
