//! What tools see: MONITOR, SLOWLOG, LATENCY, INFO and CONFIG GET.

use kiloslot_testkit::{Client, Cluster, Redis, Shape, wait_until};

use crate::{cluster_with, wait_for_info};

const TWO_GROUPS: &str = "redis.call('set', 'foo', 1) redis.call('set', 'a', 1)";

/// The next lines, each without its time and its quotes, and with `me` for the client's address.
fn next_lines(monitor: &mut Client, client: &Client, count: usize) -> Vec<String> {
    let addr = client.stream().local_addr().unwrap().to_string();
    let line = |_| monitor.read().text().split_once(' ').unwrap().1.replace(&addr, "me").replace('"', "");
    (0..count).map(line).collect()
}

#[test]
fn a_monitor_sees_what_any_proxy_is_sent_as_redis_shows_it() {
    let (mut cluster, redis) = (Shape { proxies: 2, ..Shape::default() }.start(), Redis::start(&[]));
    let conversation = [
        "MULTI",
        "SET a 1",
        "INCR foo",
        "EXEC",
        "MGET a foo b",
        "MSET a 1 foo 2",
        "DBSIZE",
        "SCAN 0",
        "PING",
        "CONFIG GET port",
        "NOPE",
        "GET",
        "MULTI",
        "SET a 2",
        "DISCARD",
        "MULTI",
        "SET a 3",
        "NOPE",
        "EXEC",
        "AUTH me secret",
        "WATCH a foo",
        "XREAD BLOCK 1 STREAMS s $",
        "SELECT 3",
        "EVAL \"return redis.call('get', 'a')\" 1 a",
        "ECHO end",
    ];
    let run = |mut monitor: Client, mut client: Client| {
        monitor.expect(&[("MONITOR", "OK")]);
        client.pipeline(conversation);
        let lines = std::iter::from_fn(|| next_lines(&mut monitor, &client, 1).pop());
        Vec::from_iter(lines.take_while(|line| !line.ends_with("end")))
    };
    let expected = run(redis.client(), redis.client());
    assert_eq!(run(cluster.client(), cluster.proxies[1].client()), expected);

    let mut monitor = cluster.client();
    monitor.expect(&[("MONITOR", "OK")]);
    let mut late = cluster.add_proxy("").client();
    late.pipeline(["MULTI", &format!(r#"EVAL "{TWO_GROUPS}" 0"#), "EXEC"]);
    let all = std::iter::from_fn(|| next_lines(&mut monitor, &late, 1).pop());
    let mut lines = Vec::from_iter(all.filter(|line| !line.ends_with("PING")).take(5));
    assert_eq!(Vec::from_iter(lines.extract_if(.., |line| line.contains("lua"))).len(), 2);
    assert_eq!(lines, ["[0 me] MULTI", &format!("[0 me] EVAL {TWO_GROUPS} 0"), "[0 me] EXEC"]);

    drop(monitor);
    let shown = |cluster: &mut Cluster| cluster.server(1, 0).client().info("commandstats").remove("cmdstat_ks.show");
    wait_until("the proxy to stop showing requests", || {
        let before = shown(&mut cluster);
        late.pipeline(["GET foo", "DBSIZE"]);
        shown(&mut cluster) == before
    });
}

#[test]
fn the_slow_log_names_the_client_of_every_request() {
    let cluster = Shape { server_args: &["--slowlog-log-slower-than", "0"], ..Shape::default() }.start();
    let (mut client, mut other) = (cluster.client(), cluster.client());
    let (addr, script) = (client.stream().local_addr().unwrap().to_string(), format!(r#"EVAL "{TWO_GROUPS}" 1 a"#));
    client.pipeline([
        "CLIENT SETNAME web",
        "SET foo 1",
        "GET a",
        "MSET foo 1 a 2",
        &script,
        "MULTI",
        "INCR a",
        "INCR foo",
        "EXEC",
    ]);
    other.call("STRLEN a");
    let log = other.call("SLOWLOG GET -1");
    assert!(log.items().is_sorted_by_key(|entry| -entry.items()[0].integer()), "{log}");
    let own = log.items().iter().map(|entry| entry.items()).filter(|it| it[4].text() == addr && it[5].text() == "web");
    let mut commands = Vec::from_iter(own.map(|entry| entry[3].items()[0].text()));
    commands.sort();
    assert_eq!(commands, ["EVAL", "EXEC", "GET", "INCR", "INCR", "MSET", "SET"], "{log}");
}

#[test]
fn the_replay_of_an_aof_is_nobodys_traffic() {
    let mut server = kiloslot_testkit::Server::start(&["--appendonly", "yes", "--slowlog-log-slower-than", "0"]);
    server.client().expect(&[("SET a 1", "OK")]);
    server.terminate();
    server.restart();
    let mut client = server.client();
    client.expect_eventually("GET a", r#""1""#);
    assert!(
        !client.call("SLOWLOG GET -1").to_string().contains("SET")
            && !client.info("commandstats").contains_key("cmdstat_set")
    );
}

#[test]
fn latency_joins_the_samples_of_all_groups() {
    let mut cluster = Shape { server_args: &["--enable-debug-command", "yes"], ..Shape::default() }.start();
    let mut client = cluster.client();
    client.expect(&[("LATENCY DOCTOR", "...is not sampled..."), ("CONFIG SET latency-monitor-threshold 50", "OK")]);
    cluster.server(2, 0).client().expect(&[("DEBUG SLEEP 0.06", "OK")]);
    let history = client.call("LATENCY HISTORY command");
    assert!(history.items().iter().any(|spike| spike.items()[1].integer() >= 60), "{history}");
    client.expect(&[
        ("LATENCY LATEST", r#"[...["command", ..."#),
        ("LATENCY GRAPH command", "...command - high ..."),
        ("LATENCY DOCTOR", "...SLOWLOG GET names..."),
        ("LATENCY RESET command nope", "1"),
        ("MSET {a}1 1 {a}2 2", "OK"),
        ("MSET {foo}1 1 {foo}2 2", "OK"),
        ("LATENCY HISTOGRAM mset", r#"["mset", ["calls", 2, "histogram_usec", [..., 2]]]"#),
    ]);
}

#[test]
fn info_has_every_field_of_redis_and_counts_what_clients_do() {
    let mut cluster =
        Shape { proxies: 2, replicas: 1, server_args: &["--appendonly", "yes"], ..Shape::default() }.start();
    let (mut client, mut other) = (cluster.client(), cluster.proxies[1].client());
    let theirs = Redis::start(&["--appendonly", "yes"]).client().info("default");
    for ours in [client.info("default"), cluster.server(1, 0).client().info("default")] {
        assert_eq!(Vec::from_iter(theirs.keys().filter(|name| !ours.contains_key(*name))), [""; 0]);
    }
    let replication = client.info("replication");
    assert!(
        replication["connected_slaves"] == "2" && replication["slave1"].contains("state=online"),
        "{replication:?}"
    );

    client.expect(&[("CONFIG RESETSTAT", "OK")]);
    other.pipeline([
        "NOPE",
        "GET",
        "SET a x",
        "INCR a",
        "LPOP a",
        "PING",
        "DBSIZE",
        "MSET a 1 foo 1",
        "SUBSCRIBE news",
    ]);
    let info = client.info("everything");
    let fields =
        ["total_commands_processed", "total_error_replies", "errorstat_ERR", "errorstat_WRONGTYPE", "pubsub_channels"];
    assert_eq!(fields.map(|name| &info[name]), ["10", "4", "count=3", "count=1", "1"]);
    for name in ["ping", "dbsize", "mset", "incr", "subscribe"] {
        assert!(info[&format!("cmdstat_{name}")].starts_with("calls=1,"), "{name}: {info:?}");
    }
    assert!(info["cmdstat_get"].contains("rejected_calls=1,") && !info.keys().any(|name| name.contains("_ks.")));
    let mut waiting = cluster.client();
    waiting.send("BLPOP queue 1000");
    wait_for_info(&mut client, "clients_in_timeout_table", 1);
}

#[test]
fn config_get_gives_the_limits_of_the_proxy() {
    let cluster = cluster_with(
        "proto-max-bulk-len = 2000000\ndatabases = 4\nsubscriber-buffer-limit = 5000\nmaxmemory-clients = 9000000",
    );
    cluster.client().expect(&[
        ("CONFIG GET proto-max-bulk-len", r#"[..., "2000000"]"#),
        ("CONFIG GET databases", r#"[..., "4"]"#),
        ("CONFIG GET maxmemory-clients", r#"[..., "9000000"]"#),
        ("CONFIG GET client-output-buffer-limit", "... pubsub 5000 ..."),
        ("CONFIG SET proto-max-bulk-len 3mb", "OK"),
        ("CONFIG GET proto-max-bulk-len", r#"[..., "3145728"]"#),
    ]);
}
