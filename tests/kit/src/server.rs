//! One storage server: ours, or real Redis.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Client, Port, Process, Value, kiloslot, wait_until};

#[derive(Clone, Copy)]
enum Program {
    Kiloslot,
    Redis,
    Peer(Peer),
}

/// A server on a port and in a folder of its own, both of which it keeps over restarts.
///
/// It derefs to its [`Process`], for `kill`, `freeze`, `log` and the like.
pub struct Server {
    process: Process,
    program: Program,
    args: Vec<String>,
    port: Port,
    dir: TempDir,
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
        Server::launch(Program::Redis, dir, args)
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
        Server::launch(Program::Peer(self), dir, args)
    }

    /// Where it is installed.
    pub fn prefix(self) -> PathBuf {
        let name = if self == Self::Redis8 { "redis8" } else { "valkey9" };
        let prefix = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/peers").join(name);
        assert!(prefix.exists(), "{self:?} is not installed: run `make compare`");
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
        Self::launch(Program::Kiloslot, dir, args)
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn client(&self) -> Client {
        Client::connect(self.addr())
    }

    /// Kills it, if it still runs, and starts it as before. Its log starts afresh.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = spawn(self.program, &self.args, &self.port, self.dir.path());
        self.wait_until_ready();
    }

    /// Like [`restart`](Self::restart), with these arguments in place of the earlier ones.
    pub fn restart_with(&mut self, args: &[&str]) {
        self.args = args.iter().map(|&arg| arg.to_owned()).collect();
        self.restart();
    }

    fn launch(program: Program, dir: TempDir, args: &[&str]) -> Self {
        let args: Vec<_> = args.iter().map(|&arg| arg.to_owned()).collect();
        let port = Port::reserve();
        let mut server = Self { process: spawn(program, &args, &port, dir.path()), program, args, port, dir };
        server.wait_until_ready();
        server
    }

    fn wait_until_ready(&mut self) {
        wait_until("the server to answer", || {
            assert_eq!(self.process.exit_status(), None, "the server ended as it started");
            let reply = Client::try_connect(self.addr()).and_then(|mut client| client.try_call("PING"));
            reply.is_ok_and(|reply| !matches!(reply, Value::Error(text) if text.starts_with(b"LOADING")))
        });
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

pub fn temporary_dir() -> TempDir {
    tempfile::Builder::new().prefix("kiloslot-").tempdir().expect("cannot make a temporary folder")
}

fn spawn(program: Program, args: &[String], port: &Port, dir: &Path) -> Process {
    let (name, mut command) = match program {
        Program::Kiloslot => ("server", kiloslot()),
        Program::Redis => ("redis-server", Command::new("redis-server")),
        Program::Peer(peer @ Peer::Redis8) => ("Redis 8", Command::new(peer.prefix().join("bin/redis-server"))),
        Program::Peer(peer @ Peer::Valkey9) => ("Valkey 9", Command::new(peer.prefix().join("bin/valkey-server"))),
    };
    if let Program::Kiloslot = program {
        command.arg("server");
    }
    command.current_dir(dir).args(args).args(["--port", &port.number().to_string(), "--dir"]).arg(dir);
    let has = |directive: &str| args.iter().any(|arg| arg == directive);
    if !has("--bind") {
        command.args(["--bind", "127.0.0.1"]);
    }
    if !has("--save") && args.first().is_none_or(|first| first.starts_with("--")) {
        command.args(["--save", ""]);
    }
    Process::spawn(&format!("{name} {}", port.addr()), command)
}
