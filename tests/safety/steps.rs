//! A step that fails is not passed over.

use std::fs;

use kiloslot_testkit::{assert_says, log_file, temporary_dir};

use crate::trap::Transfer;
use crate::*;

/// What closes a gate at one server, what opens it again, and the error meanwhile.
const GATES: [(&str, &str, &str); 3] = [
    ("CONFIG SET min-in-sync 2", "CONFIG SET min-in-sync 1", "NOREPLICAS"),
    ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "OOM"),
    ("CONFIG SET stop-writes-on-bgsave-error yes", "CONFIG SET stop-writes-on-bgsave-error no", "MISCONF"),
];

/// Two groups whose snapshots fail, which stops nothing yet.
fn with_gates() -> Cluster {
    let server_args = &["--save", "3600 1", "--stop-writes-on-bgsave-error", "no"];
    let mut cluster = Shape { relayed: true, server_args, ..Shape::default() }.start();
    for group in [1, 2] {
        fill_disk(&mut cluster, group, 0);
        cluster.server(group, 0).client().expect(&[("SAVE", "-ERR...")]);
    }
    cluster
}

#[test]
fn a_gate_at_either_group_refuses_all_of_a_script_or_a_block() {
    let mut cluster = with_gates();
    let ([a, b], mut client) = (Transfer::block(&cluster).keys, cluster.client());
    let script_in_block = ["MULTI".into(), format!("INCR {a}"), format!("EVAL \"redis.call('incr', KEYS[1])\" 1 {b}")];
    for (group, (close, open, error)) in [1, 2].into_iter().flat_map(|group| GATES.map(|gate| (group, gate))) {
        let mut server = cluster.server(group, 0).client();
        server.expect(&[(close, "OK")]);
        client.pipeline(&script_in_block);
        let replies = [Transfer::script(&cluster).run(&cluster), Transfer::block(&cluster).run(&cluster)];
        for reply in replies.into_iter().chain([client.call("EXEC")]) {
            assert!(reply.matches(&format!("-...{error}...")), "with {error} at group {group}: {reply}");
        }
        client.expect(&[(&format!("MGET {a} {b}"), "[nil, nil]")]);
        server.expect(&[(open, "OK")]);
    }
}

#[test]
fn a_gate_that_closes_in_the_middle_of_a_script_undoes_its_earlier_writes() {
    let mut cluster = with_gates();
    let transfer = Transfer::script(&cluster);
    for (group, (close, open, error)) in [(1, GATES[0]), (2, GATES[1])] {
        let replies = transfer.at_every_message(&mut cluster, |cluster, held| {
            let mut server = cluster.server(group, 0).client();
            server.expect(&[(close, "OK")]);
            let reply = held.reply();
            server.expect(&[(open, "OK")]);
            reply
        });
        [error, "["].into_iter().for_each(|part| assert_says(&replies, part));
    }
}

#[test]
fn a_script_may_catch_the_refusal_of_its_first_write_and_may_free_memory() {
    let mut cluster = with_gates();
    let ([a, b], mut client) = (Transfer::block(&cluster).keys, cluster.client());
    let eval = |source: &str| format!("EVAL \"{source}\" 2 {a} {b}");
    client.expect(&[(&format!("MSET {a} 1 {b} 1"), "OK")]);
    cluster.server(2, 0).client().expect(&[("CONFIG SET maxmemory 1", "OK")]);
    client.expect(&[
        (&eval("return {redis.pcall('incr', KEYS[2]), redis.call('get', KEYS[1])}"), r#"[-OOM ..., "1"]"#),
        (
            &eval("redis.call('del', KEYS[2]) return {redis.call('incr', KEYS[1]), redis.call('incr', KEYS[2])}"),
            "[2, 1]",
        ),
    ]);
}

#[test]
fn a_replica_that_cannot_apply_the_log_copies_everything_afresh() {
    let mut cluster = group_of(2, AOF);
    cluster.client().expect(&[("SET n 1234567", "OK")]);
    // Damage that leaves the log well formed.
    let replica = cluster.server(1, 1);
    replica.kill();
    let log = log_file(replica.dir());
    let mut bytes = fs::read(&log).unwrap();
    let value_at = bytes.windows(11).position(|it| it == b"\r\n1234567\r\n").unwrap();
    bytes[value_at + 5] = b'x';
    fs::write(&log, bytes).unwrap();
    replica.restart();
    cluster.wait_until_ready();

    cluster.client().expect(&[("INCR n", "1234568")]);
    cluster.server(1, 1).wait_for_log("failed here, so a full sync follows");
    cluster.wait_for_event("it could not apply the log");
    cluster.server(1, 1).wait_for_log("loaded the primary's snapshot");
    cluster.admin("promote 1");
    cluster.client().expect(&[("INCR n", "1234569")]);
    wait_until_healthy(&mut cluster);
}

#[test]
fn a_server_with_other_databases_is_refused_until_all_have_stopped() {
    let mut cluster = group_of(2, AOF);
    let refusal = cluster.try_add_server(1, temporary_dir(), &["--databases", "4"]).err().expect("it joined");
    assert_says(&refusal, "has `databases 4`, and the cluster's other servers have 16");
    assert_says(&cluster.server(1, 1).add_args(&["--databases", "4"]).try_restart().unwrap_err(), "`databases 4`");

    cluster.server(1, 0).add_args(&["--databases", "4"]).restart();
    cluster.server(1, 1).restart();
    wait_until_healthy(&mut cluster);
    expect_k(&cluster, "first");
    cluster.client().expect_eventually("SELECT 4", "-ERR DB index is out of range").expect(&[("SELECT 3", "OK")]);
}

/// A folder whose AOF has `command` between two writes.
fn aof_with(command: &str) -> tempfile::TempDir {
    let mut log = Vec::new();
    for line in ["SET text a", command, "SET after 1"] {
        let words = kiloslot_testkit::words(line);
        kiloslot_proto::resp::write_command(&mut log, &Vec::from_iter(words.iter().map(Vec::as_slice)));
    }
    let dir = temporary_dir();
    fs::write(dir.path().join("appendonly.aof"), log).unwrap();
    dir
}

#[test]
fn a_command_of_the_aof_that_fails_stops_the_start_unless_it_is_to_be_skipped() {
    let skipping = [AOF, &["--aof-skip-failed-commands", "yes"]].concat();
    for command in ["INCR text", "LPUSH text a", "RENAME nothing other", "RESTORE key 0 damaged"] {
        let refusal = Server::try_start(&kiloslot_testkit::program(), aof_with(command), AOF).err().expect(command);
        assert_says(&refusal, "aof-skip-failed-commands");
        Server::start_in(aof_with(command), &skipping).client().expect(&[("MGET text after", r#"["a", "1"]"#)]);
    }
    let refusal = Server::try_start(&kiloslot_testkit::program(), aof_with("SELECT 16"), &skipping).err();
    assert_says(&refusal.expect("the later writes went to the wrong database"), "beyond `databases`");
}

#[test]
fn a_script_of_the_aof_may_fail_whatever_its_error_says() {
    let script = "EVAL \"redis.call('set', 'text', 'b') return redis.error_reply('DB index is not supported')\" 0";
    Server::start_in(aof_with(script), AOF).client().expect(&[("MGET text after", r#"["b", "1"]"#)]);
}

#[test]
fn a_panic_beside_the_keyspace_thread_ends_the_process_and_a_replica_takes_over() {
    let mut cluster = group_of(2, &["--enable-debug-command", "yes"]);
    cluster.server(1, 0).client().send("DEBUG PANIC");
    cluster.server(1, 0).expect_panic();
    cluster.wait_until_it_leads(1, 1);
    expect_k(&cluster, "first");
}
