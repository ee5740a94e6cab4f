//! TLS for clients, with OpenSSL's redis-cli at the other end.

use std::net::SocketAddr;
use std::process::Command;

use kiloslot_testkit::{Certificates, Client, Cluster, temporary_dir, wait_until};

use crate::running::proxy;

fn redis_cli(addr: SocketAddr, args: &[&str], input: &[u8]) -> String {
    let file = temporary_dir();
    std::fs::write(file.path().join("input"), input).unwrap();
    let mut command = Command::new("redis-cli");
    command.args(["-p", &addr.port().to_string(), "--tls"]).args(args);
    let output = command.stdin(std::fs::File::open(file.path().join("input")).unwrap()).output().unwrap();
    String::from_utf8_lossy(&output.stdout).trim().into()
}

#[test]
fn clients_need_a_certificate_if_asked_and_certificates_reload() {
    let (cluster, ours, others) = (Cluster::start(), Certificates::create(), Certificates::create());
    let settings =
        [("cert-file", &*ours.cert), ("key-file", &ours.key), ("ca-cert-file", &ours.ca), ("auth-clients", "yes")];
    let mut args = Vec::from_iter(settings.map(|(name, value)| format!("--set=tls-{name}={value}")));
    args.extend(["--listen=127.0.0.1:0".into(), "--set=tls-clients=true".into()]);
    let process = proxy(&cluster.coordinator, &Vec::from_iter(args.iter().map(String::as_str)));
    let addr = process.wait_until_listening();
    let run = |identity: &Certificates, command: &[&str], input: &[u8]| {
        let files = ["--cacert", &ours.ca, "--cert", &identity.cert, "--key", &identity.key];
        redis_cli(addr, &[&files, command].concat(), input)
    };

    let value = "0123456789".repeat(800_000);
    assert_eq!(run(&ours, &["-x", "SET", "a"], value.as_bytes()), "OK");
    assert!(run(&ours, &["GET", "a"], b"") == value);
    assert!(run(&ours, &["--pipe"], "INCR foo\r\n".repeat(5000).as_bytes()).ends_with("errors: 0, replies: 5000"));
    assert_ne!(run(&others, &["PING"], b""), "PONG");
    assert_ne!(redis_cli(addr, &["--cacert", &ours.ca, "PING"], b""), "PONG");
    assert!(Client::connect(addr).try_call("PING").is_err());

    for (new, old) in [(&others.ca, &ours.ca), (&others.cert, &ours.cert), (&others.key, &ours.key)] {
        std::fs::copy(new, old).unwrap();
    }
    wait_until("the new certificates to be used", || run(&others, &["PING"], b"") == "PONG");
}
