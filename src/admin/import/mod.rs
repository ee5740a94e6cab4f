//! `admin import`: copies RDB files and live servers into the cluster.
//!
//! It is an ordinary client of a proxy, so moves under way need no care here. Each source has a thread.
//!
//! ```text
//! RDB file ───────────────────┐
//! live server ─PSYNC─▶ spool ─┼─▶ keys: RESTORE ─────────────┬─▶ proxy
//!             └─SCAN, DUMP ───┘   then its writes (--follow) ┘
//! ```

mod claims;
mod copy;
mod deadlines;
mod follow;
mod live;
mod pieces;
mod report;
mod spool;
mod target;
mod writes;

use std::collections::HashSet;
use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kiloslot_dashboard::api::status::Status;
use kiloslot_server::rdb::{Item, ReadOptions, Reader};
use tokio::net::TcpStream;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

use self::claims::Claims;
use self::copy::Importer;
use self::report::{Meter, Report};
use self::target::Target;
use super::Admin;
use super::backup::rdb_files;
use super::login::{Certificates, Login, Url};

const POLL_PERIOD: Duration = Duration::from_millis(20);
const PROXY_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Options {
    /// An RDB file, a folder of them, or redis[s]://[[USER]:PASSWORD@]HOST[:PORT]. Give each shard of a sharded Redis
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<String>,
    /// The password of the live sources whose URLs have none
    #[arg(long, value_name = "PASSWORD", env = "KILOSLOT_SOURCE_PASSWORD", hide_env_values = true)]
    source_password: Option<String>,
    /// Keep copying the live sources' writes. Stop their writers, then press Ctrl-C: it catches up and ends
    #[arg(long)]
    follow: bool,
    /// Overwrite keys that the cluster has already, instead of keeping them and failing at the end
    #[arg(long)]
    replace: bool,
    /// Write the name of every key that clashes to this file
    #[arg(long, value_name = "FILE")]
    clashes: Option<PathBuf>,
    /// The proxy to write through, or a plain server [default: one that the dashboard knows]
    #[arg(long, value_name = "HOST:PORT")]
    proxy: Option<String>,
    #[command(flatten)]
    login: Login,
}

enum Source {
    File(PathBuf),
    Live(Url),
}

/// What the sources' threads have in common.
struct Shared {
    target: Url,
    /// Frees the connections to the target from `rename-command`.
    pass: Option<String>,
    replace: bool,
    /// Only when following; otherwise RESTORE finds the clashes.
    claims: Option<Claims>,
    /// Every shard has the same libraries, which is no clash.
    functions: Mutex<HashSet<Vec<u8>>>,
    report: Report,
    /// The operator is cutting over: catch up, and end.
    ending: AtomicBool,
    /// Another source has failed: end at once.
    failed: AtomicBool,
}

pub async fn run(admin: &Admin, options: Options) -> Result<()> {
    let sources = sources(&options, &admin.certificates)?;
    let has_live = sources.iter().any(|source| matches!(source, Source::Live(_)));
    ensure!(has_live || !options.follow, "--follow needs a live source, such as redis://host:6379");
    let report = Report::new(sources.len(), options.clashes.as_deref())?;
    for source in &sources {
        if let Source::File(path) = source {
            report.expect_keys(count_keys(path).with_context(|| format!("cannot import {}", path.display()))?);
        }
    }
    let proxy = match options.proxy {
        Some(addr) => addr,
        None => any_proxy(admin).await?,
    };
    let target = options.login.at(&proxy, &admin.certificates)?;
    let shared = Arc::new(Shared {
        pass: pass_for(&target, admin, &report).await?,
        target,
        replace: options.replace,
        claims: options.follow.then(Claims::default),
        functions: Mutex::default(),
        report,
        ending: AtomicBool::new(false),
        failed: AtomicBool::new(false),
    });
    let start = |(number, source)| {
        let shared = shared.clone();
        std::thread::spawn(move || import(&shared, number, &source))
    };
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let threads: Vec<_> = sources.into_iter().enumerate().map(start).collect();
    let mut meter = Meter::new(&shared.report);
    while !threads.iter().all(|thread| thread.is_finished()) {
        tokio::select! {
            () = sleep(POLL_PERIOD) => meter.show(),
            _ = async { tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} } } => {
                if !options.follow || shared.ending.swap(true, Ordering::Relaxed) {
                    bail!("stopped before the end; to finish, run the import again with --replace");
                }
                shared.report.say("Catching up with the sources before ending. Press Ctrl-C again to give up.");
            }
        }
    }
    let summary = shared.report.finish()?;
    for thread in threads {
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    }
    admin.output.show(&summary, ToString::to_string)?;
    ensure!(summary.clashes == 0, "{} clashed, and kept what the cluster had; --replace overwrites", summary.clashed());
    Ok(())
}

fn sources(options: &Options, certificates: &Certificates) -> Result<Vec<Source>> {
    let (mut sources, mut seen) = (Vec::new(), HashSet::new());
    for name in &options.sources {
        let found = if name.contains("://") {
            let url = Url::parse(name, certificates)?;
            vec![Source::Live(Url { password: url.password.or(options.source_password.clone()), ..url })]
        } else if Path::new(name).is_dir() {
            rdb_files(name.as_ref())?.into_iter().map(Source::File).collect()
        } else {
            vec![Source::File(name.into())]
        };
        ensure!(!found.is_empty(), "{name} holds no RDB file");
        for source in found {
            ensure!(seen.insert(source.to_string()), "{source} is named twice");
            sources.push(source);
        }
    }
    Ok(sources)
}

/// Reads a file to its checksum, so that one which is damaged or holds what we cannot is refused before any write.
fn count_keys(path: &Path) -> Result<u64> {
    let mut file = open(path)?;
    let (mut reader, mut keys) = (Reader::new(&mut file, ReadOptions::default())?, 0);
    while let Some(item) = reader.read()? {
        keys += u64::from(matches!(item, Item::Key { .. }));
    }
    Ok(keys)
}

fn open(path: &Path) -> Result<BufReader<File>> {
    Ok(BufReader::with_capacity(64 * 1024, File::open(path)?))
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
        |error: &_| report.say(&format!("Without the dashboard, rename-command applies to this import: {error:#}"));
    Ok(pass.inspect_err(warn).ok())
}

fn import(shared: &Shared, number: usize, source: &Source) -> Result<()> {
    let outcome = Importer::new(shared, number, source.to_string()).and_then(|mut importer| {
        let copied = match source {
            Source::File(path) => open(path).and_then(|mut file| importer.copy_snapshot(&mut file)).map(drop),
            Source::Live(url) => live::import(&mut importer, url),
        };
        if shared.claims.is_some() && copied.is_ok() {
            shared.report.lags[number].set(0);
        }
        copied.and(importer.settle_all_deadlines())
    });
    // Only the first failure is told: the others follow from it.
    match outcome {
        Err(error) if !shared.failed.swap(true, Ordering::Relaxed) => {
            Err(error.context(format!("cannot import {source}")))
        }
        _ => Ok(()),
    }
}

impl std::fmt::Display for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Source::File(path) => path.display().fmt(f),
            Source::Live(url) => url.fmt(f),
        }
    }
}
