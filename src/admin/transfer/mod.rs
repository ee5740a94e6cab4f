//! Writing keys, and then the writes to them, to a cluster or a Redis: what import, restore and export have in common.
//!
//! It is an ordinary client, so moves under way need no care here. Each source has a thread and a [`Copier`].

mod claims;
mod copy;
mod deadlines;
mod pieces;
mod report;
mod target;
mod writes;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kiloslot_dashboard::api::status::Status;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use self::claims::Claims;
pub use self::copy::{Copier, now};
pub use self::report::Purpose;
use self::report::{Meter, Report};
pub use self::target::{BATCH_BYTES, BATCH_COMMANDS, Target, shown};
pub use self::writes::{Write, database};
use super::Admin;
use super::login::{Login, Url};
use super::signals::Signals;

const POLL_PERIOD: Duration = Duration::from_millis(20);
const PROXY_PATIENCE: Duration = Duration::from_secs(10);

/// Where keys go, and what happens to those that are there.
#[derive(clap::Args)]
pub struct Destination {
    /// Overwrite keys that the cluster has already, instead of keeping them and failing at the end
    #[arg(long)]
    replace: bool,
    /// Write the name of every key that clashes, is left out or differs to this file
    #[arg(long, value_name = "FILE")]
    clashes: Option<PathBuf>,
    /// The proxy to write through, or a plain server or Redis [default: a proxy that the dashboard knows]
    #[arg(long, value_name = "HOST:PORT")]
    proxy: Option<String>,
    #[command(flatten)]
    login: Login,
}

/// What the sources' threads have in common.
pub struct Transfer {
    target: Url,
    /// Frees the connections to the target from `rename-command`.
    pass: Option<String>,
    replace: bool,
    /// It goes on until the operator ends it.
    follows: bool,
    /// Only when an import follows; otherwise RESTORE finds the clashes.
    claims: Option<Claims>,
    /// Every shard has the same libraries, which is no clash.
    functions: Mutex<HashSet<Vec<u8>>>,
    report: Report,
    /// The operator is cutting over: catch up, and end.
    ending: AtomicBool,
    /// Another source has failed: end at once.
    failed: AtomicBool,
}

/// A source's name, and the work of copying it.
pub type Job = (String, Box<dyn FnOnce(&mut Copier) -> Result<()> + Send>);

impl Transfer {
    /// To a Redis that is the transfer's alone.
    pub fn to_redis(target: Url, follows: bool) -> Result<Self> {
        Ok(Transfer::new(target, Report::new(Purpose::Export, None)?, follows))
    }

    pub async fn to_cluster(admin: &Admin, to: Destination, purpose: Purpose, follows: bool) -> Result<Self> {
        let report = Report::new(purpose, to.clashes.as_deref())?;
        let proxy = match to.proxy {
            Some(addr) => addr,
            None => any_proxy(admin).await?,
        };
        let target = to.login.at(&proxy, &admin.certificates)?;
        let (pass, claims) = (pass_for(&target, admin, &report).await?, follows.then(Claims::default));
        Ok(Transfer { pass, claims, replace: to.replace, ..Transfer::new(target, report, follows) })
    }

    fn new(target: Url, report: Report, follows: bool) -> Self {
        let (pass, replace, claims, functions, ending, failed) = Default::default();
        Transfer { target, pass, replace, follows, claims, functions, report, ending, failed }
    }

    pub fn report(&self) -> &Report {
        &self.report
    }

    pub fn connect(&self) -> Result<Target> {
        Target::connect(&self.target, self.pass.as_deref())
    }

    pub fn is_ending(&self) -> bool {
        self.ending.load(Ordering::Relaxed)
    }

    /// Shows the jobs' progress, and in the end their summary.
    pub async fn run(self, admin: &Admin, jobs: Vec<Job>) -> Result<()> {
        let (transfer, mut signals) = (Arc::new(self), Signals::new()?);
        let (report, purpose) = (&transfer.report, transfer.report.purpose);
        let copiers = Vec::from_iter(jobs.iter().map(|_| report.add_source()));
        let start = |((number, lag), (name, work)): (_, Job)| {
            let transfer = transfer.clone();
            std::thread::spawn(move || transfer.work(Copier::new(&transfer, number, name.clone(), lag), &name, work))
        };
        let threads = Vec::from_iter(copiers.into_iter().enumerate().zip(jobs).map(start));
        let mut meter = Meter::new(report);
        while !threads.iter().all(|thread| thread.is_finished()) {
            tokio::select! {
                () = sleep(POLL_PERIOD) => meter.show(),
                () = signals.next() => {
                    if !transfer.follows || transfer.ending.swap(true, Ordering::Relaxed) {
                        bail!("stopped before the end; to finish, {}", purpose.retry());
                    }
                    report.say("Catching up before ending. Press Ctrl-C again to give up.");
                }
            }
        }
        let summary = report.finish()?;
        for thread in threads {
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        }
        admin.output.show(&summary, ToString::to_string)?;
        ensure!(
            summary.clashes == 0,
            "{} clashed, and kept what the cluster had; --replace overwrites",
            summary.clashed()
        );
        Ok(())
    }

    fn work(&self, copier: Result<Copier>, name: &str, work: impl FnOnce(&mut Copier) -> Result<()>) -> Result<()> {
        let outcome = copier.and_then(|mut copier| {
            let copied = work(&mut copier).and_then(|()| copier.send_keys());
            if self.follows && copied.is_ok() {
                copier.lag.set(0, true);
            }
            copied.and(copier.settle_all_deadlines())
        });
        // Only the first failure is told: the others follow from it.
        let is_first = outcome.is_err() && !self.failed.swap(true, Ordering::Relaxed);
        if is_first { outcome.with_context(|| format!("cannot {} {name}", self.report.purpose.verb())) } else { Ok(()) }
    }
}

async fn any_proxy(admin: &Admin) -> Result<String> {
    // The dashboard's list lags a little: it lacks a proxy that has just started, and has one that has just died.
    let started = Instant::now();
    while started.elapsed() < PROXY_PATIENCE {
        for proxy in admin.dashboard.get::<Status>("/status").await?.proxies {
            if let Ok(Ok(_)) = timeout(PROXY_PATIENCE / 3, TcpStream::connect(&proxy.member.addr)).await {
                return Ok(proxy.member.addr);
            }
        }
        sleep(POLL_PERIOD).await;
    }
    bail!("the dashboard knows no proxy that can be reached from here; name one with --proxy")
}

/// Most renames concern no command of an import, so it goes on without a pass if it must.
async fn pass_for(target: &Url, admin: &Admin, report: &Report) -> Result<Option<String>> {
    if !Target::wants_pass(target)? {
        return Ok(None);
    }
    let pass = admin.dashboard.get("/import-pass").await;
    let warn =
        |error: &_| report.say(&format!("Without the dashboard, rename-command applies to this command: {error:#}"));
    Ok(pass.inspect_err(warn).ok())
}
