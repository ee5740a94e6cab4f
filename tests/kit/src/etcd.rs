//! A real etcd.

use std::process::Command;

use tempfile::TempDir;

use crate::{Network, Port, Service, http, run, temporary_dir, wait_until};

pub struct Etcd {
    /// Each can be killed, frozen and restarted. It keeps its data.
    pub members: Vec<Service>,
    /// Where the members listen for each other.
    pub peer_ports: Vec<Port>,
    dir: TempDir,
}

impl Etcd {
    /// Starts so many members, and waits until each takes requests.
    pub fn start(members: usize) -> Self {
        Self::start_with(members, "", None)
    }

    /// With further flags. Given a network, the members reach each other through it.
    pub fn start_with(members: usize, flags: &str, network: Option<&Network>) -> Self {
        let dir = temporary_dir();
        let peer_ports: Vec<Port> = (0..members).map(|_| Port::reserve()).collect();
        let reached_at =
            Vec::from_iter(peer_ports.iter().map(|port| network.map_or(port.addr(), |it| it.relay_to(port.addr()))));
        let peer_url = |at: usize| format!("http://{}", reached_at[at]);
        let everyone = Vec::from_iter((0..members).map(|at| format!("m{at}={}", peer_url(at)))).join(",");
        let start = |at: usize| {
            let port = Port::reserve();
            let url = format!("http://{}", port.addr());
            let mut command = Command::new("etcd");
            command.args(["--name", &format!("m{at}"), "--initial-cluster", &everyone]);
            command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
            command.args(["--listen-peer-urls", &format!("http://{}", peer_ports[at].addr())]);
            command.args(["--initial-advertise-peer-urls", &peer_url(at)]).args(flags.split_whitespace());
            // Half the default, since every start waits for an election.
            command.args(["--heartbeat-interval=50", "--election-timeout=500", "--logger=zap", "--log-level=error"]);
            command.arg("--data-dir").arg(dir.path().join(format!("m{at}")));
            Service::start("etcd", port, &command)
        };
        let etcd = Self { members: (0..members).map(start).collect(), peer_ports, dir };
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

    /// Runs `etcdctl` against the first member.
    #[track_caller]
    pub fn control(&self, line: &str) -> String {
        run(Command::new("etcdctl"), &format!("--endpoints {} {line}", self.members[0].addr())).unwrap()
    }

    /// Makes it forget all but the present.
    pub fn compact(&self) {
        let found: serde_json::Value = serde_json::from_str(&self.control("get nothing -w json")).unwrap();
        self.control(&format!("compact --physical {}", found["header"]["revision"]));
    }

    /// Raises the alarm that passing its quota would. `alarm disarm` ends that.
    pub fn run_out_of_space(&self) {
        let call = |path: &str, body: &str| {
            http(self.members[0].addr(), &format!("POST /v3/maintenance/{path}"), &[], body).expect("no etcd").json()
        };
        let member = &call("status", "{}")["header"]["member_id"];
        let raised = call("alarm", &format!(r#"{{"action":"ACTIVATE","alarm":"NOSPACE","memberID":{member}}}"#));
        assert_eq!(raised["alarms"][0]["alarm"], "NOSPACE", "{raised}");
    }

    /// Starts its one member again from a file that `snapshot save` wrote.
    pub fn restore(&mut self, snapshot: &std::path::Path) {
        self.kill();
        let (dir, peer) = (self.dir.path().join("m0"), format!("http://{}", self.peer_ports[0].addr()));
        std::fs::remove_dir_all(&dir).expect("cannot remove etcd's data");
        let member = format!("--name m0 --initial-cluster m0={peer} --initial-advertise-peer-urls {peer}");
        self.control(&format!("snapshot restore {} --data-dir {} {member}", snapshot.display(), dir.display()));
        self.restart();
    }

    fn wait_until_healthy(&self) {
        let is_healthy =
            |member: &Service| http(member.addr(), "GET /health", &[], "").is_ok_and(|it| it.status == 200);
        wait_until("etcd to be healthy", || self.members.iter().all(is_healthy));
    }
}
