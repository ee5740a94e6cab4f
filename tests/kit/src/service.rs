//! A process that listens on a port of its own: a proxy, a dashboard or a member of etcd.

use std::ffi::OsString;
use std::net::{SocketAddr, TcpStream};
use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::process::Command;

use crate::{Client, Port, Process, wait_until};

/// It keeps its port over restarts, and derefs to its [`Process`].
pub struct Service {
    process: Process,
    name: String,
    /// The program and its arguments.
    words: Vec<OsString>,
    port: Port,
}

impl Service {
    /// Starts `command`, which must have been told to listen on `port`, and waits until it does.
    pub fn start(name: &str, port: Port, command: &Command) -> Self {
        let name = format!("{name} {}", port.addr());
        let words: Vec<_> = [command.get_program()].into_iter().chain(command.get_args()).map(OsString::from).collect();
        let mut service = Self { process: spawn(&name, &words), name, words, port };
        service.wait_until_it_accepts();
        service
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    pub fn client(&self) -> Client {
        Client::connect(self.addr())
    }

    /// Kills it, if it still runs, and starts it as before. Its log starts afresh.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = spawn(&self.name, &self.words);
        self.wait_until_it_accepts();
    }

    /// Which binary its next start runs.
    pub fn set_program(&mut self, program: &Path) -> &mut Self {
        self.words[0] = program.into();
        self
    }

    fn wait_until_it_accepts(&mut self) {
        wait_until(&format!("{} to listen", self.name), || {
            assert_eq!(self.process.exit_status(), None, "{} ended as it started", self.name);
            TcpStream::connect(self.addr()).is_ok()
        });
    }
}

fn spawn(name: &str, words: &[OsString]) -> Process {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    Process::spawn(name, command)
}

impl Deref for Service {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Service {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
