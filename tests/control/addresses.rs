//! Host names that change address, IPv6 and Unix sockets.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use kiloslot_testkit::{Client, Port, Process, Server, admin, kiloslot, temporary_dir, wait_for, wait_until};
use tempfile::TempDir;

/// Starts processes in mount namespaces of their own, where every name is looked up in one file of the test's.
struct Names(TempDir);

impl Names {
    fn new() -> Self {
        let dir = temporary_dir();
        std::fs::write(dir.path().join("nsswitch.conf"), "hosts: files\n").unwrap();
        Self(dir)
    }

    /// The file is written in place, so those that run see it too.
    fn point_at(&self, ip: &str) {
        std::fs::write(self.0.path().join("hosts"), format!("{ip} etcd.test first.test\n")).unwrap();
    }

    fn start(&self, line: &str) -> Process {
        let script = r#"for file in hosts nsswitch.conf; do mount --bind $file /etc/$file || exit; done; exec "$@""#;
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script, "sh"]).arg(kiloslot().get_program());
        command.args(line.split_whitespace()).current_dir(&self.0);
        Process::spawn(line, command)
    }
}

fn start_etcd(host: &str, [port, peer_port]: &[Port; 2], dir: &TempDir) -> Process {
    let (url, peer) = (format!("http://{host}:{}", port.number()), format!("http://{}", peer_port.addr()));
    let flags = format!(
        "--listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls {peer} --logger zap \
         --initial-advertise-peer-urls {peer} --initial-cluster default={peer} --heartbeat-interval 50 --election-timeout 500"
    );
    let mut command = Command::new("etcd");
    command.current_dir(dir).args(flags.split_whitespace());
    let etcd = Process::spawn("etcd", command);
    etcd.wait_for_log("serving client traffic");
    etcd
}

#[test]
fn links_replicas_moves_and_watches_follow_a_name_to_its_new_address() {
    let (names, etcd_ports, port) = (Names::new(), [(); 2].map(|()| Port::reserve()), Port::reserve());
    let [etcd_dir, first_dir, second_dir, third_dir, outsider_dir] = [(); 5].map(|()| temporary_dir());
    let coordinator = format!("--coordinator etcd://etcd.test:{}", etcd_ports[0].number());
    let server = |dir: &TempDir, flags: &str| {
        let server = names.start(&format!("server --dir {} {flags}", dir.path().display()));
        server.wait_until_listening();
        server
    };
    let start_at = |ip: &str| {
        names.point_at(ip);
        let own = format!("--group 1 --bind {ip} --port {} --replica-announce-ip first.test", port.number());
        (start_etcd(ip, &etcd_ports, &etcd_dir), format!("{coordinator} {own} --protected-mode no"))
    };
    let (mut etcd, flags) = start_at("127.0.0.2");
    let dashboard = names.start(&format!("dashboard {coordinator} --groups 2 --listen 127.0.0.1:0"));
    let mut first = server(&first_dir, &flags);
    let _second = server(&second_dir, &format!("{coordinator} --group 1 --port 0"));
    let _third = server(&third_dir, &format!("{coordinator} --group 2 --port 0"));
    let outsider = server(&outsider_dir, &format!("--port 0 --replicaof first.test {}", port.number()));
    let proxy = names.start(&format!("proxy {coordinator} --threads 1 --listen 127.0.0.1:0"));
    let (mut client, dashboards) = (Client::connect(proxy.wait_until_listening()), [dashboard.wait_until_listening()]);
    let mut outsider = Client::connect(outsider.wait_until_listening());
    client.expect_eventually("MSET foo 1 a 2", "OK");
    outsider.expect_eventually("GET foo", r#""1""#);
    wait_until("the replica", || admin(&dashboards, "status").unwrap().matches(" ok ").count() == 3);

    etcd.kill();
    first.kill();
    let (_etcd, flags) = start_at("127.0.0.3");
    let _first = server(&first_dir, &flags);
    let promote = format!("promote first.test:{}", port.number());
    wait_until("it to lead again", || admin(&dashboards, &promote).is_ok_and(|text| text.contains("is first.test")));
    admin(&dashboards, "migrate 512-1023 --to 1 --wait").unwrap();
    client.expect_eventually("MSET foo 3 b 4", "OK").expect_eventually("WAIT 1 100", "1");
    outsider.expect_eventually("MGET foo a", r#"["3", "2"]"#);
}

#[test]
fn a_whole_cluster_runs_on_ipv6() {
    let (dir, etcd_dir, ports) = (temporary_dir(), temporary_dir(), [(); 2].map(|()| Port::reserve()));
    let _etcd = start_etcd("[::1]", &ports, &etcd_dir);
    let mut command = kiloslot();
    command.args("up --port 0 --dashboard-port 0 --host ::1 --dashboard-host ::1 --bind ::1 --threads 1".split(' '));
    command.args(["--coordinator", &format!("etcd://[::1]:{}", ports[0].number()), "--dir"]).arg(dir.path());
    let up = Process::spawn("up", command);
    let dashboards = [up.wait_for_log("dashboard    http://").parse().unwrap()];
    let greeting = up.wait_for_log("  proxy ");
    assert!(greeting.contains("redis-cli -h ::1 -p"), "{greeting}");
    let mut client = Client::connect(greeting.split_whitespace().next().unwrap().parse().unwrap());
    client.expect(&[("MSET foo 1 a 2", "OK"), ("CLIENT INFO", "... addr=[::1]:...")]);
    let backup = dir.path().join("backup");
    for line in ["promote 1", "migrate 0-511 --to 2 --wait", &format!("backup {}", backup.display())] {
        admin(&dashboards, line).unwrap();
    }
    client.expect(&[("FLUSHALL", "OK")]);
    admin(&dashboards, &format!("import {}", backup.display())).unwrap();
    client.expect(&[("MGET foo a", r#"["1", "2"]"#)]);
    let status = wait_for("health", || admin(&dashboards, "health").and(admin(&dashboards, "status")).ok());
    assert!(!status.contains("127.0.0.1"), "{status}");
}

#[test]
fn a_server_takes_clients_on_a_unix_socket_and_takes_it_over_after_a_kill() {
    let dir = temporary_dir();
    let socket = dir.path().join("server.sock");
    let mut server = Server::start(&["--unixsocket", socket.to_str().unwrap()]);
    server.restart();
    let (mut stream, mut replies) = (UnixStream::connect(&socket).unwrap(), String::new());
    stream.write_all(b"INCR a\r\nQUIT\r\n").unwrap();
    stream.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, ":1\r\n+OK\r\n");
    assert!(server.terminate().success() && !socket.exists());
}
