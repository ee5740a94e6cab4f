//! The proxy's main thread: it starts the workers, follows the coordinator for them, and ends them on a signal.

use std::sync::Arc;

use std::time::Duration;

use anyhow::{Context, Result, bail};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use kiloslot_coordinator::{Coordinator, Member, Registration, Role, Watch};
use kiloslot_host::process::{Signal, SignalKind};

use kiloslot_host::{mpsc, poll, task, time};
use kiloslot_tls::Tls;
use tracing::{info, warn};

use crate::config::Config;
use crate::directory::Directory;
use crate::eviction::Eviction;
use crate::ids::Source;
use crate::mail::{Mailbox, Mailboxes, Message};
use crate::net::Listener;
use crate::options::Options;
use crate::process::Process;
use crate::view::View;
use crate::worker::{self, Setup};
use crate::{monitor, peers};

/// Host names are resolved again, and certificates read again, this often.
const RESOLVE_PERIOD: Duration = Duration::from_secs(2);

/// Serves until SIGTERM or SIGINT, and then until the requests in flight are answered.
pub fn run(options: Options) -> Result<()> {
    let config = options.config()?;
    let runtime = task::Runtime::on_this_thread("blocking")?;
    let outcome = runtime.block_on(serve(&options.coordinator, &options.cluster, config));
    runtime.shutdown_background();
    outcome
}

async fn serve(coordinator_url: &str, cluster: &str, config: Config) -> Result<()> {
    let mut stop = StopSignals([Signal::new(SignalKind::Terminate)?, Signal::new(SignalKind::Interrupt)?]);
    let tls = Arc::new(config.tls.load()?);
    let (tcp, bound) = Listener::tcp(&config.listen, config.reuse_port)
        .with_context(|| format!("cannot listen on {}", config.listen))?;
    let mut listeners = vec![tcp];
    if let Some(path) = &config.unix_socket {
        listeners.push(Listener::unix(path).with_context(|| format!("cannot listen on {}", path.display()))?);
    }
    let http = monitor::Port::bind(&config, bound).await?;
    let coordinator = Coordinator::connect(coordinator_url, cluster).await?;
    let mut topology = tokio::select! {
        watch = coordinator.watch() => watch,
        () = stop.received() => return Ok(()),
    };
    let addr = config.announce.clone().unwrap_or_else(|| bound.to_string());
    let mut member =
        Member { zone: config.zone.clone(), http_addr: Some(http.addr.clone()), ..Member::new(Role::Proxy, addr) };
    member.http_tls = config.http_tls;
    let first = topology.borrow_and_update().clone();
    (member.topology_version, member.cluster_mode) = (first.version, config.cluster_mode);

    let threads = if config.threads > 0 { config.threads } else { std::thread::available_parallelism()?.get() };
    let (mailboxes, loops): (Vec<_>, Vec<_>) = (0..threads).map(|_| event_loop()).collect::<Result<_>>()?;
    let (view, mailboxes) = (View::new(first, &config, None).await, Mailboxes::new(mailboxes));
    let eviction = Eviction::new(mailboxes.clone(), task::Handle::current());
    let (directory, registration) =
        Directory::join(coordinator.clone(), &mut member, config.tls.ca_cert_file.clone()).await?;
    let process = Arc::new(Process::new(config, member.run, bound, view, coordinator, mailboxes, directory));
    task::spawn(http.serve(process.clone()));
    // Before any client is served, which a pause may forbid.
    peers::join(&process).await;
    task::spawn(refresh_directory(process.clone()));

    let mut workers = FuturesUnordered::new();
    for (index, (poll, inbox)) in loops.into_iter().enumerate() {
        // The first worker accepts for all, and deals the clients out.
        let (process, tls, listeners) = (process.clone(), tls.clone(), std::mem::take(&mut listeners));
        let setup = Setup { index, process, tls, eviction: eviction.clone(), inbox, listeners };
        let (ended, outcome) = tokio::sync::oneshot::channel();
        let work = move || drop(ended.send(worker::run(setup, poll)));
        kiloslot_host::thread::spawn(&format!("worker-{index}"), work)?;
        workers.push(outcome);
    }

    info!("listening on {bound} with {threads} threads");

    tokio::select! {
        () = follow(&process, &tls, &mut topology, Some(&registration)) => {}
        () = stop.received() => {}
        Some(ended) = workers.next() => {
            ended.context("a worker panicked")?.context("a worker failed")?;
            bail!("a worker ended");
        }
    }
    info!("stopping: finishing the requests in flight");
    process.start_draining();
    let drained = async { tokio::join!(registration.leave(), workers.count()) };
    tokio::select! {
        _ = drained => {}
        () = follow(&process, &tls, &mut topology, None) => {}
        () = stop.received() => {}
        () = time::sleep(Duration::from_millis(process.config.drain_timeout_ms)) => {
            warn!("leaving {} clients that were still busy", process.client_count());
        }
    }
    Ok(())
}

fn event_loop() -> Result<(Mailbox, (poll::Poll, mpsc::Receiver<Message>))> {
    let poll = poll::Poll::new()?;
    let waker = Arc::new(poll::Waker::new(poll.registry(), Source::Mailbox.token())?);
    let (messages, inbox) = mpsc::channel();
    Ok((Mailbox { messages, waker }, (poll, inbox)))
}

/// Hands each new topology to the workers. Never returns.
async fn follow(process: &Process, tls: &Tls, topology: &mut Watch, registration: Option<&Registration>) {
    loop {
        if let Ok(Err(_closed)) = time::timeout(RESOLVE_PERIOD, topology.changed()).await {
            std::future::pending::<()>().await;
        }
        let newest = topology.borrow_and_update().clone();
        let version = newest.version;
        process.publish(newest).await;
        tls.reload_if_changed();
        if let Some(registration) = registration {
            registration.update(|member| member.topology_version = version);
        }
    }
}

/// The list is what remains when the coordinator fails, so it must not hold proxies that have long left.
async fn refresh_directory(process: Arc<Process>) {
    loop {
        time::sleep(Role::Proxy.ttl()).await;
        process.directory.recent().await;
    }
}

struct StopSignals([Signal; 2]);

impl StopSignals {
    async fn received(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
