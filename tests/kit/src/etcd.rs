//! A real etcd.

use std::process::Command;

use tempfile::TempDir;

use crate::server::temporary_dir;
use crate::{Port, Service, http, wait_until};

pub struct Etcd {
    /// Each can be killed, frozen and restarted. It keeps its data.
    pub members: Vec<Service>,
    _peer_ports: Vec<Port>,
    dir: TempDir,
}

impl Etcd {
    /// Starts so many members, and waits until each takes requests.
    pub fn start(members: usize) -> Self {
        let dir = temporary_dir();
        let peer_ports: Vec<Port> = (0..members).map(|_| Port::reserve()).collect();
        let peer_url = |at: usize| format!("http://{}", peer_ports[at].addr());
        let everyone = Vec::from_iter((0..members).map(|at| format!("m{at}={}", peer_url(at)))).join(",");
        let start = |at: usize| {
            let port = Port::reserve();
            let url = format!("http://{}", port.addr());
            let mut command = Command::new("etcd");
            command.args(["--name", &format!("m{at}"), "--initial-cluster", &everyone]);
            command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
            command.args(["--listen-peer-urls", &peer_url(at), "--initial-advertise-peer-urls", &peer_url(at)]);
            // Half the default, since every start waits for an election.
            command.args(["--heartbeat-interval=50", "--election-timeout=500", "--logger=zap", "--log-level=error"]);
            command.arg("--data-dir").arg(dir.path().join(format!("m{at}")));
            Service::start("etcd", port, &command)
        };
        let etcd = Self { members: (0..members).map(start).collect(), _peer_ports: peer_ports, dir };
        etcd.wait_until_healthy();
        etcd
    }

    /// For `--coordinator`.
    pub fn url(&self) -> String {
        format!("etcd://{}", Vec::from_iter(self.members.iter().map(|member| member.addr().to_string())).join(","))
    }

    pub fn kill(&mut self) {
        self.members.iter_mut().for_each(|member| member.kill());
    }

    pub fn restart(&mut self) {
        self.members.iter_mut().for_each(Service::restart);
        self.wait_until_healthy();
    }

    /// Starts it again with none of its data.
    pub fn wipe(&mut self) {
        self.kill();
        std::fs::remove_dir_all(self.dir.path()).expect("cannot remove etcd's data");
        self.restart();
    }

    /// Makes it forget all but the present.
    pub fn compact(&self) {
        let call = |path: &str, body: &str| {
            let response = http(self.members[0].addr(), &format!("POST /v3/kv/{path}"), &[], body).expect("no etcd");
            assert_eq!(response.status, 200, "{response:?}");
            response.json()
        };
        let revision = &call("range", r#"{"key":"AA=="}"#)["header"]["revision"];
        call("compaction", &format!(r#"{{"revision":{revision},"physical":true}}"#));
    }

    fn wait_until_healthy(&self) {
        let is_healthy =
            |member: &Service| http(member.addr(), "GET /health", &[], "").is_ok_and(|it| it.status == 200);
        wait_until("etcd to be healthy", || self.members.iter().all(is_healthy));
    }
}
