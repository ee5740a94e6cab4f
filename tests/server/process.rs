//! The process as an operator sees it: in the background, on a Unix socket, and in what it prints.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use kiloslot_testkit::{Client, Port, Process, Server, kiloslot, temporary_dir, wait_for, wait_until};

/// A daemon is no child of the test, so nothing else would end it after a failure.
struct Daemon(i32);

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            // SAFETY: it takes plain numbers.
            unsafe { libc::kill(self.0, libc::SIGKILL) };
        }
    }
}

#[test]
fn a_daemon_leaves_its_parent_and_serves_until_it_is_shut_down() {
    let (dir, port, mut command) = (temporary_dir(), Port::reserve(), kiloslot());
    command.args(["server", "--daemonize", "yes", "--pidfile", "pid", "--logfile", "log", "--bind", "127.0.0.1"]);
    command.args(["--port", &port.number().to_string(), "--dir"]).arg(dir.path());
    let mut parent = Process::spawn("server", command);
    let read = |name| std::fs::read_to_string(dir.path().join(name)).unwrap_or_default();
    let daemon = Daemon(wait_for("the pid file", || read("pid").strip_suffix('\n')?.parse().ok()));
    // This also waits for the end of its output, which the daemon must not hold open.
    assert!(parent.wait().success() && daemon.0 as u32 != parent.id());

    let mut client = Client::connect(port.addr());
    assert_eq!(client.expect(&[("SET a 1", "OK")]).info_number("process_id"), i64::from(daemon.0));
    // SAFETY: it takes a plain number.
    assert_eq!(unsafe { libc::getsid(daemon.0) }, daemon.0, "it has left the terminal's session");
    client.send("SHUTDOWN").expect_closed();
    wait_until("it to stop", || read("log").contains("stopped"));
    assert!(dir.path().join("dump.rdb").exists() && !dir.path().join("pid").exists());
}

#[test]
fn a_unix_socket_serves_clients_and_tells_a_replica_why_not() {
    let server = Server::start(&["--unixsocket", "socket"]);
    let (mut socket, mut replies) = (UnixStream::connect(server.dir().join("socket")).unwrap(), String::new());
    socket.write_all(b"INCR n\r\nSYNC\r\nQUIT\r\n").unwrap();
    socket.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, ":1\r\n-ERR a replica must connect over TCP, not through a Unix socket\r\n+OK\r\n");
}

#[test]
fn info_has_each_section_once() {
    let info = Server::start(&[]).client().call("INFO everything").text();
    let titles = Vec::from_iter(info.lines().filter(|line| line.starts_with('#')));
    assert_eq!(std::collections::BTreeSet::from_iter(&titles).len(), titles.len(), "{titles:?}");
}

#[test]
fn a_clients_text_forges_no_reply_and_no_line_of_info_or_of_the_log() {
    let server = Server::start(&["--slowlog-log-slower-than", "0"]);
    let (mut client, mut replica) = (server.client(), server.client());
    client.expect(&[
        (
            r#""no\r\n+forged" "a\r\n+forged""#,
            "-ERR unknown command 'no  +forged', with args beginning with: 'a  +forged' ",
        ),
        (r#"EVAL "return {err = 'X\\r\\nforged:1'}" 0"#, "-X  forged:1"),
    ]);
    replica
        .expect(&[(r#"REPLCONF ip-address "a\r\nforged:1\x1b""#, "OK")])
        .send("PSYNC ? -1")
        .expect_next("FULLRESYNC...");
    assert!(!client.info("everything").contains_key("forged"));
    server.wait_for_log("gets a full sync");
    assert!(!server.log().contains("\nforged") && !server.log().contains('\x1b'), "{}", server.log());

    client.expect(&[
        ("CONFIG SET tls-key-file-pass secret", "OK"),
        ("SLOWLOG GET 1", r#"[[..., ["CONFIG", "SET", "tls-key-file-pass", "(redacted)"], ...]]"#),
    ]);
}
