//! The proxy's main thread: it starts the workers, follows the coordinator for them, and ends them on a signal.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use arc_swap::ArcSwap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use kiloslot_coordinator::{Coordinator, Member, Registration, Role, Watch};
use kiloslot_host::process::{Signal, SignalKind};
use kiloslot_host::time::Instant;
use kiloslot_host::{mpsc, poll, task, time};
use tracing::{info, warn};

use crate::config::Config;
use crate::monitor;
use crate::net::Listener;
use crate::shared::{Mailbox, Shared};
use crate::view::View;
use crate::worker::{self, Worker};

/// Host names are resolved again, and certificates read again, this often.
const RESOLVE_PERIOD: Duration = Duration::from_secs(2);

/// Serves until SIGTERM or SIGINT, and then until the requests in flight are answered.
pub fn run(options: crate::Options) -> Result<()> {
    let config = options.config()?;
    let runtime = task::Runtime::on_this_thread("blocking")?;
    let outcome = runtime.block_on(serve(&options.coordinator, &options.cluster, config));
    runtime.shutdown_background();
    outcome
}

async fn serve(coordinator_url: &str, cluster: &str, config: Config) -> Result<()> {
    let mut stop = StopSignals([Signal::new(SignalKind::Terminate)?, Signal::new(SignalKind::Interrupt)?]);
    let tls = config.tls.load()?;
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
    let shared = Arc::new(Shared {
        view: ArcSwap::from_pointee(View::new(first, &config, None).await),
        config,
        tls,
        run: member.run,
        bound,
        started: Instant::now(),
        coordinator: coordinator.clone(),
        runtime: task::Handle::current(),
        workers: mailboxes,
        clients: 0.into(),
        client_memory: Default::default(),
        // Proxies behind one address must not share ids, or CLIENT KILL might hit a stranger.
        last_client_id: (u64::from_le_bytes(member.run.0) >> 48 << 36).into(),
        monitors: 0.into(),
        draining: false.into(),
        peers: Default::default(),
        refusals: Default::default(),
    });
    let mut workers = FuturesUnordered::new();
    for (index, (poll, jobs)) in loops.into_iter().enumerate() {
        // The first worker accepts for all, and deals the clients out.
        let (shared, listeners) = (shared.clone(), std::mem::take(&mut listeners));
        let (ended, outcome) = tokio::sync::oneshot::channel();
        let work = move || drop(ended.send(worker::run(shared, index, poll, jobs, listeners)));
        kiloslot_host::thread::spawn(&format!("worker-{index}"), work)?;
        workers.push(outcome);
    }
    task::spawn(http.serve(shared.clone()));
    let registration = coordinator.register(member).await?;
    info!("listening on {bound} with {threads} threads");

    tokio::select! {
        () = follow(&shared, &mut topology, Some(&registration)) => {}
        () = stop.received() => {}
        Some(ended) = workers.next() => {
            ended.context("a worker panicked")?.context("a worker failed")?;
            bail!("a worker ended");
        }
    }
    info!("stopping: finishing the requests in flight");
    shared.draining.store(true, Relaxed);
    shared.tell_all(Worker::start_draining);
    let drained = async { tokio::join!(registration.leave(), workers.count()) };
    tokio::select! {
        _ = drained => {}
        () = follow(&shared, &mut topology, None) => {}
        () = stop.received() => {}
        () = time::sleep(Duration::from_millis(shared.config.drain_timeout_ms)) => {
            warn!("leaving {} clients that were still busy", shared.clients.load(Relaxed));
        }
    }
    Ok(())
}

fn event_loop() -> Result<(Mailbox, (poll::Poll, mpsc::Receiver<crate::shared::Job>))> {
    let poll = poll::Poll::new()?;
    let waker = Arc::new(poll::Waker::new(poll.registry(), worker::Source::Mailbox.token())?);
    let (jobs, inbox) = mpsc::channel();
    Ok((Mailbox { jobs, waker }, (poll, inbox)))
}

/// Hands each new topology to the workers. Never returns.
async fn follow(shared: &Shared, topology: &mut Watch, registration: Option<&Registration>) {
    loop {
        if let Ok(Err(_closed)) = time::timeout(RESOLVE_PERIOD, topology.changed()).await {
            std::future::pending::<()>().await;
        }
        let newest = topology.borrow_and_update().clone();
        let version = newest.version;
        shared.publish(newest).await;
        shared.tls.reload_if_changed();
        if let Some(registration) = registration {
            registration.update(|member| member.topology_version = version);
        }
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
