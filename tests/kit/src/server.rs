//! One storage server: ours, or real Redis.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Client, Port, Process, Value, program, temporary_dir, wait_for};

enum Program {
    Kiloslot(PathBuf),
    Redis,
    Peer(Peer),
}

/// A server on a port and in a folder of its own, both of which it keeps over restarts.
///
/// It derefs to its [`Process`], for `kill`, `freeze`, `log` and the like.
pub struct Server {
    process: Process,
    setup: Setup,
}

/// What the next start uses.
struct Setup {
    program: Program,
    args: Vec<String>,
    port: Port,
    dir: TempDir,
    file_size_limit: u64,
}

/// Real `redis-server`, the oracle.
pub struct Redis;

impl Redis {
    /// As [`Server::start`].
    pub fn start(args: &[&str]) -> Server {
        Self::start_in(temporary_dir(), args)
    }

    /// As [`Server::start_in`].
    pub fn start_in(dir: TempDir, args: &[&str]) -> Server {
        started(Server::launch(Program::Redis, dir, args))
    }
}

/// The oracles for what is newer than Redis 7.0. `make compare` installs them, and runs the tests that use them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Redis8,
    Valkey9,
}

impl Peer {
    /// As [`Server::start`].
    pub fn start(self, args: &[&str]) -> Server {
        self.start_in(temporary_dir(), args)
    }

    /// As [`Server::start_in`].
    pub fn start_in(self, dir: TempDir, args: &[&str]) -> Server {
        started(Server::launch(Program::Peer(self), dir, args))
    }

    /// Where it is installed.
    pub fn prefix(self) -> PathBuf {
        let name = if self == Self::Redis8 { "redis8" } else { "valkey9" };
        let prefix = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/peers").join(name);
        assert!(prefix.exists(), "{self:?} is not installed: run `scripts/install-tools compare`");
        prefix
    }
}

impl Server {
    /// Starts `kiloslot server` with arguments such as `["--appendonly", "yes"]`, and waits until it has loaded its
    /// data. Unless the arguments mention `--save` or begin with a file, it has no save points.
    pub fn start(args: &[&str]) -> Self {
        Self::start_in(temporary_dir(), args)
    }

    /// Like [`start`](Self::start), in a folder that may hold files already.
    pub fn start_in(dir: TempDir, args: &[&str]) -> Self {
        started(Self::try_start(&program(), dir, args))
    }

    /// Like [`start_in`](Self::start_in), with any of our binaries. If the server ends instead, gives what it said.
    pub fn try_start(program: &Path, dir: TempDir, args: &[&str]) -> Result<Self, String> {
        Self::launch(Program::Kiloslot(program.into()), dir, args)
    }

    pub fn addr(&self) -> SocketAddr {
        self.setup.port.addr()
    }

    pub fn port(&self) -> u16 {
        self.setup.port.number()
    }

    pub fn dir(&self) -> &Path {
        self.setup.dir.path()
    }

    pub fn client(&self) -> Client {
        Client::connect(self.addr())
    }

    /// Kills it, if it still runs, and starts it as before. Its log starts afresh.
    #[track_caller]
    pub fn restart(&mut self) {
        started(self.try_restart());
    }

    /// If it ends instead, gives what it said.
    pub fn try_restart(&mut self) -> Result<(), String> {
        self.process.kill();
        self.process = self.setup.spawn();
        self.wait_until_ready()
    }

    /// Like [`restart`](Self::restart), with these arguments in place of the earlier ones.
    pub fn restart_with(&mut self, args: &[&str]) {
        self.setup.args.clear();
        self.add_args(args).restart();
    }

    /// For its next start. They override the earlier ones.
    pub fn add_args(&mut self, args: &[&str]) -> &mut Self {
        self.setup.args.extend(args.iter().map(|&arg| arg.to_owned()));
        self
    }

    /// Which of our binaries its next start runs.
    pub fn set_program(&mut self, program: &Path) -> &mut Self {
        self.setup.program = Program::Kiloslot(program.into());
        self
    }

    /// Kills it, and has its next start use `dir`. Gives the folder that it had.
    pub fn swap_dir(&mut self, dir: TempDir) -> TempDir {
        self.process.kill();
        std::mem::replace(&mut self.setup.dir, dir)
    }

    /// Kills both, and has each start at the other's address next.
    pub fn swap_ports(&mut self, other: &mut Self) {
        self.process.kill();
        other.process.kill();
        std::mem::swap(&mut self.setup.port, &mut other.setup.port);
    }

    /// Stands in for a full disk: no file of its can grow beyond this, after a restart either. `None` lifts the limit.
    pub fn limit_file_size(&mut self, bytes: Option<u64>) {
        self.setup.file_size_limit = bytes.unwrap_or(libc::RLIM_INFINITY);
        if self.process.exit_status().is_none() {
            limit_file_size(self.process.id(), self.setup.file_size_limit).expect("cannot set a limit");
        }
    }

    fn launch(program: Program, dir: TempDir, args: &[&str]) -> Result<Self, String> {
        let args = args.iter().map(|&arg| arg.to_owned()).collect();
        let setup = Setup { program, args, port: Port::reserve(), dir, file_size_limit: libc::RLIM_INFINITY };
        let mut server = Self { process: setup.spawn(), setup };
        server.wait_until_ready().map(|()| server)
    }

    fn wait_until_ready(&mut self) -> Result<(), String> {
        wait_for("the server to answer", || {
            if self.process.exit_status().is_some() {
                self.process.wait();
                return Some(Err(self.process.log()));
            }
            let reply = Client::try_connect(self.addr()).and_then(|mut client| client.try_call("PING")).ok()?;
            (!matches!(reply, Value::Error(text) if text.starts_with(b"LOADING"))).then_some(Ok(()))
        })
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

impl Setup {
    fn spawn(&self) -> Process {
        let (name, mut command) = match &self.program {
            Program::Kiloslot(program) => ("server", Command::new(program)),
            Program::Redis => ("redis-server", Command::new("redis-server")),
            Program::Peer(peer @ Peer::Redis8) => ("Redis 8", Command::new(peer.prefix().join("bin/redis-server"))),
            Program::Peer(peer @ Peer::Valkey9) => ("Valkey 9", Command::new(peer.prefix().join("bin/valkey-server"))),
        };
        if let Program::Kiloslot(_) = self.program {
            command.arg("server");
        }
        let (args, dir, limit) = (&self.args, self.dir.path(), self.file_size_limit);
        command.current_dir(dir).args(args).args(["--port", &self.port.number().to_string(), "--dir"]).arg(dir);
        let has = |directive: &str| args.iter().any(|arg| arg == directive);
        if !has("--bind") {
            command.args(["--bind", "127.0.0.1"]);
        }
        if !has("--save") && args.first().is_none_or(|first| first.starts_with("--")) {
            command.args(["--save", ""]);
        }
        if limit != libc::RLIM_INFINITY {
            // SAFETY: it makes one plain system call, which is allowed between fork and exec.
            unsafe { command.pre_exec(move || limit_file_size(0, limit)) };
        }
        Process::spawn(&format!("{name} {}", self.port.addr()), command)
    }
}

/// Process 0 is the caller.
fn limit_file_size(process: u32, bytes: u64) -> std::io::Result<()> {
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: `limit` is valid for the call, and the old limit is not asked for.
    match unsafe { libc::prlimit(process as i32, libc::RLIMIT_FSIZE, &limit, std::ptr::null_mut()) } {
        0 => Ok(()),
        _ => Err(std::io::Error::last_os_error()),
    }
}

#[track_caller]
pub(crate) fn started<T>(outcome: Result<T, String>) -> T {
    match outcome {
        Ok(server) => server,
        Err(log) => panic!("the server ended as it started:\n{log}"),
    }
}
