//! Scripts that run away, and scripts and libraries in a cluster that changes.

use kiloslot_testkit::{Cluster, Server, Shape};

use crate::target::{Start, on_both};

on_both!(
    a_script_that_runs_away_can_be_killed,
    a_block_is_refused_while_busy_or_full,
    a_script_cannot_take_all_the_memory
);

const LIBRARY: &str =
    r##""#!lua name=lib\nredis.register_function('bump', function(keys) return redis.call('incr', keys[1]) end)""##;

fn a_script_that_runs_away_can_be_killed(start: Start) {
    let target = start(&["--busy-reply-threshold", "10"]);
    let (mut runner, mut other) = (target.client(), target.client());
    runner
        .call(r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('spin', function() while true do end end)""##);
    for (line, kind, wrong) in [
        (r#"EVAL "while true do pcall(function() while true do end end) end" 1 a"#, "SCRIPT", "FUNCTION"),
        ("FCALL spin 1 a", "FUNCTION", "SCRIPT"),
    ] {
        let busy = format!("-BUSY Redis is busy running a script. You can only call {kind} KILL or SHUTDOWN NOSAVE.");
        runner.send(line);
        other
            .expect_eventually("GET a", &busy)
            .expect(&[(&format!("{wrong} KILL"), &busy), (&format!("{kind} KILL"), "OK")]);
        runner.expect_next("-ERR Script killed by user with SCRIPT KILL...");
        other.expect(&[("GET a", "nil")]);
    }
}

fn a_block_is_refused_while_busy_or_full(start: Start) {
    let target = start(&["--busy-reply-threshold", "10"]);
    let [mut runner, mut admin, mut client] = [(); 3].map(|()| target.client());
    client.expect(&[("MULTI", "OK"), ("INCR a", "QUEUED")]);
    runner.send("EVAL 'while true do end' 0");
    client.expect_eventually("INCR b", "-BUSY...").expect(&[("EXEC", "-EXECABORT...BUSY..."), ("PING", "-BUSY...")]);
    client.expect(&[("SCRIPT KILL", "OK")]);
    runner.expect_next("-ERR Script killed...");

    admin.expect(&[
        (&format!("FUNCTION LOAD {LIBRARY}"), r#""lib""#),
        ("CONFIG SET maxmemory 1", "OK"),
        ("FUNCTION DELETE lib", "OK"),
    ]);
    client.expect(&[("MULTI", "OK"), ("INCR a", "-OOM...")]);
    admin.expect(&[("CONFIG SET maxmemory 1gb", "OK")]);
    client.expect(&[("INCR b", "QUEUED"), ("EXEC", "-EXECABORT...previous errors."), ("EXISTS a b", "0")]);
}

fn a_script_cannot_take_all_the_memory(start: Start) {
    start(&["--script-max-memory", "8mb"]).client().expect(&[
        (
            r#"EVAL "local s = 'x' while true do s = s .. s end" 1 a"#,
            "-ERR the script needs more memory than script-max-memory...",
        ),
        (r#"EVAL "return #string.rep('x', 1e6)" 1 a"#, "1000000"),
    ]);
}

#[test]
fn a_script_that_has_written_ends_only_with_its_server_and_leaves_nothing() {
    let mut server = Server::start(&["--busy-reply-threshold", "10", "--appendonly", "yes"]);
    let (mut runner, mut other) = (server.client(), server.client());
    runner.expect(&[("SET whole 1", "OK")]).send(r#"EVAL "redis.call('set', 'half', 1) while true do end" 0"#);
    other
        .expect_eventually("GET half", "-BUSY...")
        .expect(&[("SCRIPT KILL", "-UNKILLABLE..."), ("SHUTDOWN", "-BUSY...")]);
    other.send("SHUTDOWN NOSAVE").expect_closed();
    assert!(server.wait().success());
    server.restart();
    server.client().expect(&[("MGET whole half", r#"["1", nil]"#)]);
}

#[test]
fn scripts_and_libraries_reach_a_new_group_and_outlive_the_old() {
    let mut cluster = Cluster::start();
    let mut client = cluster.client();
    let sha = client.call(r#"SCRIPT LOAD "return redis.call('incr', KEYS[1])""#).text();
    client.expect(&[
        (&format!("FUNCTION LOAD {LIBRARY}"), r#""lib""#),
        ("FCALL bump 1 foo", "1"),
        ("FCALL bump 1 a", "1"),
    ]);
    cluster.add_server(3, &[]);
    cluster.wait_until_ready();
    cluster.admin("migrate 0-1023 --to 3 --wait");
    [1, 2].into_iter().for_each(|group| cluster.groups.get_mut(&group).unwrap()[0].kill());
    client.expect(&[("FCALL bump 1 a", "2"), (&format!("EVALSHA {sha} 1 a"), "3"), ("FUNCTION DELETE lib", "OK")]);
}

#[test]
fn scripts_and_libraries_outlive_a_failover_to_a_replica_that_came_later() {
    let mut cluster = Shape { groups: 1, proxies: 2, ..Shape::default() }.start();
    let sha = cluster.client().call(r#"SCRIPT LOAD "return 'loaded'""#).text();
    cluster.client().expect(&[(&format!("FUNCTION LOAD {LIBRARY}"), r#""lib""#)]);
    cluster.add_server(1, &[]);
    cluster.wait_until_ready();
    cluster.primary(1).kill();
    cluster.proxies[1]
        .client()
        .expect_eventually(&format!("EVALSHA {sha} 0"), r#""loaded""#)
        .expect(&[("FCALL bump 1 a", "1")]);
}

#[test]
fn libraries_that_are_loaded_at_once_end_up_the_same_in_every_group() {
    let mut cluster = Shape { groups: 3, proxies: 2, ..Shape::default() }.start();
    std::thread::scope(|scope| {
        for (number, mut client) in cluster.proxies.iter().map(|proxy| proxy.client()).enumerate() {
            let load = move |round| {
                format!("FUNCTION LOAD REPLACE {}", LIBRARY.replace("end)", &format!("end) -- {number} {round}")))
            };
            scope.spawn(move || (0..20).for_each(|round| _ = client.expect(&[(&load(round), r#""lib""#)])));
        }
    });
    let dumps = [1, 2, 3].map(|group| cluster.primary(group).client().call("FUNCTION DUMP"));
    assert!(dumps.iter().all(|dump| *dump == dumps[0]), "{dumps:?}");
}
