//! Starting, configuring and stopping a proxy.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use kiloslot_testkit::{Client, Cluster, Port, Process, Shape, kiloslot, temporary_dir, wait_until};

use crate::wait_for_info;

pub fn proxy(coordinator: &str, args: &[&str]) -> Process {
    let mut command = kiloslot();
    command.args(["proxy", "--threads=1", "--coordinator", coordinator]).args(args);
    Process::spawn("proxy", command)
}

#[test]
fn what_keeps_it_from_starting_is_named_in_one_line() {
    let (dir, closed) = (temporary_dir(), Port::reserve());
    let (coordinator, file) = (format!("file:{}", dir.path().display()), dir.path().join("proxy.toml"));
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    let fails_with = |coordinator: &str, args: &[&str], cause: &str| {
        let mut process = proxy(coordinator, args);
        assert!(!process.wait().success());
        assert!(process.log().contains(cause) && process.log().lines().count() == 1, "{}", process.log());
    };
    fails_with(&coordinator, &["--listen", &taken], &format!("cannot listen on {taken}: Address already in use"));
    fails_with(&format!("etcd://{}", closed.addr()), &["--listen=127.0.0.1:0"], "cannot reach the coordinator");
    fails_with(&coordinator, &["--set", "ordering=loose"], "ordering: unknown variant `loose`");
    for (text, cause) in [
        ("zone = 'a'\r\n\r\nordring = 'strict'", r#"line 3: unknown setting "ordring""#),
        ("\nthreads = 'many'", "line 2: threads: invalid type"),
        ("zone = 'a'\nzone", "line 2: "),
    ] {
        std::fs::write(&file, text).unwrap();
        fails_with(&coordinator, &["--config", file.to_str().unwrap()], cause);
    }
}

#[test]
fn a_file_from_windows_loads_and_unix_sockets_work() {
    let (cluster, dir) = (Cluster::start(), temporary_dir());
    let (file, socket) = (dir.path().join("proxy.toml"), dir.path().join("proxy.sock"));
    let text =
        format!("\u{feff}Listen = '127.0.0.1:0'\r\nORDERING = 'Strict'\r\nunix_socket = '{}'\r\n", socket.display());
    std::fs::write(&file, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    let mut process = proxy(&cluster.coordinator, &["--config", file.to_str().unwrap()]);
    process.wait_until_listening();
    let (mut stream, mut replies) = (UnixStream::connect(&socket).unwrap(), String::new());
    stream.write_all(b"INCR a\r\nQUIT\r\n").unwrap();
    stream.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, ":1\r\n+OK\r\n");
    assert!(process.terminate().success() && !socket.exists());
}

#[test]
fn on_sigterm_it_finishes_what_is_in_flight_while_a_successor_takes_the_port() {
    let mut cluster = Cluster::start();
    let [mut busy, mut idle, mut blocked, mut in_block] = [(); 4].map(|()| cluster.client());
    busy.expect(&[("SET foo 0", "OK")]);
    in_block.expect(&[("MULTI", "OK"), ("INCR a", "QUEUED")]);
    blocked.send("BLPOP {a}jobs 0");
    wait_for_info(&mut cluster.primary(2).client(), "blocked_clients", 1);
    cluster.groups[&1][0].freeze();
    busy.send_raw("INCR foo\r\n".repeat(500));
    cluster.proxies[0].signal(libc::SIGTERM);
    idle.expect_closed();
    blocked.expect_closed();

    wait_until("the port to be free", || Client::try_connect(cluster.addr()).is_err());
    let successor = proxy(&cluster.coordinator, &["--listen", &cluster.addr().to_string()]);
    Client::connect(successor.wait_until_listening()).expect(&[("GET a", "nil")]);
    in_block.expect(&[("EXEC", "[1]")]).expect_closed();
    cluster.groups[&1][0].thaw();
    (1..=500).for_each(|count| assert_eq!(busy.read().integer(), count));
    assert!(cluster.proxies[0].wait().success());
}

#[test]
fn proxies_can_share_a_port_and_reach_servers_by_name() {
    let cluster =
        Shape { proxies: 0, server_args: &["--replica-announce-ip", "localhost"], ..Shape::default() }.start();
    let mut first = proxy(&cluster.coordinator, &["--listen=localhost:0", "--set=reuse-port=true"]);
    let addr = first.wait_until_listening();
    let second = proxy(&cluster.coordinator, &["--listen", &addr.to_string(), "--set=reuse-port=true"]);
    second.wait_until_listening();
    Client::connect(addr).expect(&[("INCR a", "1")]);
    assert!(first.terminate().success());
    Client::connect(addr).expect(&[("INCR a", "2")]);
}
