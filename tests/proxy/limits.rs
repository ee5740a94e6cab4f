//! Memory stays bounded, whatever a client does.

use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use kiloslot_testkit::{Client, Cluster, Process, kiloslot, wait_for, wait_until};

use crate::{cluster_with, wait_for_info};

const MEGABYTE: usize = 1 << 20;

#[test]
fn a_client_that_does_not_read_is_slowed_and_costs_little() {
    let cluster = Cluster::start();
    let (mut hog, mut other) = (cluster.client(), cluster.client());
    other.call_args(&["SET", "a", &"x".repeat(MEGABYTE)]);
    hog.send_raw("GET a\r\n".repeat(3000));
    wait_until("the unread replies to pile up", || {
        !other.call("CLIENT LIST").text().lines().all(|it| it.contains(" omem=0 "))
    });
    (1..200).for_each(|count| assert_eq!(other.call("INCR {a}n").integer(), count));
    assert!(cluster.proxies[0].resident_bytes() < 150 * MEGABYTE);
    assert!(other.info_number("keyspace_hits") < 100);
    assert!(cluster.groups[&2][0].resident_bytes() < 100 * MEGABYTE);
    (0..3000).for_each(|_| assert_eq!(hog.read().bytes().len(), MEGABYTE));
}

#[test]
fn big_replies_that_come_unwarned_are_not_all_kept() {
    let cluster = crate::cluster_with("threads = 1\nmax-in-flight = 6000");
    let (mut hog, mut other) = (cluster.client(), cluster.client());
    // A server would refuse a flood of still bigger ones by itself.
    other.expect(&[("SETRANGE a 119999 x", "120000"), ("SET {a}n 0", "OK")]);
    // Small replies open the window wide.
    hog.pipeline((0..6000).map(|_| "GET {a}n"));
    hog.send_raw("GET a\r\nGET {a}n\r\n".repeat(3000));
    wait_until("the GETs to have begun", || other.info_number("keyspace_hits") > 6010);
    // It shares the hog's link, so this reply comes after all of those.
    other.expect(&[("INCR {a}n", "1")]);
    assert!(cluster.proxies[0].resident_bytes() < 250 * MEGABYTE);
    let mut read_pair = |_| {
        assert_eq!(hog.read().bytes().len(), 120_000);
        hog.read().text()
    };
    let counts = Vec::from_iter((0..3000).map(&mut read_pair));
    assert!(counts.is_sorted() && counts[0] == "0" && counts[2999] == "1", "{counts:?}");
}

#[test]
fn two_million_commands_may_be_written_before_any_reply_is_read() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.expect(&[("MSET a 1 foo 2", "OK")]);
    client.send_raw("*2\r\n$3\r\nGET\r\n$1\r\na\r\n*2\r\n$3\r\nGET\r\n$3\r\nfoo\r\n".repeat(1_000_000));
    let expected = "$1\r\n1\r\n$1\r\n2\r\n".repeat(1_000_000);
    let mut replies = vec![0; expected.len()];
    client.stream().read_exact(&mut replies).unwrap();
    assert!(replies == expected.as_bytes());
}

#[test]
fn redis_cli_pipes_five_million_sets_past_a_server_that_freezes() {
    let cluster = Cluster::start();
    let before = cluster.proxies[0].resident_bytes();
    let mut command = Command::new("redis-cli");
    command.args(["--pipe", "-p", &cluster.addr().port().to_string()]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut pipe = command.spawn().expect("this test needs redis-cli");
    let mut input = pipe.stdin.take().unwrap();
    let set = |key| format!("*3\r\n$3\r\nSET\r\n$5\r\n{key:05}\r\n$1\r\nv\r\n");
    let batch = String::from_iter((0..50_000).map(set));
    std::thread::scope(|scope| {
        for round in 0..100 {
            if round == 10 {
                cluster.groups[&1][0].freeze();
                scope.spawn(|| {
                    // This is the length of the fault, not a wait for something to happen.
                    std::thread::sleep(Duration::from_secs(3));
                    cluster.groups[&1][0].thaw();
                });
            }
            input.write_all(batch.as_bytes()).unwrap();
        }
    });
    drop(input);
    let printed = String::from_utf8(pipe.wait_with_output().unwrap().stdout).unwrap();
    assert!(printed.ends_with("errors: 0, replies: 5000000\n"), "{printed}");
    wait_until("the proxy's memory to fall back", || cluster.proxies[0].resident_bytes() < before + 20 * MEGABYTE);
}

#[test]
fn a_client_may_write_a_whole_pipeline_before_it_reads() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    // Both directions are far more than the sockets' buffers hold.
    let (key, value, count) = ("k".repeat(1000), "v".repeat(1000), 40_000);
    client.call_args(&["SET", &key, &value]);
    client.send_raw(format!("*2\r\n$3\r\nGET\r\n$1000\r\n{key}\r\n").repeat(count));
    let expected = format!("$1000\r\n{value}\r\n").repeat(count);
    let mut replies = vec![0; expected.len()];
    client.stream().read_exact(&mut replies).unwrap();
    assert!(replies == expected.as_bytes());
}

#[test]
fn a_frozen_server_slows_the_sender_and_nothing_piles_up() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.expect(&[("SET a 1", "OK")]);
    let (before, request) =
        (cluster.proxies[0].resident_bytes(), format!("*3\r\n$3\r\nSET\r\n$1\r\na\r\n$9999\r\n{:9999}\r\n", ""));
    cluster.groups[&2][0].freeze();
    client.stream().set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let sent = (0..20_000).take_while(|_| client.stream().write_all(request.as_bytes()).is_ok()).count();
    assert!(sent < 20_000 && cluster.proxies[0].resident_bytes() < before + 30 * MEGABYTE);
    cluster.groups[&2][0].thaw();
    (0..sent).for_each(|_| _ = client.expect_next("OK"));
}

#[test]
fn idle_clients_and_announced_lengths_cost_next_to_nothing() {
    let cluster = Cluster::start();
    let mut warm = [cluster.client(), cluster.client()];
    warm.iter_mut().for_each(|client| _ = client.call("GET a"));
    let before = cluster.proxies[0].resident_bytes();
    // Memory comes in huge pages, so a fair figure takes more connections than a process may have by default.
    let raise = ["--pid", &std::process::id().to_string(), "--nofile=12000:"];
    assert!(Command::new("prlimit").args(raise).status().unwrap().success(), "this test needs 12,000 descriptors");
    let mut clients = Vec::from_iter((0..10_000).map(|_| cluster.client()));
    for client in &mut clients {
        client.expect(&[("GET a", "nil")]).send_raw("*3\r\n$3\r\nSET\r\n$1\r\na\r\n$500000000\r\nxx");
    }
    warm.iter_mut().for_each(|client| _ = client.call("GET a"));
    let bytes_each = cluster.proxies[0].resident_bytes().saturating_sub(before) / clients.len();
    assert!(bytes_each < 10_000, "{bytes_each}");
}

#[test]
fn limits_are_refused_clearly() {
    let cluster = cluster_with("maxclients = 2\nclient-query-buffer-limit = 100000");
    // The connections that waited for the proxy to start may still count.
    let mut client = wait_for("room for a client", || {
        let mut client = cluster.client();
        client.try_call("PING").is_ok_and(|reply| reply.matches("PONG")).then_some(client)
    });
    wait_for_info(&mut client, "connected_clients", 1);
    let mut second = cluster.client();
    second.expect(&[("PING", "PONG")]);
    cluster.client().expect_next("-ERR max number of clients reached").expect_closed();
    second.send_raw("*1\r\n$600000000\r\n").expect_next("-ERR Protocol error: invalid bulk length").expect_closed();

    client.expect(&[("MULTI", "OK")]);
    let replies = client.pipeline((0..200).map(|_| format!("SET a {}", "x".repeat(1000))));
    assert!(replies.iter().any(|reply| reply.matches("-ERR the transaction is larger than client-query-buffer-limit")));
    client.expect(&[("EXEC", "-EXECABORT ..."), ("CONFIG SET timeout 1", "OK")]).expect_closed();
}

#[test]
fn a_browser_cannot_send_commands() {
    let cluster = Cluster::start();
    for addr in [cluster.addr(), cluster.groups[&2][0].addr()] {
        let mut browser = Client::connect(addr);
        browser.send_raw("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET a 1\r\n");
        browser.expect_next("-ERR Protocol error: this looks like HTTP...").expect_closed();
    }
    cluster.client().expect(&[("GET a", "nil")]);
}

#[test]
fn running_out_of_descriptors_is_a_clear_refusal() {
    let cluster = Cluster::start();
    let mut command = Command::new("prlimit");
    command.arg("--nofile=64").arg(kiloslot().get_program());
    command.args(["proxy", "--threads=1", "--listen=127.0.0.1:0", "--coordinator", &cluster.coordinator]);
    let proxy = Process::spawn("proxy", command);
    let addr = proxy.wait_until_listening();
    let mut clients = Vec::from_iter((0..80).map(|_| Client::connect(addr)));
    clients[79].expect_next("-ERR max number of clients reached: the proxy has no file descriptors left");
    clients[0].expect(&[("SET a 1", "OK"), ("GET foo", "nil"), ("MSET a 1 foo 1", "OK"), ("DBSIZE", "2")]);
    clients.clear();
    wait_until("room for a client", || Client::connect(addr).try_call("PING").is_ok_and(|reply| reply.matches("PONG")));
}

#[test]
fn a_server_sends_little_for_clients_that_do_not_read() {
    let mut cluster = Cluster::start();
    let (mut bystander, mut deaf) = (cluster.client(), cluster.client());
    bystander.expect(&[("SETRANGE {a}big 4000000 x", "4000001")]);
    deaf.pipeline(vec!["GET {a}small"; 500]);
    deaf.send_raw("GET {a}big\r\n".repeat(120));
    let mut server = cluster.primary(2).client();
    wait_until("the replies have begun", || server.info_number("total_net_output_bytes") > 8_000_000);
    bystander.expect(&[("INCR {a}counter", "1")]);
    wait_for_info(&mut bystander, "connected_clients", 2);
    assert!(server.info_number("total_net_output_bytes") < 200_000_000);
    assert!((0..120).all(|_| deaf.read().bytes().len() == 4_000_001));
}

#[test]
fn what_comes_for_a_server_that_has_fallen_behind_is_told_that_it_did_not_run() {
    let mut cluster = crate::cluster_with("threads = 1\nrequest-timeout-ms = 2000");
    let (mut first, mut later) = (cluster.client(), cluster.client());
    first.pipeline(vec!["GET a"; 50]);
    cluster.primary(2).freeze();
    first.send_raw("GET a\r\n".repeat(32));
    later.expect(&[("BLPOP foo 1", "nil"), ("INCR a", "-ERR unavailable...did not run")]);
    cluster.primary(2).thaw();
    later.expect_eventually("GET a", "nil");
}
