//! A child process whose output is kept.

use std::io::{BufRead, BufReader, PipeReader};
use std::net::SocketAddr;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};

use crate::wait::{poll, wait_for};

/// How many of a log's last lines a failing test prints.
const SHOWN_LINES: usize = 60;

/// Our binary: the one in `KILOSLOT_BIN`, or else the one that was built with the test.
pub fn program() -> PathBuf {
    std::env::var_os("KILOSLOT_BIN").map(PathBuf::from).unwrap_or_else(|| {
        let test = std::env::current_exe().expect("the test has a path");
        let built = test.ancestors().skip(1).take(2).map(|folder| folder.join("kiloslot")).find(|path| path.is_file());
        built.expect("the kiloslot binary is not built")
    })
}

/// A command for [`program`].
pub fn kiloslot() -> Command {
    Command::new(program())
}

/// Runs `command` to its end, with the words of `line` as further arguments. Gives all that it printed, as `Ok` if it
/// succeeded.
#[track_caller]
pub fn run(mut command: Command, line: &str) -> Result<String, String> {
    command.args(line.split_whitespace());
    let name = command.get_program().display().to_string();
    let mut process = Process::spawn(&name, command);
    if process.wait().success() { Ok(process.log().trim().into()) } else { Err(process.log()) }
}

/// A running program. It is killed when this is dropped, and also when the test's process is killed.
pub struct Process {
    name: String,
    child: Child,
    log: Arc<Mutex<String>>,
    collector: JoinHandle<()>,
}

impl Process {
    /// Starts `command`, with its standard output and error going to [`log`](Self::log).
    pub fn spawn(name: &str, mut command: Command) -> Self {
        let (output, input) = std::io::pipe().expect("cannot make a pipe");
        command.stdin(Stdio::null()).stdout(input.try_clone().expect("cannot copy a pipe")).stderr(input);
        // SAFETY: `prctl` is a plain system call, which is allowed between fork and exec.
        unsafe {
            command.pre_exec(|| match libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) {
                0 => Ok(()),
                _ => Err(std::io::Error::last_os_error()),
            });
        }
        let program = command.get_program().to_owned();
        let log = Arc::<Mutex<String>>::default();
        let (started, child) = mpsc::channel();
        // The kernel kills the child when the *thread* that started it ends, so that must be the collector.
        let collector = thread::spawn({
            let log = log.clone();
            move || {
                let child = command.spawn();
                let id = child.as_ref().map(Child::id).ok();
                drop(command);
                started.send(child).expect("the caller waits for the child");
                collect(output, &log);
                id.into_iter().for_each(wait_without_reaping);
            }
        });
        let child = child.recv().expect("the collector starts the child");
        let child = child.unwrap_or_else(|error| panic!("cannot start {program:?}: {error}; `make test` installs it"));
        Self { name: name.to_owned(), child, log, collector }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that it has printed so far.
    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits for a line that holds `text`, and gives the rest of that line.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        let rest = poll(|| {
            let has_ended = self.collector.is_finished();
            let log = self.log.lock().unwrap();
            let rest = log.split_once(text).map(|(_, rest)| rest.lines().next().unwrap_or_default().to_owned());
            (rest.is_some() || has_ended).then_some(rest)
        });
        rest.flatten().unwrap_or_else(|| panic!("{} did not log {text:?}", self.name))
    }

    /// The address in its first `listening on ADDR` line.
    #[track_caller]
    pub fn wait_until_listening(&self) -> SocketAddr {
        let rest = self.wait_for_log("listening on ");
        let addr = rest.trim_start_matches("http://").split([' ', ',', '/']).next().unwrap_or_default();
        addr.parse().unwrap_or_else(|_| panic!("{} listens on {rest:?}, which is no address", self.name))
    }

    /// Sends a signal such as `libc::SIGTERM`.
    pub fn signal(&self, signal: i32) {
        if !self.collector.is_finished() {
            // SAFETY: `kill` touches no memory of ours.
            unsafe { libc::kill(self.child.id() as libc::pid_t, signal) };
        }
    }

    /// Keeps its main thread's stack from growing beyond this, as `ulimit -s` does.
    pub fn limit_stack(&self, bytes: u64) {
        let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
        // SAFETY: `limit` is valid for the call, and the old limit is not asked for.
        assert_eq!(unsafe { libc::prlimit(self.id() as i32, libc::RLIMIT_STACK, &limit, std::ptr::null_mut()) }, 0);
    }

    /// Makes its syncs fail for as long as the tracer that this gives runs.
    #[must_use]
    pub fn fail_syncs(&self) -> Process {
        let mut command = Command::new("strace");
        command.args("-f -o /dev/null -e trace=fsync,fdatasync -e inject=fsync,fdatasync:error=EIO".split(' '));
        command.args(["-p", &self.id().to_string()]);
        let tracer = Process::spawn("strace", command);
        tracer.wait_for_log("attached");
        tracer
    }

    /// Stops it where it is, with its connections open, until [`thaw`](Self::thaw).
    pub fn freeze(&self) {
        self.signal(libc::SIGSTOP);
        let stat = format!("/proc/{}/stat", self.id());
        let is_stopped = || std::fs::read_to_string(&stat).ok()?.rsplit_once(") ")?.1.starts_with('T').then_some(());
        wait_for("the process to stop", is_stopped);
    }

    pub fn thaw(&self) {
        self.signal(libc::SIGCONT);
    }

    /// `kill -9`. It is gone when this returns.
    pub fn kill(&mut self) {
        // Both fail only for a child that has been reaped already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Sends SIGTERM and waits for the end.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(libc::SIGTERM);
        self.wait()
    }

    /// Waits for it to end, and for the last of its output.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let what = format!("{} to end", self.name);
        wait_for(&what, || self.exit_status().filter(|_| self.collector.is_finished()))
    }

    /// Waits for it to end by a panic, which would otherwise fail the test.
    #[track_caller]
    pub fn expect_panic(&mut self) {
        assert!(!self.wait().success());
        crate::assert_says(&std::mem::take(&mut *self.log.lock().unwrap()), " panicked at ");
    }

    /// `None` while it runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("cannot ask whether a child has ended")
    }

    /// Its resident memory.
    pub fn resident_bytes(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).expect("the process is running");
        let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
        kilobytes.and_then(|number| number.parse::<usize>().ok()).expect("a running process has VmRSS") * 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        let signal = self.child.wait().ok().and_then(|status| status.signal());
        let has_crashed =
            matches!(signal, Some(libc::SIGSEGV | libc::SIGBUS | libc::SIGILL | libc::SIGFPE | libc::SIGABRT));
        let has_panicked = has_crashed || log.contains(" panicked at ");
        if thread::panicking() || has_panicked {
            let lines: Vec<_> = log.lines().collect();
            eprintln!("---- {} ----\n{}", self.name, lines[lines.len().saturating_sub(SHOWN_LINES)..].join("\n"));
        }
        assert!(thread::panicking() || !has_panicked, "{} panicked or crashed", self.name);
    }
}

fn collect(output: PipeReader, log: &Mutex<String>) {
    for line in BufReader::new(output).split(b'\n').map_while(Result::ok) {
        let mut log = log.lock().unwrap();
        log.push_str(&String::from_utf8_lossy(&line));
        log.push('\n');
    }
}

/// Blocks until the child has ended, and leaves its status for [`Child::wait`].
fn wait_without_reaping(id: u32) {
    let mut info = std::mem::MaybeUninit::<libc::siginfo_t>::zeroed();
    // SAFETY: `info` is valid for the one `siginfo_t` that the call writes.
    unsafe { libc::waitid(libc::P_PID, id, info.as_mut_ptr(), libc::WEXITED | libc::WNOWAIT) };
}
