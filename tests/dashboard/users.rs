//! What users can and cannot get into logs, terminals, command lines and servers.

use kiloslot_testkit::{Client, Cluster, Process, Redis, Shape, kiloslot, run, temporary_dir};

use crate::get;

const FORGERY: &str = "a\x1b[2J\u{9b}\nforged\"} 1";

#[track_caller]
fn expect_plain(shown: &str) {
    assert!(shown.contains("forged") && !shown.contains("\nforged"), "{shown}");
    assert!(!shown.contains(|letter: char| letter.is_control() && letter != '\n'), "{shown:?}");
}

#[test]
fn no_text_forges_a_line_or_steers_a_terminal() {
    let server_args = &["--zone", FORGERY, "--slowlog-log-slower-than", "0"];
    let cluster = Shape { groups: 1, server_args, ..Shape::default() }.start();
    let mut client = cluster.client();
    assert!(client.call_args(&[FORGERY]).matches("-ERR unknown command...forged..."));
    assert!(
        client.call_args(&["EVAL", "redis.log(3, ARGV[1]) return redis.error_reply(ARGV[1])", "0", FORGERY]).is_error()
    );
    client.call_args(&["SET", FORGERY, "1"]);
    client.expect(&[("PING", "PONG")]);
    cluster.groups[&1][0].wait_for_log("script:");
    expect_plain(&cluster.groups[&1][0].log());
    for line in ["status", "slow-log", "big-keys"] {
        expect_plain(&cluster.admin(line));
    }
    let metrics = get(cluster.dashboards[0].addr(), "/metrics").body;
    assert!(metrics.contains(r#"\nforged\"} 1"}"#) && !metrics.contains("\nforged"), "{metrics}");

    let mut import = kiloslot();
    import.args(["admin", "import", FORGERY]);
    expect_plain(&run(import, "").unwrap_err());
}

#[test]
fn no_client_of_a_proxy_reaches_what_belongs_to_the_cluster() {
    let (cluster, dir) = (Cluster::start(), temporary_dir());
    let mut client = cluster.client();
    let set_dir = format!("CONFIG SET dir {}", dir.path().display());
    let forbidden = ["SHUTDOWN NOSAVE", "REPLICAOF 127.0.0.1 1", "FAILOVER", "PSYNC ? -1", "DEBUG RELOAD", &set_dir];
    let internal = kiloslot_proto::commands::ALL.iter().filter(|command| command.family == "internal");
    let internal = internal.map(|it| format!("{}{}", it.name, " 1".repeat(it.arity.unsigned_abs() as usize - 1)));
    for line in forbidden.map(String::from).into_iter().chain(["CONFIG SET dbfilename x".into()]).chain(internal) {
        let expected = if line.starts_with("ks.") { "-ERR ...nknown ...command..." } else { "-ERR ..." };
        client.expect(&[(&line, expected), (&format!("EVAL 'return redis.call(unpack(ARGV))' 0 {line}"), expected)]);
        let block = client.pipeline(["MULTI", &line, "EXEC"]);
        assert!(block[2].to_string().contains('-'), "{line}: {block:?}");
    }
    for server in cluster.groups.values().flatten() {
        server.client().expect(&[("ROLE", r#"["master", ..."#), ("CONFIG GET dbfilename", r#"[..., "dump.rdb"]"#)]);
    }
}

#[test]
fn passwords_come_from_the_environment() {
    let (dir, source) =
        (temporary_dir(), Redis::start(&["--requirepass", "theirs", "--repl-diskless-sync-delay", "0"]));
    source.client().expect(&[("AUTH theirs", "OK"), ("SET a 1", "OK")]);
    std::fs::write(dir.path().join("redis.conf"), "requirepass overridden").unwrap();
    let mut command = kiloslot();
    command.args(["server", "redis.conf", "--port", "0"]).current_dir(&dir).env("KILOSLOT_REQUIREPASS", "ours");
    let server = Process::spawn("server", command);
    let addr = server.wait_until_listening();

    let mut import = kiloslot();
    import.env("KILOSLOT_PASSWORD", "ours").env("KILOSLOT_SOURCE_PASSWORD", "theirs");
    run(import, &format!("admin import redis://{} --proxy {addr}", source.addr())).unwrap();
    Client::connect(addr).expect(&[("GET a", "-NOAUTH..."), ("AUTH ours", "OK"), ("GET a", r#""1""#)]);
}
