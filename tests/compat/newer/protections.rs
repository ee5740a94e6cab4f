//! `rename-command` and `maxmemory-clients`.

use std::io::Write;

use kiloslot_testkit::{Client, Cluster, Redis, Server, Shape, wait_until};

use super::run_all;
use crate::target::{Start, Target, on_both};

#[rustfmt::skip]
const RENAMES: &[&str] = &[
    "--rename-command", "FLUSHALL", "", "--rename-command", "CONFIG", "", "--rename-command", "DEL", "Erase",
    "--rename-command", "GET", "spare", "--rename-command", "STRLEN", "GET", "--rename-command", "spare", "STRLEN",
    "--rename-command", "RESTORE", "", "--rename-command", "HDEL", "", "--rename-command", "SELECT", "",
    "--rename-command", "PING", "",
];
const UNKNOWN: &str = "-ERR unknown command ...";

on_both!(renames_apply_to_clients_and_scripts, the_biggest_client_is_evicted);

fn renames_apply_to_clients_and_scripts(start: Start) {
    start(RENAMES).answers_as(
        &Redis::start(RENAMES),
        &[
            "MSET a one b two c three",
            "FLUSHALL",
            "flushall ASYNC",
            "CONFIG GET port",
            "DEL a",
            "GET a",
            "STRLEN a",
            "GET",
            "MULTI",
            "FLUSHALL",
            "EXEC",
            "MULTI",
            "ERASE a b",
            "STRLEN c",
            "EXEC",
            r#"EVAL "return redis.pcall('FLUSHALL')" 0"#,
            r#"EVAL "redis.call('MSET', 'a', 1, 'b', 2, 'd', 3) return redis.pcall('DEL', 'a')" 0"#,
            r#"EVAL "return {redis.call('erase', 'a', 'b', 'd'), redis.acl_check_cmd('erase', 'a')}" 0"#,
            "DBSIZE",
        ],
    );
}

#[test]
fn renames_never_apply_to_logs_moves_or_imports() {
    let mut cluster =
        Shape { replicas: 1, server_args: &[RENAMES, &["--appendonly", "yes"]].concat(), ..Shape::default() }.start();
    let source = Redis::start(&["--repl-diskless-sync-delay", "0"]);
    run_all(&mut source.client(), "MSET a 1 b 2 gone 3; HSET h f 1 g 2");
    let mut import = cluster.spawn_admin(&format!("import --follow redis://{}", source.addr()));
    let mut client = cluster.client();
    client.expect_eventually("DBSIZE", "4");
    run_all(&mut source.client(), "DEL gone");
    client.expect_eventually("DBSIZE", "3");
    assert!(import.terminate().success());
    client.expect(&[("KS.IMPORT guess", UNKNOWN), ("DEL a", UNKNOWN)]);

    run_all(&mut client, "ERASE a; HGETDEL h FIELDS 1 f");
    cluster.admin("migrate 0-511 --to 2 --wait");
    cluster.groups.values_mut().flatten().for_each(Server::restart);
    cluster.wait_until_ready();
    client.expect_eventually("EXISTS a b h", "2").expect(&[("HKEYS h", r#"["g"]"#)]);
}

#[test]
fn one_servers_rename_holds_for_the_cluster_until_it_is_taken_back() {
    let mut cluster = Cluster::start();
    let coordinator = cluster.coordinator.clone();
    let own = ["--coordinator", &coordinator, "--group", "1"];
    let script = format!(r#"EVAL "return redis.pcall('FLUSHDB')" 1 {}"#, cluster.key_in(2, "key"));
    cluster.groups.get_mut(&1).unwrap()[0].restart_with(&[&own[..], &["--rename-command", "FLUSHDB", ""]].concat());
    cluster.wait_until_ready();
    cluster.client().expect_eventually("FLUSHDB", UNKNOWN).expect(&[(&script, "-ERR Unknown Redis command ...")]);
    cluster.groups.get_mut(&1).unwrap()[0].restart_with(&own);
    cluster.client().expect_eventually("FLUSHDB", "OK");
}

#[test]
fn a_link_is_no_way_around_a_rename() {
    Server::start(RENAMES).client().expect(&[("KS.LINK 1 shared me", "-NOPERM ...")]);
}

/// Sends so many bytes of a request that never ends. The connection may be closed on the way.
fn hoard(client: &mut Client, bytes: usize) {
    let start = b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$100000000\r\n";
    let _ = client.stream().write_all(&[&start[..], &vec![b'x'; bytes]].concat());
}

fn expect_evictions(target: &Target, count: i64) {
    wait_until("an eviction", || target.client().info_number("evicted_clients") >= count);
    assert_eq!(target.client().info_number("evicted_clients"), count);
}

fn the_biggest_client_is_evicted(start: Start) {
    let target = start(&["--maxmemory", "200mb", "--maxmemory-clients", "1%"]);
    let [mut spared, mut small, mut big, mut deaf, mut other] = [(); 5].map(|()| target.client());
    run_all(&mut spared, "CLIENT NO-EVICT ON");
    hoard(&mut spared, 3 << 20);
    // Neither is above the limit by itself.
    hoard(&mut big, 1600 << 10);
    hoard(&mut small, 700 << 10);
    big.expect_closed();
    expect_evictions(&target, 1);

    run_all(&mut deaf, "SUBSCRIBE news");
    let message = format!("PUBLISH news {}", "x".repeat(100_000));
    wait_until("the subscriber to be closed", || other.call(&message).integer() == 0);
    expect_evictions(&target, 2);

    run_all(&mut other, "CONFIG SET maxmemory-clients 300kb");
    small.expect_closed();
    expect_evictions(&target, 3);
    assert_eq!(other.call("CLIENT LIST FLAGS e").text().lines().count(), 1);
}

#[test]
fn a_proxy_can_have_a_limit_of_its_own() {
    let cluster = Shape { proxy_config: "maxmemory-clients = '1mb'", ..Shape::default() }.start();
    let mut client = cluster.client();
    hoard(&mut client, 1200 << 10);
    client.expect_closed();
}
