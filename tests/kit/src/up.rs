//! A cluster that `kiloslot up` runs.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use serde_json::Value as Json;

use crate::{Client, Process, admin, program, wait_until};

pub struct Up {
    pub process: Process,
    pub proxy: SocketAddr,
    pub dashboard: SocketAddr,
}

impl Up {
    /// On free ports, with the words of `flags`. Returns once it says that it is ready.
    #[track_caller]
    pub fn start(dir: &Path, flags: &str) -> Self {
        Self::start_as(&program(), dir, flags)
    }

    /// Like [`start`](Self::start), with any of our binaries.
    #[track_caller]
    pub fn start_as(program: &Path, dir: &Path, flags: &str) -> Self {
        let mut command = Command::new(program);
        command.args("up --port 0 --dashboard-port 0 --threads 1 --dir".split(' ')).arg(dir);
        command.args(flags.split_whitespace());
        let process = Process::spawn("up", command);
        let addr = |label| process.wait_for_log(label).split_whitespace().next().unwrap().parse().unwrap();
        Self { proxy: addr("  proxy "), dashboard: addr("  dashboard    http://"), process }
    }

    pub fn client(&self) -> Client {
        Client::connect(self.proxy)
    }

    #[track_caller]
    pub fn admin(&self, line: &str) -> String {
        admin(&[self.dashboard], line).unwrap()
    }

    #[track_caller]
    pub fn status(&self) -> Json {
        serde_json::from_str(&self.admin("status --json")).unwrap()
    }

    /// `kill -9`. Its children are gone too when this returns.
    #[track_caller]
    pub fn crash(&mut self) {
        let children = self.children();
        self.process.kill();
        // The first thread is a zombie while the others still hold the ports and the folder's lock.
        let threads = |pid: &i32| std::fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
        wait_until("the children to end with it", || children.iter().all(|pid| is_gone(pid) && threads(pid) <= 1));
    }

    pub fn children(&self) -> Vec<i32> {
        let list = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.process.id())).unwrap();
        list.split_whitespace().map(|pid| pid.parse().unwrap()).collect()
    }
}

pub fn is_gone(pid: &i32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "))
}
