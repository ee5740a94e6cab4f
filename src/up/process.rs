//! One child process, started again whenever it ends.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tracing::warn;

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A process that lasted this long did not fail for a reason that is bound to recur.
const STEADY_TIME: Duration = Duration::from_secs(10);
/// A server saves its data when it stops.
const STOP_PATIENCE: Duration = Duration::from_secs(120);
const LONGEST_LOG_BYTES: u64 = 16 << 20;

/// What the children have to tell.
pub enum News {
    /// A line on standard output.
    Line(String),
    /// A child keeps failing, and why.
    Failing(String),
}

#[derive(Clone)]
pub struct Launcher {
    pub program: PathBuf,
    pub news: mpsc::UnboundedSender<News>,
}

pub struct Process {
    pid: Arc<AtomicU32>,
    stop: oneshot::Sender<()>,
    keeper: JoinHandle<()>,
}

impl Process {
    /// The id of the latest run.
    pub fn pid(&self) -> u32 {
        self.pid.load(Ordering::Relaxed)
    }

    /// Asks the process to end. The result waits until it has.
    pub fn stop(self) -> impl Future<Output = ()> {
        drop(self.stop);
        async { drop(self.keeper.await) }
    }
}

impl Launcher {
    /// `args` is called for each run.
    pub fn start(
        &self,
        name: String,
        log: PathBuf,
        mut args: impl FnMut() -> Vec<OsString> + Send + 'static,
    ) -> Process {
        let (stop, mut stopped) = oneshot::channel();
        let (launcher, pid) = (self.clone(), Arc::new(AtomicU32::new(0)));
        let latest_pid = pid.clone();
        let keeper = tokio::spawn(async move {
            let mut failures = 0;
            loop {
                let started = Instant::now();
                let mut was_clean = false;
                let (how, is_failure) = match launcher.spawn(args(), &log) {
                    Err(error) => (format!("cannot be started: {error}"), true),
                    Ok(mut child) => {
                        latest_pid.store(child.id().unwrap_or(0), Ordering::Relaxed);
                        let status = tokio::select! {
                            status = child.wait() => status.unwrap_or_default(),
                            _ = &mut stopped => return end(&name, child).await,
                        };
                        was_clean = status.success();
                        match status.code() {
                            Some(1..) => (format!("failed: {}", last_line(&log).unwrap_or_default()), true),
                            _ => (format!("ended ({status})"), false),
                        }
                    }
                };
                failures = if started.elapsed() < STEADY_TIME { failures } else { 0 } + u32::from(is_failure);
                if is_failure && failures > 1 {
                    let _ = launcher.news.send(News::Failing(format!("{name} {how}")));
                }
                // Ctrl-C reaches the children too, and they may well end before `up` has seen it.
                tokio::select! {
                    () = tokio::time::sleep((SHORTEST_PAUSE * (1 << failures.min(8))).min(LONGEST_PAUSE)) => {}
                    _ = &mut stopped => return,
                }
                if was_clean {
                    tracing::info!("{name} has stopped; starting it again");
                } else if !is_failure || failures > 1 {
                    warn!("{name} {how}; starting it again");
                }
            }
        });
        Process { pid, stop, keeper }
    }

    fn spawn(&self, args: Vec<OsString>, log: &Path) -> io::Result<Child> {
        if fs::metadata(log).is_ok_and(|log| log.len() > LONGEST_LOG_BYTES) {
            fs::rename(log, log.with_extension("log.old"))?;
        }
        let mut command = Command::new(&self.program);
        let log = File::options().append(true).create(true).open(log)?;
        command.args(args).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log).kill_on_drop(true);
        end_with_parent(&mut command);
        let mut child = command.spawn()?;
        if let Some(stdout) = child.stdout.take() {
            let (mut lines, news) = (BufReader::new(stdout).lines(), self.news.clone());
            tokio::spawn(async move {
                while let Ok(Some(line)) = lines.next_line().await {
                    let _ = news.send(News::Line(line));
                }
            });
        }
        Ok(child)
    }
}

/// The kernel ties this to the thread that spawns, so `up` does all of its work on the main one.
fn end_with_parent(command: &mut Command) {
    let parent = std::process::id();
    // SAFETY: between fork and exec the closure makes only system calls, and allocates nothing.
    unsafe {
        command.pre_exec(move || {
            let is_tied = libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) == 0
                && libc::getppid() as u32 == parent;
            if is_tied { Ok(()) } else { Err(io::ErrorKind::Other.into()) }
        });
    }
}

/// With SIGINT, as Ctrl-C does: on SIGTERM a primary would first hand over to a replica that is stopping too.
async fn end(name: &str, mut child: Child) {
    if let Some(pid) = child.id() {
        for signal in [libc::SIGINT, libc::SIGCONT] {
            // SAFETY: a plain system call. The child has not been waited for, so the id is still its own.
            unsafe { libc::kill(pid as i32, signal) };
        }
    }
    if tokio::time::timeout(STOP_PATIENCE, child.wait()).await.is_err() {
        warn!("{name} has not stopped within {STOP_PATIENCE:?}; killing it");
        let _ = child.kill().await;
    }
}

fn last_line(log: &Path) -> io::Result<String> {
    let mut file = File::open(log)?;
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(4096)))?;
    let mut tail = Vec::new();
    file.read_to_end(&mut tail)?;
    let tail = String::from_utf8_lossy(&tail);
    let line = tail.lines().rfind(|line| !line.trim().is_empty()).unwrap_or_default();
    Ok(line.strip_prefix("kiloslot: ").unwrap_or(line).to_owned())
}
